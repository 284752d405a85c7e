use std::time::Duration;

use super::*;

fn key(secret: &str) -> HopKey {
    HopKey::new(&Secret::new(secret))
}

fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
}

fn url(path: &str) -> Target {
    format!("http://a.example{path}").parse().unwrap()
}

fn signed(time: SystemTime) -> (HeaderMap, Stub) {
    let mut headers = HeaderMap::new();
    let claims = Claims::default().with("for", "a b&c=\n");
    let stub = key("ours").sign(&Method::GET, &url("/x"), claims, time, &mut headers);
    (headers, stub)
}

fn admit(headers: &HeaderMap, seen: &Seen, now: SystemTime) -> Result<Stub, Refusal> {
    let pass = Pass::of(headers).ok_or(Refusal::Secret)?;
    key("ours").admit(&pass, &Method::GET, &url("/x"), seen, now)
}

#[test]
fn a_pass_is_accepted_once_and_only_near_its_time() {
    let (headers, _) = signed(at(100));
    let seen = Seen::since(at(0));
    assert_eq!(admit(&headers, &seen, at(69)).err(), Some(Refusal::Clock));
    assert_eq!(admit(&headers, &seen, at(131)).err(), Some(Refusal::Clock));
    assert_eq!(admit(&headers, &seen, at(101)).err(), None);
    assert_eq!(admit(&headers, &seen, at(102)).err(), Some(Refusal::Replay));
    let restarted = Seen::since(at(103));
    let again = admit(&headers, &restarted, at(104));
    assert_eq!(again.err(), Some(Refusal::Replay));
    let claims = Pass::of(&headers).unwrap().claims;
    assert_eq!(claims.get::<String>("for").unwrap(), "a b&c=\n");
}

#[test]
fn a_pass_holds_for_one_secret_method_and_url() {
    let pass = Pass::of(&signed(at(1)).0).unwrap();
    for (secret, method, path) in [
        ("theirs", Method::GET, "/x"),
        ("ours", Method::HEAD, "/x"),
        ("ours", Method::GET, "/y"),
    ] {
        let admitted = key(secret).admit(&pass, &method, &url(path), &Seen::since(at(0)), at(1));
        assert_eq!(admitted.err(), Some(Refusal::Secret));
    }
}

#[test]
fn a_pass_with_any_character_changed_is_refused() {
    let (mut headers, _) = signed(at(1));
    let text = headers[HOP].as_bytes().to_vec();
    for place in 0..text.len() {
        let mut changed = text.clone();
        changed[place] = if text[place] == b'2' { b'3' } else { b'2' };
        headers.insert(HOP, HeaderValue::from_bytes(&changed).unwrap());
        assert!(admit(&headers, &Seen::since(at(0)), at(1)).is_err());
    }
}

#[test]
fn a_receipt_holds_for_one_exchange_and_status() {
    let (request, asker) = signed(at(1));
    let answerer = admit(&request, &Seen::since(at(0)), at(1)).unwrap();
    let (claims, mut response) = (Claims::default().with("price", 9), HeaderMap::new());
    answerer.endorse(StatusCode::OK, &claims, &mut response);

    assert_eq!(asker.receipt(StatusCode::OK, &response), Some(claims));
    assert_eq!(asker.receipt(StatusCode::GONE, &response), None);
    assert_eq!(signed(at(1)).1.receipt(StatusCode::OK, &response), None);
    assert_eq!(asker.receipt(StatusCode::OK, &request), None);
}

#[test]
fn a_pass_forgotten_for_room_is_still_refused() {
    let seen = Seen::since(UNIX_EPOCH);
    for nonce in 0..=seen::MOST_HELD as u64 {
        assert_eq!(seen.note(5, nonce, 5), Ok(()));
    }
    assert_eq!(seen.note(5, 0, 5), Err(Refusal::Replay));
}
