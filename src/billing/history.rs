//! How a period's bill grew, in bounded space.
//!
//! Invariant: there are at most `MAX_STEPS` samples. The time since metering began is cut into
//! equal steps, which double in length when there would be too many. Each step keeps its last
//! sample. An unchanged bill adds no sample, so an idle proxy has nothing to write.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::amount::Money;

/// Keyed by the seconds from the start of metering to the start of the step.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(transparent)]
pub struct BillHistory(BTreeMap<u32, BillSample>);

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct BillSample {
    pub cost: Money,
    pub saved: Money,
}

/// A statement's `cost` and `saved`, as they stood at one time.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct BillPoint {
    pub time: Timestamp,
    pub cost: f64,
    pub saved: f64,
}

impl BillHistory {
    pub fn record(&mut self, since: Timestamp, now: Timestamp, reading: BillSample) {
        if self.0.values().next_back() == Some(&reading) {
            return;
        }
        let elapsed = self.elapsed(since, now);
        let step = step(elapsed);
        let readings = std::mem::take(&mut self.0).into_iter();
        for (second, reading) in readings.chain([(elapsed, reading)]) {
            self.0.insert(second - second % step, reading);
        }
    }

    /// A point for the end of each step from the first sample on. The last point is for `now`.
    pub fn points(&self, since: Timestamp, now: Timestamp) -> Vec<BillPoint> {
        let elapsed = self.elapsed(since, now);
        let step = step(elapsed);
        let point = |start: u32| {
            let end = start.saturating_add(step);
            let (_, reading) = self.0.range(..end).next_back()?;
            let time = since.checked_add(SignedDuration::from_secs(end.into()));
            Some(BillPoint {
                time: time.ok()?.min(now),
                cost: reading.cost.to_f64(),
                saved: reading.saved.to_f64(),
            })
        };
        let starts = (0..=elapsed).step_by(step as usize);
        starts.filter_map(point).collect()
    }

    /// Seconds of metering. Never before the last sample, even if the clock has been set back.
    fn elapsed(&self, since: Timestamp, now: Timestamp) -> u32 {
        let seconds = now.duration_since(since).as_secs().max(0);
        let latest = self.0.keys().next_back().copied().unwrap_or(0);
        u32::try_from(seconds).unwrap_or(u32::MAX).max(latest)
    }
}

/// The step length in seconds: a power of two, so a longer step is made of whole shorter ones.
fn step(elapsed: u32) -> u32 {
    (elapsed / MAX_STEPS + 1).next_power_of_two()
}

const MAX_STEPS: u32 = 256;

#[cfg(test)]
mod tests {
    use super::*;

    const START: Timestamp = Timestamp::UNIX_EPOCH;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn spend(history: &mut BillHistory, second: i64, total: i64) {
        let (cost, saved) = (total.to_string().parse().unwrap(), Money::ZERO);
        history.record(START, at(second), BillSample { cost, saved });
    }

    fn costs(history: &BillHistory, now: i64) -> Vec<(i64, f64)> {
        let points = history.points(START, at(now)).into_iter();
        points.map(|at| (at.time.as_second(), at.cost)).collect()
    }

    #[test]
    fn a_month_of_spending_stays_small_and_accurate() {
        let mut history = BillHistory::default();
        let month = 31 * 86_400;
        for second in (0..=month).step_by(600) {
            spend(&mut history, second, second);
            assert!(history.0.len() <= MAX_STEPS as usize);
        }
        let costs = costs(&history, month);
        assert_eq!(costs.len(), 164);
        assert_eq!(costs.last(), Some(&(month, month as f64)));
        for (second, cost) in costs {
            assert!((0.0..=600.0).contains(&(second as f64 - cost)), "{second}");
        }
    }

    #[test]
    fn idle_time_is_flat_and_stores_nothing() {
        let mut history = BillHistory::default();
        spend(&mut history, 1, 5);
        let before = history.clone();
        spend(&mut history, 2, 5);
        assert_eq!(history, before);

        spend(&mut history, 3, 7);
        assert_eq!(costs(&history, 4), [(2, 5.0), (3, 5.0), (4, 7.0), (4, 7.0)]);
    }

    #[test]
    fn a_clock_that_is_set_back_loses_no_spending() {
        let mut history = BillHistory::default();
        spend(&mut history, 100, 1);
        spend(&mut history, -50, 2);
        assert_eq!(costs(&history, 101).last(), Some(&(101, 2.0)));
    }
}
