//! The metrics of the deltas that this node receives.

use std::sync::atomic::Ordering::Relaxed;

use super::exposition::MetricsWriter;
use crate::peers::deltas::DeltaCounters;

pub fn render(out: &mut MetricsWriter, counters: &DeltaCounters) {
    out.counter(
        "delta_bytes_total",
        "Encoded bodies from parents: as sent, and as decoded.",
    );
    out.sample(&[("form", "encoded")], counters.encoded_bytes.load(Relaxed));
    out.sample(&[("form", "decoded")], counters.decoded_bytes.load(Relaxed));
    out.counter(
        "delta_retries_total",
        "Encoded bodies that had to be requested again.",
    );
    out.sample(&[("kind", "resumed")], counters.resumed.load(Relaxed));
    out.sample(&[("kind", "plain")], counters.fallbacks.load(Relaxed));
}
