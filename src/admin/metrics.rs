//! `/metrics`, in Prometheus's text format.
//!
//! Values are counted where they occur, without shared locks, and only read here. No label takes
//! its value from the network.

use std::collections::BTreeMap;

use super::exposition::Page;
use super::peers::Peer;
use crate::books::Snapshot;
use crate::egress::{Candidate, Health};
use crate::money::Statement;
use crate::names::edge::Counters;
use crate::proxy::{LATENCY_BOUNDS, Outcome, Proxy, Responses, Tally};
use crate::store::{DiskUsage, Usage};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn render(proxy: &Proxy, connections: usize) -> String {
    let mut page = Page::default();
    links(&mut page, &proxy.books.snapshot());
    health(&mut page, &proxy.egress.links());
    period(&mut page, &proxy.books.running());
    let tally = proxy.tally();
    reasons(&mut page, &tally);
    responses(&mut page, &tally);
    let usage = proxy.store.usage();
    store(&mut page, &usage);
    usage.disk.inspect(|usage| disk(&mut page, usage));
    names(&mut page, &proxy.edge.counters);
    peers(&mut page, proxy);
    page.gauge("connections", "Open client connections.")
        .value(connections);
    page.gauge("build_info", "Always 1.")
        .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1);
    page.text
}

fn links(page: &mut Page, books: &Snapshot) {
    let links = || books.links.iter().map(|link| (("link", &*link.name), link));
    page.counter("link_bytes_total", "Bytes on a link's sockets.");
    for (name, link) in links() {
        page.sample(&[name, ("direction", "down")], link.traffic.down);
        page.sample(&[name, ("direction", "up")], link.traffic.up);
    }
    page.counter(
        "link_requests_total",
        "Requests and tunnels sent on a link.",
    );
    links().for_each(|(name, link)| page.sample(&[name], link.traffic.requests));
    page.counter(
        "link_cost_total",
        "What a link has cost, in the config's currency.",
    );
    links().for_each(|(name, link)| page.sample(&[name], link.cost));
    page.counter("link_revenue_total", "What a customer link has paid.");
    links().for_each(|(name, link)| page.sample(&[name], link.revenue));
    page.gauge(
        "link_stopped",
        "1 if a link's tariff allows no more traffic.",
    );
    links().for_each(|(name, link)| page.sample(&[name], u8::from(link.price_per_gb.is_none())));
    page.gauge(
        "link_byte_price",
        "The marginal price of a byte now, unless the link is stopped.",
    );
    for (name, price) in links().filter_map(|(name, link)| Some((name, link.price_per_gb?))) {
        page.sample(&[name], price / 1e9);
    }
    page.gauge(
        "money_saved",
        "The bill with no cache, minus the actual bill. Can decrease.",
    )
    .value(books.saved);
}

fn health(page: &mut Page, links: &[Candidate]) {
    page.gauge("link_down", "1 if a link is failing for every host.");
    for link in links {
        let is_down = matches!(link.health, Health::Down(_));
        page.sample(&[("link", &link.name)], u8::from(is_down));
    }
}

fn period(page: &mut Page, statement: &Statement) {
    page.gauge("period_cost", "The bill for this period so far.")
        .value(statement.cost);
    page.gauge("period_saved", "What the cache has saved in this period.")
        .value(statement.saved);
    page.gauge(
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
    page.gauge(
        "link_allowance_left_bytes",
        "What is left of a link's allowance, if it has one.",
    );
    for (name, left) in links().filter_map(|(name, link)| Some((name, link.allowance_bytes_left?)))
    {
        page.sample(&[name], left);
    }
    page.gauge(
        "link_cap_left_bytes",
        "What is left until a link's cap, if it has one.",
    );
    for (name, left) in links().filter_map(|(name, link)| Some((name, link.cap_bytes_left?))) {
        page.sample(&[name], left);
    }
}

fn reasons(page: &mut Page, tally: &Tally) {
    // These series exist from the start, so that their rate is 0 and not absent.
    let mut hits = BTreeMap::from([
        ("fresh", 0),
        ("stale", 0),
        ("revalidated", 0),
        ("collapsed", 0),
    ]);
    let mut misses = BTreeMap::from([("uri-miss", 0)]);
    let mut errors = BTreeMap::new();
    for (&(outcome, reason), responses) in &tally.responses {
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
        page.counter(name, help);
        counts
            .iter()
            .for_each(|(reason, count)| page.sample(&[("reason", reason)], count));
    }
    page.counter(
        "broken_responses_total",
        "Responses truncated because the upstream body was truncated.",
    )
    .value(tally.broken);
}

fn responses(page: &mut Page, tally: &Tally) {
    let mut by_outcome = BTreeMap::from(
        [Outcome::Hit, Outcome::Miss].map(|outcome| (outcome, Responses::default())),
    );
    for ((outcome, _), responses) in &tally.responses {
        by_outcome.entry(*outcome).or_default().add(responses);
    }
    let outcomes = || {
        by_outcome
            .iter()
            .map(|(outcome, responses)| (("cache", outcome.as_str()), responses))
    };
    page.counter("response_bytes_total", "Bytes of body sent to clients.");
    outcomes().for_each(|(cache, responses)| page.sample(&[cache], responses.bytes));

    page.family(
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
            page.line("_bucket", &[cache, ("le", &bound)], below);
        }
        page.line("_sum", &[cache], responses.latency.as_secs_f64());
        page.line("_count", &[cache], responses.count);
    }
}

