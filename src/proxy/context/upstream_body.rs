//! A response's body on its way in: as it comes, or as it is verified or decoded.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http_body::{Body, Frame, SizeHint};
use http_body_util::StreamBody;
use parking_lot::Mutex;

use super::error::UpstreamError;
use crate::egress::Download;
use crate::signed::edge::VerifiedBody;
use crate::store::MemoryPermit;

pub enum UpstreamBody {
    Origin(Download),
    /// The lock only makes it `Sync`, so that the headers can be borrowed across an await.
    Signed(Mutex<VerifiedBody>),
    /// A parent's delta.
    Decoded(Mutex<DecodedBody>),
    /// Another body, with the memory that is reserved for its connection.
    Reserved(Box<(Self, MemoryPermit)>),
}

impl UpstreamBody {
    pub fn holding(self, memory: Option<MemoryPermit>) -> Self {
        match memory {
            Some(memory) => Self::Reserved(Box::new((self, memory))),
            None => self,
        }
    }
}

pub type DecodedBody = StreamBody<BoxStream<'static, Result<Frame<Bytes>, UpstreamError>>>;

impl From<Download> for UpstreamBody {
    fn from(body: Download) -> Self {
        Self::Origin(body)
    }
}

impl Body for UpstreamBody {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        match self.get_mut() {
            Self::Origin(body) => Pin::new(body).poll_frame(context).map_err(Into::into),
            Self::Signed(body) => Pin::new(body.get_mut())
                .poll_frame(context)
                .map_err(Into::into),
            Self::Decoded(body) => Pin::new(body.get_mut()).poll_frame(context),
            Self::Reserved(reserved) => Pin::new(&mut reserved.0).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Origin(body) => body.is_end_stream(),
            Self::Signed(body) => body.lock().is_end_stream(),
            Self::Decoded(_) => false,
            Self::Reserved(reserved) => reserved.0.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Origin(body) => body.size_hint(),
            Self::Signed(body) => body.lock().size_hint(),
            Self::Decoded(_) => SizeHint::default(),
            Self::Reserved(reserved) => reserved.0.size_hint(),
        }
    }
}
