//! A link is a real way out: a source address, an interface or a parent.

use http::Version;

use super::*;

#[tokio::test]
async fn each_origin_is_called_from_the_source_of_its_cheapest_link() {
    let (anywhere, transit_only) = (
        Origin::answering(caller).await,
        Origin::answering(caller).await,
    );
    let proxy = Farthing::setup()
        .link("transit", "per_gb = 0.09\nsource = '127.0.0.3'")
        .link("peering", "per_gb = 0\nsource = '127.0.0.2'")
        .origin(transit_only.host(), "links = ['transit']")
        .start()
        .await;

    proxy.get(anywhere.url("/")).await.assert_body("127.0.0.2");
    proxy
        .get(transit_only.url("/"))
        .await
        .assert_body("127.0.0.3");
}

#[tokio::test]
async fn a_link_whose_interface_is_missing_gives_way_to_one_whose_interface_is_there() {
    let origin = Origin::answering(caller).await;
    let proxy = Farthing::setup()
        .link("modem", "per_gb = 0\ninterface = 'absent0'")
        .link(
            "local",
            "per_gb = 1\ninterface = 'lo'\nsource = '127.0.0.3'",
        )
        .start()
        .await;

    proxy.get(origin.url("/")).await.assert_body("127.0.0.3");
    let warning = proxy.process.wait_for_log("link `modem` is down").await;
    assert_contains(&warning, "interface absent0");
}

#[tokio::test]
async fn an_ipv6_origin_is_reached_by_address_and_by_a_name_whose_ipv4_address_refuses() {
    let (_reserved, ipv4) = reserved_port();
    let origin = Origin::setup()
        .at(&format!("[::1]:{}", ipv4.port()))
        .answering(caller)
        .await;
    let proxy = Farthing::setup()
        .link("ipv4-only", "per_gb = 0\nsource = '127.0.0.2'")
        .link("any", per_gb(1.0))
        .start()
        .await;

    proxy.get(origin.url("/")).await.assert_body("::1");
    let by_name = format!("http://localhost:{}/", origin.address().port());
    proxy.get(by_name).await.assert_body("::1");
}

#[tokio::test]
async fn an_http_parent_gets_the_whole_url_and_the_links_credentials() {
    let origin = Origin::answering(caller).await;
    let parent = Parent::to(&origin).await;
    let proxy = Farthing::setup()
        .link(
            "parent",
            format!("per_gb = 1\n{}", parent.key("http://ann:p%40ss@")),
        )
        .start()
        .await;

    proxy.get("http://a.example/x?y").await.assert_status(200);

    let asked = &parent.asked()[0];
    assert_contains(asked, "GET http://a.example/x?y HTTP/1.1\r\n");
    assert_contains(asked, "proxy-authorization: Basic YW5uOnBAc3M=\r\n");
}

#[tokio::test]
async fn https_passes_an_http_parent_in_a_tunnel_and_the_origin_never_sees_its_password() {
    let origin = Origin::setup().tls(&["http/1.1"]).answering(caller).await;
    let parent = Parent::to(&origin).await;
    let proxy = Farthing::setup()
        .link(
            "parent",
            format!("per_gb = 1\n{}", parent.key("http://ann:p%40ss@")),
        )
        .upstream("a.example", &origin)
        .trust(&origin)
        .start()
        .await;

    proxy.get("http://a.example/").await.assert_status(200);

    let asked = &parent.asked()[0];
    assert_contains(asked, &format!("CONNECT {} HTTP/1.1\r\n", origin.address()));
    assert_contains(asked, "Basic YW5uOnBAc3M=");
    assert_eq!(origin.last_request().header("proxy-authorization"), None);
}

#[tokio::test]
async fn a_socks5_parent_resolves_the_name_and_its_handshake_is_billed() {
    let origin = Origin::answering(caller).await;
    let parent = Parent::to(&origin).await;
    let proxy = Farthing::setup()
        .link(
            "socks",
            format!("per_gb = 1\n{}", parent.key("socks5://ann:secret@")),
        )
        .start()
        .await;

    proxy.get("http://a.example:81/x").await.assert_status(200);

    assert_eq!(parent.asked(), ["SOCKS5 ann:secret a.example:81"]);
    assert_eq!(origin.last_request().target, "/x");
    // The greeting, the login and the request, and their answers.
    let expected = (
        origin.bytes_sent() + 2 + 2 + 10,
        origin.bytes_received() + 4 + 12 + 16,
    );
    assert_eq!(billed(&proxy, "socks").await, expected);
}

#[tokio::test]
async fn an_upstream_sets_the_path_the_host_and_the_protocol() {
    let origin = Origin::answering(caller).await;
    let upstream = format!("upstream = '{}'", origin.url("/base"));
    let proxy = Farthing::setup()
        .origin("kept.example", &upstream)
        .origin("own.example", format!("{upstream}\npreserve_host = false"))
        .origin("h2c.example", format!("{upstream}\nh2c = true"))
        .start()
        .await;

    for (asked, host, version) in [
        ("kept.example", "kept.example", Version::HTTP_11),
        (
            "own.example",
            &origin.address().to_string(),
            Version::HTTP_11,
        ),
        ("h2c.example", "h2c.example", Version::HTTP_2),
    ] {
        proxy
            .get(format!("http://{asked}/x?y"))
            .reverse()
            .await
            .assert_status(200);
        let seen = origin.last_request();
        assert_eq!(
            (&*seen.target, &*seen.host, seen.version),
            ("/base/x?y", host, version)
        );
    }
}
