//! The settings that all property tests share.

use proptest::test_runner::{Config, RngSeed};

/// Every run tries the same inputs, so a failure needs no file to be reproduced.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
