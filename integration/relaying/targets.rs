//! Request targets that are not valid URLs, and that other servers accept.

use crate::harness::*;

#[tokio::test]
async fn a_target_with_unescaped_bytes_is_fetched_and_cached() {
    let origin = Origin::answering(|seen| Answer::fresh(format!("{} end", seen.target))).await;
    let proxy = Farthing::setup().upstream("*", &origin).start().await;
    let mut client = proxy.connect().await;
    let targets: [(&[u8], &str); 5] = [
        (br#"/a?x={"a":[1]}"#, "/a?x={%22a%22:[1]}"),
        (b"/a?q=<b>", "/a?q=%3Cb%3E"),
        (b"/caf\xe9", "/caf%E9"),
        (b"http://a.example/<`>", "/%3C%60%3E"),
        ("/café".as_bytes(), "/café"),
    ];
    for (sent, forwarded) in targets.iter().chain(&targets) {
        let request = [b"GET ", *sent, b" HTTP/1.1\r\nHost: a.example\r\n\r\n"];
        client.send(request.concat()).await;
        assert_contains(&client.read_head().await, " 200 ");
        assert_eq!(
            client.read_through(" end").await,
            format!("{forwarded} end")
        );
    }
    assert_eq!(origin.requests_seen(), targets.len());
}

#[tokio::test]
async fn a_body_that_looks_like_such_a_request_is_unchanged() {
    let origin = Origin::answering(|seen| Answer::ok(format!("{} end", seen.target))).await;
    let proxy = Farthing::setup().upstream("*", &origin).start().await;
    let (mut client, body) = (proxy.connect().await, "GET /<b> HTTP/1.1\r\n\r\n");
    let (host, length) = ("Host: a.example", body.len());
    let post = format!("POST / HTTP/1.1\r\n{host}\r\nContent-Length: {length}\r\n\r\n{body}");

    client
        .send(format!("{post}GET /<c> HTTP/1.1\r\n{host}\r\n\r\n"))
        .await;

    client.read_through("/%3Cc%3E end").await;
    assert_eq!(origin.requests()[0].body, body);
}
