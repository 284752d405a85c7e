//! A response that is ready to be signed.
//!
//! Invariant: its bytes are the ones that were hashed, unless a file is rewritten in place while
//! it is being sent. The reader's check of each piece catches that.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use http::{HeaderMap, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use jiff::Timestamp;

use crate::signed::server::{ServerBody, full};
use crate::signed::wire::{BodyHasher, BodyHashes, PieceLayout};

#[derive(Clone)]
pub struct PublishedContent {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub hashes: Arc<BodyHashes>,
    pub data: ContentData,
    /// A time at which this was current. It is taken before the source is read, so that old
    /// bytes never get a later version than new ones.
    pub version: Timestamp,
}

#[derive(Clone)]
pub enum ContentData {
    Memory(Bytes),
    File(Arc<File>),
}

impl PublishedContent {
    pub fn in_memory(status: StatusCode, bytes: Bytes, version: Timestamp) -> Self {
        Self {
            status,
            headers: HeaderMap::new(),
            hashes: Arc::new(BodyHashes::of(&bytes)),
            data: ContentData::Memory(bytes),
            version,
        }
    }

    /// A 404 is signed too, so that a mirror cannot pretend that a file is missing.
    pub fn not_found(version: Timestamp) -> Self {
        let mut content = Self::in_memory(StatusCode::NOT_FOUND, "not found\n".into(), version);
        for (name, value) in [(CONTENT_TYPE, "text/plain"), (CACHE_CONTROL, "no-cache")] {
            content
                .headers
                .insert(name, HeaderValue::from_static(value));
        }
        content
    }
}

impl ContentData {
    pub fn body(self, range: Range<u64>) -> ServerBody {
        let file = match self {
            Self::Memory(bytes) => {
                return full(bytes.slice(range.start as usize..range.end as usize));
            }
            Self::File(file) => file,
        };
        let chunks = stream::try_unfold((file, chunks(range)), async |(file, mut chunks)| {
            let Some(chunk) = chunks.next() else {
                return Ok(None);
            };
            let reader = file.clone();
            let bytes = tokio::task::spawn_blocking(move || read(&reader, chunk)).await??;
            Ok(Some((Frame::data(bytes), (file, chunks))))
        });
        StreamBody::new(chunks).boxed_unsync()
    }
}

/// Hashes the first `size` bytes of `file`. Blocks.
pub fn hash(file: &File, size: u64) -> io::Result<BodyHashes> {
    if size > PieceLayout::MAX_SIZE {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut hasher = BodyHasher::for_size(size);
    for chunk in chunks(0..size) {
        hasher.update(&read(file, chunk)?);
    }
    Ok(hasher.finish())
}

fn chunks(Range { start, end }: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = (start..end).step_by(CHUNK as usize);
    starts.map(move |start| start..end.min(start + CHUNK))
}

fn read(file: &File, range: Range<u64>) -> io::Result<Bytes> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes.into())
}

const CHUNK: u64 = 256 * 1024;
