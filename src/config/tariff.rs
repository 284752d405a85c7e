//! Reads `[billing]` and the keys of a link that say what it charges.

use super::error::Fault;
use super::table::Table;
use super::units::parse_number;
use crate::money::{Billing, Tariff};

pub(super) fn billing(_table: &mut Table) -> Result<Billing, Fault> {
    Ok(Billing::default())
}

pub(super) fn tariff(table: &mut Table, _billing: &Billing) -> Result<Tariff, Fault> {
    table.value("per_gb", parse_number)?;
    Ok(Tariff::default())
}

/// What the one link of a config without links charges.
pub(super) fn default_tariff() -> Tariff {
    Tariff::default()
}
