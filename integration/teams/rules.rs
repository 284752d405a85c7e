//! Rules for destinations.

use jiff::{Timestamp, ToSpan};

use super::*;

#[tokio::test]
async fn the_first_rule_that_matches_decides_and_a_refusal_names_it() {
    let (video, other) = (files(10).await, files(10).await);
    let host = video.host();
    let setup = two_teams("")
        .upstream("mirror.example", &video)
        .toml(format!(
            "[access_log]
         [[rule]]
         name = 'web-may'
         action = 'allow'
         teams = 'web'
         [[rule]]
         name = 'trial'
         action = 'deny'
         log_only = true
         [[rule]]
         name = 'no-video'
         action = 'deny'
         hosts = ['{host}']"
        ));
    let proxy = setup.start().await;

    proxy.get(video.url("/a")).from(WEB).await.assert_stored();
    for url in [video.url("/a"), "http://mirror.example/a".to_owned()] {
        let refused = proxy.get(url).from(ML).await;
        assert_contains(&refused.assert_status(403).text(), "rule `no-video`");
    }
    proxy.process.wait_for_output(r#""rule":"no-video""#).await;
    proxy.get(other.url("/a")).await.assert_status(200);
    proxy.process.wait_for_output(r#""rule":"trial""#).await;
    proxy.process.wait_for_log("rule `trial` only logs").await;
}

#[tokio::test]
async fn a_port_rule_refuses_only_tunnels_to_its_ports() {
    let origin = files(10).await;
    let (target, port) = (origin.address(), origin.address().port());
    let rule =
        format!("[[rule]]\nname = 'ports'\naction = 'deny'\ntunnel_ports = [22, '1024-{port}']");
    let proxy = Farthing::setup().toml(rule).start().await;
    let connect = async || {
        let mut tunnel = proxy.connect().await;
        tunnel
            .send(format!(
                "CONNECT {target} HTTP/1.1\r\nhost: {target}\r\n\r\n"
            ))
            .await;
        tunnel.read_head().await
    };

    assert_contains(&connect().await, "rule `ports`");
    proxy.get(origin.url("/a")).await.assert_status(200);
    proxy.edit_config(&format!("1024-{port}"), "23-25");
    proxy.reload().await;
    assert_contains(&connect().await, " 200 ");
}

#[tokio::test]
async fn updates_are_fetched_only_in_free_hours_where_no_quota_applies() {
    let origin = files(kilobytes(10)).await;
    let in_hours = |hours: i64| {
        (Timestamp::now() + hours.hours())
            .strftime("%H:%M")
            .to_string()
    };
    let (before, soon, later) = (in_hours(-1), in_hours(2), in_hours(3));
    let hours =
        format!("per_gb = 1\nhours = [{{ from = '{before}', to = '{later}', per_gb = 0 }}]");
    let setup = with_two_teams(Farthing::setup().link("satellite", hours), "quota = 1");
    let proxy = setup
        .toml("[[rule]]\nname = 'updates'\naction = 'free-hours'")
        .start()
        .await;

    proxy.get(origin.url("/a")).from(ML).await.assert_stored();
    assert_eq!(row(&proxy, "teams", "ml").await["quota_bytes_used"], 0);

    proxy.edit_config(&before, &soon);
    proxy.reload().await;
    proxy.get(origin.url("/a")).await.assert_hit();
    let refused = proxy.get(origin.url("/b")).await;
    assert_contains(&refused.assert_status(403).text(), "rule `updates`");
    let wait = refused.header("retry-after").unwrap().parse().unwrap();
    assert_within_percent(3, wait, 7200.0);
}

#[tokio::test]
async fn check_warns_of_a_free_hours_rule_where_no_link_has_any() {
    let setup = two_teams("").toml("[[rule]]\nname = 'updates'\naction = 'free-hours'");
    let check = setup.run(&["check", "farthing.toml"]).await;
    check.assert_complains("rule `updates` never allows a fetch");
}
