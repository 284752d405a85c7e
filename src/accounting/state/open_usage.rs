//! Moves the traffic that open usage meters have counted into the ledger.

use std::sync::Arc;

use jiff::Timestamp;

use super::AccountingState;
use crate::accounting::ledger_entry::LedgerEntry;
use crate::accounting::savings::TrafficCounters;
use crate::billing::{Account, Charge, ChargeCause, PeriodTime, SpenderName, Traffic};

pub type UsageId = u64;

#[derive(Default)]
pub struct OpenUsage {
    pub counters: Arc<TrafficCounters>,
    pub link: Arc<str>,
    pub origin: String,
    pub client: Option<String>,
    pub spender: SpenderName,
    pub reason: Option<&'static str>,
    /// The bytes that no client read, and that are not yet recorded as overhead.
    pub unread: u64,
    /// The bytes that a delta kept off the link, and that are not yet recorded as a saving.
    pub delta_saving: u64,
    /// Flushed traffic that is not overhead.
    pub useful: Account,
    /// Flushed traffic that is not yet attributed to a miss reason.
    pub unattributed: Account,
}

impl AccountingState {
    pub fn register_usage(&mut self, usage: OpenUsage) -> UsageId {
        self.next_usage_id += 1;
        self.open_usage.insert(self.next_usage_id, usage);
        self.next_usage_id
    }

    pub fn update_usage(&mut self, id: UsageId, update: impl FnOnce(&mut OpenUsage)) {
        self.open_usage.get_mut(&id).map(update);
    }

    pub fn flush_usage(&mut self, id: UsageId, now: Timestamp) {
        if let Some(mut usage) = self.open_usage.remove(&id) {
            let at = self.period_time(now);
            self.flush(&mut usage, &at);
            self.open_usage.insert(id, usage);
            self.publish_prices(&at);
        }
    }

    pub fn close_usage(&mut self, id: UsageId, now: Timestamp) {
        self.flush_usage(id, now);
        if let Some(usage) = self.open_usage.remove(&id) {
            self.attribute(&usage.link, ChargeCause::Miss(None), usage.unattributed);
        }
    }

    pub(super) fn flush_open_usage(&mut self, at: &PeriodTime) {
        let mut usages = std::mem::take(&mut self.open_usage);
        usages.values_mut().for_each(|usage| self.flush(usage, at));
        self.open_usage = usages;
    }

    fn flush(&mut self, usage: &mut OpenUsage, at: &PeriodTime) {
        let traffic = usage.counters.take();
        if let Some(link) = self
            .links
            .get_mut(&usage.link)
            .filter(|_| !traffic.is_empty())
        {
            let charge = Charge {
                link: &link.contract,
                origin: &usage.origin,
                client: usage.client.as_deref(),
                spender: &usage.spender,
                traffic,
            };
            let account = self.ledger.charge(&charge, &self.contracts, at);
            self.spenders
                .add_spent(charge.spender, charge.spent(account, at));
            self.replicas.send(|| LedgerEntry::Charge {
                link: usage.link.clone(),
                origin: usage.origin.clone(),
                client: usage.client.clone(),
                spender: usage.spender.clone(),
                account,
            });
            link.traffic += traffic;
            link.update_totals(self.ledger.meters.cost(&usage.link));
            usage.useful += account;
            usage.unattributed += account;
        }
        self.flush_delta_saving(usage, at);
        if usage.unread > 0 && !usage.useful.traffic.is_empty() {
            let overhead = usage.useful.split_off(usage.unread);
            usage.unread = usage.unread.saturating_sub(overhead.traffic.down);
            self.attribute(&usage.link, ChargeCause::Overhead, overhead);
        }
        if usage.reason.is_some() && !usage.unattributed.traffic.is_empty() {
            let account = std::mem::take(&mut usage.unattributed);
            self.attribute(&usage.link, ChargeCause::Miss(usage.reason), account);
        }
    }

    fn flush_delta_saving(&mut self, usage: &mut OpenUsage, at: &PeriodTime) {
        let (spender, link, mut saved) = (&usage.spender, &usage.link, Traffic::default());
        // Without a cache, what no client read would not have been fetched at all.
        saved.down = std::mem::take(&mut usage.delta_saving).saturating_sub(usage.unread);
        if !saved.is_empty() {
            (self.ledger).credit_delta(spender, link, saved, &self.contracts, at);
            self.replicas.send(|| LedgerEntry::DeltaSaving {
                spender: spender.clone(),
                link: link.clone(),
                saved,
            });
        }
    }

    fn attribute(&mut self, link: &Arc<str>, cause: ChargeCause, account: Account) {
        self.ledger.attribute(link, cause, account);
        self.replicas.send(|| match cause {
            ChargeCause::Miss(reason) => LedgerEntry::Miss {
                link: link.clone(),
                reason: reason.map(str::to_owned),
                account,
            },
            ChargeCause::Overhead => LedgerEntry::Overhead {
                link: link.clone(),
                account,
            },
        });
    }
}
