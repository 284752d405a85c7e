//! Forecasts when a link reaches its cap or uses up its allowance, from its recent traffic.
//!
//! The rate is measured over several windows, as in a multi-window burn-rate alert. A window counts
//! only if its traffic is a fair part of what is left. So a limit that is minutes away is judged by
//! the last seconds, while one download does not forecast the end of a month's allowance.

use std::collections::VecDeque;
use std::time::Duration;

use jiff::Timestamp;

use super::period::PeriodTime;

/// Samples of a link's counted bytes for each of `WINDOW_SECONDS`, oldest first.
#[derive(Default)]
pub struct RecentRate([VecDeque<(Timestamp, u64)>; WINDOW_SECONDS.len()]);

impl RecentRate {
    pub fn record(&mut self, counted: u64, now: Timestamp) {
        for (samples, window) in self.0.iter_mut().zip(WINDOW_SECONDS) {
            match samples.back() {
                // A new period has begun, or the clock was set back.
                Some(&(at, before)) if counted < before || now < at => samples.clear(),
                Some(&(at, _)) if seconds(at, now) < window / SAMPLES_PER_WINDOW => continue,
                _ => {}
            }
            samples.push_back((now, counted));
            // The first sample is the last one at or before the window's start.
            while (samples.get(1)).is_some_and(|&(at, _)| seconds(at, now) >= window) {
                samples.pop_front();
            }
        }
    }

    /// How long `counted` takes to reach `limit`; `None` if it has, or if the period ends first.
    pub fn time_left(&self, counted: u64, limit: u64, at: &PeriodTime) -> Option<Duration> {
        let left = limit.checked_sub(counted).filter(|&left| left > 0)? as f64;
        let rate_in = |samples: &VecDeque<(Timestamp, u64)>| {
            let &(_, before) = samples.front()?;
            // Idle time before the traffic began would understate its rate.
            let &(start, _) = samples.iter().rfind(|sample| sample.1 == before)?;
            let used = counted.saturating_sub(before) as f64;
            (used >= left * MIN_SHARE).then(|| used / seconds(start, at.now).max(MIN_SECONDS))
        };
        let remaining = seconds(at.now, at.period.end);
        let period_mean = || counted as f64 * at.remaining_ratio() / remaining;
        let lasts = left / self.0.iter().find_map(rate_in).unwrap_or_else(period_mean);
        (lasts < remaining).then(|| Duration::try_from_secs_f64(lasts).ok())?
    }
}

fn seconds(from: Timestamp, to: Timestamp) -> f64 {
    to.duration_since(from).as_secs_f64()
}

const WINDOW_SECONDS: [f64; 5] = [10.0, 60.0, 600.0, 3600.0, 86_400.0];
const SAMPLES_PER_WINDOW: f64 = 20.0;
/// The part of what is left that a window must have used, for its rate to be extrapolated.
const MIN_SHARE: f64 = 1.0 / 300.0;
/// A burst that is shorter than this is spread over it.
const MIN_SECONDS: f64 = 2.0;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::billing::{Billing, GB, MILLION as MB};

    /// The seconds left of `limit` after phases of `(seconds, bytes a second)` from 1 January.
    fn time_left(limit: u64, phases: &[(i64, u64)]) -> Option<u64> {
        let (mut rate, mut counted, mut second) = (RecentRate::default(), 0, 0);
        let since = Timestamp::UNIX_EPOCH;
        rate.record(0, since);
        for &(length, bytes) in phases {
            for _ in 0..length {
                (counted, second) = (counted + bytes, second + 1);
                rate.record(counted, Timestamp::from_second(second).unwrap());
            }
        }
        assert!(rate.0.iter().all(|samples| samples.len() <= 22));
        let at = PeriodTime {
            now: Timestamp::from_second(second).unwrap(),
            time: jiff::civil::Time::MIN,
            period: Billing::default().period(since),
            since,
        };
        (rate.time_left(counted, limit, &at)).map(|left| left.as_secs())
    }

    #[test]
    fn a_steady_rate_is_extrapolated_whatever_came_before() {
        assert_eq!(time_left(30 * MB, &[(5, MB)]), Some(25));
        assert_eq!(time_left(30 * MB, &[(5_000, 0), (5, MB)]), Some(25));
        assert_eq!(time_left(2 * GB, &[(100, 10 * MB), (20, MB)]), Some(980));
        assert_eq!(time_left(100 * GB, &[(10_000, MB)]), Some(90_000));
    }

    #[test]
    fn one_download_does_not_forecast_the_end_of_a_large_allowance() {
        assert_eq!(time_left(1_000 * GB, &[(5, 10 * MB)]), None);
    }

    #[test]
    fn the_forecast_lengthens_once_the_traffic_stops() {
        assert_eq!(time_left(30 * MB, &[(5, MB), (95, 0)]), Some(500));
    }

    #[test]
    fn an_unused_or_spent_limit_has_no_forecast() {
        assert_eq!(time_left(MB, &[(5, 0)]), None);
        assert_eq!(time_left(MB, &[(5, MB)]), None);
    }
}
