use http::{HeaderMap, HeaderName, StatusCode};
use jiff::Timestamp;
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};

use super::*;

fn key(seed: u8) -> SigningKey {
    SigningKey::from_seed([seed; 32])
}

fn at(seconds: i64) -> Timestamp {
    Timestamp::from_second(1_800_000_000 + seconds).unwrap()
}

fn signer(seed: u8, grant: Option<Grant>, label: &str) -> Signer {
    Signer::new(key(seed), grant, label.parse().ok()).unwrap()
}

fn grant_to(seed: u8, label: &str, until: i64) -> Grant {
    let delegate = key(seed).public().principal();
    Grant::new(&key(ROOT), label.parse().unwrap(), delegate, at(until))
}

fn resource(label: &str, target: &str) -> Resource {
    let name = format!("{label}.{}", key(ROOT).public().principal());
    Resource::new(name.parse().unwrap(), &target.parse().unwrap())
}

/// `www`'s `/a?b`, signed at 0 until 100.
fn signed_by(signer: &Signer) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("content-type", "text/plain".parse().unwrap());
    headers.insert(
        "content-disposition",
        "inline; filename=é".as_bytes().try_into().unwrap(),
    );
    headers.append("link", "</1>".parse().unwrap());
    headers.append("link", "</2>".parse().unwrap());
    headers.insert("set-cookie", "a=b".parse().unwrap());
    let unsigned = UnsignedHead {
        resource: &resource("www", "/a?b"),
        status: StatusCode::OK,
        headers,
        hashes: &BodyHashes::of(b"hello"),
        version: at(0),
        expires: at(100),
    };
    unsigned.sign_head(signer)
}

fn verify(headers: &HeaderMap, now: i64) -> Result<SignedHead, SignatureError> {
    SignedHead::verify(&resource("www", "/a?b"), StatusCode::OK, headers, at(now))
}

#[test]
fn verification_keeps_signed_headers_and_drops_the_rest() {
    let signed = signed_by(&signer(ROOT, None, "www"));
    assert!(!signed.contains_key("set-cookie"));
    let mut received = signed.clone();
    received.insert("content-encoding", "gzip".parse().unwrap());
    received.append("signature-input", "other=();tag=\"x\"".parse().unwrap());

    let head = verify(&received, 99).unwrap();

    assert_eq!(head.headers, signed);
    assert_eq!(head.digest, Sha256Hash::of(b"hello"));
    assert_eq!((head.version, head.pieces.size()), (at(0), 5));
}

#[test]
fn a_signature_is_for_one_url_and_status() {
    let headers = signed_by(&signer(ROOT, None, "www"));
    let verify = |label, target, status| {
        let status = StatusCode::from_u16(status).unwrap();
        SignedHead::verify(&resource(label, target), status, &headers, at(0)).err()
    };
    assert_eq!(verify("www", "/a?b", 206), None);
    assert_eq!(verify("www", "/a?b", 304), None);
    for (label, target, status) in [
        ("www", "/a?b", 404),
        ("www", "/a", 200),
        ("www", "/A?b", 200),
        ("ftp", "/a?b", 200),
    ] {
        assert_eq!(
            verify(label, target, status),
            Some(SignatureError::Mismatch)
        );
    }
}

#[test]
fn a_signature_is_valid_only_for_its_time_and_from_the_right_key() {
    let headers = signed_by(&signer(ROOT, None, "www"));
    assert_eq!(
        verify(&headers, 100).err(),
        Some(SignatureError::Expired(at(100)))
    );
    assert_eq!(
        verify(&headers, -301).err(),
        Some(SignatureError::FromTheFuture(at(0)))
    );
    let by_stranger = signed_by(&signer(2, None, "www"));
    assert_eq!(
        verify(&by_stranger, 0).err(),
        Some(AuthorityError::WrongKey.into())
    );
    assert_eq!(
        verify(&HeaderMap::new(), 0).err(),
        Some(SignatureError::Unsigned)
    );
}

/// The key is a test fixture, whose seed is 32 ones. It protects nothing.
#[test]
fn a_key_file_and_a_grant_of_the_first_format_are_read() {
    const PEM: &str = "-----BEGIN PRIVATE KEY-----
MC4CAQAwBQYDK2VwBCIEIAEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEB
-----END PRIVATE KEY-----";
    const GRANT: &str = r#"format=1, root=:iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w=:, label="www", to="ku3z5bdofdt2ihc2v2funlgisijyyojb5vo5gfvrhu53qp2iimwa", expires=1909008000, signature=:qLWCUWebHqAFmGF7nfXZTk1VC8fBtX+RqVfoYJh+u5I0uR+V0irDYVwTNHmeO35ZbaXjwQF+CKctcA68o9lMAQ==:"#;
    let root = SigningKey::from_pem(PEM.as_bytes()).unwrap().public();
    let grant: Grant = GRANT.parse().unwrap();
    assert_eq!(root.principal(), key(1).public().principal());
    assert_eq!(
        grant.name().to_string(),
        format!("www.{}", root.principal())
    );
}

#[test]
fn a_grant_is_for_one_key_and_one_label_until_its_date() {
    let granted = signed_by(&signer(2, Some(grant_to(2, "www", 50)), "www"));
    assert_eq!(verify(&granted, 49).unwrap().expires, at(50));
    assert_eq!(
        verify(&granted, 50).err(),
        Some(SignatureError::Expired(at(50)))
    );

    let other_label = grant_to(2, "ftp", 50);
    let misused = signed_by(&signer(2, Some(other_label.clone()), "ftp"));
    let error = AuthorityError::OtherName(other_label.name());
    assert_eq!(verify(&misused, 0).err(), Some(error.into()));

    let refusal = |seed, label: &str| {
        Signer::new(key(seed), Some(grant_to(2, "www", 50)), label.parse().ok()).err()
    };
    assert!(matches!(
        refusal(3, "www"),
        Some(AuthorityError::OtherKey(_))
    ));
    assert!(matches!(refusal(2, ""), Some(AuthorityError::OtherName(_))));

    let extended = grant_to(2, "www", 50)
        .to_string()
        .replace("1800000050", "1900000050");
    assert_eq!(extended.parse::<Grant>(), Err(AuthorityError::InvalidGrant));
}

