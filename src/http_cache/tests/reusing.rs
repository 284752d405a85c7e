use http::StatusCode;

use super::*;

/// The decision's name for a response with these directives, so many seconds after it arrived.
fn decide(directives: &str, request: &str, now: i64) -> &'static str {
    let stored = stored(&format!(
        r#"cache-control: {directives} | etag: "1" | last-modified: @-100"#
    ));
    match reuse(&stored, &fields(request), at(now)) {
        Reuse::Serve { .. } => "serve",
        Reuse::ServeWhileRevalidating { .. } => "serve and revalidate",
        Reuse::Validate(reason) => reason.as_str(),
    }
}

#[test]
fn the_lifetime_comes_from_the_first_source_that_is_present() {
    for (text, lifetime) in [
        ("cache-control: max-age=20, s-maxage=10 | expires: @30", 10),
        ("cache-control: MAX-AGE=020 | expires: @30", 20),
        (r#"cache-control: max-age="20", max-age=99"#, 20),
        ("cache-control: max-age=99999999999999999999999", 1 << 31),
        ("cache-control: max-age=-5 | expires: @30", 0),
        ("cache-control: max-age=1.5", 0),
        ("cache-control: max-age", 0),
        ("expires: @30 | date: @10", 20),
        ("expires: @30 | date: nonsense", 30),
        ("expires: 0 | last-modified: @-1000", 0),
        ("expires: @30 | expires: @40", 0),
        ("last-modified: @-1000", 100),
        ("last-modified: @-100000000", 86_400),
        ("last-modified: @1000", 0),
        ("last-modified: @-1000 | set-cookie: id=1", 0),
    ] {
        assert_eq!(
            stored(&format!(r#"{text} | etag: "1""#)).ttl(at(0)),
            lifetime,
            "{text}"
        );
    }
}

#[test]
fn dates_are_read_in_three_layouts_and_any_case() {
    let read = |text: &str| date::parse(text.as_bytes(), at(0));
    for text in [
        "Wed, 02 Jan 2030 00:00:05 GMT",
        "mon, 02 JAN 2030 00:00:05 gmt",
        "Wednesday, 02-Jan-30 00:00:05 GMT",
        "Wed Jan  2 00:00:05 2030",
    ] {
        assert_eq!(read(text), Some(at(86_405)), "{text}");
    }
    assert!(read("Monday, 01-Jan-80 00:00:00 GMT") > Some(at(0)));
    assert_eq!(
        read("Thursday, 01-Jan-81 00:00:00 GMT"),
        read("Thu, 01 Jan 1981 00:00:00 GMT")
    );
    assert_eq!(read("Mon, 01 Jan 1900 00:00:00 GMT"), Some(UNIX_EPOCH));
    assert!(read("Fri, 31 Dec 9999 23:59:60 GMT").is_some());
    for text in [
        "Wed, 02 Jan 2030 00:00:05 UTC",
        "Wed, 2 Jan 2030 00:00:05 GMT",
        "Wed, 02 Jan 30 00:00:05 GMT",
        "Wed, 30 Feb 2030 00:00:05 GMT",
        "Wed, 02 Jan 2030 24:00:05 GMT",
        "Day, 02 Jan 2030 00:00:05 GMT",
    ] {
        assert_eq!(read(text), None, "{text}");
    }
}

#[test]
fn age_includes_upstream_age_response_delay_and_resident_time() {
    let age = |text: &str, now| {
        let fetch = fetch(&format!(r#"etag: "1" | {text}"#)).between(-2, 0);
        fetch.stored().age(at(now)).as_secs()
    };
    assert_eq!(age("age: 30 | date: @-10", 5), 37);
    assert_eq!(age("age: 30 | date: @-50", 5), 55);
    assert_eq!(age("date: @500", 5), 7);
    assert_eq!(age("age: 30, 0 | age: 1", 0), 32);
    assert_eq!(age("age: -30", 0), 2);
    assert_eq!(age("age: 30", -100), 32, "a clock that steps back");
}

#[test]
fn the_response_decides_how_long_it_is_served() {
    for (directives, now, decision) in [
        ("max-age=10", 9, "serve"),
        ("max-age=10", 10, "stale"),
        ("max-age=10, no-cache", 0, "no-cache"),
        ("max-age=10, must-revalidate", 9, "serve"),
        (
            "max-age=10, stale-while-revalidate=5",
            14,
            "serve and revalidate",
        ),
        ("max-age=10, stale-while-revalidate=5", 15, "stale"),
        (
            "max-age=10, stale-while-revalidate=5, must-revalidate",
            10,
            "stale",
        ),
        ("s-maxage=10, stale-while-revalidate=5", 10, "stale"),
    ] {
        assert_eq!(
            decide(directives, "", now),
            decision,
            "{directives} at {now}"
        );
    }
}

#[test]
fn the_request_can_tighten_or_loosen_freshness() {
    for (directives, asked, now, decision) in [
        ("max-age=10", "no-cache", 0, "request-no-cache"),
        ("max-age=10", "no-store", 0, "serve"),
        ("max-age=10", "max-age=0", 0, "request-max-age"),
        ("max-age=10", "max-age=5", 4, "serve"),
        ("max-age=10", "min-fresh=5", 5, "serve"),
        ("max-age=10", "min-fresh=5", 6, "request-min-fresh"),
        ("max-age=10", "max-stale=5", 15, "serve"),
        ("max-age=10", "max-stale=5", 16, "stale"),
        ("max-age=10", "max-stale", 9999, "serve"),
        ("max-age=10, proxy-revalidate", "max-stale", 10, "stale"),
        (
            "max-age=10, stale-while-revalidate=50",
            "max-age=99",
            20,
            "stale",
        ),
        ("max-age=10, immutable", "max-age=0", 9, "serve"),
        ("max-age=10, immutable", "max-age=0", 10, "request-max-age"),
        ("max-age=10, immutable", "no-cache", 0, "request-no-cache"),
    ] {
        let request = format!("cache-control: {asked}");
        assert_eq!(
            decide(directives, &request, now),
            decision,
            "{directives}; {asked} at {now}"
        );
    }
    assert_eq!(
        decide("max-age=10", "pragma: no-cache", 0),
        "request-no-cache"
    );
    assert_eq!(
        decide("max-age=10", "pragma: no-cache | cache-control: x", 0),
        "serve"
    );
    assert!(only_if_cached(&fields(
        "cache-control: max-stale, Only-If-Cached"
    )));
}

#[test]
fn credentials_and_failing_preconditions_go_to_the_origin() {
    for (request, decision) in [
        ("authorization: Bearer x", "authorization"),
        (r#"if-match: "0", "1""#, "serve"),
        (r#"if-match: "0""#, "precondition"),
        (r#"if-match: W/"1""#, "precondition"),
        ("if-unmodified-since: @-100", "serve"),
        ("if-unmodified-since: @-101", "precondition"),
        ("if-unmodified-since: nonsense", "serve"),
    ] {
        assert_eq!(decide("max-age=10", request, 0), decision, "{request}");
    }
    assert_eq!(
        decide("max-age=10, public", "authorization: Bearer x", 0),
        "serve"
    );
    let challenge = fetch("cache-control: max-age=10, public")
        .status(401)
        .stored();
    assert_eq!(
        reuse(&challenge, &fields("authorization: x"), at(0)),
        Reuse::Validate(ValidationReason::Authorization)
    );
}

#[test]
fn stale_is_served_on_error_only_if_origin_and_client_allow() {
    let status = |code| ValidationFailure::Status(StatusCode::from_u16(code).unwrap());
    let down = ValidationFailure::Unreachable;
    for (directives, request, failure, now, allowed) in [
        ("", "", down, 20, true),
        ("", "", down, 8 * 86_400, false),
        ("", "", status(503), 20, false),
        ("must-revalidate", "", down, 20, false),
        ("proxy-revalidate", "", down, 20, false),
        ("s-maxage=10", "", down, 20, false),
        ("no-cache", "", down, 0, false),
        ("stale-if-error=30", "", status(503), 39, true),
        ("stale-if-error=30", "", status(503), 40, false),
        ("stale-if-error=30", "", down, 40, false),
        ("stale-if-error=30", "", status(404), 20, false),
        (
            "stale-if-error=30, must-revalidate",
            "",
            status(503),
            20,
            false,
        ),
        (
            "",
            "cache-control: stale-if-error=30",
            status(500),
            20,
            true,
        ),
        ("", "cache-control: no-cache", down, 0, false),
        ("", "cache-control: max-stale=5", down, 20, false),
        ("", "authorization: x", down, 0, false),
    ] {
        let stored = stored(&format!(
            r#"etag: "1" | cache-control: max-age=10, {directives}"#
        ));
        let verdict = may_serve_stale(&stored, &fields(request), failure, at(now));
        assert_eq!(
            verdict, allowed,
            "{directives}; {request}; {failure:?} at {now}"
        );
    }
}

#[test]
fn a_soft_purge_revalidates_but_allows_stale_on_error() {
    let purged = stored("cache-control: max-age=10, stale-while-revalidate=99").invalidated();
    let lenient = fields("cache-control: max-stale");
    assert_eq!(
        reuse(&purged, &lenient, at(0)),
        Reuse::Validate(ValidationReason::Purged)
    );
    assert_eq!(purged.ttl(at(0)), 0);
    assert!(may_serve_stale(
        &purged,
        &fields(""),
        ValidationFailure::Unreachable,
        at(0)
    ));
}
