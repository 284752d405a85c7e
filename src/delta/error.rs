//! Why a delta could not be decoded.

#[derive(Debug, thiserror::Error)]
pub enum DeltaError {
    #[error("the delta is malformed: {0}")]
    Malformed(&'static str),
    #[error("the delta cannot be decompressed: {0}")]
    Decompression(std::io::Error),
    #[error("the file that the delta is based on is no longer in the cache")]
    BaseLost,
    #[error("the delta was changed on its way, or its base differs between the two nodes")]
    WrongSignature,
    #[error("the bytes rebuilt from the delta do not match the original's SHA-256")]
    Mismatch,
    #[error("the thread that was decoding the delta stopped")]
    Stopped,
}
