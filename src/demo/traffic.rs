//! Requests whose popularity follows Zipf's law, as the web's roughly does.

use rand::SeedableRng;
use rand::distr::Distribution;
use rand::rngs::SmallRng;
use rand_distr::Zipf;

use super::{Object, PRICES};

/// An endless, repeatable sequence of requests for `catalog` objects of one `size`. Objects are
/// assigned round-robin to the origins of `PRICES`, so price and popularity are unrelated.
pub fn zipf(catalog: u32, size: u64) -> impl Iterator<Item = Object> {
    let ranks = Zipf::new(f64::from(catalog.max(1)), 1.0).expect("both are positive");
    ranks
        .sample_iter(SmallRng::seed_from_u64(1))
        .map(move |rank| Object {
            origin: rank as usize % PRICES.len(),
            name: rank.to_string(),
            size,
        })
}
