//! Signs and verifies the status and headers of a response for a resource.
//!
//! Invariant: `SignedHead::headers` holds only the signed headers and the signature. The signature
//! describes the whole response, so it is also valid for a `HEAD`, a 206 and a 304.

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;

use super::dictionary::SfvDictionary;
use super::grant::check_authority;
use super::message_signature::{
    MessageComponents, MessageSignature, SIGNATURE, SIGNATURE_INPUT, identifier,
};
use super::{
    AuthorityError, BodyHashes, CLOCK_SKEW, Grant, PieceLayout, PublicKey, Resource, SUFFIX,
    Sha256Hash, Signer,
};

/// The status, headers and body hashes that a publisher is about to sign.
pub struct UnsignedHead<'a> {
    pub resource: &'a Resource,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub hashes: &'a BodyHashes,
    /// When the publisher last confirmed that this content was current.
    pub version: Timestamp,
    pub expires: Timestamp,
}

impl UnsignedHead<'_> {
    /// Returns the headers without those that cannot be signed, plus the digests and the signature.
    pub fn sign_head(self, signer: &Signer) -> HeaderMap {
        let mut headers = self.headers;
        for name in UNSIGNED.iter().chain(&[GRANT]) {
            headers.remove(name);
        }
        let (key, whole) = (signer.key.public(), self.hashes.whole);
        let pieces = self.hashes.list.pieces();
        let description = format!(
            "key=:{}:, version={}, size={}, piece-length={}, pieces=:{}:",
            key.base64(),
            self.version.as_millisecond(),
            pieces.size(),
            pieces.length(),
            pieces.root().base64(),
        );
        let own = [
            (IDICN, description),
            (header::ETAG, format!(r#""{whole}""#)),
            (REPR_DIGEST, format!("sha-256=:{}:", whole.base64())),
            // RFC 6249 clients read only this older header.
            (DIGEST, format!("SHA-256={}", whole.base64())),
        ];
        let grant = signer.grant.iter().map(|grant| (GRANT, grant.to_string()));
        for (name, value) in own.into_iter().chain(grant) {
            headers.insert(name, value.try_into().expect("these values are ASCII"));
        }

        let derived = derived(self.resource, self.status);
        let covered: Vec<String> = (derived.iter().map(|(id, _)| id.to_string()))
            .chain(headers.keys().map(|name| identifier(&headers, name)))
            .collect();
        let input = format!(
            r#"({});created={};expires={};keyid="{}";alg="ed25519";tag="{TAG}""#,
            covered.join(" "),
            self.version.as_second(),
            self.expires.as_second(),
            key.principal(),
        );
        let message = MessageComponents {
            derived: &derived,
            headers: &headers,
        };
        MessageSignature::create("idicn", &input, &message, &signer.key)
            .expect("every component was taken from the message")
            .write_to(&mut headers);
        headers
    }
}

/// A response's status and headers, verified as signed by the owner of its name.
#[derive(Clone, Debug)]
pub struct SignedHead {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub digest: Sha256Hash,
    pub pieces: PieceLayout,
    pub version: Timestamp,
    /// When the signature or the grant expires, whichever is first.
    pub expires: Timestamp,
}

impl SignedHead {
    /// Verifies the status and headers of a response to a request for `resource`.
    pub fn verify(
        resource: &Resource,
        status: StatusCode,
        received: &HeaderMap,
        now: Timestamp,
    ) -> Result<Self, SignatureError> {
        let signature = MessageSignature::find(received, TAG).ok_or(SignatureError::Unsigned)?;
        let status = match status {
            StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED => StatusCode::OK,
            other => other,
        };
        let headers = signed_headers(&signature, received)?;
        let (key, mut head) = Self::read(status, headers, &signature)?;

        let derived = derived(resource, status);
        let message = MessageComponents {
            derived: &derived,
            headers: &head.headers,
        };
        if let Some((missing, _)) = derived.iter().find(|(id, _)| !signature.covers(id)) {
            return Err(SignatureError::NotCovered(missing));
        }
        if !signature.is_signed_by(&key, &message) {
            return Err(SignatureError::Mismatch);
        }
        let grant = head.headers.get(GRANT).map(read_grant).transpose()?;
        let until = check_authority(&key, grant.as_ref(), &resource.name.clone().into())?;
        head.expires = head.expires.min(until);
        if head.expires <= now {
            return Err(SignatureError::Expired(head.expires));
        }
        if head.version.duration_since(now) > CLOCK_SKEW {
            return Err(SignatureError::FromTheFuture(head.version));
        }
        signature.write_to(&mut head.headers);
        Ok(head)
    }

    /// The strong validator, which is the digest in quotes.
    pub fn etag(&self) -> &HeaderValue {
        &self.headers[header::ETAG]
    }

    fn read(
        status: StatusCode,
        headers: HeaderMap,
        signature: &MessageSignature,
    ) -> Result<(PublicKey, Self), SignatureError> {
        let dictionary = |name| SfvDictionary::parse(headers.get(name)?.as_bytes());
        let digest = dictionary(REPR_DIGEST)
            .and_then(|fields| Sha256Hash::from_bytes(fields.bytes("sha-256")?))
            .ok_or(SignatureError::NotCovered("a SHA-256 Repr-Digest"))?;
        if !headers
            .get_all(header::ETAG)
            .iter()
            .eq([&format!(r#""{digest}""#)])
        {
            return Err(SignatureError::NotCovered("the digest as its ETag"));
        }
        let (key, version, pieces) = dictionary(IDICN)
            .and_then(|fields| read_description(&fields))
            .ok_or(SignatureError::NotCovered("a valid Idicn header"))?;
        let expires = (signature.parameter("expires"))
            .and_then(|expires| Timestamp::from_second(expires.as_integer()?.into()).ok())
            .ok_or(SignatureError::NotCovered("an expiry"))?;
        let head = Self {
            status,
            headers,
            digest,
            pieces,
            version,
            expires,
        };
        Ok((key, head))
    }
}

fn signed_headers(
    signature: &MessageSignature,
    received: &HeaderMap,
) -> Result<HeaderMap, SignatureError> {
    let mut signed = HeaderMap::new();
    for name in signature.covered_headers() {
        if UNSIGNED.contains(&name) {
            return Err(SignatureError::CoversHopByHop(name));
        }
        if !received.contains_key(&name) || signed.contains_key(&name) {
            return Err(SignatureError::Mismatch);
        }
        for line in received.get_all(&name) {
            // A clone would keep the connection's whole buffer alive.
            let copy = HeaderValue::from_bytes(line.as_bytes());
            signed.append(&name, copy.map_err(|_| SignatureError::Mismatch)?);
        }
    }
    Ok(signed)
}

fn read_description(fields: &SfvDictionary) -> Option<(PublicKey, Timestamp, PieceLayout)> {
    let key = PublicKey::from_bytes(fields.bytes("key")?)?;
    let root = Sha256Hash::from_bytes(fields.bytes("pieces")?)?;
    let pieces = PieceLayout::new(
        fields.unsigned("size")?,
        fields.unsigned("piece-length")?,
        root,
    )?;
    Some((key, fields.milliseconds("version")?, pieces))
}

fn read_grant(value: &HeaderValue) -> Result<Grant, AuthorityError> {
    String::from_utf8_lossy(value.as_bytes()).parse()
}

/// The components that tie a response to its URL (RFC 9421 §2.4).
fn derived(resource: &Resource, status: StatusCode) -> [(&'static str, String); 4] {
    let query = resource.query().strip_prefix('?').unwrap_or_default();
    [
        (r#""@status""#, status.as_str().to_owned()),
        (r#""@authority";req"#, format!("{}.{SUFFIX}", resource.name)),
        (r#""@path";req"#, resource.path().to_owned()),
        (r#""@query";req"#, format!("?{query}")),
    ]
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum SignatureError {
    #[error("the response is not signed")]
    Unsigned,
    #[error("the signature does not cover {0}")]
    NotCovered(&'static str),
    #[error("the signature covers `{0}`, which is a hop-by-hop header")]
    CoversHopByHop(HeaderName),
    #[error("the signature does not match: a header was altered, or it is for another URL")]
    Mismatch,
    #[error(transparent)]
    Authority(#[from] AuthorityError),
    #[error("the signature expired at {0}")]
    Expired(Timestamp),
    #[error("the signature is dated {0}, which is in the future; one of the clocks is wrong")]
    FromTheFuture(Timestamp),
}

/// Identifies this format and version among a response's signatures.
const TAG: &str = "idicn-1";

const IDICN: HeaderName = HeaderName::from_static("idicn");
const GRANT: HeaderName = HeaderName::from_static("idicn-grant");
const DIGEST: HeaderName = HeaderName::from_static("digest");
const REPR_DIGEST: HeaderName = HeaderName::from_static("repr-digest");

/// Headers that a cache or proxy may legitimately change or remove, which would break a signature.
static UNSIGNED: [HeaderName; 22] = [
    SIGNATURE,
    SIGNATURE_INPUT,
    header::ACCEPT_RANGES,
    header::AGE,
    header::ALT_SVC,
    header::CACHE_STATUS,
    header::CONNECTION,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::DATE,
    header::PROXY_AUTHENTICATE,
    header::SERVER,
    header::SET_COOKIE,
    header::TRAILER,
    header::TRANSFER_ENCODING,
    header::UPGRADE,
    header::VIA,
    HeaderName::from_static("content-digest"),
    HeaderName::from_static("content-md5"),
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
    HeaderName::from_static("proxy-status"),
];
