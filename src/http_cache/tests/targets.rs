use http::Version;

use super::*;

fn parse(line: &str, text: &str, version: Version) -> Result<RequestUrl, RequestUrlError> {
    let (method, uri) = line.split_once(' ').unwrap();
    let mut request = request(method, text);
    (request.uri, request.version) = (uri.parse().unwrap(), version);
    RequestUrl::parse(&request, false)
}

#[test]
fn spellings_of_one_origin_give_one_url() {
    for (line, host) in [
        ("GET /X%2f?Q", "a.example"),
        ("GET /X%2f?Q", "A.Example.:80"),
        ("GET /X%2f?Q", "a.example:"),
        ("GET /X%2f?Q", "a.example:0080"),
        ("GET HTTP://A.EXAMPLE:80/X%2f?Q#part", "other.example"),
    ] {
        let target = parse(line, &format!("host: {host}"), Version::HTTP_11).unwrap();
        assert_eq!(target.as_str(), "http://a.example/X%2f?Q", "{line} {host}");
    }
}

#[test]
fn a_target_gives_its_parts() {
    let target: RequestUrl = "https://[0:0::1]:08443?q".parse().unwrap();
    assert_eq!(target.as_str(), "https://[::1]:8443/?q");
    assert_eq!((target.host(), target.port()), ("[::1]", 8443));
    assert_eq!(target.ip(), "::1".parse().ok());
    assert_eq!(target.authority(), "[::1]:8443");
    assert_eq!((target.path(), target.path_and_query()), ("/", "/?q"));

    let long = format!("http://a.example/{}", "x".repeat(1000));
    assert_eq!(long.parse::<RequestUrl>().unwrap().as_str(), long);
    let tunnel = parse("CONNECT a.example:22", "", Version::HTTP_11).unwrap();
    assert_eq!((tunnel.host(), tunnel.port()), ("a.example", 22));
    let server = parse("OPTIONS *", "host: a.example", Version::HTTP_11).unwrap();
    assert_eq!(server.path_and_query(), "*");
}

#[test]
fn an_invalid_url_is_rejected() {
    use RequestUrlError::*;
    for (line, text, error) in [
        ("GET /", "", MissingHost),
        ("GET http://a.example/", "", MissingHost),
        ("GET /", "host: a.example | host: a.example", DuplicateHost),
        ("GET /", "host:", InvalidHost),
        ("GET /", "host: a.example/x", InvalidHost),
        ("GET /", "host: a.example, b.example", InvalidHost),
        ("GET /", "host: a..example", InvalidHost),
        ("GET /", "host: ::1", InvalidHost),
        ("GET http://a.example/", "host: a b", InvalidHost),
        ("GET /", "host: a.example:65616", InvalidPort),
        ("GET /", "host: a.example:+80", InvalidPort),
        ("GET /", "host: a.example:0", InvalidPort),
        ("GET http://me@a.example/", "host: a.example", Userinfo),
        ("GET ftp://a.example/", "host: a.example", UnsupportedScheme),
        ("GET *", "host: a.example", InvalidUrl),
        ("GET a.example:80", "host: a.example", InvalidUrl),
        ("CONNECT a.example", "", InvalidTunnel),
        ("CONNECT /", "host: a.example", InvalidTunnel),
    ] {
        assert_eq!(
            parse(line, text, Version::HTTP_11),
            Err(error),
            "{line} {text}"
        );
    }
}

#[test]
fn only_http_1_1_needs_a_host_beside_the_url() {
    let line = "GET https://a.example/";
    assert!(parse(line, "", Version::HTTP_10).is_ok());
    assert!(parse(line, "", Version::HTTP_2).is_ok());
    assert!(parse(line, "host: A.example:443", Version::HTTP_2).is_ok());
    assert_eq!(
        parse(line, "host: b.example", Version::HTTP_2),
        Err(RequestUrlError::DuplicateHost)
    );
}

#[test]
fn references_resolve_against_the_target() {
    let base: RequestUrl = URL.parse().unwrap();
    for (reference, url) in [
        ("", URL),
        ("#top", URL),
        ("?v=a:b", "http://a.example/docs/page?v=a:b"),
        ("next", "http://a.example/docs/next"),
        (".", "http://a.example/docs/"),
        ("../../up?x/../y", "http://a.example/up?x/../y"),
        ("/a/./b/../c", "http://a.example/a/c"),
        ("//B.example", "http://b.example/"),
        ("https://a.example/", "https://a.example/"),
    ] {
        assert_eq!(base.join(reference).unwrap().as_str(), url, "{reference}");
    }
    assert_eq!(base.join("mailto:me@a.example"), None);
}

#[test]
fn ignored_parameters_are_not_in_the_key() {
    let target = "http://a.example/p?utm_a=1&id=2&sig&signed=3"
        .parse()
        .unwrap();
    let key = |patterns: &[&str]| {
        let ignore_query = patterns.iter().map(ToString::to_string).collect();
        CacheKey::new(
            &target,
            &Overrides {
                ignore_query,
                ..Overrides::default()
            },
        )
    };
    assert_eq!(key(&[]).as_str(), target.as_str());
    assert_eq!(
        key(&["utm_*", "sig"]).as_str(),
        "http://a.example/p?id=2&signed=3"
    );
    assert_eq!(key(&["*"]).as_str(), "http://a.example/p");
    assert_eq!(key(&[]).origin(), "http://a.example");
}

#[test]
fn only_plain_get_and_head_use_the_cache() {
    let check = |method, text, has_content| {
        cacheable(&request(method, text), has_content, &Overrides::default())
    };
    assert_eq!(check("HEAD", "", false), Ok(()));
    assert_eq!(check("GET", "upgrade: h2c", false), Ok(()));
    assert_eq!(
        check("GET", "upgrade: websocket", false),
        Err(BypassReason::Upgrade)
    );
    assert_eq!(check("GET", "", true), Err(BypassReason::RequestContent));
    assert_eq!(check("OPTIONS", "", false), Err(BypassReason::Method));
}

#[test]
fn a_successful_change_invalidates_within_its_origin() {
    let target: RequestUrl = URL.parse().unwrap();
    let urls = |method: &str, status, text| {
        let found = invalidation(&method.parse().unwrap(), &target, &response(status, text));
        found
            .targets
            .iter()
            .map(RequestUrl::to_string)
            .collect::<Vec<_>>()
    };
    let named = "location: /new | content-location: http://A.example:80/list";
    assert_eq!(
        urls("POST", 303, named),
        [URL, "http://a.example/new", "http://a.example/list"]
    );
    let foreign = "location: //b.example/ | content-location: http://a.example:81/";
    assert_eq!(urls("UNHEARD-OF", 200, foreign), [URL]);
    assert!(urls("DELETE", 403, named).is_empty());
    assert!(urls("GET", 200, named).is_empty());
}

#[test]
fn only_an_unsafe_method_invalidates_groups() {
    let response = response(
        200,
        r#"cache-group-invalidation: "a", token | cache-group-invalidation: "B";x=1"#,
    );
    let groups = |method| invalidation(&method, &URL.parse().unwrap(), &response).groups;
    assert_eq!(groups(http::Method::PUT), ["a", "B"].map(Box::<str>::from));
    assert!(groups(http::Method::GET).is_empty());
    assert_eq!(
        stored(r#"etag: "1" | cache-groups: "a, b", "c""#).groups(),
        ["a, b", "c"].map(Box::<str>::from)
    );
}
