//! Tariffs, marginal prices and the ledger's arithmetic.
//!
//! Nothing here reads a clock or a file: the time comes in as a [`PeriodTime`]. Sums of money and
//! of bytes are integers, so they do not drift, and they saturate, so they do not panic.

mod amount;
mod bill_split;
mod chargeback;
mod chargeback_patch;
mod cluster_merge;
mod forecast;
mod history;
mod ledger;
mod meter;
mod meters;
mod node_usage;
mod percentile;
mod percentile_pricing;
mod period;
mod quote;
mod reasons;
mod recent_rate;
mod schedule;
mod spending;
mod statement;
mod statement_row;
mod tariff;
mod tariff_text;
mod team_statement;
#[cfg(test)]
mod tests;
mod top_n;

pub use self::amount::{GB, MILLION, Money, Traffic};
pub use self::chargeback::{Chargeback, SpenderName};
pub use self::ledger::{Charge, ChargeCause, Ledger};
#[cfg(feature = "lab")]
pub use self::meters::LinkMeters;
pub use self::node_usage::NodeUsage;
pub use self::period::{Billing, PeriodTime};
pub use self::quote::{CapReached, Quote, cheapest_first};
pub use self::recent_rate::RecentRate;
pub use self::schedule::cheapest_time;
pub use self::spending::{LinkTerms, SpendingLimit, SpendingLimits, Spent};
pub use self::statement::{LinkRow, Statement};
pub use self::statement_row::StatementRow;
pub use self::tariff::{Contract, Hours, LinkId, Percentile, Tariff, Tier};
pub use self::team_statement::{LimitsByTeam, OwnUsage, SpenderRow, TeamStatement};
pub use self::top_n::Account;
