//! Reports what happened to each request.

pub mod access_log;
pub mod cache_status;
pub mod failures;
pub mod metrics;
pub mod recent_misses;
