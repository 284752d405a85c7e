//! `/metrics`, in Prometheus's text format.
//!
//! Values are counted where they occur, without shared locks, and only read here. No label takes
//! its value from the network.

use std::collections::BTreeMap;

use super::delta_metrics;
use super::exposition::MetricsWriter;
use super::peers::PeerReport;
use super::team_metrics;
use crate::accounting::AccountingSnapshot;
use crate::billing::Statement;
use crate::egress::{Health, UplinkCandidate};
use crate::proxy::{LATENCY_BOUNDS, Outcome, Proxy, ResponseCounts, Responses};
use crate::signed::edge::EdgeCounters;
use crate::store::{DiskUsage, MemoryLimit, StoreUsage};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(proxy: &Proxy, connections: usize) -> String {
    let mut out = MetricsWriter::default();
    links(&mut out, &proxy.accounting.snapshot());
    health(&mut out, &proxy.egress.links());
    let statement = proxy.accounting.current_statement();
    period(&mut out, &statement);
    team_metrics::write(&mut out, &statement.by_team);
    let totals = proxy.response_counts();
    reasons(&mut out, &totals);
    responses(&mut out, &totals);
    let usage = proxy.store.usage();
    store(&mut out, &usage);
    memory(&mut out, &proxy.store.memory_limit);
    usage.disk.inspect(|usage| disk(&mut out, usage));
    names(&mut out, &proxy.edge.counters);
    peers(&mut out, proxy);
    delta_metrics::render(&mut out, &proxy.peers.deltas.counters);
    out.gauge("connections", "Open client connections.")
        .value(connections);
    out.gauge("build_info", "Always 1.")
        .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    out.text
}

fn links(out: &mut MetricsWriter, accounting: &AccountingSnapshot) {
    let links = || {
        accounting
            .links
            .iter()
            .map(|link| (("link", &*link.name), link))
    };
    out.counter("link_bytes_total", "Bytes on a link's sockets.");
    for (name, link) in links() {
        out.sample(&[name, ("direction", "down")], link.traffic.down);
        out.sample(&[name, ("direction", "up")], link.traffic.up);
    }
    out.counter(
        "link_requests_total",
        "Requests and tunnels sent on a link.",
    );
    links().for_each(|(name, link)| out.sample(&[name], link.traffic.requests));
    out.counter(
        "link_cost_total",
        "What a link has cost, in the config's currency.",
    );
    links().for_each(|(name, link)| out.sample(&[name], link.cost));
    out.counter("link_revenue_total", "What a customer link has paid.");
    links().for_each(|(name, link)| out.sample(&[name], link.revenue));
    out.gauge(
        "link_stopped",
        "1 if a link's tariff allows no more traffic.",
    );
    links().for_each(|(name, link)| out.sample(&[name], u8::from(link.price_per_gb.is_none())));
    out.gauge(
        "link_byte_price",
        "The marginal price of a byte now, unless the link is stopped.",
    );
    for (name, price) in links().filter_map(|(name, link)| Some((name, link.price_per_gb?))) {
        out.sample(&[name], price / 1e9);
    }
    out.gauge(
        "money_saved",
        "The bill with no cache, minus the actual bill. Can decrease.",
    )
    .value(accounting.saved);
}

fn health(out: &mut MetricsWriter, links: &[UplinkCandidate]) {
    out.gauge("link_down", "1 if a link is failing for every host.");
    for link in links {
        let is_down = matches!(link.health, Health::Down(_));
        out.sample(&[("link", &link.name)], u8::from(is_down));
    }
}

