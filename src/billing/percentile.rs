//! The five-minute samples behind a 95th-percentile bill, and the demand that predicts them.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::amount::Traffic;
use super::period::{Period, PeriodTime};

/// One link's samples, in bytes. A sample is the busier direction of its five minutes.
///
/// Only the highest samples can ever be billed, so the rest are discarded.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct PercentileSamples {
    slot: i64,
    current: Traffic,
    /// The samples of completed slots, highest first.
    highest: Vec<u64>,
}

impl PercentileSamples {
    pub fn record(&mut self, traffic: Traffic, slot: i64) {
        if slot != self.slot {
            let ended = self.current();
            if ended > 0 {
                self.highest.insert(self.count_above(ended), ended);
                self.highest.truncate(MAX_SAMPLES);
            }
            (self.slot, self.current) = (slot, Traffic::default());
        }
        self.current += traffic;
    }

    /// Only a link that is billed by percentile is sampled.
    pub fn is_in_use(&self) -> bool {
        self.slot != 0
    }

    /// Takes the higher value wherever another node's samples of the same link are higher.
    pub fn merge_max(&mut self, other: &Self) {
        // If the slots differ, only one side has completed a slot, which would then count twice.
        if other.slot == self.slot {
            let kept = other.highest.len().min(MAX_SAMPLES);
            self.highest.resize(self.highest.len().max(kept), 0);
            (self.highest.iter_mut().zip(&other.highest))
                .for_each(|(ours, &theirs)| *ours = theirs.max(*ours));
            self.current += other.current - self.current;
        }
    }

    pub fn current(&self) -> u64 {
        self.current.down.max(self.current.up)
    }

    /// The highest sample after the top `dropped` are discarded. The current sample takes part.
    pub fn after_dropping(&self, dropped: usize) -> u64 {
        let last_dropped = dropped
            .checked_sub(1)
            .map_or(u64::MAX, |n| self.nth_highest(n));
        self.current()
            .min(last_dropped)
            .max(self.nth_highest(dropped))
    }

    /// The `rank`th highest completed sample, counting from 0.
    pub fn nth_highest(&self, rank: usize) -> u64 {
        self.highest.get(rank).copied().unwrap_or(0)
    }

    /// How many completed samples are above `level`.
    pub fn count_above(&self, level: u64) -> usize {
        self.highest.partition_point(|&sample| sample > level)
    }
}

/// The 5% of a period's samples that are not billed.
pub fn free_samples(period: &Period) -> usize {
    (period.slots() / 20) as usize
}

/// The bytes that all links together carried in each slot of the last week.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct DemandHistory {
    slot: Option<i64>,
    current: u64,
    /// Oldest first.
    week: VecDeque<u64>,
    /// `week` in ascending order. Rebuilt by the first `record` after loading.
    #[serde(skip)]
    sorted: Vec<u64>,
}

impl DemandHistory {
    pub fn record(&mut self, traffic: Traffic, slot: i64) {
        if self.sorted.len() != self.week.len() {
            self.sorted = self.week.iter().copied().collect();
            self.sorted.sort_unstable();
        }
        if self.slot.replace(slot).is_some_and(|last| last != slot) {
            self.end_slot();
        }
        self.current = self.current.saturating_add(traffic.bytes());
    }

    fn end_slot(&mut self) {
        let ended = std::mem::take(&mut self.current);
        self.sorted.insert(self.count_below(ended), ended);
        self.week.push_back(ended);
        if self.week.len() > WEEK_SLOTS
            && let Some(oldest) = self.week.pop_front()
        {
            self.sorted.remove(self.count_below(oldest));
        }
    }

    /// Whether there is a whole day of history, which is enough to recognise a peak.
    pub fn is_known(&self) -> bool {
        self.week.len() >= WEEK_SLOTS / 7
    }

    /// The share of slots that carry at least as much as the current slot has so far.
    pub fn share_reaching_now(&self) -> f64 {
        self.share_reaching(self.current)
    }

    /// The share of slots that carry at least as much as the current slot will by its end.
    pub fn share_as_busy(&self, at: &PeriodTime) -> f64 {
        // Blend in half a minute of the previous slot: a slot's first seconds are too noisy alone.
        let last = self.week.back().copied().unwrap_or(0);
        let expected = (self.current as f64 + 0.1 * last as f64) / (at.slot_progress() + 0.1);
        self.share_reaching(expected as u64)
    }

    /// The 90th percentile of the bytes per slot.
    pub fn p90_slot_bytes(&self) -> u64 {
        let rank = self.sorted.len() * 9 / 10;
        self.sorted.get(rank).copied().unwrap_or(0)
    }

    fn share_reaching(&self, bytes: u64) -> f64 {
        let slots = self.sorted.len() + 1;
        (slots - self.count_below(bytes)) as f64 / slots as f64
    }

    fn count_below(&self, bytes: u64) -> usize {
        self.sorted.partition_point(|&slot| slot < bytes)
    }
}

/// The 447 free samples of the longest month, and the one that is billed.
const MAX_SAMPLES: usize = 448;
const WEEK_SLOTS: usize = 7 * 288;
