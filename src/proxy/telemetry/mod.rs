//! Reports what happened to each request.

pub mod access_log;
pub mod cache_status;
pub mod error_log;
pub mod failures;
pub mod metrics;
pub mod recent_misses;
pub mod request_id;
