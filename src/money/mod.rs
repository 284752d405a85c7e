//! Tariffs, marginal prices and the ledger's arithmetic.

/// A link's place in the config's list.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct LinkId(pub usize);

/// What a link charges.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tariff {}

/// What holds for every link: currency, billing day, time zone, the value of waiting.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Billing {}
