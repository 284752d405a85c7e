use super::*;

fn variant(response: &str, request: &str) -> StoredResponse {
    fetch(&format!("cache-control: max-age=60 | {response}"))
        .request_headers(request)
        .stored()
}

#[test]
fn vary_headers_must_match_after_normalisation() {
    for (original, later, matches) in [
        ("a: 1 | b: 2 | c: 3", "b: 2 | a: 1 | c: 4", true),
        ("a: 1 | b: 2", "a: 2 | b: 1", false),
        ("a: 1", "", false),
        ("", "a:", false),
        ("a: 1,2", "a: 1 | a: 2", true),
        ("a: 1,2", "a: 2,1", false),
        ("a: x", "a: X", false),
        (r#"a: "1,2""#, r#"a: "1, 2""#, false),
        ("cookie: x=1; y=2", "cookie: x=1 | cookie: y=2", true),
        ("cookie: x=1,2", "cookie: x=1, 2", false),
    ] {
        let stored = variant("vary: A, cookie | vary: b", original);
        assert_eq!(
            stored.matches(&fields(later)),
            matches,
            "{original}, then {later}"
        );
    }
}

#[test]
fn a_stored_coding_serves_every_client_that_accepts_it() {
    for vary in ["vary: accept-encoding", ""] {
        let gzip = variant(
            &format!("content-encoding: gzip | {vary}"),
            "accept-encoding: gzip, br",
        );
        let suits = |offer| gzip.matches(&fields(&format!("accept-encoding: {offer}")));
        for offer in ["br, gzip", "gzip, deflate, br, zstd", "GZIP ; q=0.001", "*"] {
            assert!(suits(offer), "{offer}");
        }
        for offer in [
            "",
            "br",
            "identity",
            "gzip;q=0",
            "*, gzip;q=0.0",
            "gzip;q=NaN",
        ] {
            assert!(!suits(offer), "{offer}");
        }
        assert!(!gzip.matches(&fields("")));
    }
}

#[test]
fn a_plain_copy_serves_clients_with_gzip_only_if_the_origin_would_not_compress() {
    let for_curl = variant("vary: accept-encoding", "");
    assert!(for_curl.matches(&fields("accept-encoding: identity")));
    assert!(!for_curl.matches(&fields("accept-encoding: gzip")));

    let image = variant("vary: accept-encoding", "accept-encoding: gzip");
    assert!(image.matches(&fields("")));
    assert!(image.matches(&fields("accept-encoding: br, zstd")));
    assert!(!image.matches(&fields("accept-encoding: br, identity;q=0")));
}

#[test]
fn a_language_matches_only_as_first_preference() {
    let german = variant(
        "vary: accept-language | content-language: de",
        "accept-language: de, en;q=0.5",
    );
    let suits = |wish| german.matches(&fields(&format!("accept-language: {wish}")));
    assert!(suits("EN ; q=0.5, De"));
    assert!(suits("fr;q=0.9, de"));
    assert!(!suits("fr, de"));
    assert!(!suits("de;q=0.5, en"));
    assert!(!suits("de-CH, de;q=0.9"));
}

#[test]
fn a_new_response_replaces_the_variants_that_its_request_would_have_got() {
    let (one, two) = (
        variant("vary: a | date: @-5", "a: 1"),
        variant("vary: a", "a: 2"),
    );
    assert!(!two.replaces(&one, &fields("a: 2")));
    assert!(two.replaces(&two, &fields("a: 2")));
    assert!(variant("", "a: 2").replaces(&one, &fields("a: 2")));
    assert!(two.recency() > one.recency());
}
