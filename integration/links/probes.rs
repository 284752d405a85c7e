//! Links, parents and siblings are probed when they are down or idle.

use std::time::{Duration, Instant};

use super::*;

#[tokio::test]
async fn an_unused_backup_link_is_seen_to_fail_and_to_return() {
    for scheme in ["socks5://", "http://"] {
        let origin = Origin::answering(caller).await;
        let parent = Parent::to(&origin).await;
        let backup = format!("per_gb = 9\n{}", parent.key(scheme));
        let setup = probing().link("main", per_gb(1.0)).link("backup", backup);
        let proxy = setup.start().await;
        proxy.get(origin.url("/")).await.assert_status(200);

        for (mood, health) in [
            (Mood::Working, "up"),
            (Mood::HangingUp, "down: "),
            (Mood::Working, "up"),
        ] {
            parent.set(mood);
            becomes(&proxy, "/links/1/health", health).await;
        }

        assert_eq!(origin.requests_seen(), 1);
        let (down, up) = billed(&proxy, "backup").await;
        assert!(down > 0 && up > 0);
        let bill = proxy.admin("GET", "/api/bill").await.json();
        assert_contains(&bill["misses"].to_string(), r#""probe""#);
        assert_contains(&proxy.process.log(), "link `backup` is up again");
    }
}

#[tokio::test]
async fn a_parent_that_never_answers_is_down_before_any_client_has_waited_for_it() {
    for scheme in ["socks5://", "http://"] {
        let origin = Origin::answering(caller).await;
        let parent = Parent::to(&origin).await;
        parent.set(Mood::Silent);
        let setup = probing().toml("timeouts.connect = '1s'");
        let proxy = setup.link("only", parent.key(scheme)).start().await;

        becomes(&proxy, "/links/0/health", "down: the parent").await;
        assert_eq!(proxy.metric("farthing_link_down").await, 1.0);
    }
}

#[tokio::test]
async fn a_link_is_probed_at_its_upstream_and_a_dead_origin_is_not_its_fault() {
    let mut origin = Origin::answering(caller).await;
    let proxy = probing()
        .link("broken", "interface = 'missing0'")
        .link("working", per_gb(1.0))
        .upstream("a.example", &origin)
        .start()
        .await;
    becomes(&proxy, "/links/0/health", "down: the interface").await;
    becomes(&proxy, "/links/1/health", "up").await;
    assert_eq!(origin.requests_seen(), 0);

    origin.stop().await;
    becomes(&proxy, "/links/1/health", "not tested").await;
    origin.resume().await;
    becomes(&proxy, "/links/1/health", "up").await;
}

#[tokio::test]
async fn probes_of_a_dead_link_back_off() {
    let origin = Origin::answering(caller).await;
    let parent = Parent::to(&origin).await;
    parent.set(Mood::HangingUp);
    let setup = Farthing::setup().link("cheap", parent.key("socks5://"));
    let proxy = setup.link("expensive", per_gb(9.0)).start().await;
    let start = Instant::now();
    proxy.get(origin.url("/")).await.assert_status(200);

    // The request, and then two connections for each probe: at once, and after 1, 2 and 4 seconds.
    eventually("four probes", async || parent.connections_seen() >= 9).await;
    assert!(start.elapsed() >= Duration::from_secs(7));
}

#[tokio::test]
async fn with_probes_off_nothing_is_sent_and_nothing_is_claimed() {
    let origin = Origin::answering(caller).await;
    let (watched, unwatched) = (Parent::to(&origin).await, Parent::to(&origin).await);
    let hierarchy = format!(
        "hierarchy = {{ secret = '{SECRET}', parents = 'http://{}' }}",
        closed_port()
    );
    let off = probing().toml("health.probes = false").toml(hierarchy);
    let off = off.link("a", unwatched.key("socks5://")).start().await;
    let _on = probing().link("a", watched.key("socks5://")).start().await;

    eventually("two probes", async || watched.connections_seen() >= 2).await;

    assert_eq!(unwatched.connections_seen(), 0);
    assert_eq!(status(&off, "/links/0/health").await, "not tested");
    assert_eq!(status(&off, "/peers/0/health").await, "not tested");
}

#[tokio::test]
async fn a_parent_or_sibling_is_down_for_as_long_as_it_does_not_answer() {
    for role in ["parents", "siblings"] {
        let secret = format!("hierarchy.secret = '{SECRET}'");
        let other = Farthing::setup().toml(&secret).start().await;
        let proxy = probing()
            .toml(secret)
            .toml(format!("hierarchy.{role} = 'http://{}'", other.address()))
            .toml("timeouts.connect = '1s'")
            .start()
            .await;
        becomes(&proxy, "/peers/0/health", "up").await;

        other.process.signal(Signal::STOP);
        becomes(&proxy, "/peers/0/health", "down: ").await;
        assert_eq!(proxy.metric("farthing_peer_up").await, 0.0);
        other.process.signal(Signal::CONT);
        becomes(&proxy, "/peers/0/health", "up").await;

        let requests = other.metric("farthing_link_requests_total").await;
        assert_eq!(requests, 0.0);
    }
}

#[tokio::test]
async fn a_dead_parent_stays_down_after_requests_may_try_it_again() {
    let origin = Origin::answering(caller).await;
    let hierarchy = format!(
        "hierarchy = {{ secret = '{SECRET}', parents = 'http://{}' }}",
        closed_port()
    );
    let setup = Farthing::setup().toml("health.probes = false");
    let proxy = setup.toml(hierarchy).start().await;
    proxy.get(origin.url("/")).await.assert_status(200);

    // No event marks the end of the two seconds for which requests skip it.
    tokio::time::sleep(Duration::from_millis(2_500)).await;
    assert_contains(&status(&proxy, "/peers/0/health").await, "down: ");
}

fn probing() -> Setup {
    Farthing::setup().toml("health.probe_interval = '1s'")
}

async fn status(proxy: &Farthing, pointer: &str) -> String {
    let status = proxy.admin("GET", "/api/status").await.json();
    let text = status.pointer(pointer).and_then(|it| it.as_str());
    text.unwrap().to_owned()
}

async fn becomes(proxy: &Farthing, pointer: &str, start: &str) {
    let what = format!("`{start}` at {pointer}");
    eventually(&what, async || {
        status(proxy, pointer).await.starts_with(start)
    })
    .await;
}

const SECRET: &str = "a secret for this test";
