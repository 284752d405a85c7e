//! Hashes a body as it streams, and compares it with its digest.

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use serde_json::Value;

use super::decoder::IndexDecoder;
use super::digest::{ContentDigest, DigestHasher};
use super::mirror_rule::MirrorRule;

pub struct DigestVerifier {
    digest: ContentDigest,
    as_sent: DigestHasher,
    /// A body labelled as gzip may have been compressed on the way, or may be a gzip file.
    decoded: Option<(IndexDecoder, DigestHasher)>,
    /// The body so far, while it may be a signed manifest.
    manifest: Option<Vec<u8>>,
}

/// What matched the digest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DigestMatch {
    /// The very bytes, which can therefore be served for any URL with this digest.
    Bytes,
    /// What the protocol's clients hash: the body without its content coding or signatures.
    Content,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the origin's response does not match the digest {0}, so it was discarded; if the file has \
     been replaced, fetch its index again"
)]
pub struct DigestMismatch(ContentDigest);

impl DigestVerifier {
    /// `None` if the rule has no digest.
    pub fn new(rule: &MirrorRule, has_content_coding: bool) -> Option<Self> {
        let digest = rule.digest.clone()?;
        Some(Self {
            as_sent: digest.hasher(),
            decoded: has_content_coding.then(|| (IndexDecoder::gzip(), digest.hasher())),
            manifest: (rule.preset.is_registry && !rule.is_blob()).then(Vec::new),
            digest,
        })
    }

    pub fn update(&mut self, chunk: &Bytes) {
        self.as_sent.update(chunk);
        (self.manifest).take_if(|body| body.len() + chunk.len() > MAX_MANIFEST_LEN);
        if let Some(body) = &mut self.manifest {
            body.extend_from_slice(chunk);
        }
        let mut input = chunk.clone();
        while !input.is_empty()
            && let Some((decoder, hasher)) = &mut self.decoded
        {
            match decoder.step(&mut input) {
                Ok(plain) => hasher.update(&plain),
                Err(_) => self.decoded = None,
            }
        }
    }

    pub fn finish(self) -> Result<DigestMatch, DigestMismatch> {
        let digest = self.digest;
        let with_rest = |mut hasher: DigestHasher, rest: Option<Vec<u8>>| {
            rest.is_some_and(|rest| {
                hasher.update(&rest);
                digest.is_of(hasher)
            })
        };
        if digest.is_of(self.as_sent) {
            Ok(DigestMatch::Bytes)
        } else if (self.decoded).is_some_and(|(it, hasher)| with_rest(hasher, it.finish().ok()))
            || (self.manifest).is_some_and(|it| with_rest(digest.hasher(), signed_payload(&it)))
        {
            Ok(DigestMatch::Content)
        } else {
            Err(DigestMismatch(digest))
        }
    }
}

/// A signed schema 1 manifest as it was before its signatures were inserted, which is what its
/// digest covers. `None` if the body differs from that in more than the signatures.
fn signed_payload(body: &[u8]) -> Option<Vec<u8>> {
    let decode = |it: &Value| {
        let text = it.as_str()?.trim_end_matches('=');
        BASE64URL_NOPAD.decode(text.as_bytes()).ok()
    };
    let mut manifest: Value = serde_json::from_slice(body).ok()?;
    let signatures = manifest.as_object_mut()?.remove("signatures")?;
    let header: Value = serde_json::from_slice(&decode(&signatures[0]["protected"])?).ok()?;
    let start = body.get(..usize::try_from(header["formatLength"].as_u64()?).ok()?)?;
    let payload = [start, &decode(&header["formatTail"])?].concat();
    (serde_json::from_slice::<Value>(&payload).ok()? == manifest).then_some(payload)
}

/// Signed manifests list at most a hundred or so layers.
const MAX_MANIFEST_LEN: usize = 1 << 20;
