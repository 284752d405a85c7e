use super::*;

/// A stored response in which every optional item is present.
fn fully_populated() -> StoredResponse {
    let mut fetch = fetch(
        "cache-control: max-age=60, public, immutable, stale-while-revalidate=5, stale-if-error=7 \
         | etag: \"1\" | last-modified: @-100 | date: @-2 | cache-groups: \"news\" \
         | content-length: 10 | accept-ranges: bytes \
         | content-encoding: gzip | content-language: de | vary: cookie, accept-language",
    )
    .request_headers("cookie: id=secret | accept-encoding: gzip");
    fetch.response.extensions.insert(Deadline(at(50)));
    let mut stored = fetch.stored().invalidated();
    stored.freshness.never_stale = true;
    stored
}

fn fixture() -> Vec<u8> {
    let text: String = include_str!("head-v1.base64").split_whitespace().collect();
    data_encoding::BASE64.decode(text.as_bytes()).unwrap()
}

#[test]
fn version_1_still_reads_as_it_was_written() {
    let read = StoredResponse::from_bytes(&fixture()).unwrap();
    assert_eq!(format!("{read:?}"), format!("{:?}", fully_populated()));
    assert!(read.matches(&fields("cookie: id=secret | accept-encoding: br, gzip")));
    assert!(!read.matches(&fields("cookie: id=other | accept-encoding: gzip")));
    assert_eq!(fully_populated().to_bytes(), fixture());
}

#[test]
fn a_requests_credentials_are_not_written() {
    let bytes = fully_populated().to_bytes();
    assert!(!String::from_utf8_lossy(&bytes).contains("secret"));
}

#[test]
fn damaged_bytes_are_refused_or_harmless() {
    let whole = fixture();
    for place in 0..whole.len() {
        assert!(StoredResponse::from_bytes(&whole[..place]).is_none());
        let mut damaged = whole.clone();
        damaged[place] ^= 0xff;
        if let Some(stored) = StoredResponse::from_bytes(&damaged) {
            assert_ne!(place, 0, "another version");
            let request = request("GET", "range: bytes=0-1,5-6");
            reuse(&stored, &request.headers, at(0));
            select_response(&stored, &request, at(0)).head(&stored, Some(stored.age(at(0))));
        }
    }
    assert!(StoredResponse::from_bytes(&[&whole[..], &[0]].concat()).is_none());
}
