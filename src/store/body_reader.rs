//! A response body that can be taken in pieces of any size.

use std::error::Error;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http_body::Body;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;

/// Why a body ended early. Every reader of the body gets it.
pub type BodyError = Arc<dyn Error + Send + Sync>;

pub struct BodyReader {
    body: UnsyncBoxBody<Bytes, BodyError>,
    pending: Bytes,
    pub trailers: Option<HeaderMap>,
}

impl BodyReader {
    pub fn new<B>(body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Error + Send + Sync + 'static> + Send + 'static,
    {
        let body = body.map_err(|error| Arc::new(error) as BodyError);
        Self {
            body: body.boxed_unsync(),
            pending: Bytes::new(),
            trailers: None,
        }
    }

    /// Waits until there is something to take, or the body has ended.
    pub async fn has_more(&mut self) -> Result<bool, BodyError> {
        while self.pending.is_empty() {
            let Some(frame) = self.body.frame().await else {
                return Ok(false);
            };
            match frame?.into_data() {
                Ok(data) => self.pending = data,
                Err(frame) => self.trailers = frame.into_trailers().ok(),
            }
        }
        Ok(true)
    }

    pub fn take(&mut self, most: u64) -> Bytes {
        let length = most.min(self.pending.len() as u64);
        self.pending.split_to(length as usize)
    }
}
