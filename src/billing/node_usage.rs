//! The usage that one node of a cluster reports to the other nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::amount::Traffic;
use super::chargeback::Chargeback;
use super::meter::LinkUsage;
use super::percentile::PercentileSamples;
use super::top_n::Account;

/// What one ledger has recorded in one period, excluding usage merged from other ledgers.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct NodeUsage {
    /// The start of the period.
    pub period: Timestamp,
    /// When the ledger began. This identifies the ledger within the cluster.
    pub ledger: Timestamp,
    pub(super) totals: NodeTotals,
    /// Each link's cluster-wide percentile samples, real and without a cache, for a node that was
    /// not running when they were taken.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) samples: BTreeMap<Arc<str>, [PercentileSamples; 2]>,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub(super) struct NodeTotals {
    pub links: BTreeMap<Arc<str>, LinkTotals>,
    pub served: Traffic,
    pub deltas: Account,
    #[serde(skip_serializing_if = "Chargeback::is_empty")]
    pub chargeback: Chargeback,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub(super) struct LinkTotals {
    pub real: LinkUsage,
    pub without_cache: LinkUsage,
    pub overhead: Account,
}

impl NodeUsage {
    /// A copy that is small enough to send each second.
    pub fn without_samples(&self) -> Self {
        let (samples, totals) = (BTreeMap::new(), self.totals.clone());
        Self {
            samples,
            totals,
            ..*self
        }
    }
}

impl NodeTotals {
    /// A number that only increases, used to tell a newer report from an older one.
    pub fn progress(&self) -> u128 {
        let fetched = self.links.values().map(|link| link.real.traffic);
        let all = fetched.chain([self.served]);
        all.map(|it| u128::from(it.bytes()) + u128::from(it.requests))
            .sum()
    }

    pub fn minus(mut self, other: &Self) -> Self {
        self.served = self.served - other.served;
        self.deltas.traffic = self.deltas.traffic - other.deltas.traffic;
        self.deltas.cost = self.deltas.cost - other.deltas.cost;
        self.chargeback.subtract(&other.chargeback);
        for (name, link) in &mut self.links {
            let theirs = other.links.get(name).copied().unwrap_or_default();
            link.real = link.real.minus(theirs.real);
            link.without_cache = link.without_cache.minus(theirs.without_cache);
            link.overhead.traffic = link.overhead.traffic - theirs.overhead.traffic;
            link.overhead.cost = link.overhead.cost - theirs.overhead.cost;
        }
        self
    }
}
