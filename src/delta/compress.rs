//! zstd with a dictionary of raw bytes, as in `zstd --patch-from`.

use std::io;

use zstd::zstd_safe::{self, CCtx, CParameter, DCtx};

use super::error::DeltaError;
use super::payload::MAX_PAYLOAD_LEN;

pub fn compress(payload: &[u8], dictionary: &[u8], level: i32) -> io::Result<Vec<u8>> {
    let reach = (dictionary.len() + payload.len()).next_power_of_two();
    let mut context = CCtx::create();
    for parameter in [
        CParameter::CompressionLevel(level),
        CParameter::WindowLog(reach.ilog2().max(MIN_WINDOW_LOG)),
        CParameter::EnableLongDistanceMatching(true),
    ] {
        context.set_parameter(parameter).map_err(to_error)?;
    }
    context.ref_prefix(dictionary).map_err(to_error)?;
    let mut compressed = Vec::with_capacity(zstd_safe::compress_bound(payload.len()));
    (context.compress2(&mut compressed, payload)).map_err(to_error)?;
    compressed.shrink_to_fit();
    Ok(compressed)
}

pub fn decompress(compressed: &[u8], dictionary: &[u8]) -> Result<Vec<u8>, DeltaError> {
    let mut payload = match zstd_safe::get_frame_content_size(compressed) {
        Ok(Some(length)) if length <= MAX_PAYLOAD_LEN as u64 => Vec::with_capacity(length as usize),
        _ => return Err(DeltaError::Malformed("a payload has no valid length")),
    };
    let mut context = DCtx::create();
    (context.ref_prefix(dictionary))
        .and_then(|_| context.decompress(&mut payload, compressed))
        .map_err(|code| DeltaError::Decompression(to_error(code)))?;
    Ok(payload)
}

fn to_error(code: zstd_safe::ErrorCode) -> io::Error {
    io::Error::other(zstd_safe::get_error_name(code))
}

const MIN_WINDOW_LOG: u32 = 10;
