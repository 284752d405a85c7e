//! The body of an upstream request.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use tokio::sync::watch;
use tokio::time::timeout;

use super::error::AttemptError;

/// Either empty, or streamed from the client. A streamed body can be sent only once.
pub struct Upload(Option<StreamingUpload>);

struct StreamingUpload {
    body: BoxBody<Bytes, BoxError>,
    /// hyper drops the body when it has sent it, which closes this channel.
    state: watch::Sender<UploadState>,
}

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
enum UploadState {
    WaitingForClient,
    WaitingForOrigin,
    Aborted,
}

impl Upload {
    pub fn empty() -> Self {
        Self(None)
    }

    pub fn new<B>(body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Sync + 'static,
    {
        Self((!body.is_end_stream()).then(|| StreamingUpload {
            body: body.map_err(Into::into).boxed(),
            state: watch::Sender::new(UploadState::WaitingForOrigin),
        }))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn progress(&self) -> UploadProgress {
        UploadProgress(self.0.as_ref().map(|streaming| streaming.state.subscribe()))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some(StreamingUpload { body, state }) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let frame = Pin::new(body).poll_frame(cx);
        let now = match frame {
            Poll::Pending => UploadState::WaitingForClient,
            Poll::Ready(Some(Err(_))) => UploadState::Aborted,
            Poll::Ready(_) => UploadState::WaitingForOrigin,
        };
        // Only a frame counts as progress: hyper may poll a pending body any number of times.
        state.send_if_modified(|state| {
            *state = now;
            frame.is_ready()
        });
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|streaming| streaming.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0
            .as_ref()
            .map_or(SizeHint::with_exact(0), |streaming| {
                streaming.body.size_hint()
            })
    }
}

/// Watches the progress of an upload.
pub struct UploadProgress(Option<watch::Receiver<UploadState>>);

impl UploadProgress {
    /// Waits until the whole body is sent. Fails if nothing is sent for `stall`.
    pub async fn finished(&mut self, stall: Duration) -> Result<(), AttemptError> {
        let Some(state) = &mut self.0 else {
            return Ok(());
        };
        loop {
            let change = timeout(stall, state.changed()).await;
            match (change, *state.borrow()) {
                (_, UploadState::Aborted) => return Err(AttemptError::ClientAborted),
                (Ok(Ok(())), _) => {}
                (Ok(Err(_)), _) => return Ok(()),
                (Err(_), UploadState::WaitingForClient) => {
                    return Err(AttemptError::ClientStalled(stall));
                }
                (Err(_), UploadState::WaitingForOrigin) => {
                    return Err(AttemptError::UploadStalled(stall));
                }
            }
        }
    }

    pub fn is_running(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|state| state.has_changed().is_ok())
    }

    pub fn is_aborted(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|state| *state.borrow() == UploadState::Aborted)
    }

    /// Whether anything was sent since the last call.
    pub fn has_progressed(&mut self) -> bool {
        self.0
            .as_mut()
            .is_some_and(|state| state.borrow_and_update().has_changed())
    }
}
