//! Process setup for the commands that run a server.

use rustix::process::{Resource, getrlimit, setrlimit};
use tracing::level_filters::LevelFilter;

pub fn start_logging(level: LevelFilter) {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// The usual soft limit, 1024, is too few for a server.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}
