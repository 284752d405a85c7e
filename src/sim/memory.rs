//! Refuses work that would not fit in this machine's memory.

use std::fs;

#[derive(Debug, thiserror::Error)]
#[error("this needs about {:.1} GB of memory, and {:.1} GB is available", .needed / 1e9, .available / 1e9)]
pub struct InsufficientMemory {
    needed: f64,
    available: f64,
}

/// Checks that `needed` more bytes of memory are available.
pub fn check(needed: f64) -> Result<(), InsufficientMemory> {
    let available = [available_memory(), container_limit()]
        .into_iter()
        .flatten()
        .reduce(f64::min);
    match available.unwrap_or(DEFAULT_AVAILABLE_MEMORY) {
        available if needed > available => Err(InsufficientMemory { needed, available }),
        _ => Ok(()),
    }
}

/// An upper bound on the memory used to simulate a cache of `capacity` bytes that stores `cached`
/// of the `distinct` objects requested.
pub fn estimate_for_cache(capacity: u64, cached: f64, distinct: f64) -> f64 {
    let history = crate::policy::Budget::new(capacity).history_limit() as f64;
    cached.min(distinct) * BYTES_PER_CACHED_OBJECT + history.min(distinct * BYTES_PER_HISTORY_ENTRY)
}

fn available_memory() -> Option<f64> {
    let info = fs::read_to_string("/proc/meminfo").ok()?;
    let line = info
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? * 1024.0)
}

fn container_limit() -> Option<f64> {
    fs::read_to_string("/sys/fs/cgroup/memory.max")
        .ok()?
        .trim()
        .parse()
        .ok()
}

/// Assumed when the system does not report its available memory.
const DEFAULT_AVAILABLE_MEMORY: f64 = 16e9;
const BYTES_PER_CACHED_OBJECT: f64 = 200.0;
const BYTES_PER_HISTORY_ENTRY: f64 = 48.0;
