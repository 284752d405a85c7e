use super::*;

const FILE: &str = r#"etag: "1" | last-modified: @-100 | date: @0 | content-length: 100 | content-type: text/plain"#;

fn ask(response: &str, text: &str) -> ResponseKind {
    select_response(&stored(response), &request("GET", text), at(0))
}

fn head(response: &str, text: &str) -> (u16, HeaderMap) {
    let (head, ()) = ask(response, text)
        .head(&stored(response), Some(seconds(3)))
        .into_parts();
    (head.status.as_u16(), head.headers)
}

#[test]
fn matching_validators_give_304() {
    for (text, has_it) in [
        (r#"if-none-match: "0", W/"1""#, true),
        (r#"if-none-match: "0,"1""#, false),
        ("if-none-match: *", true),
        (r#"if-none-match: "0" | if-modified-since: @0"#, false),
        (
            r#"if-none-match: "1" | if-modified-since: @-999 | range: bytes=0-1"#,
            true,
        ),
        ("if-modified-since: @-100", true),
        ("if-modified-since: @-101", false),
        ("if-modified-since: soon", false),
    ] {
        assert_eq!(
            ask(FILE, text) == ResponseKind::NotModified,
            has_it,
            "{text}"
        );
    }
    let post = request("POST", "if-none-match: *");
    assert_eq!(
        select_response(&stored(FILE), &post, at(0)),
        ResponseKind::Full
    );
    let undated = "cache-control: max-age=60 | date: @-10";
    assert_eq!(
        ask(undated, "if-modified-since: @-10"),
        ResponseKind::NotModified
    );
    assert_eq!(ask(undated, "if-modified-since: @-11"), ResponseKind::Full);
}

#[test]
fn an_error_ignores_conditions_and_ranges() {
    let missing = fetch(FILE).status(404).stored();
    for text in ["if-none-match: *", "range: bytes=0-1"] {
        assert_eq!(
            select_response(&missing, &request("GET", text), at(0)),
            ResponseKind::Full
        );
    }
}

#[test]
fn a_304_has_the_headers_that_update_a_cache() {
    let kept = "cache-control: max-age=60 | expires: @60 | vary: a | content-location: /x";
    let expected = fields(&format!(
        r#"{kept} | etag: "1" | last-modified: @-100 | date: @0 | age: 3"#
    ));
    assert_eq!(
        head(&format!("{FILE} | {kept}"), "if-none-match: *"),
        (304, expected)
    );
}

#[test]
fn ranges_are_clamped_merged_or_ignored() {
    for (range, expected) in [
        ("bytes=0-0", ResponseKind::SingleRange(0..1)),
        ("BYTES=90-", ResponseKind::SingleRange(90..100)),
        (
            "bytes=90-99999999999999999999",
            ResponseKind::SingleRange(90..100),
        ),
        ("bytes=-10", ResponseKind::SingleRange(90..100)),
        ("bytes=-500", ResponseKind::SingleRange(0..100)),
        (
            "bytes=10-19, 0-9,, 5-6, 200-",
            ResponseKind::SingleRange(0..20),
        ),
        ("bytes=100-", ResponseKind::Unsatisfiable),
        ("bytes=-0", ResponseKind::Unsatisfiable),
        ("bytes=5-4", ResponseKind::Full),
        ("bytes=0-1, x", ResponseKind::Full),
        ("bytes=", ResponseKind::Full),
        ("pages=0-1", ResponseKind::Full),
        (&format!("bytes={}", "0-0,".repeat(201)), ResponseKind::Full),
    ] {
        assert_eq!(ask(FILE, &format!("range: {range}")), expected, "{range}");
    }
    let text = "range: bytes=0-1";
    assert_eq!(
        select_response(&stored(FILE), &request("HEAD", text), at(0)),
        ResponseKind::Full
    );
    assert_eq!(ask(r#"etag: "1""#, text), ResponseKind::Full);
    assert_eq!(
        ask(r#"etag: "1" | content-length: 0"#, text),
        ResponseKind::Full
    );
}

#[test]
fn if_range_needs_an_exact_strong_validator() {
    for (response, condition, holds) in [
        (FILE, r#""1""#, true),
        (FILE, r#""2""#, false),
        (FILE, "@-100", true),
        (FILE, "@-99", false),
        (r#"etag: W/"1" | content-length: 9"#, r#"W/"1""#, false),
        (
            "last-modified: @0 | date: @0 | content-length: 9",
            "@0",
            false,
        ),
    ] {
        let answer = ask(
            response,
            &format!("range: bytes=0-1 | if-range: {condition}"),
        );
        assert_eq!(
            answer == ResponseKind::SingleRange(0..2),
            holds,
            "{response}; {condition}"
        );
    }
}

#[test]
fn a_206_has_the_length_of_its_range() {
    let file = format!("{FILE} | cache-control: max-age=60 | content-digest: x | repr-digest: y");
    let (status, part) = head(&file, "range: bytes=10-19");
    assert_eq!(status, 206);
    assert_eq!(part["content-range"], "bytes 10-19/100");
    assert_eq!(part["content-length"], "10");
    assert!(part.contains_key("repr-digest") && !part.contains_key("content-digest"));

    let (status, refusal) = head(&file, "range: bytes=100-");
    assert_eq!(status, 416);
    assert_eq!(refusal["content-range"], "bytes */100");
    assert!(!refusal.contains_key("cache-control"));
}

#[test]
fn several_parts_are_framed_in_the_order_asked() {
    let text = "range: bytes=50-52, 0-1";
    let ResponseKind::MultiRange(multipart) = ask(FILE, text) else {
        panic!("two distant ranges are two parts");
    };
    let mut body = Vec::new();
    for (head, range) in &multipart.parts {
        body.extend_from_slice(head);
        body.extend(range.clone().map(|_| b'x'));
    }
    body.extend_from_slice(&multipart.end);

    let (_, headers) = head(FILE, text);
    let content_type = headers["content-type"].to_str().unwrap();
    let boundary = content_type
        .strip_prefix("multipart/byteranges; boundary=")
        .unwrap();
    let part = |range| {
        format!(
            "\r\n--{boundary}\r\nContent-Type: text/plain\r\nContent-Range: bytes {range}/100\r\n\r\n"
        )
    };
    assert_eq!(headers["content-length"], body.len().to_string());
    assert_eq!(
        String::from_utf8(body).unwrap(),
        format!(
            "{}xxx{}xx\r\n--{boundary}--\r\n",
            part("50-52"),
            part("0-1")
        )
    );
}
