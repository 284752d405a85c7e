use super::*;

const FILE: &str = r#"etag: "1" | last-modified: @-100 | date: @0 | content-length: 100 | content-type: text/plain"#;

fn ask(response: &str, text: &str) -> Answer {
    answer(&stored(response), &request("GET", text), at(0))
}

fn head(response: &str, text: &str) -> (u16, HeaderMap) {
    let (head, ()) = ask(response, text)
        .head(&stored(response), Some(seconds(3)))
        .into_parts();
    (head.status.as_u16(), head.headers)
}

#[test]
fn a_client_that_has_this_version_is_told_so() {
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
        assert_eq!(ask(FILE, text) == Answer::NotModified, has_it, "{text}");
    }
    let post = request("POST", "if-none-match: *");
    assert_eq!(answer(&stored(FILE), &post, at(0)), Answer::Whole);
    let undated = "cache-control: max-age=60 | date: @-10";
    assert_eq!(ask(undated, "if-modified-since: @-10"), Answer::NotModified);
    assert_eq!(ask(undated, "if-modified-since: @-11"), Answer::Whole);
}

#[test]
fn an_error_ignores_conditions_and_ranges() {
    let missing = fetch(FILE).status(404).stored();
    for text in ["if-none-match: *", "range: bytes=0-1"] {
        assert_eq!(
            answer(&missing, &request("GET", text), at(0)),
            Answer::Whole
        );
    }
}

#[test]
fn a_304_carries_what_updates_a_copy() {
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
        ("bytes=0-0", Answer::Part(0..1)),
        ("BYTES=90-", Answer::Part(90..100)),
        ("bytes=90-99999999999999999999", Answer::Part(90..100)),
        ("bytes=-10", Answer::Part(90..100)),
        ("bytes=-500", Answer::Part(0..100)),
        ("bytes=10-19, 0-9,, 5-6, 200-", Answer::Part(0..20)),
        ("bytes=100-", Answer::Unsatisfiable),
        ("bytes=-0", Answer::Unsatisfiable),
        ("bytes=5-4", Answer::Whole),
        ("bytes=0-1, x", Answer::Whole),
        ("bytes=", Answer::Whole),
        ("pages=0-1", Answer::Whole),
        (&format!("bytes={}", "0-0,".repeat(201)), Answer::Whole),
    ] {
        assert_eq!(ask(FILE, &format!("range: {range}")), expected, "{range}");
    }
    let text = "range: bytes=0-1";
    assert_eq!(
        answer(&stored(FILE), &request("HEAD", text), at(0)),
        Answer::Whole
    );
    assert_eq!(ask(r#"etag: "1""#, text), Answer::Whole);
    assert_eq!(ask(r#"etag: "1" | content-length: 0"#, text), Answer::Whole);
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
            answer == Answer::Part(0..2),
            holds,
            "{response}; {condition}"
        );
    }
}

#[test]
fn a_part_is_described_by_its_own_length() {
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
    let Answer::Parts(multipart) = ask(FILE, text) else {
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
