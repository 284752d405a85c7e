//! Reads a mirror's index on its way to a client, who is sent it rewritten or as it is.
//!
//! Invariant: what a piece of the index says is reported before the client has that piece.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::{BodyFilter, Output};
use crate::presets::{IndexEntry, IndexReader};
use crate::store::BodyError;

/// Is told what an index says.
pub trait IndexListener: Send + 'static {
    fn found(&mut self, entries: Vec<IndexEntry>);
    fn finished(self);
}

/// Sends the index with its links rewritten.
pub struct IndexRewriter<L> {
    reader: IndexReader,
    listener: Option<L>,
    gzip: Option<GzEncoder<Vec<u8>>>,
}

impl<L: IndexListener> IndexRewriter<L> {
    pub fn new(reader: IndexReader, listener: Option<L>, compresses: bool) -> Self {
        Self {
            reader,
            listener,
            gzip: compresses.then(|| GzEncoder::new(Vec::new(), Compression::new(GZIP_LEVEL))),
        }
    }

    fn emit(&mut self, text: io::Result<Vec<u8>>) -> io::Result<Vec<u8>> {
        let entries = self.reader.take_entries();
        if let Some(listener) = &mut self.listener {
            listener.found(entries);
        }
        let Some(gzip) = &mut self.gzip else {
            return text;
        };
        gzip.write_all(&text?)?;
        Ok(std::mem::take(gzip.get_mut()))
    }

    fn end(mut self) -> io::Result<Vec<u8>> {
        let text = self.reader.finish();
        let mut output = self.emit(text)?;
        output.extend(
            self.gzip
                .map(GzEncoder::finish)
                .transpose()?
                .unwrap_or_default(),
        );
        self.listener.into_iter().for_each(L::finished);
        Ok(output)
    }
}

impl<L: IndexListener> BodyFilter for IndexRewriter<L> {
    async fn step(&mut self, input: &mut Bytes) -> Output {
        let text = self.reader.step(input);
        output(self.emit(text))
    }

    async fn finish(self) -> Output {
        output(self.end())
    }
}

fn output(result: io::Result<Vec<u8>>) -> Output {
    result
        .map(Bytes::from)
        .map_err(|error| Arc::new(error) as BodyError)
}

/// Sends the index unchanged, even if it cannot be read.
pub struct IndexObserver<L> {
    /// `None` once the index has ended, or has proved unreadable.
    reading: Option<(IndexReader, L)>,
    remaining: u64,
}

impl<L: IndexListener> IndexObserver<L> {
    pub fn new(reader: IndexReader, listener: L, length: Option<u64>) -> Self {
        Self {
            reading: Some((reader, listener)),
            remaining: length.unwrap_or(u64::MAX),
        }
    }

    fn end(&mut self) {
        if let Some((mut reader, mut listener)) = self.reading.take()
            && reader.finish().is_ok()
        {
            listener.found(reader.take_entries());
            listener.finished();
        }
    }
}

impl<L: IndexListener> BodyFilter for IndexObserver<L> {
    async fn step(&mut self, input: &mut Bytes) -> Output {
        let Some((reader, listener)) = &mut self.reading else {
            return Ok(std::mem::take(input));
        };
        let before = input.clone();
        match reader.step(input) {
            Ok(_) => listener.found(reader.take_entries()),
            Err(_) => self.reading = None,
        }
        let consumed = before.slice(..before.len() - input.len());
        self.remaining = self.remaining.saturating_sub(consumed.len() as u64);
        // A client that knows the length does not wait for the end of the stream.
        if self.remaining == 0 {
            self.end();
        }
        Ok(consumed)
    }

    async fn finish(mut self) -> Output {
        self.end();
        Ok(Bytes::new())
    }
}

/// An index is compressed for each client, so speed matters more than the last few percent.
const GZIP_LEVEL: u32 = 3;
