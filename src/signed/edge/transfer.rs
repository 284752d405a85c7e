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

use super::VerifiedBody;
use super::error::{EdgeError, MirrorError};
use super::mirror_body::{MirrorBody, READ_TIMEOUT};
use super::search::MirrorSearch;
use crate::http_cache::RangeSpec;
use crate::signed::client::{NameRequest, RemoteServer};
use crate::signed::wire::PieceList;

pub struct VerifiedTransfer {
    pub etag: HeaderValue,
    pub list: Arc<PieceList>,
    /// What is still to be delivered.
    pub wanted: Range<u64>,
    pub mirror: RemoteServer,
    /// The response body from `mirror` that is being read.
    pub source: Option<MirrorBody>,
}

impl VerifiedTransfer {
    /// `first` is the piece that [`Self::piece`] has already returned.
    pub fn into_body(self, first: Vec<Bytes>, search: MirrorSearch) -> VerifiedBody {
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
    pub async fn piece(&mut self, search: &MirrorSearch) -> Result<Vec<Bytes>, MirrorError> {
        let Range { start, end } = self.wanted;
        let span = self.list.pieces().align(start..start + 1);
        let mut source = match self.source.take().filter(|source| source.contains(&span)) {
            Some(source) => source,
            None => (timeout(READ_TIMEOUT, self.request_rest(search)).await)
                .map_err(|_| MirrorError::Timeout)??,
        };
        let piece = source.read(span.clone()).await?;
        if !self.list.verifies(span.start, &piece) {
            return Err(MirrorError::Piece(span.start));
        }
        search
            .edge
            .counters
            .verified((span.end - span.start) as usize);
        self.source = Some(source);
        self.wanted.start = span.end.min(end);
        Ok(slice_chunks(
            piece,
            start - span.start..self.wanted.start - span.start,
        ))
    }

    async fn piece_from_any(&mut self, search: &mut MirrorSearch) -> Result<Vec<Bytes>, EdgeError> {
        let mut error = match self.piece(search).await {
            Ok(piece) => return Ok(piece),
            Err(error) => error,
        };
        search.interrupt();
        loop {
            search.record_failure(self.mirror.clone(), error);
            self.mirror = search.next().await?;
            match self.piece(search).await {
                Ok(piece) => {
                    search.edge.counters.resumed();
                    return Ok(piece);
                }
                Err(again) => error = again,
            }
        }
    }

    async fn request_rest(&mut self, search: &MirrorSearch) -> Result<MirrorBody, MirrorError> {
        let pieces = *self.list.pieces();
        let Range { start: first, end } = pieces.align(self.wanted.clone());
        let last = Some(end - 1);
        let call = NameRequest::new(Method::GET, search.resource.target())
            .header(RANGE, RangeSpec::Span { first, last }.to_header())
            .header(IF_RANGE, self.etag.clone());
        let fetched = search.network.client.send(&self.mirror, call).await?;
        let response = fetched.response;
        match response.headers().get(ETAG) {
            Some(etag) if *etag == self.etag => MirrorBody::new(response, pieces.size()),
            Some(_) if !response.status().is_server_error() => Err(MirrorError::OtherVersion),
            _ => Err(MirrorError::Status(response.status())),
        }
    }
}

/// The bytes of `chunks` that lie in `range`, whose offsets count from the first chunk.
fn slice_chunks(chunks: Vec<Bytes>, range: Range<u64>) -> Vec<Bytes> {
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
    fn slicing_chunks_matches_slicing_their_concatenation() {
        let chunks = ["abc", "d", "efghi"].map(Bytes::from);
        for (start, end) in (0..=9).flat_map(|end| (0..=end).map(move |start| (start, end))) {
            let parts = slice_chunks(chunks.to_vec(), start as u64..end as u64);
            assert_eq!(parts.concat(), b"abcdefghi"[start..end]);
        }
    }
}
