//! Who spent what: the bill, the metrics, the access log and a person's own page.

use super::*;
use crate::curl::curl;

/// `ann` fetches a megabyte. `bob` gets it twice from the cache, and `cy` once.
async fn share_a_file(proxy: &Farthing) {
    let origin = files(megabytes(1)).await;
    as_user("ann", proxy.get(origin.url("/a")).from(WEB))
        .await
        .assert_miss();
    for user in ["bob", "bob", "cy"] {
        as_user(user, proxy.get(origin.url("/a")))
            .await
            .assert_hit();
    }
    eventually("every hit in the bill", async || {
        let bill = proxy.admin("GET", "/api/bill").await.json();
        number(&bill, "bytes_from_cache") > 3e6
    })
    .await;
}

#[tokio::test]
async fn the_bill_has_each_team_s_and_each_user_s_cost_saving_and_share() {
    let mut proxy = two_teams("").start().await;
    share_a_file(&proxy).await;
    proxy.stop().await;
    proxy.restart().await;

    for (list, name, figures) in [
        ("teams", "ml", [1.0, 0.0, 0.25]),
        ("teams", "web", [0.0, 2.0, 0.5]),
        ("users", "ann", [1.0, 0.0, 0.25]),
        ("users", "bob", [0.0, 2.0, 0.5]),
        ("users", "cy", [0.0, 1.0, 0.25]),
    ] {
        let row = row(&proxy, list, name).await;
        for (field, expected) in ["cost", "saved", "share"].into_iter().zip(figures) {
            assert_within_percent(1, number(&row, field), expected);
        }
    }
    let bill = proxy.command(&["bill", "--json"]).await.json();
    assert_within_percent(1, number(&bill["no_team"], "share"), 0.25);
    assert_within_percent(
        1,
        proxy.metric(r#"farthing_team_saved{team="web"}"#).await,
        2.0,
    );
    let table = proxy.command(&["bill"]).await;
    table.assert_prints("(no team)").assert_prints("bob (web)");
    let csv = proxy.command(&["bill", "--csv"]).await;
    csv.assert_prints("remedy,team,saved,share")
        .assert_prints(",user,bob,0,0,0,0,,,web,2.0");
}

#[tokio::test]
async fn hits_on_one_connection_follow_a_login_and_a_reload() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = two_teams("").start().await;
    proxy.edit_config("127.0.1.0/24", "127.0.0.0/24");
    proxy.reload().await;
    proxy.get(origin.url("/")).await.assert_miss();
    let mut client = proxy.connect().await;
    let mut hit = async |headers: &str| {
        let url = origin.url("/");
        client
            .send(format!("GET {url} HTTP/1.1\r\nhost: a\r\n{headers}\r\n"))
            .await;
        client.read_through("\r\n\r\npage").await;
    };

    hit("").await;
    hit(&format!(
        "proxy-authorization: {}\r\n",
        basic("bob", "bob-secret")
    ))
    .await;
    proxy.edit_config("127.0.0.0/24", "127.0.1.0/24");
    proxy.edit_config("127.0.2.0/24", "127.0.0.0/24");
    proxy.reload().await;
    hit("").await;

    let cached = async |team: &str| {
        proxy
            .metric(&format!(r#"farthing_team_cached_bytes{{team="{team}"}}"#))
            .await
    };
    eventually("one hit for ml and two for web", async || {
        let (ml, web) = (cached("ml").await, cached("web").await);
        ml > 0.0 && web == 2.0 * ml
    })
    .await;
}

#[tokio::test]
async fn the_access_log_names_the_user_and_the_team() {
    let origin = files(10).await;
    let mut proxy = two_teams("").toml("[access_log]").start().await;
    as_user("ann", proxy.get(origin.url("/a"))).await;
    let line = proxy.process.wait_for_output("/a").await;
    let line: Value = serde_json::from_str(&line).unwrap();
    assert_eq!([&line["user"], &line["team"]], ["ann", "ml"]);

    proxy.reload_with("access_log.format = 'squid'").await;
    as_user("bob", proxy.get(origin.url("/b"))).await;
    proxy.process.wait_for_output("/b bob HIER_DIRECT").await;
}

#[tokio::test]
async fn an_intercepted_tunnel_is_charged_to_the_user_who_opened_it() {
    let origin = Origin::setup()
        .tls(&["http/1.1"])
        .serving("/a", megabytes(1))
        .await;
    let setup = two_teams("").trust(&origin);
    setup.run(&["cert"]).await.assert_success();
    let intercept = format!(
        "intercept = {{ hosts = ['{}'], ca = 'certs' }}",
        origin.address()
    );
    let proxy = setup.toml(intercept).start().await;

    let (through, url) = (proxy.address(), origin.url("/a"));
    let options = format!("--proxy http://ann:ann-secret@{through} --cacert certs/ca.pem -o a");
    curl(&proxy, &format!("{options} {url}"))
        .await
        .assert_success();
    assert_within_percent(2, number(&row(&proxy, "teams", "ml").await, "cost"), 1.0);
}

#[tokio::test]
async fn a_parent_charges_the_user_and_the_team_of_its_child_s_client() {
    let origin = files(megabytes(1)).await;
    let hierarchy = "[hierarchy]\nsecret = 'sixteen characters or more'";
    let parent = Farthing::setup()
        .link("wan", per_gb(1000.0))
        .toml(hierarchy);
    let parent = parent.toml("[[team]]\nname = 'ml'").start().await;
    let parents = format!("{hierarchy}\nparents = 'http://{}'", parent.address());
    let child = two_teams("").toml(parents).start().await;

    as_user("ann", child.get(origin.url("/a")))
        .await
        .assert_status(200);
    let ann = row(&parent, "users", "ann").await;
    assert_eq!(ann["team"], "ml");
    assert_within_percent(1, number(&ann, "cost"), 1.0);
}

#[tokio::test]
async fn a_person_sees_their_own_use_and_nobody_else_s() {
    let proxy = two_teams("budget = 4").start().await;
    share_a_file(&proxy).await;
    let page = || Call::direct(proxy.address(), "GET", "/_farthing/usage");

    let ann = page().header("authorization", basic("ann", "ann-secret"));
    let ann = ann.await.json();
    assert_eq!([&ann["user"]["name"], &ann["team"]["name"]], ["ann", "ml"]);
    assert_within_percent(1, number(&ann["team"], "limit_used"), 0.25);
    assert_within_percent(1, number(&ann, "budget_left"), 3.0);
    let mistyped = page().header("authorization", basic("ann", "ann-secrte"));
    mistyped.await.assert_status(401);

    let html = page().from(ML).header("accept", "text/html").await;
    html.assert_header("cache-control", "no-store");
    assert_contains(&html.text(), "3.00 left of 4.00");
    let stranger = page().await.text();
    for other in ["ann", "bob", "\"ml\"", "web"] {
        assert!(!stranger.contains(other), "{stranger}");
    }
    let login = Call::direct(proxy.address(), "GET", "/_farthing/usage?login");
    login.await.assert_status(401);
}

#[tokio::test]
async fn a_mistake_in_a_team_or_a_rule_is_named() {
    let many: String = (0..10_000)
        .map(|n| format!("[[team]]\nname = 't{n}'\n"))
        .collect();
    for (toml, problem) in [
        ("[[team]]\nname = 'ml'", "already a team `ml`"),
        (
            "[[team]]\nname = 'x'\nusers = 'anne'",
            "did you mean `ann`?",
        ),
        (
            "[[team]]\nname = 'x'\nusers = 'ann'",
            "already in team `ml`",
        ),
        (
            "[[team]]\nname = 'x'\nclients = '127.0.2.0/24'",
            "already in team `web`",
        ),
        ("[[team]]\nname = 'x'\nbudget = -1", "is negative"),
        ("[[team]]\nname = 'x'\nrate = 0", "a rate of zero"),
        ("[[team]]\nname = '(no team)'", "the bill uses this name"),
        (&many, "at most 10000 teams"),
        ("[[rule]]\nname = 'x'", "rule.action"),
        (
            "[[rule]]\nname = 'x'\naction = 'deny'\nteams = 'hr'",
            "no [[team]] is named `hr`",
        ),
        (
            "[[rule]]\nname = 'x'\naction = 'deny'\ntunnel_ports = '9-1'",
            "not a port",
        ),
    ] {
        let checked = two_teams("")
            .toml(toml)
            .run(&["check", "farthing.toml"])
            .await;
        checked.assert_exit(1).assert_complains(problem);
    }
}
