//! The proxy as an edge: it verifies, changes mirrors, and caches.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use http::HeaderValue;

use super::mirror::{Mirror, Tamper, spoil_the_end};
use super::site::{Publisher, SUFFIX, Site};
use crate::harness::*;

/// A site with `/a`, `/b` and `/large`, which is announced at two mirrors and nowhere else.
struct Mirrored {
    site: Site,
    publisher: Publisher,
    first: Mirror,
    second: Mirror,
    proxy: Farthing,
}

impl Mirrored {
    async fn start(options: &str) -> Self {
        let site = Site::new().await;
        site.write("a", "the first file");
        site.write("b", "the other file");
        site.write("large", content(LARGE));
        let (first, second) = (Mirror::start().await, Mirror::start().await);
        let publisher = site
            .publish(&(options.to_owned() + &first.location() + &second.location()))
            .await;
        first.follow(&publisher);
        second.follow(&publisher);
        let proxy = site.edge().start().await;
        Self {
            site,
            publisher,
            first,
            second,
            proxy,
        }
    }

    fn get(&self, path: &str) -> Call {
        self.proxy.get(self.site.url(path))
    }

    async fn refusals(&self, reason: &str) -> f64 {
        let selector = format!("farthing_name_refusals_total{{reason=\"{reason}\"}}");
        self.proxy.metric(&selector).await
    }
}

#[tokio::test]
async fn a_name_is_verified_once_and_then_served_like_anything_else() {
    let it = Mirrored::start("").await;
    it.first.tamper(|reply| {
        for (name, value) in [
            ("set-cookie", "a=1"),
            ("content-encoding", "gzip"),
            ("age", "999"),
        ] {
            reply.headers.insert(name, HeaderValue::from_static(value));
        }
    });

    let miss = it.get("/a").header("cookie", "mine=1").await;
    miss.assert_miss().assert_body("the first file");
    miss.assert_no_header("set-cookie")
        .assert_no_header("content-encoding");
    assert_eq!(it.first.origin.last_request().header("cookie"), None);
    it.get("/a")
        .reverse()
        .await
        .assert_hit()
        .assert_body("the first file");
    it.get("/a")
        .header("cache-control", "no-cache")
        .await
        .assert_revalidated();
    it.proxy
        .request("HEAD", it.site.url("/b"))
        .await
        .assert_header("content-length", "14");
    it.get("/none").await.assert_status(404);
    assert!(it.proxy.spent().await > 0.0);
    assert_eq!(it.second.origin.requests_seen(), 0);
}

#[tokio::test]
async fn a_mirror_that_tampers_is_counted_and_shunned_and_with_none_left_the_page_says_why() {
    let impostor = Site::new().await;
    impostor.write("a", "the false file");
    let by_another_key = impostor.publish("").await.get("/a").await;
    /// Is given the valid answer for another file.
    type Way<'a> = &'a dyn Fn(&Reply) -> Box<Tamper>;
    let replay = |old: &Reply| -> Box<Tamper> {
        let (headers, body) = (old.headers.clone(), old.body.clone());
        Box::new(move |reply| (reply.headers, reply.body) = (headers.clone(), body.clone()))
    };
    let ways: [(&str, &str, Way); 6] = [
        ("content", "signed hash", &|_| Box::new(spoil_the_end)),
        ("unsigned", "not signed", &|_| {
            Box::new(|reply| drop(reply.headers.remove("signature")))
        }),
        ("signature", "was altered", &|_| {
            Box::new(|reply| reply.status = 404)
        }),
        ("signature", "was altered", &|_| {
            Box::new(|reply| {
                drop(
                    reply
                        .headers
                        .insert("content-type", HeaderValue::from_static("text/html")),
                )
            })
        }),
        ("signature", "another URL", &replay),
        ("signature", "does not match", &|_| replay(&by_another_key)),
    ];
    for (reason, why, tamper) in ways {
        let it = Mirrored::start("").await;
        let other_file = it.publisher.get("/b").await;
        it.first.tamper(tamper(&other_file));

        it.get("/a").await.assert_body("the first file");
        it.get("/b").await.assert_body("the other file");
        assert_eq!(
            (it.refusals(reason).await, it.first.origin.requests_seen()),
            (1.0, 1),
            "{why}"
        );

        it.second.tamper(tamper(&other_file));
        let refused = it.get("/a?again").await;
        assert_contains(&refused.assert_status(502).text(), why);
        it.second.tamper(|_| {});
        it.get("/a?again")
            .await
            .assert_miss()
            .assert_body("the first file");
    }
}

