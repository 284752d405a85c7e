//! Fuzzes what mirrors and resolvers send: signatures, records and Metalink documents.

use http::{HeaderMap, StatusCode, Uri};
use jiff::{SignedDuration, Timestamp};

use super::caching::parse_headers;
use crate::signed::wire::{
    BodyHashes, NameRecord, RecordTarget, Resource, SignedHead, Signer, SigningKey, UnsignedHead,
    metalink,
};

/// The input is a name, then response headers on the following lines.
pub fn signature(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let verify = |(name, head): (&str, &str)| {
        SignedHead::verify(
            &resource(name)?,
            StatusCode::OK,
            &parse_headers(head),
            now(),
        )
        .ok()
    };
    text.split_once('\n').and_then(verify).is_some()
}

pub fn sample_signature() -> Vec<u8> {
    let (signer, name) = signer();
    let unsigned = UnsignedHead {
        resource: &resource(&name).expect("it is a name"),
        status: StatusCode::OK,
        headers: HeaderMap::new(),
        hashes: &BodyHashes::of(BODY),
        version: now(),
        expires: now() + HOUR,
    };
    let mut text = name.into_bytes();
    for (name, value) in &unsigned.sign_head(&signer) {
        text.extend([&b"\n"[..], name.as_ref(), b": ", value.as_bytes()].concat());
    }
    text
}

pub fn record(input: &[u8]) -> bool {
    NameRecord::read(input, now()).is_ok()
}

pub fn sample_record() -> Vec<u8> {
    let pointer = RecordTarget::Locations(Vec::from_iter("http://a.example/x".parse()));
    let record = NameRecord::new(&signer().0, &pointer, now(), now() + HOUR);
    record.expect("it is valid").to_json().into()
}

pub fn metalink(input: &[u8]) -> bool {
    metalink::read(input, *BodyHashes::of(BODY).list.pieces()).is_some()
}

pub fn sample_metalink() -> Vec<u8> {
    let file = resource(&signer().1).expect("it is a name");
    metalink::write(&file, &BodyHashes::of(BODY), &[]).into()
}

/// A new signer, and a name that it may sign for.
fn signer() -> (Signer, String) {
    let signer = Signer::new(SigningKey::generate().0, None, None).expect("it is its own root");
    let name = format!("www.{}", signer.subject().principal);
    (signer, name)
}

fn resource(name: &str) -> Option<Resource> {
    Some(Resource::new(name.parse().ok()?, &Uri::from_static("/a")))
}

fn now() -> Timestamp {
    Timestamp::try_from(super::now()).expect("it is in range")
}

const BODY: &[u8] = b"body";
const HOUR: SignedDuration = SignedDuration::from_hours(1);
