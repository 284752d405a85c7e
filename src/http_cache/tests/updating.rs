use super::*;

const OLD: &str = r#"etag: "1" | last-modified: @-100 | date: @0 | content-length: 10"#;

fn not_modified(text: &str) -> TestExchange {
    fetch(text).status(304).between(50, 50)
}

fn kept(update: Update) -> StoredResponse {
    match update {
        Update::Store(stored) => stored,
        other => panic!("not kept: {other:?}"),
    }
}

#[test]
fn a_validation_carries_the_stored_validators_and_not_the_clients() {
    let asked = r#"if-none-match: "0" | range: bytes=0-1 | if-range: "0" | if-match: "9""#;
    let mut request = fields(asked);
    make_conditional(&mut request, &stored(OLD));
    assert_eq!(
        request,
        fields(r#"if-none-match: "1" | if-modified-since: @-100 | if-match: "9""#)
    );
    make_conditional(&mut request, &fetch(OLD).status(404).stored());
    assert_eq!(request, fields(r#"if-match: "9""#));
}

#[test]
fn a_304_replaces_headers_and_resets_the_age() {
    let old = stored(&format!("{OLD} | age: 500 | a: 1 | a: 2 | b: 1")).invalidated();
    let new_headers = "cache-control: max-age=60 | a: 3";
    let ignored = "content-length: 0 | content-encoding: br | set-cookie: x | connection: b | b: 2";
    let new = kept(not_modified(&format!("{new_headers} | {ignored}")).applied_to(&old));
    let unchanged = r#"etag: "1" | last-modified: @-100 | content-length: 10 | b: 1"#;
    assert_eq!(
        replayed(&new),
        fields(&format!("{unchanged} | {new_headers} | date: @50"))
    );
    assert_eq!(
        reuse(&new, &fields(""), at(55)),
        Reuse::Serve { age: seconds(5) }
    );
}

#[test]
fn a_304_about_another_version_updates_nothing() {
    for (text, applies) in [
        ("", true),
        (r#"etag: W/"1" | last-modified: @-7"#, true),
        (r#"etag: "2" | last-modified: @-100"#, false),
        ("last-modified: @-7", false),
    ] {
        let update = not_modified(text).applied_to(&stored(OLD));
        assert_eq!(matches!(update, Update::Store(_)), applies, "{text}");
    }
    let unasked = not_modified("").applied_to(&stored("cache-control: max-age=9"));
    assert!(matches!(unasked, Update::Mismatch));
}

#[test]
fn a_304_never_makes_a_weak_validator_strong() {
    let compressed = stored(r#"etag: W/"1""#);
    assert_eq!(
        kept(not_modified(r#"etag: "1""#).applied_to(&compressed)).if_range(),
        None
    );
    let just_written = stored("last-modified: @0 | date: @0");
    assert_eq!(
        kept(not_modified("date: @50").applied_to(&just_written)).if_range(),
        None
    );
}

#[test]
fn a_304_that_may_not_be_shared_serves_once() {
    for (fetch, refusal) in [
        (not_modified("cache-control: private"), Unstorable::Private),
        (not_modified("vary: *"), Unstorable::VaryStar),
        (
            not_modified("").request_headers("authorization: x"),
            Unstorable::Authorization,
        ),
    ] {
        assert!(
            matches!(fetch.applied_to(&stored(OLD)), Update::ServeOnce(_, reason) if reason == refusal)
        );
    }
}

#[test]
fn a_304_can_change_what_selects_the_variant() {
    let new = kept(
        not_modified("vary: a")
            .request_headers("a: 1")
            .applied_to(&stored(OLD)),
    );
    assert!(new.matches(&fields("a: 1")));
    assert!(!new.matches(&fields("")));
}

#[test]
fn updates_cannot_add_headers_without_limit() {
    let batch = |round| {
        (0..400)
            .map(|index| format!("x-{round}-{index}: 1 | "))
            .collect::<String>()
    };
    let twice = (0..2).fold(stored(OLD), |old, round| {
        kept(not_modified(&batch(round)).applied_to(&old))
    });
    assert!(matches!(
        not_modified(&batch(2)).applied_to(&twice),
        Update::Mismatch
    ));
}

#[test]
fn a_response_to_head_freshens_only_the_same_version() {
    for (status, text, applies) in [
        (200, OLD, true),
        (200, "last-modified: @-100", true),
        (200, "content-length: 10", false),
        (200, r#"etag: "1" | content-length: 11"#, false),
        (200, r#"etag: "1" | last-modified: @-7"#, false),
        (410, OLD, false),
    ] {
        let update = fetch(text)
            .method("HEAD")
            .status(status)
            .applied_to(&stored(OLD));
        assert_eq!(
            matches!(update, Update::Store(_)),
            applies,
            "{status} {text}"
        );
    }
}

#[test]
fn ranges_combine_only_with_the_same_strong_validator() {
    let dated = "last-modified: @-100 | date: @0 | content-length: 10";
    let weak = r#"etag: W/"1" | last-modified: @-100 | date: @0 | content-length: 10"#;
    for (held, text, length, fits) in [
        (OLD, r#"etag: "1""#, 10, true),
        (OLD, r#"etag: "2""#, 10, false),
        (OLD, r#"etag: "1""#, 11, false),
        (OLD, r#"etag: "1" | content-encoding: gzip"#, 10, false),
        (OLD, "last-modified: @-100", 10, false),
        (dated, "last-modified: @-100", 10, true),
        (dated, "last-modified: @-99", 10, false),
        (weak, r#"etag: W/"1" | last-modified: @-100"#, 10, false),
    ] {
        let part = fetch(&format!(
            "{text} | date: @0 | content-range: bytes 2-3/{length}"
        ))
        .status(206);
        let held = stored(held);
        assert_eq!(
            held.matching_range(&part.response).is_some(),
            fits,
            "{text}"
        );
        assert_eq!(held.same_representation(&part.stored()), fits, "{text}");
    }
}

#[test]
fn nothing_is_served_after_a_deadline() {
    let mut signed = fetch(OLD).overriding(|it| it.force_lifetime = Some(seconds(999)));
    signed.response.extensions.insert(Deadline(at(60)));
    let renewed = kept(not_modified("cache-control: max-age=999").applied_to(&signed.stored()));
    let lenient = fields("cache-control: max-stale, stale-if-error=999");
    for stored in [signed.stored(), renewed] {
        assert_eq!(stored.ttl(at(59)), 1);
        assert_eq!(
            reuse(&stored, &lenient, at(60)),
            Reuse::Validate(ValidationReason::Stale)
        );
        assert!(!may_serve_stale(
            &stored,
            &lenient,
            ValidationFailure::Unreachable,
            at(60)
        ));
    }
}

#[test]
fn stale_use_is_allowed_until_the_deadline() {
    let mut signed = fetch(&format!("{OLD} | cache-control: max-age=0"));
    signed.response.extensions.insert(Deadline(at(60)));
    let (stored, lenient) = (signed.stored(), fields("cache-control: max-stale"));
    assert_eq!(
        reuse(&stored, &lenient, at(59)),
        Reuse::Serve { age: seconds(59) }
    );
    assert!(may_serve_stale(
        &stored,
        &fields(""),
        ValidationFailure::Unreachable,
        at(59)
    ));
    assert!(!may_serve_stale(
        &stored,
        &fields(""),
        ValidationFailure::Unreachable,
        at(60)
    ));
}
