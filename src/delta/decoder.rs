//! Turns frames back into the body.
//!
//! Invariant: a frame that fails changes nothing, so decoding can continue with frames that start
//! at the same position.

use std::sync::Arc;

use bytes::Bytes;
use ring::digest::{Context, SHA256};

use super::base::{BaseSource, UnpackedBase};
use super::compress::decompress;
use super::error::DeltaError;
use super::frame::{self, DeltaFrame};
use super::key::PayloadKey;
use super::payload;

pub struct DeltaDecoder {
    base: UnpackedBase,
    key: PayloadKey,
    hasher: Context,
    position: u64,
    is_complete: bool,
}

impl DeltaDecoder {
    pub fn new(base: Option<Arc<dyn BaseSource>>, key: PayloadKey) -> Self {
        Self {
            base: UnpackedBase::new(base.unwrap_or_else(|| Arc::new(Bytes::new()))),
            key,
            hasher: Context::new(&SHA256),
            position: 0,
            is_complete: false,
        }
    }

    /// How many bytes of the body have been decoded.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// Whether the body has ended, and has matched its SHA-256.
    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// The next bytes of the body. A packed frame can take seconds.
    pub fn decode(&mut self, frame: DeltaFrame) -> Result<Bytes, DeltaError> {
        let (checksum, bytes) = match frame {
            DeltaFrame::KeepAlive => return Ok(Bytes::new()),
            DeltaFrame::Plain { checksum, bytes } => (checksum, bytes),
            DeltaFrame::Packed {
                checksum,
                length,
                dictionary,
                signature,
                compressed,
            } => {
                let payload = decompress(&compressed, &self.base.dictionary(&dictionary)?)?;
                if self.key.sign(&payload) != signature {
                    return Err(DeltaError::WrongSignature);
                }
                let segment = Bytes::from(payload::rebuild(&payload)?);
                let start = segment.len().saturating_sub(length);
                (checksum, segment.slice(start..))
            }
            DeltaFrame::End { sha256 } => {
                self.is_complete = self.hasher.clone().finish().as_ref() == sha256;
                return (self.is_complete.then(Bytes::new)).ok_or(DeltaError::Mismatch);
            }
        };
        let mut hasher = self.hasher.clone();
        hasher.update(&bytes);
        if frame::checksum(&hasher) != checksum {
            return Err(DeltaError::Mismatch);
        }
        self.hasher = hasher;
        self.position += bytes.len() as u64;
        Ok(bytes)
    }
}
