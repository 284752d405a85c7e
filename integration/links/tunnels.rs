//! CONNECT and upgrades take links too.

use super::*;

#[tokio::test]
async fn a_tunnel_outlives_a_half_close_and_is_billed_to_the_byte() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let (mut client, head) = connect(&proxy, origin.address()).await;
    assert_contains(&head, " 200 ");
    let mut server = origin.accept().await;
    client.send("question").await;
    client.close_sending().await;
    assert_eq!(server.read_to_end().await, "question");
    server.send("answer").await;
    drop(server);

    assert_eq!(client.read_to_end().await, "answer");
    assert_eq!(billed(&proxy, "default").await, (6, 8));
}

#[tokio::test]
async fn a_tunnel_fails_over_past_a_dead_parent() {
    let origin = Origin::answering(caller).await;
    let parent = Parent::to(&origin).await;
    let proxy = Farthing::setup()
        .link(
            "dead",
            format!("per_gb = 0\nparent = 'http://{}'", closed_port()),
        )
        .link("socks", format!("per_gb = 1\n{}", parent.key("socks5://")))
        .start()
        .await;

    let (mut client, _) = connect(&proxy, "a.example:443").await;
    client.send("GET / HTTP/1.0\r\n\r\n").await;

    assert_contains(&client.read_to_end().await, "200 OK");
    assert_eq!(parent.asked(), ["SOCKS5 a.example:443"]);
}

#[tokio::test]
async fn a_silent_tunnel_is_closed_on_both_sides() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::setup()
        .toml("timeouts.tunnel = '1s'")
        .start()
        .await;

    let (mut client, head) = connect(&proxy, origin.address()).await;

    assert_contains(&head, " 200 ");
    assert_eq!(origin.accept().await.read_to_end().await, "");
    assert_eq!(client.read_to_end().await, "");
}

#[tokio::test]
async fn an_upgraded_connection_is_still_billed() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;
    let switch =
        "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\nhello";

    let mut client = proxy.connect().await;
    let (url, host) = (origin.url("/"), origin.address());
    client
        .send(format!(
            "GET {url} HTTP/1.1\r\nHost: {host}\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n"
        ))
        .await;
    let mut server = origin.accept().await;
    let request = server.read_head().await;
    server.send(switch).await;
    assert_contains(&client.read_through("hello").await, " 101 ");
    client.send("ping").await;
    server.read_through("ping").await;
    server.send("pong").await;
    client.read_through("pong").await;

    let expected = (switch.len() as u64 + 4, request.len() as u64 + 4);
    assert_eq!(billed(&proxy, "default").await, expected);
}