fn period(out: &mut MetricsWriter, statement: &Statement) {
    out.gauge("period_cost", "The bill for this period so far.")
        .value(statement.cost);
    out.gauge("period_saved", "What the cache has saved in this period.")
        .value(statement.saved);
    out.gauge(
        "period_saved_by_deltas",
        "The part of that saving that is from deltas.",
    )
    .value(statement.saved_by_deltas);
    out.gauge(
        "period_forecast",
        "The bill for this whole period, if traffic continues at the same rate.",
    )
    .value(statement.forecast.unwrap_or(statement.cost));
    let links = || {
        statement
            .links
            .iter()
            .map(|link| (("link", &*link.row.name), link))
    };
    out.gauge(
        "link_allowance_left_bytes",
        "What is left of a link's allowance, if it has one.",
    );
    for (name, left) in links().filter_map(|(name, link)| Some((name, link.allowance_bytes_left?)))
    {
        out.sample(&[name], left);
    }
    out.gauge(
        "link_cap_left_bytes",
        "What is left until a link's cap, if it has one.",
    );
    for (name, left) in links().filter_map(|(name, link)| Some((name, link.cap_bytes_left?))) {
        out.sample(&[name], left);
    }
}

fn reasons(out: &mut MetricsWriter, totals: &ResponseCounts) {
    // These series exist from the start, so that their rate is 0 and not absent.
    let mut hits = BTreeMap::from([
        ("fresh", 0),
        ("stale", 0),
        ("revalidated", 0),
        ("collapsed", 0),
    ]);
    let mut misses = BTreeMap::from([("uri-miss", 0)]);
    let mut errors = BTreeMap::new();
    for (&(outcome, reason), responses) in &totals.responses {
        let count = match outcome {
            Outcome::Hit => hits.entry("fresh"),
            _ if outcome.is_hit() => hits.entry(outcome.as_str()),
            Outcome::Miss | Outcome::Tunnel => misses.entry(reason),
            Outcome::Error => errors.entry(reason),
            _ => continue,
        };
        *count.or_default() += responses.count;
    }
    let families = [
        (
            "hits_total",
            "Responses served without their own upstream fetch of the body.",
            hits,
        ),
        (
            "misses_total",
            "Responses from an origin, by the reason that they were not served from cache or stored.",
            misses,
        ),
        (
            "errors_total",
            "Requests that failed or were refused.",
            errors,
        ),
    ];
    for (name, help, counts) in families {
        out.counter(name, help);
        counts
            .iter()
            .for_each(|(reason, count)| out.sample(&[("reason", reason)], count));
    }
    out.counter(
        "broken_responses_total",
        "Responses truncated because the upstream body was truncated.",
    )
    .value(totals.broken);
}

fn responses(out: &mut MetricsWriter, totals: &ResponseCounts) {
    let mut by_outcome = BTreeMap::from(
        [Outcome::Hit, Outcome::Miss].map(|outcome| (outcome, Responses::default())),
    );
    for ((outcome, _), responses) in &totals.responses {
        by_outcome.entry(*outcome).or_default().add(responses);
    }
    let outcomes = || {
        by_outcome
            .iter()
            .map(|(outcome, responses)| (("cache", outcome.as_str()), responses))
    };
    out.counter("response_bytes_total", "Bytes of body sent to clients.");
    outcomes().for_each(|(cache, responses)| out.sample(&[cache], responses.bytes));

    out.family(
        "response_seconds",
        "histogram",
        "Time from a request to its response headers.",
    );
    for (cache, responses) in outcomes() {
        let bounds = LATENCY_BOUNDS
            .iter()
            .map(f64::to_string)
            .chain(["+Inf".into()]);
        let mut below = 0;
        for (bound, count) in bounds.zip(responses.latencies) {
            below += count;
            out.line("_bucket", &[cache, ("le", &bound)], below);
        }
        out.line("_sum", &[cache], responses.latency.as_secs_f64());
        out.line("_count", &[cache], responses.count);
    }
}

fn store(out: &mut MetricsWriter, usage: &StoreUsage) {
    out.gauge("store_capacity_bytes", "The memory budget.")
        .value(usage.capacity);
    out.gauge("store_bytes", "Bytes charged to the memory budget.")
        .value(usage.used);
    out.gauge(
        "store_body_bytes",
        "Body bytes charged to the memory budget.",
    )
    .value(usage.bodies);
    out.gauge("store_objects", "Responses stored, whole or in part.")
        .value(usage.objects);
    out.counter(
        "admissions_total",
        "Objects and slices that the policy admitted.",
    )
    .value(usage.counts.admitted);
    out.counter(
        "refusals_total",
        "Objects and slices that the policy refused.",
    )
    .value(usage.counts.refused);
    out.counter(
        "evictions_total",
        "Objects and slices that the policy evicted.",
    )
    .value(usage.counts.evicted);
}

