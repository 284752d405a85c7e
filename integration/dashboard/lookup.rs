//! Explain says what really happened to a URL, and Purge says what it did.

use super::*;

#[tokio::test]
async fn explain_tells_of_a_failure_a_tunnel_a_head_and_a_lack_of_record() {
    let origin = Origin::answering(|request| match request.target.as_str() {
        "/broken" => Answer::status(500),
        _ => Answer::fresh("page"),
    })
    .await;
    let (proxy, dead) = (Farthing::start().await, closed_port());
    proxy.get(format!("http://{dead}/a")).await;
    proxy.get(origin.url("/broken")).await;
    proxy.request("HEAD", origin.url("/head")).await;
    for host in [origin.address(), dead] {
        let mut client = proxy.connect().await;
        client
            .send(format!("CONNECT {host} HTTP/1.1\r\n\r\n"))
            .await;
        client.read_head().await;
    }

    let tunnelled = format!("https://{}/a?b", origin.address());
    for (url, reason, words) in [
        (format!("http://{dead}/a"), "failed", "was refused"),
        (format!("https://{dead}/a"), "failed", "was refused"),
        (origin.url("/broken"), "failed", "the origin answered"),
        (tunnelled, "tunnel", "encrypted tunnel"),
        (origin.url("/head"), "head", "never stored"),
        (origin.url("/other"), "not-seen", "no record"),
    ] {
        let explained = proxy.command(&["explain", &url, "--json"]).await.json();
        assert_eq!(explained["reason"], reason, "{explained}");
        assert_contains(explained["why"].as_str().unwrap(), words);
        assert_eq!(explained["last_request"].is_null(), reason == "not-seen");
    }
}

#[tokio::test]
async fn a_download_that_broke_off_is_not_explained_as_evicted() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;
    let download = tokio::spawn(proxy.get(origin.url("/cut")).outcome());
    let cut = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 9\r\n\r\nhalf";
    origin.answer_once(cut).await;
    assert!(download.await.unwrap().is_err());

    let explained = proxy.command(&["explain", &origin.url("/cut")]).await;
    explained.assert_prints("cut short");
}

#[tokio::test]
async fn the_form_refuses_a_mistyped_scheme_and_a_double_click_purges_once() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::start().await;
    proxy.get(origin.url("/x")).await.assert_stored();
    let browser = dashboard(&proxy).await;
    browser.sees("#links", "default").await;

    let without_scheme = format!("{}/x", origin.address());
    for (typed, answer) in [
        ("http:/a.example/x", "Cannot use `http:/a.example/x`"),
        ("a.example:8080", "http://a.example:8080/"),
        (&without_scheme, "it is fresh"),
    ] {
        browser.tab_to("#url").await;
        browser.press(&format!("{typed}{}", Browser::ENTER)).await;
        browser.sees("#answer", answer).await;
    }

    // The second click comes just after the answer to the first.
    let double_click = "new Promise(done => {
        const purge = document.getElementById('purge');
        const original = fetch;
        let purges = 0;
        fetch = (url, options) => (purges += options.method === 'POST', original(url, options));
        new MutationObserver(() => setTimeout(() => (purge.click(), done(purges))))
            .observe(document.getElementById('answer'), { childList: true, subtree: true });
        purge.click();
    })";
    assert_eq!(browser.evaluate(double_click).await, 1);
    browser.sees("#answer", "Purged 1 response").await;
}
