//! Applies the changes that the other process of an upgrade makes to its copy of the ledger.

use std::sync::Arc;

use jiff::Timestamp;

use super::AccountingState;
use crate::accounting::ledger_entry::LedgerEntry;
use crate::billing::{Account, Charge, ChargeCause, Contract, Money, Tariff};

impl AccountingState {
    pub fn apply(&mut self, entry: LedgerEntry, now: Timestamp) {
        let at = self.period_time(now);
        match entry {
            LedgerEntry::Charge {
                link,
                origin,
                client,
                spender,
                account,
            } => {
                let charge = Charge {
                    link: &self.contract_for(&link, account),
                    origin: &origin,
                    client: client.as_deref(),
                    spender: &spender,
                    traffic: account.traffic,
                };
                let account = self.ledger.charge(&charge, &self.contracts, &at);
                self.spenders
                    .add_spent(&spender, charge.spent(account, &at));
                if let Some(known) = self.links.get_mut(&link) {
                    known.traffic += account.traffic;
                }
                self.publish_prices(&at);
            }
            LedgerEntry::Miss {
                link,
                reason,
                account,
            } => {
                let cause = ChargeCause::Miss(reason.as_deref());
                self.ledger.attribute(&link, cause, account);
            }
            LedgerEntry::Overhead { link, account } => {
                self.ledger.attribute(&link, ChargeCause::Overhead, account);
            }
            LedgerEntry::Saving {
                spender,
                route,
                served,
            } => {
                (self.ledger).credit_saving(&spender, &route, served, &self.contracts, &at);
            }
            LedgerEntry::DeltaSaving {
                spender,
                link,
                saved,
            } => {
                (self.ledger).credit_delta(&spender, &link, saved, &self.contracts, &at);
            }
            LedgerEntry::NodeUsage { usage, is_recent } => {
                self.merge_node_usage(&usage, is_recent, now);
            }
        }
    }

    /// The link's contract. For a link that only the other process has, one under which `account`
    /// costs what that process says, and the monthly charges stay as they are.
    fn contract_for(&self, link: &Arc<str>, account: Account) -> Contract {
        if let Some(known) = self.links.get(link) {
            return known.contract.clone();
        }
        let meter = self.ledger.meters.links.get(link);
        let mut tariff = Tariff {
            per_month: meter.map_or(Money::ZERO, |meter| meter.fixed + meter.burst),
            ..Tariff::default()
        };
        match account.traffic.bytes() {
            0 => tariff.per_request = account.cost / account.traffic.requests.max(1),
            bytes => tariff.per_byte = account.cost / bytes,
        }
        Contract {
            name: link.clone(),
            tariff,
            alternatives: Vec::new(),
        }
    }
}