fn memory(out: &mut MetricsWriter, memory: &MemoryLimit) {
    out.gauge("memory_bytes", "Resident memory, with the in-memory file.")
        .value(memory.used());
    if let Some(limit) = memory.limit() {
        out.gauge("memory_limit_bytes", "The limit on that memory.")
            .value(limit);
        out.gauge(
            "store_reduction_bytes",
            "Memory budget given up to stay within the limit.",
        )
        .value(memory.cache_reduction());
    }
}

fn disk(out: &mut MetricsWriter, usage: &DiskUsage) {
    out.gauge("disk_capacity_bytes", "The disk budget.")
        .value(usage.capacity);
    out.gauge("disk_bytes", "Bytes charged to the disk budget.")
        .value(usage.used);
    out.gauge("disk_slices", "Slice files.").value(usage.slices);
    out.gauge("disk_backlog_bytes", "Bytes waiting to be written.")
        .value(usage.backlog);
    out.gauge("disk_loaded", "1 once the whole index has been read.")
        .value(u8::from(usage.is_loaded));
    out.counter("disk_evictions_total", "Slices evicted from the disk.")
        .value(usage.evictions);
    out.counter(
        "disk_faults_total",
        "Slices that could not be read, or written.",
    );
    out.sample(&[("operation", "read")], usage.read_faults);
    out.sample(&[("operation", "write")], usage.write_faults);
}

fn names(out: &mut MetricsWriter, counters: &EdgeCounters) {
    out.counter(
        "name_refusals_total",
        "Responses from mirrors that failed verification.",
    );
    (counters.refusals()).for_each(|(reason, count)| out.sample(&[("reason", reason)], count));
    out.counter(
        "name_resumptions_total",
        "Downloads of signed names that were interrupted and resumed.",
    )
    .value(counters.resumptions());
    out.counter(
        "name_verified_bytes_total",
        "Bytes from mirrors that matched their signed hashes.",
    )
    .value(counters.verified_bytes());
}

fn peers(out: &mut MetricsWriter, proxy: &Proxy) {
    if let Some(cluster) = &proxy.peers.cluster {
        out.gauge("cluster_nodes", "Live nodes, including this one.")
            .value(cluster.member_list().members().len());
        out.gauge("cluster_store_up", "1 if the cluster's Redis is up.")
            .value(u8::from(cluster.database.is_up()));
    }
    let mut peers = PeerReport::all(proxy);
    // Report only the peers that the config names.
    peers.retain(|peer| !matches!(peer.role, "self" | "node"));
    out.gauge("peer_up", "1 unless a parent, sibling or peer has failed.");
    for peer in &peers {
        let labels = [("peer", &*peer.name), ("role", peer.role)];
        out.sample(&labels, u8::from(peer.up));
    }
    let Some(sharing) = &proxy.peers.sharing else {
        return;
    };
    let reports =
        || (peers.iter()).filter_map(|it| Some((("peer", &*it.name), it.sharing.as_ref()?)));
    out.counter("peer_bytes_total", "Bytes of bodies shared with a peer.");
    for (name, report) in reports() {
        out.sample(&[name, ("direction", "given")], report.bytes_given);
        out.sample(&[name, ("direction", "taken")], report.bytes_taken);
    }
    out.gauge("peer_objects", "Objects that are advertised.");
    for (name, report) in reports() {
        out.sample(&[name, ("by", "self")], report.objects_offered);
        out.sample(&[name, ("by", "peer")], report.objects_advertised);
    }
    out.gauge("pinned_bytes", "Bytes pinned in the cache for peers.")
        .value(sharing.pinned_bytes());
}
