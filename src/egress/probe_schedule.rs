//! Decides when a link or another node is next probed.
//!
//! Invariant: one probe runs at a time, and whatever works and is in use is never probed.

use std::time::Duration;

use tokio::time::Instant;

pub struct ProbeSchedule {
    created: Instant,
    last_success: Option<Instant>,
    last_probe: Option<Instant>,
    /// The wait between probes while failing. It doubles with each of them.
    backoff: Duration,
    is_running: bool,
}

impl ProbeSchedule {
    pub fn new(now: Instant) -> Self {
        Self {
            created: now,
            last_success: None,
            last_probe: None,
            backoff: Duration::ZERO,
            is_running: false,
        }
    }

    pub fn record_success(&mut self, now: Instant) {
        self.last_success = Some(now);
    }

    /// Whether a request or a probe has succeeded recently enough to still count as evidence.
    pub fn has_recent_success(&self, now: Instant) -> bool {
        self.last_success.is_some_and(|at| now < at + EVIDENCE_TTL)
    }

    pub fn forget_success(&mut self) {
        self.last_success = None;
    }

    /// Returns whether a probe is due. If so, the caller runs it and then calls [`Self::finish`].
    pub fn start(&mut self, is_failing: bool, interval: Duration, now: Instant) -> bool {
        let is_due = if is_failing {
            self.last_probe.is_none_or(|at| now - at >= self.backoff)
        } else {
            self.backoff = Duration::ZERO;
            let last_active = self.last_success.max(self.last_probe);
            now - last_active.unwrap_or(self.created) >= interval
        };
        if !is_due || self.is_running {
            return false;
        }
        self.backoff = (2 * self.backoff).max(MIN_BACKOFF).min(interval);
        self.is_running = true;
        true
    }

    pub fn finish(&mut self, now: Instant) {
        self.last_probe = Some(now);
        self.is_running = false;
    }
}

/// How long a success or a failure says anything about the present.
pub const EVIDENCE_TTL: Duration = Duration::from_secs(600);
const MIN_BACKOFF: Duration = Duration::from_secs(1);

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(30);

    /// The seconds at which probes start, if requests succeed during the first `busy` seconds.
    fn probe_times(is_failing: bool, busy: u64) -> Vec<u64> {
        let start = Instant::now();
        let mut schedule = ProbeSchedule::new(start);
        let is_probed = |&second: &u64| {
            let now = start + Duration::from_secs(second);
            if second < busy {
                schedule.record_success(now);
            }
            let is_due = schedule.start(is_failing, INTERVAL, now);
            if is_due {
                assert!(!schedule.start(is_failing, INTERVAL, now));
                schedule.finish(now);
            }
            is_due
        };
        (0..100).filter(is_probed).collect()
    }

    #[test]
    fn only_idle_time_leads_to_a_probe_of_what_works() {
        assert_eq!(probe_times(false, 0), [30, 60, 90]);
        assert_eq!(probe_times(false, 51), [80]);
    }

    #[test]
    fn probes_of_what_fails_back_off_to_the_interval() {
        assert_eq!(probe_times(true, 0), [0, 1, 3, 7, 15, 31, 61, 91]);
    }
}
