//! What the next fetch would cost on a link, and so which link should carry it.

use std::time::Duration;

use jiff::Timestamp;

use super::amount::{GB, Money};

/// A link's marginal prices.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub struct Quote {
    pub per_byte: Money,
    pub per_request: Money,
}

impl Quote {
    pub fn per_gb(self) -> f64 {
        (self.per_byte * GB).to_f64()
    }

    /// Adds the value of the time that each request waits.
    pub fn with_wait(mut self, latency: Duration, second_of_waiting: Money) -> Self {
        let micros = u64::try_from(latency.as_micros()).unwrap_or(u64::MAX);
        self.per_request += second_of_waiting.share(micros, 1_000_000);
        self
    }

    /// The cost of one fetch.
    pub fn cost(self, bytes: u64) -> Money {
        self.per_request + self.per_byte * bytes
    }
}

/// A link may carry nothing more, because it has reached its cap.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("its cap of {} GB is used up until {until}", *.cap as f64 / GB as f64)]
pub struct CapReached {
    pub cap: u64,
    pub until: Timestamp,
}

/// Orders links by the cost of a fetch of `bytes`. Links with equal prices keep their order.
pub fn cheapest_first<L>(links: impl Iterator<Item = (L, Quote)>, bytes: u64) -> Vec<(L, Quote)> {
    let mut links: Vec<_> = links.collect();
    links.sort_by_key(|(_, quote)| quote.cost(bytes));
    links
}