#[tokio::test]
async fn no_mirror_can_bring_back_an_older_version() {
    let it = Mirrored::start("").await;
    let old = it.publisher.get("/a").await;
    let reload = || it.get("/a").header("cache-control", "no-cache");
    reload().await.assert_body("the first file");
    it.first.replay(old);
    // An older signature of what is still the content is what an honest mirror has.
    reload().await.assert_body("the first file");
    assert_eq!(it.second.origin.requests_seen(), 0);

    let old = it.publisher.get("/b").await;
    it.site.write("b", "the new version");
    it.first.tamper(|_| {});
    it.get("/b").await.assert_body("the new version");
    it.first.replay(old);
    it.proxy
        .command(&["purge", &it.site.url("/b")])
        .await
        .assert_success();

    it.get("/b").await.assert_body("the new version");
    assert_eq!(it.refusals("rollback").await, 1.0);
}

#[tokio::test]
async fn nothing_is_served_after_its_signature_ends() {
    let mut it = Mirrored::start("--valid-for 3s --max-age 1h").await;
    it.get("/a").await.assert_stored();
    it.first.replay(it.publisher.get("/a").await);
    let end = SystemTime::now() + Duration::from_secs(3);
    it.second.origin.stop().await;
    eventually("the signature to end", async || SystemTime::now() > end).await;

    let refused = it.get("/a").header("cache-control", "max-stale").await;

    assert_contains(&refused.assert_status(502).text(), "expired");
    assert_eq!(it.refusals("expired").await, 1.0);
}

#[tokio::test]
async fn a_bad_piece_is_replaced_from_another_mirror_or_else_ends_the_download() {
    let it = Mirrored::start("").await;
    it.first.tamper(spoil_the_end);
    it.get("/large").await.assert_body(content(LARGE));
    let resumed = it.second.origin.last_request();
    assert_eq!(
        resumed.header("range"),
        Some(&*format!("bytes={}-{}", mebibytes(5), LARGE - 1))
    );

    it.second.tamper(spoil_the_end);
    let mut download = it.get("/large?again").download().await;
    download.expect(&content(LARGE)[..mebibytes(4)]).await;
    download.assert_broken().await;

    it.second.tamper(|_| {});
    it.get("/large?again").await.assert_body(content(LARGE));
}

#[tokio::test]
async fn a_range_costs_only_its_pieces_and_works_with_a_mirror_that_ignores_it() {
    let it = Mirrored::start("").await;
    let file = content(LARGE);
    let range =
        |target: &str, range: &str| it.get(target).header("range", format!("bytes={range}"));

    range("/large", "3000000-3000099")
        .await
        .assert_status(206)
        .assert_body(&file[3_000_000..3_000_100]);
    assert_within_percent(1, it.first.origin.bytes_sent() as f64, mebibytes(1) as f64);
    range("/large", "3000000-3000099").await.assert_hit();
    range("/large", "-200")
        .await
        .assert_body(&file[LARGE - 200..]);
    range("/large?other", "99000000-").await.assert_status(416);

    it.first.ignore_ranges();
    range("/large", "4194300-4194310")
        .await
        .assert_body(&file[4_194_300..=4_194_310]);
    it.get("/large").await.assert_body(&file);
    assert_eq!(it.second.origin.requests_seen(), 0);
}

#[tokio::test]
async fn a_download_follows_a_publisher_that_moves() {
    let site = Site::new().await;
    let file = content(LARGE);
    site.write("large", &file);
    let mut old_address = Mirror::start().await;
    let publisher = site.publish(&old_address.location()).await;
    old_address.follow(&publisher);
    old_address.stall_after(mebibytes(2) + 1000);
    let proxy = site.edge().start().await;
    let mut download = proxy.get(site.url("/large")).download().await;
    download.expect(&file[..mebibytes(2)]).await;

    drop(publisher);
    old_address.origin.stop().await;
    let _moved = site.publish("").await;

    download.finish().await.assert_body(&file);
    assert_eq!(proxy.metric("farthing_name_resumptions_total").await, 1.0);
    assert_eq!(
        proxy.metric("farthing_name_verified_bytes_total").await,
        LARGE as f64
    );
}

#[tokio::test]
async fn an_answer_that_breaks_off_is_asked_for_again_but_not_for_long() {
    let it = Mirrored::start("").await;
    let cut_short = |reply: &mut Reply| {
        reply.headers.remove("content-length");
        reply.body.truncate(3);
    };
    it.first.tamper(cut_short);
    it.second.tamper(cut_short);
    assert_contains(
        &it.get("/a").await.assert_status(502).text(),
        "was truncated",
    );
    assert_eq!(it.first.origin.requests_seen(), 2);

    let is_first = AtomicBool::new(true);
    it.first.tamper(move |reply| {
        if is_first.swap(false, Ordering::Relaxed) {
            cut_short(reply);
        }
    });
    it.get("/a").await.assert_body("the first file");
}

