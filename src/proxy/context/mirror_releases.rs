//! The apt `Release` files that one connection has lately been sent.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::mirror_records::RecordId;

#[derive(Default)]
pub struct SentReleases(Mutex<Vec<SentRelease>>);

struct SentRelease {
    url: RecordId,
    version: RecordId,
    time: Instant,
}

impl SentReleases {
    pub fn replace(&self, url: RecordId, version: Option<RecordId>) {
        let (mut sent, time) = (self.0.lock(), Instant::now());
        sent.retain(|it| it.url != url);
        if let Some(version) = version {
            sent.truncate(MAX_RELEASES - 1);
            sent.insert(0, SentRelease { url, version, time });
        }
    }

    pub fn latest_first(&self) -> Vec<RecordId> {
        let sent = self.0.lock();
        let recent = sent.iter().filter(|it| it.time.elapsed() < LIFETIME);
        recent.map(|it| it.version).collect()
    }
}

const MAX_RELEASES: usize = 16;
/// Longer than one `apt-get update`. A connection from a load balancer may last much longer.
const LIFETIME: Duration = Duration::from_secs(300);
