//! Delivers one version of a body piece by piece, from whichever mirror has it.
//!
//! Invariant: no byte is delivered before its piece has matched the signed hash, and only one piece
//! is buffered at a time. The hashes verify the bytes, so a resumed response's signature is not
//! checked.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{ETAG, IF_RANGE, RANGE};
use http::{HeaderValue, Method};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::time::timeout;

use super::Verified;
use super::fault::{EdgeError, Fault};
use super::search::Search;
use super::source::{SILENCE, Source};
use crate::names::client::{Call, Server};
use crate::names::wire::PieceList;
use crate::rules::RangeSpec;

pub struct Transfer {
    pub etag: HeaderValue,
    pub list: Arc<PieceList>,
    /// What is still to be delivered.
    pub wanted: Range<u64>,
    pub mirror: Server,
    /// The response body from `mirror` that is being read.
    pub source: Option<Source>,
}

impl Transfer {
    /// `first` is the piece that [`Self::piece`] has already returned.
    pub fn into_body(self, first: Vec<Bytes>, search: Search) -> Verified {
        let rest = stream::try_unfold((self, search), |(mut transfer, mut search)| async {
            if transfer.wanted.is_empty() {
                return Ok(None);
            }
            let piece = transfer.piece_from_any(&mut search).await?;
            Ok(Some((piece, (transfer, search))))
        });
        let frames = |piece: Vec<Bytes>| stream::iter(piece).map(Frame::data).map(Ok);
        let pieces = stream::iter([Ok::<_, EdgeError>(first)]).chain(rest);
        BodyExt::boxed_unsync(StreamBody::new(pieces.map_ok(frames).try_flatten()))
    }

    /// The wanted bytes of the next piece, from the current mirror.
    pub async fn piece(&mut self, search: &Search) -> Result<Vec<Bytes>, Fault> {
        let Range { start, end } = self.wanted;
        let span = self.list.pieces().around(start..start + 1);
        let mut source = match self.source.take().filter(|source| source.offers(&span)) {
            Some(source) => source,
            None => {
                (timeout(SILENCE, self.ask_for_rest(search)).await).map_err(|_| Fault::Slow)??
            }
        };
        let piece = source.read(span.clone()).await?;
        if !self.list.holds(span.start, &piece) {
            return Err(Fault::Piece(span.start));
        }
        search
            .edge
            .counters
            .verified((span.end - span.start) as usize);
        self.source = Some(source);
        self.wanted.start = span.end.min(end);
        Ok(cut(
            piece,
            start - span.start..self.wanted.start - span.start,
        ))
    }

    async fn piece_from_any(&mut self, search: &mut Search) -> Result<Vec<Bytes>, EdgeError> {
        let mut fault = match self.piece(search).await {
            Ok(piece) => return Ok(piece),
            Err(fault) => fault,
        };
        search.interrupt();
        loop {
            search.blame(self.mirror.clone(), fault);
            self.mirror = search.next().await?;
            match self.piece(search).await {
                Ok(piece) => {
                    search.edge.counters.resumed();
                    return Ok(piece);
                }
                Err(again) => fault = again,
            }
        }
    }

    async fn ask_for_rest(&mut self, search: &Search) -> Result<Source, Fault> {
        let pieces = *self.list.pieces();
        let Range { start: first, end } = pieces.around(self.wanted.clone());
        let last = Some(end - 1);
        let call = Call::new(Method::GET, search.resource.target())
            .header(RANGE, RangeSpec::Span { first, last }.to_header())
            .header(IF_RANGE, self.etag.clone());
        let fetched = search.network.client.send(&self.mirror, call).await?;
        let response = fetched.response;
        match response.headers().get(ETAG) {
            Some(etag) if *etag == self.etag => Source::new(response, pieces.size()),
            Some(_) if !response.status().is_server_error() => Err(Fault::OtherVersion),
            _ => Err(Fault::Status(response.status())),
        }
    }
}

/// The bytes of `chunks` that lie in `range`, whose offsets count from the first chunk.
fn cut(chunks: Vec<Bytes>, range: Range<u64>) -> Vec<Bytes> {
    let mut next = 0;
    let part = |chunk: Bytes| {
        let at = next;
        next += chunk.len() as u64;
        let within = |offset: u64| (offset.clamp(at, next) - at) as usize;
        Some(chunk.slice(within(range.start)..within(range.end))).filter(|part| !part.is_empty())
    };
    chunks.into_iter().filter_map(part).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_cut_from_chunks_as_from_one_text() {
        let chunks = ["abc", "d", "efghi"].map(Bytes::from);
        for (start, end) in (0..=9).flat_map(|end| (0..=end).map(move |start| (start, end))) {
            let parts = cut(chunks.to_vec(), start as u64..end as u64);
            assert_eq!(parts.concat(), b"abcdefghi"[start..end]);
        }
    }
}
