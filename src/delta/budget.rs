//! A limit on the CPU time of the calling thread.
//!
//! The time that preflate takes for a byte varies a thousandfold with the text, so no limit on size
//! can stand in for it. A busy machine does not use a budget up sooner, as it would a deadline.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

pub struct CpuBudget {
    end: Duration,
}

impl CpuBudget {
    pub fn start(length: Duration) -> Self {
        Self {
            end: thread_time() + length,
        }
    }

    pub fn is_spent(&self) -> bool {
        thread_time() >= self.end
    }
}

fn thread_time() -> Duration {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
