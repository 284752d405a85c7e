//! Moves the traffic that usage meters have counted into the ledger.

use std::sync::Arc;

use jiff::Timestamp;

use super::AccountingState;
use crate::accounting::ledger_entry::LedgerEntry;
use crate::accounting::usage_table::{Usage, UsageLabels, UsageProgress, UsageTable};
use crate::billing::{Account, Charge, ChargeCause, PeriodTime, Traffic};

impl AccountingState {
    pub fn flush_usage(&mut self, usage: &Usage, now: Timestamp) {
        let at = self.period_time(now);
        self.flush(usage, &at);
        self.publish_prices(&at);
    }

    pub fn flush_closed_usage(&mut self, table: &mut UsageTable, now: Timestamp) {
        let at = self.period_time(now);
        self.flush_closed(table, &at);
        self.publish_prices(&at);
    }

    pub(super) fn flush_all_usage(&mut self, at: &PeriodTime) {
        for mut table in self.usage.clone().all() {
            table.iter_open().for_each(|usage| self.flush(usage, at));
            self.flush_closed(&mut table, at);
        }
    }

    fn flush_closed(&mut self, table: &mut UsageTable, at: &PeriodTime) {
        for usage in table.take_closed() {
            self.flush(&usage, at);
            let unattributed = usage.progress.lock().unattributed;
            self.attribute(&usage.labels.link, ChargeCause::Miss(None), unattributed);
        }
    }

    fn flush(&mut self, usage: &Usage, at: &PeriodTime) {
        let (labels, progress) = (&usage.labels, &mut *usage.progress.lock());
        if let Some(account) = self.charge(labels, usage.counters.take(), at) {
            progress.useful += account;
            progress.unattributed += account;
        }
        self.flush_delta_saving(labels, progress, at);
        if progress.unread > 0 && !progress.useful.traffic.is_empty() {
            let overhead = progress.useful.split_off(progress.unread);
            progress.unread = progress.unread.saturating_sub(overhead.traffic.down);
            self.attribute(&labels.link, ChargeCause::Overhead, overhead);
        }
        if progress.reason.is_some() && !progress.unattributed.traffic.is_empty() {
            let account = std::mem::take(&mut progress.unattributed);
            self.attribute(&labels.link, ChargeCause::Miss(progress.reason), account);
        }
    }

    fn charge(
        &mut self,
        labels: &UsageLabels,
        traffic: Traffic,
        at: &PeriodTime,
    ) -> Option<Account> {
        let link = (self.links.get_mut(&labels.link)).filter(|_| !traffic.is_empty())?;
        let client = labels.client.map(|address| address.to_string());
        let charge = Charge {
            link: &link.contract,
            origin: &labels.origin,
            client: client.as_deref(),
            spender: &labels.spender,
            traffic,
        };
        let account = self.ledger.charge(&charge, &self.contracts, at);
        self.spenders
            .add_spent(charge.spender, charge.spent(account, at));
        self.replicas.send(|| LedgerEntry::Charge {
            link: labels.link.clone(),
            origin: labels.origin.to_string(),
            client: client.clone(),
            spender: labels.spender.clone(),
            account,
        });
        link.traffic += traffic;
        link.update_totals(self.ledger.meters.cost(&labels.link));
        Some(account)
    }

    fn flush_delta_saving(
        &mut self,
        labels: &UsageLabels,
        progress: &mut UsageProgress,
        at: &PeriodTime,
    ) {
        let (spender, link, mut saved) = (&labels.spender, &labels.link, Traffic::default());
        // Without a cache, what no client read would not have been fetched at all.
        saved.down = std::mem::take(&mut progress.delta_saving).saturating_sub(progress.unread);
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
