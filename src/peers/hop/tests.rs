use std::time::Duration;

use super::*;

fn key(secret: &str) -> HopKey {
    HopKey::new(&Secret::new(secret))
}

fn at(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
}

fn url(path: &str) -> RequestUrl {
    format!("http://a.example{path}").parse().unwrap()
}

fn signed(time: SystemTime) -> (HeaderMap, ResponseSigner) {
    let mut headers = HeaderMap::new();
    let claims = Claims::default().with("for", "a b&c=\n");
    let signer = key("ours").sign(&Method::GET, &url("/x"), claims, time, &mut headers);
    (headers, signer)
}

fn verify(
    headers: &HeaderMap,
    replay_cache: &ReplayCache,
    now: SystemTime,
) -> Result<ResponseSigner, HopTokenError> {
    let token = HopToken::from_headers(headers).ok_or(HopTokenError::WrongSecret)?;
    key("ours").verify(&token, &Method::GET, &url("/x"), replay_cache, now)
}

#[test]
fn a_token_is_accepted_once_and_only_near_its_time() {
    let (headers, _) = signed(at(100));
    let replay_cache = ReplayCache::since(at(0));
    assert_eq!(
        verify(&headers, &replay_cache, at(69)).err(),
        Some(HopTokenError::ClockSkew)
    );
    assert_eq!(
        verify(&headers, &replay_cache, at(131)).err(),
        Some(HopTokenError::ClockSkew)
    );
    assert_eq!(verify(&headers, &replay_cache, at(101)).err(), None);
    assert_eq!(
        verify(&headers, &replay_cache, at(102)).err(),
        Some(HopTokenError::Replay)
    );
    let restarted = ReplayCache::since(at(103));
    let again = verify(&headers, &restarted, at(104));
    assert_eq!(again.err(), Some(HopTokenError::Replay));
    let claims = HopToken::from_headers(&headers).unwrap().claims;
    assert_eq!(claims.get::<String>("for").unwrap(), "a b&c=\n");
}

#[test]
fn a_token_is_valid_for_one_secret_method_and_url() {
    let token = HopToken::from_headers(&signed(at(1)).0).unwrap();
    for (secret, method, path) in [
        ("theirs", Method::GET, "/x"),
        ("ours", Method::HEAD, "/x"),
        ("ours", Method::GET, "/y"),
    ] {
        let verified = key(secret).verify(
            &token,
            &method,
            &url(path),
            &ReplayCache::since(at(0)),
            at(1),
        );
        assert_eq!(verified.err(), Some(HopTokenError::WrongSecret));
    }
}

#[test]
fn a_token_with_any_character_changed_is_refused() {
    let (mut headers, _) = signed(at(1));
    let text = headers[HOP].as_bytes().to_vec();
    for index in 0..text.len() {
        let mut changed = text.clone();
        changed[index] = if text[index] == b'2' { b'3' } else { b'2' };
        headers.insert(HOP, HeaderValue::from_bytes(&changed).unwrap());
        assert!(verify(&headers, &ReplayCache::since(at(0)), at(1)).is_err());
    }
}

#[test]
fn a_response_signature_is_valid_for_one_request_and_status() {
    let (request, requester) = signed(at(1));
    let responder = verify(&request, &ReplayCache::since(at(0)), at(1)).unwrap();
    let (claims, mut response) = (Claims::default().with("price", 9), HeaderMap::new());
    responder.sign(StatusCode::OK, &claims, &mut response);

    assert_eq!(requester.verify(StatusCode::OK, &response), Some(claims));
    assert_eq!(requester.verify(StatusCode::GONE, &response), None);
    assert_eq!(signed(at(1)).1.verify(StatusCode::OK, &response), None);
    assert_eq!(requester.verify(StatusCode::OK, &request), None);
}

#[test]
fn a_token_evicted_from_the_replay_cache_is_still_refused() {
    let replay_cache = ReplayCache::since(UNIX_EPOCH);
    for nonce in 0..=replay_cache::MAX_TOKENS as u64 {
        assert_eq!(replay_cache.check_and_insert(5, nonce, 5), Ok(()));
    }
    assert_eq!(
        replay_cache.check_and_insert(5, 0, 5),
        Err(HopTokenError::Replay)
    );
}
