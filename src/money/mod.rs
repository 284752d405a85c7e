//! Tariffs, marginal prices and the ledger's arithmetic.
//!
//! Nothing here reads a clock or a file: the time comes in as a [`PeriodTime`]. Sums of money and
//! of bytes are integers, so they do not drift, and they saturate, so they do not panic.

mod amount;
mod contribution;
mod forecast;
mod history;
mod ledger;
mod meter;
mod meters;
mod percentile;
mod period;
mod pooling;
mod quote;
mod reasons;
mod schedule;
mod statement;
mod tally;
mod tariff;
#[cfg(test)]
mod tests;
mod transit;

pub use self::amount::{GB, MILLION, Money, Traffic};
pub use self::contribution::Contribution;
pub use self::ledger::{Ledger, Purchase, Purpose};
#[cfg(feature = "lab")]
pub use self::meters::Meters;
pub use self::period::{Billing, Moment};
pub use self::quote::{Quote, Stopped, cheapest_first};
pub use self::schedule::cheapest_moment;
pub use self::statement::{LinkRow, Row, Statement};
pub use self::tally::Account;
pub use self::tariff::{Contract, Hours, LinkId, Percentile, Tariff, Tier};