#[tokio::test]
async fn a_download_leaves_a_mirror_that_falls_silent() {
    let it = Mirrored::start("").await;
    it.first.stall_after(mebibytes(2) + 1000);

    it.get("/large").await.assert_body(content(LARGE));

    assert_eq!(it.proxy.metric("farthing_name_refusals_total").await, 0.0);
}

#[tokio::test]
async fn the_mirror_on_the_cheapest_link_is_taken_and_outlasts_the_resolver() {
    let mut it = Mirrored::start("").await;
    let edge = it.site.edge().route(&it.first.origin, per_gb(0.09));
    it.proxy = edge.route(&it.second.origin, per_gb(0.01)).start().await;

    it.get("/a").await.assert_body("the first file");
    assert_eq!(it.first.origin.requests_seen(), 0);

    it.site.resolver.process.signal(Signal::KILL);
    it.second.origin.stop().await;
    it.get("/b").await.assert_body("the other file");
}

#[tokio::test]
async fn a_location_cannot_lead_to_the_admin_port_or_round_in_a_circle() {
    let site = Site::new().await;
    let proxy = site.edge().start().await;
    let admin = format!("--location http://{}", proxy.admin_address());
    let _publisher = site.publish(&admin).await;
    let refused = proxy.get(site.url("/metrics")).await;
    assert_contains(&refused.assert_status(502).text(), "admin port");

    let mirror = Origin::answering(|_| Answer::status(503)).await;
    let _publisher = site
        .publish(&format!("--location {}", mirror.url("")))
        .await;
    proxy.get(site.url("/")).await.assert_status(502);
    assert_contains(mirror.last_request().header("via").unwrap(), "farthing");
}

#[tokio::test]
async fn what_is_not_a_readable_name_is_refused_at_once() {
    let site = Site::new().await;
    let proxy = site.edge().start().await;
    let host = site.host();

    for front in [
        "www.tooshort",
        &site.principal,
        &format!("www.{}", "1".repeat(52)),
    ] {
        proxy
            .get(format!("http://{front}.{SUFFIX}/"))
            .await
            .assert_status(400);
    }
    proxy
        .request("POST", site.url("/"))
        .body("x")
        .await
        .assert_status(405);
    assert_contains(
        &proxy.get(site.url("/")).await.assert_status(502).text(),
        "not registered",
    );
    let mut wire = proxy.connect().await;
    wire.send(format!(
        "CONNECT {host}:443 HTTP/1.1\r\nHost: {host}:443\r\n\r\n"
    ))
    .await;
    assert_contains(&wire.read_head().await, "403");
}

#[tokio::test]
async fn get_verifies_what_an_edge_passes_on() {
    let it = Mirrored::start("").await;
    let get = |path| {
        format!(
            "get {} -o copy --proxy {}",
            it.site.url(path),
            it.proxy.address()
        )
    };
    for _ in ["a miss", "a hit"] {
        it.site.run(&get("/large")).await.assert_success();
        assert!(std::fs::read(it.site.path("copy")).unwrap() == content(LARGE));
    }
    // The file once; its Metalink document for the edge, and then for `get`.
    assert_eq!(it.first.origin.requests_seen(), 3);

    it.first.tamper(spoil_the_end);
    it.second.tamper(spoil_the_end);
    it.site
        .run(&get("/a"))
        .await
        .assert_exit(1)
        .assert_complains("signed hash");
}

#[tokio::test]
async fn a_name_s_own_upstream_is_a_verified_mirror_and_that_of_every_host_opens_no_name() {
    let it = Mirrored::start("").await;
    it.first.tamper(spoil_the_end);
    let reverse_proxy = async |host: &str| {
        let closed = format!("names.suffix = '{SUFFIX}'\naccess.clients = ['192.0.2.0/24']");
        Farthing::setup()
            .toml(closed)
            .upstream(host, &it.first.origin)
            .start()
            .await
    };
    let url = it.site.url("/a");

    reverse_proxy("*")
        .await
        .get(&url)
        .from("127.0.0.9")
        .await
        .assert_status(403);
    let proxy = reverse_proxy(&it.site.host()).await;
    proxy.get(&url).from("127.0.0.9").await.assert_status(502);
    it.first.tamper(|_| {});
    proxy
        .get(&url)
        .from("127.0.0.9")
        .await
        .assert_body("the first file");
}

const LARGE: usize = mebibytes(5) + 1234;
