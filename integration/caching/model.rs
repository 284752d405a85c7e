//! Random clients against a random origin that sometimes fails.
//!
//! Each body says which URL, variant and version it is, and the origin logs every answer. From
//! that log alone, each reply that arrived whole is checked: its bytes are ones that the origin
//! sent for that URL and variant, and it is no older than the rules allow. The seed fixes the
//! choices; the interleaving is the machine's.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use http::Response;
use http_body::Body as _;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_whole_reply_is_one_that_the_origin_sent_and_young_enough() {
    // The later caches are too small for the site, so slices are evicted while they are read.
    for (seed, cache) in [
        (1, "memory = '64MiB'"),
        (2, "memory = '3MiB'"),
        (3, "memory = '2MiB', disk = '5MiB'"),
    ] {
        let site = Arc::new(Mutex::new(Site::new(seed)));
        let shared = site.clone();
        let origin = Origin::setup()
            .handling(move |request| std::future::ready(shared.lock().respond(&request.map(drop))))
            .await;
        let proxy = Farthing::setup()
            .toml(format!("cache = {{ {cache} }}"))
            .start()
            .await;

        let clients = (0..CLIENTS).map(|index| browse(&proxy, &origin, seed * 100 + index));
        let visits: Vec<_> = join_all(clients).await.into_iter().flatten().collect();
        let log = &site.lock().log;
        for visit in &visits {
            visit.check_age(log, &visits);
        }
        let hits = visits.iter().filter(|visit| visit.reply.is_hit()).count();
        assert!(
            visits.len() > CLIENTS as usize * VISITS / 2,
            "only {} replies",
            visits.len()
        );
        assert!(hits > visits.len() / 40, "only {hits} hits");
    }
}

/// What one of the site's URLs is like.
struct Page {
    size: usize,
    directives: &'static str,
    /// How long after the origin last vouched for a version it may be served.
    grace: Duration,
}

impl Page {
    const fn new(size: usize, directives: &'static str, grace_seconds: u64) -> Self {
        Self {
            size,
            directives,
            grace: Duration::from_secs(grace_seconds),
        }
    }
}

const PAGES: [Page; 8] = [
    Page::new(800, "max-age=3600", 3600),
    Page::new(800, "max-age=1, must-revalidate", 1),
    Page::new(
        80_000,
        "max-age=1, stale-while-revalidate=1, stale-if-error=1",
        2,
    ),
    Page::new(80_000, "no-cache", 0),
    Page::new(800, "no-store", 0),
    Page::new(800, "max-age=3600, private", 0),
    Page::new(1_400_000, "max-age=3600", 3600),
    Page::new(1_400_000, "s-maxage=1", 1),
];

#[derive(Clone, Copy, Debug, PartialEq)]
struct Edition {
    page: u8,
    variant: u8,
    version: u16,
}

impl Edition {
    /// Blocks that name the edition and their own place, so that any mix-up shows.
    fn body(self) -> Bytes {
        let mut body = vec![self.version as u8; self.page().size];
        for (place, block) in (0u16..).zip(body.chunks_exact_mut(200)) {
            let [high, low] = place.to_be_bytes();
            block[..4].copy_from_slice(&[self.page, self.variant, high, low]);
        }
        body.into()
    }

    fn page(self) -> &'static Page {
        &PAGES[usize::from(self.page)]
    }
}

/// The origin said that this edition was current.
struct Vouched {
    edition: Edition,
    at: Instant,
    /// The visit whose request it was answering.
    visit: String,
}

struct Site {
    rng: SmallRng,
    versions: [u16; PAGES.len()],
    log: Vec<Vouched>,
}

impl Site {
    fn new(seed: u64) -> Self {
        Self {
            rng: SmallRng::seed_from_u64(seed),
            versions: [0; _],
            log: Vec::new(),
        }
    }

    fn respond(&mut self, request: &http::Request<()>) -> Response<Body> {
        let header = |name| {
            request
                .headers()
                .get(name)
                .map(|value| value.to_str().unwrap())
        };
        let page: u8 = request.uri().path()[1..].parse().unwrap();
        let version = &mut self.versions[usize::from(page)];
        let is_change = request.method() == "PUT";
        *version += u16::from(is_change || self.rng.random_bool(0.15));
        if is_change {
            return Answer::status(204)
                .header("x-version", version)
                .into_response();
        }
        if self.rng.random_bool(0.08) {
            return Answer::status(503).into_response();
        }
        let variant = header("x-variant").unwrap().parse().unwrap();
        let edition = Edition {
            page,
            variant,
            version: *version,
        };
        let visit = header("x-visit").unwrap().to_owned();
        self.log.push(Vouched {
            edition,
            at: Instant::now(),
            visit: visit.clone(),
        });

        let mut headers = request.headers().clone();
        if self.rng.random_bool(0.1) {
            headers.remove(if self.rng.random() {
                "range"
            } else {
                "if-range"
            });
        }
        let answer = Answer::file(&headers, &edition.body())
            .cache_control(edition.page().directives)
            .header("vary", "x-variant")
            .header("x-version", edition.version)
            .header("set-cookie", visit);
        self.deliver(answer.into_response())
    }