fn store(page: &mut Page, usage: &Usage) {
    page.gauge("store_capacity_bytes", "The memory budget.")
        .value(usage.capacity);
    page.gauge("store_bytes", "Bytes charged to the memory budget.")
        .value(usage.used);
    page.gauge(
        "store_body_bytes",
        "Body bytes charged to the memory budget.",
    )
    .value(usage.bodies);
    page.gauge("store_objects", "Responses stored, whole or in part.")
        .value(usage.objects);
    page.counter(
        "admissions_total",
        "Objects and slices that the policy admitted.",
    )
    .value(usage.counts.admitted);
    page.counter(
        "refusals_total",
        "Objects and slices that the policy refused.",
    )
    .value(usage.counts.refused);
    page.counter(
        "evictions_total",
        "Objects and slices that the policy evicted.",
    )
    .value(usage.counts.evicted);
}

fn disk(page: &mut Page, usage: &DiskUsage) {
    page.gauge("disk_capacity_bytes", "The disk budget.")
        .value(usage.capacity);
    page.gauge("disk_bytes", "Bytes charged to the disk budget.")
        .value(usage.used);
    page.gauge("disk_slices", "Slice files.")
        .value(usage.slices);
    page.gauge("disk_backlog_bytes", "Bytes waiting to be written.")
        .value(usage.backlog);
    page.gauge("disk_loaded", "1 once the whole index has been read.")
        .value(u8::from(usage.is_loaded));
    page.counter("disk_evictions_total", "Slices evicted from the disk.")
        .value(usage.evictions);
    page.counter(
        "disk_faults_total",
        "Slices that could not be read, or written.",
    );
    page.sample(&[("operation", "read")], usage.read_faults);
    page.sample(&[("operation", "write")], usage.write_faults);
}

fn names(page: &mut Page, counters: &Counters) {
    page.counter(
        "name_refusals_total",
        "Responses from mirrors that failed verification.",
    );
    (counters.refusals()).for_each(|(reason, count)| page.sample(&[("reason", reason)], count));
    page.counter(
        "name_resumptions_total",
        "Downloads of signed names that were interrupted and resumed.",
    )
    .value(counters.resumptions());
    page.counter(
        "name_verified_bytes_total",
        "Bytes from mirrors that matched their signed hashes.",
    )
    .value(counters.verified_bytes());
}

fn peers(page: &mut Page, proxy: &Proxy) {
    if let Some(cluster) = &proxy.peers.cluster {
        page.gauge("cluster_nodes", "Live nodes, including this one.")
            .value(cluster.roster().members().len());
        page.gauge("cluster_store_up", "1 if the cluster's Redis is up.")
            .value(u8::from(cluster.database.is_up()));
    }
    let mut peers = Peer::all(proxy);
    // Report only the peers that the config names.
    peers.retain(|peer| !matches!(peer.role, "self" | "node"));
    page.gauge("peer_up", "1 unless a parent, sibling or peer has failed.");
    for peer in &peers {
        let labels = [("peer", &*peer.name), ("role", peer.role)];
        page.sample(&labels, u8::from(peer.up));
    }
    let Some(sharing) = &proxy.peers.sharing else {
        return;
    };
    let trades =
        || (peers.iter()).filter_map(|it| Some((("peer", &*it.name), it.sharing.as_ref()?)));
    page.counter("peer_bytes_total", "Bytes of bodies shared with a peer.");
    for (name, trade) in trades() {
        page.sample(&[name, ("direction", "given")], trade.bytes_given);
        page.sample(&[name, ("direction", "taken")], trade.bytes_taken);
    }
    page.gauge("peer_objects", "Objects that are advertised.");
    for (name, trade) in trades() {
        page.sample(&[name, ("by", "self")], trade.objects_offered);
        page.sample(&[name, ("by", "peer")], trade.objects_advertised);
    }
    page.gauge("pinned_bytes", "Bytes pinned in the cache for peers.")
        .value(sharing.pinned_bytes());
}
