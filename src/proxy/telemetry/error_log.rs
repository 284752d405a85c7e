//! Writes the causes of failed requests to the process's log, at a rate that an outage cannot raise
//! into a flood. The access log has them all.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::request_id::RequestId;

pub fn write(id: RequestId, message: &str) {
    /// When the current second began, and its number of failures.
    static RECENT: Mutex<Option<(Instant, u32)>> = Mutex::new(None);
    let mut recent = RECENT.lock();
    recent.take_if(|(start, _)| start.elapsed() >= Duration::from_secs(1));
    let (_, count) = recent.get_or_insert_with(|| (Instant::now(), 0));
    *count += 1;
    let count = *count;
    drop(recent);
    if count <= MAX_LINES_PER_SECOND {
        tracing::info!(request = %id, "a request failed: {}", message.replace(['\r', '\n'], " "));
    }
}

const MAX_LINES_PER_SECOND: u32 = 10;
