use super::*;

const FRESH: &str = "cache-control: max-age=60";

#[test]
fn the_origin_can_forbid_storing() {
    use Unstorable::*;
    for (text, refusal) in [
        ("cache-control: max-age=60, No-Store", Some(NoStore)),
        (
            "cache-control: max-age=60 | cache-control: private",
            Some(Private),
        ),
        ("cache-control: max-age=60; private", Some(Private)),
        ("cache-control: private max-age=60", Some(Private)),
        (
            r#"cache-control: max-age=60, x="open, private"#,
            Some(Private),
        ),
        (r#"cache-control: max-age=60, private="""#, Some(Private)),
        (
            r#"cache-control: max-age=60, private="vary""#,
            Some(Private),
        ),
        (r#"cache-control: max-age=60, x="a\", no-store, b""#, None),
        ("cache-control: max-age=60, no-store, must-understand", None),
        (
            "cache-control: max-age=60 | vary: a | vary: , *",
            Some(VaryStar),
        ),
        ("cache-control: max-age=60 | vary: a b", Some(VaryStar)),
        (
            "cache-control: max-age=60 | vary: X-Forwarded-For",
            Some(VaryStar),
        ),
        (
            "etag: 1 | content-type: Text/Event-Stream; a=b",
            Some(EventStream),
        ),
        ("cache-control: max-age=60 | pragma: no-cache", None),
    ] {
        assert_eq!(fetch(text).unstorable_reason(), refusal, "{text}");
    }
}

#[test]
fn what_could_never_be_used_is_not_stored() {
    for text in [
        "",
        "cache-control: max-age=0",
        "cache-control: max-age=9, no-cache",
        "cache-control: max-age=9 | age: 9",
    ] {
        assert_eq!(
            fetch(text).unstorable_reason(),
            Some(Unstorable::NoLifetime),
            "{text}"
        );
        assert_eq!(
            fetch(&format!(r#"{text} | etag: "1""#)).unstorable_reason(),
            None
        );
    }
    assert_eq!(
        fetch("cache-control: max-age=0, stale-if-error=9").unstorable_reason(),
        None
    );
    assert_eq!(
        fetch(r#"etag: "1""#).status(404).unstorable_reason(),
        Some(Unstorable::NoLifetime)
    );
}

#[test]
fn storability_depends_on_status_and_explicit_lifetime() {
    let refusal = |status, text| fetch(text).status(status).unstorable_reason();
    for status in [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501] {
        assert_eq!(refusal(status, "last-modified: @-1000"), None, "{status}");
    }
    for status in [201, 302, 307, 403, 500, 599] {
        assert_eq!(
            refusal(status, "last-modified: @-1000"),
            Some(Unstorable::Status)
        );
        assert_eq!(refusal(status, FRESH), None, "{status}");
    }
    for status in [101, 304, 407, 412, 416, 428, 429, 431, 511] {
        assert_eq!(refusal(status, FRESH), Some(Unstorable::Status), "{status}");
    }
    assert_eq!(
        refusal(599, "cache-control: max-age=60, must-understand"),
        Some(Unstorable::Status)
    );
}

#[test]
fn the_request_can_forbid_storing() {
    let no_store = fetch(FRESH).request_headers("cache-control: no-store");
    assert_eq!(
        no_store.unstorable_reason(),
        Some(Unstorable::RequestNoStore)
    );
    let authorised = |text| {
        fetch(text)
            .request_headers("authorization: Bearer x")
            .unstorable_reason()
    };
    assert_eq!(authorised(FRESH), Some(Unstorable::Authorization));
    assert_eq!(
        authorised("cache-control: max-age=60, proxy-revalidate"),
        Some(Unstorable::Authorization)
    );
    assert_eq!(authorised("cache-control: max-age=60, public"), None);
    assert_eq!(
        authorised("cache-control: max-age=60, must-revalidate"),
        None
    );
    assert_eq!(authorised("cache-control: s-maxage=60"), None);
}

#[test]
fn a_post_is_stored_only_as_the_state_of_its_own_url() {
    let refusal = |method, text| fetch(text).method(method).unstorable_reason();
    let itself = "cache-control: max-age=60 | content-location: page?v=1";
    assert_eq!(refusal("POST", itself), None);
    for (method, text) in [
        ("PUT", itself),
        ("HEAD", FRESH),
        ("POST", FRESH),
        ("POST", "cache-control: max-age=60 | content-location: page"),
        ("POST", "last-modified: @-1000 | content-location: page?v=1"),
    ] {
        assert_eq!(
            refusal(method, text),
            Some(Unstorable::Method),
            "{method} {text}"
        );
    }
}

#[test]
fn private_headers_reach_only_the_client_that_caused_the_fetch() {
    let control = r#"cache-control: max-age=60, private="X-Me", no-cache="x-a, x-b""#;
    let personal = "set-cookie: a=1 | set-cookie: b=2 | x-me: 1 | x-a: 1 | x-b: 1";
    let hop = "connection: x-hop | x-hop: 1 | keep-alive: 5 | proxy-authenticate: Basic";
    let fetch = fetch(&format!(
        "{control} | {personal} | {hop} | age: 3 | x-all: 1 | x-all: 2"
    ));
    let shared = format!("{control} | x-all: 1 | x-all: 2 | date: @0");

    let mut answer = replayed(&fetch.stored());
    assert_eq!(answer, fields(&shared));
    fetch
        .stored()
        .add_private_headers(&fetch.response.headers, &mut answer);
    assert_eq!(answer, fields(&format!("{shared} | {personal}")));
}

#[test]
fn stored_headers_do_not_retain_the_read_buffer() {
    let buffer = bytes::Bytes::from(b"\"1\"".repeat(1000));
    let mut fetch = fetch(FRESH);
    let tag = HeaderValue::from_maybe_shared(buffer.slice(..3)).unwrap();
    fetch.response.headers.insert("etag", tag);
    let stored = fetch.stored();
    drop(fetch);
    assert!(buffer.is_unique());
    assert_eq!(stored.if_range().unwrap(), "\"1\"");
}

#[test]
fn a_length_is_trusted_only_without_a_transfer_coding() {
    let chunked = stored(&format!(
        "{FRESH} | content-length: 5 | transfer-encoding: chunked"
    ));
    assert_eq!(chunked.length(), None);
    let ended = chunked.with_length(7);
    assert_eq!(ended.length(), Some(7));
    assert_eq!(replayed(&ended)["content-length"], "7");
    assert_eq!(
        replayed(&stored(&format!("{FRESH} | content-length: 5, 5")))["content-length"],
        "5"
    );
    let empty = fetch(FRESH).status(204).stored().with_length(0);
    assert!(!replayed(&empty).contains_key("content-length"));
}

#[test]
fn a_206_is_stored_as_a_200_with_the_full_length() {
    let part = |text| fetch(&format!("{FRESH} | {text}")).status(206);
    let stored = part("content-range: bytes 4-8/10 | content-length: 5 | content-md5: x").stored();
    assert_eq!((stored.status().as_u16(), stored.length()), (200, Some(10)));
    assert_eq!(
        replayed(&stored),
        fields(&format!("{FRESH} | content-length: 10 | date: @0"))
    );
    assert!(stored.accepts_ranges());
    let abridged = part("content-range: bytes 4-8/10").request_headers("if-range: 1");
    assert_eq!(abridged.unstorable_reason(), Some(Unstorable::Partial));
    for text in [
        "content-type: multipart/byteranges; boundary=x",
        "content-range: bytes 4-8/*",
        "content-range: bytes 4-10/10",
        "content-range: bytes 5-4/10",
        "content-range: pages 4-8/10",
        "content-range: bytes 0-0/99999999999999999999",
        "content-range: bytes 4-9/10 | content-length: 5",
    ] {
        assert_eq!(
            part(text).unstorable_reason(),
            Some(Unstorable::Partial),
            "{text}"
        );
    }
}

#[test]
fn only_a_reverse_proxy_obeys_cdn_cache_control() {
    let text = "cache-control: no-store | cdn-cache-control: max-age=60 | expires: @-5";
    assert_eq!(stored(text).ttl(at(0)), 60);
    let forward = TestExchange {
        role: ProxyMode::Forward,
        ..fetch(text)
    };
    assert_eq!(forward.unstorable_reason(), Some(Unstorable::NoStore));
    assert_eq!(
        fetch(&format!("{FRESH} | cdn-cache-control: private")).unstorable_reason(),
        Some(Unstorable::Private)
    );
    for malformed in ["", "max-age=5, &", r#"max-age="5""#] {
        assert_eq!(
            stored(&format!("{FRESH} | cdn-cache-control: {malformed}")).ttl(at(0)),
            60
        );
    }
}

#[test]
fn overrides_set_lifetimes_but_never_share_what_is_private() {
    let by_default = |text| fetch(text).overriding(|it| it.default_lifetime = Some(seconds(7)));
    assert_eq!(by_default("last-modified: @-1000").stored().ttl(at(0)), 7);
    assert_eq!(by_default(FRESH).stored().ttl(at(0)), 60);
    assert_eq!(
        by_default("").status(500).unstorable_reason(),
        Some(Unstorable::Status)
    );

    let forced = |text| fetch(text).overriding(|it| it.force_lifetime = Some(seconds(7)));
    assert_eq!(forced(FRESH).stored().ttl(at(0)), 7);
    assert_eq!(
        forced("cache-control: no-cache | age: 100")
            .stored()
            .ttl(at(0)),
        7
    );
    assert_eq!(
        forced("cache-control: private").unstorable_reason(),
        Some(Unstorable::Private)
    );
    assert_eq!(
        forced("cache-control: no-store").unstorable_reason(),
        Some(Unstorable::NoStore)
    );
    assert_eq!(
        forced("expires: 0").status(503).unstorable_reason(),
        Some(Unstorable::NoLifetime)
    );
    assert_eq!(
        fetch(FRESH)
            .overriding(|it| it.bypass = true)
            .unstorable_reason(),
        Some(Unstorable::Bypass)
    );
}