#[test]
fn no_damage_to_headers_changes_what_is_accepted() {
    let signed = signed_by(&signer(2, Some(grant_to(2, "www", 50)), "www"));
    let lines: Vec<_> = signed.iter().collect();
    let mut random = StdRng::seed_from_u64(1);
    let mut refused = 0;
    for _ in 0..1000 {
        let victim = random.random_range(0..lines.len());
        let mut received = HeaderMap::new();
        for (index, &(name, value)) in lines.iter().enumerate() {
            let value = match index == victim {
                true if random.random_bool(0.1) => continue,
                true => damaged(value.as_bytes(), &mut random).try_into().unwrap(),
                false => value.clone(),
            };
            received.append(HeaderName::clone(name), value);
        }
        match verify(&received, 0) {
            Ok(head) => assert_eq!(trimmed(&head.headers), trimmed(&signed)),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 950, "{refused}");
}

#[test]
fn no_damage_to_a_record_changes_what_is_accepted() {
    let pointer = RecordTarget::Locations(vec!["http://a.example/b".parse().unwrap()]);
    let delegate = signer(2, Some(grant_to(2, "www", 50)), "www");
    let record = NameRecord::new(&delegate, &pointer, at(0), at(100)).unwrap();
    let json = record.to_json().into_bytes();
    assert_eq!(NameRecord::read(&json, at(0)), Ok(record.clone()));
    assert_eq!(
        NameRecord::read(&json, at(50)),
        Err(RecordError::Expired(at(50)))
    );
    assert_eq!(
        NameRecord::read(&json, at(-301)),
        Err(RecordError::FromTheFuture(at(0)))
    );

    let mut random = StdRng::seed_from_u64(2);
    for _ in 0..1000 {
        if let Ok(read) = NameRecord::read(&damaged(&json, &mut random), at(0)) {
            assert_eq!(read, record);
        }
    }
}

#[test]
fn every_piece_matches_its_hash_however_the_body_arrives() {
    let mut random = StdRng::seed_from_u64(3);
    let length = PieceLayout::DEFAULT_LENGTH as usize;
    let mut body = vec![0; 2 * length + 1];
    random.fill_bytes(&mut body[length - 100..length + 100]);
    for (size, count) in [
        (0, 1),
        (1, 1),
        (length, 1),
        (length + 1, 2),
        (2 * length, 2),
    ] {
        let body = &body[..size];
        let mut hasher = BodyHasher::for_size(size as u64);
        body.chunks(random.random_range(1000..900_000))
            .for_each(|chunk| hasher.update(chunk));
        let BodyHashes { whole, list } = hasher.finish();

        assert_eq!(
            (whole, list.pieces().count()),
            (Sha256Hash::of(body), count)
        );
        assert_eq!(list.hashes().len() as u64, count);
        for (piece, offset) in body.chunks(length).zip((0..).step_by(length)) {
            assert!(
                list.verifies(offset, &[&piece[..1], &piece[1..]])
                    && !list.verifies(offset, &[&piece[1..]])
            );
        }
    }
}

#[test]
fn no_signature_can_ask_for_unbounded_memory() {
    let root = Sha256Hash::of(b"");
    assert!(PieceLayout::new(PieceLayout::MAX_SIZE, 16 << 20, root).is_some());
    for (size, length) in [
        (1, 0),
        (1, (16 << 20) + 1),
        (65_537, 1),
        (u64::MAX, 16 << 20),
    ] {
        assert_eq!(PieceLayout::new(size, length, root), None);
    }
}

#[test]
fn a_metalink_document_gives_the_signed_hashes_or_none() {
    let mut hasher = BodyHasher::for_size(0);
    hasher.update(&vec![7; PieceLayout::DEFAULT_LENGTH as usize + 1]);
    let hashes = hasher.finish();
    let file = resource("www", "/d/..%2F%3Ca%26b%3E?x&y");
    let document = metalink::write(&file, &hashes, &["http://a.example".parse().unwrap()]);
    assert!(
        document.contains(r#"name="_&lt;a&amp;b&gt;""#),
        "{document}"
    );
    assert_eq!(
        file.metalink(&hashes.whole).described_by_metalink(),
        Some((file, hashes.whole))
    );

    let read = |document: &[u8]| metalink::read(document, *hashes.list.pieces());
    assert_eq!(read(document.as_bytes()).as_ref(), Some(&hashes.list));
    let mut random = StdRng::seed_from_u64(4);
    for _ in 0..2000 {
        let list = read(&damaged(document.as_bytes(), &mut random));
        assert!(list.is_none_or(|list| list == hashes.list));
    }
}

/// With one printable byte changed, added or removed.
fn damaged(bytes: &[u8], random: &mut StdRng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let at = random.random_range(0..bytes.len());
    let new = random
        .random_bool(0.7)
        .then(|| random.random_range(b' '..=b'~'));
    bytes.splice(at..at + usize::from(new.is_none() || random.random()), new);
    bytes
}

/// Spaces around a value are not signed, and mean nothing.
fn trimmed(headers: &HeaderMap) -> Vec<(&str, &[u8])> {
    let lines = headers
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_bytes().trim_ascii()));
    let mut lines: Vec<_> = lines.collect();
    lines.sort();
    lines
}

const ROOT: u8 = 1;
