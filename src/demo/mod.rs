//! Priced origins on loopback, and traffic for them: what `farthing demo` and the load tests run.

mod client;
pub(crate) mod comparison;
mod file_origin;
mod origins;
pub(crate) mod showcase;
mod traffic;
pub(crate) mod upgrade;

pub use self::client::Client;
pub use self::file_origin::FileOrigin;
pub use self::origins::{NO_STORE, Object, Origins};
pub use self::traffic::zipf;

/// Prices per GB for a free, a cheap and an expensive origin.
pub const PRICES: [f64; 3] = [0.0, 0.01, 0.1];