    /// Sends the body in two pieces, with or without its length, and sometimes not the second.
    fn deliver(&mut self, response: Response<Body>) -> Response<Body> {
        let (mut head, body) = response.into_parts();
        let length = body.size_hint().lower() as usize;
        if length == 0 {
            return Response::from_parts(head, body);
        }
        if self.rng.random_bool(0.7) {
            head.headers.insert("content-length", length.into());
        }
        let (cut, breaks) = (self.rng.random_range(0..length), self.rng.random_bool(0.1));
        let pause = Duration::from_millis(self.rng.random_range(0..20));
        let (feed, pieces) = Feed::new();
        tokio::spawn(async move {
            let bytes = body.collect().await.unwrap().to_bytes();
            feed.offer(bytes.slice(..cut)).await;
            tokio::time::sleep(pause).await;
            if breaks {
                feed.abort().await;
            } else {
                feed.offer(bytes.slice(cut..)).await;
            }
        });
        Response::from_parts(head, pieces)
    }
}

/// A request whose reply arrived whole.
#[derive(Debug)]
struct Visit {
    name: String,
    page: u8,
    variant: u8,
    kind: Kind,
    began: Instant,
    ended: Instant,
    reply: Reply,
}

#[derive(Clone, Debug, PartialEq)]
enum Kind {
    Whole,
    Part(Range<usize>),
    Reload,
    Change,
    Abandon,
}

async fn browse(proxy: &Farthing, origin: &Origin, seed: u64) -> Vec<Visit> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut visits = Vec::new();
    for index in 0..VISITS {
        let name = format!("{seed}-{index}");
        let (page, variant) = (
            rng.random_range(0..PAGES.len() as u8),
            rng.random_range(0..2),
        );
        let size = PAGES[usize::from(page)].size;
        let first = rng.random_range(0..size);
        let kind = match rng.random_range(0..20) {
            0 => Kind::Change,
            1 => Kind::Reload,
            2..4 => Kind::Abandon,
            4..12 => Kind::Part(first..rng.random_range(first..size) + 1),
            _ => Kind::Whole,
        };
        let method = if kind == Kind::Change { "PUT" } else { "GET" };
        let call = proxy.request(method, origin.url(&format!("/{page}")));
        let call = if rng.random_bool(0.2) {
            call.http2()
        } else {
            call
        };
        let call = call.header("x-variant", variant).header("x-visit", &name);
        let call = match &kind {
            Kind::Part(part) => {
                call.header("range", format!("bytes={}-{}", part.start, part.end - 1))
            }
            Kind::Reload => call.header("cache-control", "no-cache"),
            Kind::Abandon => {
                let patience = Duration::from_millis(rng.random_range(0..20));
                let _ = tokio::time::timeout(patience, call.outcome()).await;
                continue;
            }
            Kind::Whole | Kind::Change => call,
        };
        let began = Instant::now();
        if let Ok(reply) = call.outcome().await {
            let mut visit = Visit {
                name,
                page,
                variant,
                kind,
                began,
                ended: Instant::now(),
                reply,
            };
            visit.check_content();
            visit.reply.body = Bytes::new();
            visits.push(visit);
        }
    }
    visits
}

impl Visit {
    /// What the reply claims to be, unless it is an error or the answer to a change.
    fn edition(&self) -> Option<Edition> {
        let has_none = self.kind == Kind::Change || matches!(self.reply.status, 502..=504);
        (!has_none).then(|| Edition {
            page: self.page,
            variant: self.variant,
            version: self.version(),
        })
    }

    fn check_content(&self) {
        let Some(edition) = self.edition() else {
            return;
        };
        let body = edition.body();
        match (&self.kind, self.reply.status) {
            (Kind::Part(part), 206) => assert!(
                self.reply.body == body[part.clone()],
                "wrong bytes: {self:?}"
            ),
            (_, 200) => assert!(self.reply.body == body, "wrong bytes: {self:?}"),
            _ => panic!("wrong status: {self:?}"),
        }
        assert!(
            self.reply
                .header("set-cookie")
                .is_none_or(|cookie| cookie == self.name),
            "another's cookie: {self:?}"
        );
    }

    fn check_age(&self, log: &[Vouched], visits: &[Self]) {
        let Some(edition) = self.edition() else {
            return;
        };
        let grace = if self.kind == Kind::Reload {
            Duration::ZERO
        } else {
            edition.page().grace
        };
        let justifies = |word: &Vouched| {
            let in_time = !grace.is_zero() && word.at < self.ended && self.began < word.at + grace;
            word.edition == edition && (word.visit == self.name || in_time)
        };
        assert!(
            log.iter().any(justifies),
            "too old, or never sent: {self:?}"
        );

        let outdates = |change: &&Self| {
            let is_change = change.kind == Kind::Change && change.reply.status == 204;
            is_change
                && change.page == self.page
                && change.ended < self.began
                && change.version() > edition.version
        };
        if let Some(change) = visits.iter().find(outdates) {
            panic!("{self:?} is from before {change:?}");
        }
    }

    fn version(&self) -> u16 {
        let version = self
            .reply
            .header("x-version")
            .and_then(|text| text.parse().ok());
        version.unwrap_or_else(|| panic!("not from the origin: {self:?}"))
    }
}

const CLIENTS: u64 = 8;
const VISITS: usize = 60;
