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

use super::error::Fault;

/// Either empty, or streamed from the client. A streamed body can be sent only once.
pub struct Upload(Option<Streaming>);

struct Streaming {
    body: BoxBody<Bytes, BoxError>,
    /// hyper drops the body when it has sent it, which closes this channel.
    waiting: watch::Sender<Waiting>,
}

type BoxError = Box<dyn Error + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
enum Waiting {
    ForClient,
    ForOrigin,
    InVain,
}

impl Upload {
    pub fn empty() -> Self {
        Self(None)
    }

    pub fn new<B>(body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Sync + 'static,
    {
        Self((!body.is_end_stream()).then(|| Streaming {
            body: body.map_err(Into::into).boxed(),
            waiting: watch::Sender::new(Waiting::ForOrigin),
        }))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn progress(&self) -> Progress {
        Progress(
            self.0
                .as_ref()
                .map(|streaming| streaming.waiting.subscribe()),
        )
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some(Streaming { body, waiting }) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let frame = Pin::new(body).poll_frame(cx);
        let now = match frame {
            Poll::Pending => Waiting::ForClient,
            Poll::Ready(Some(Err(_))) => Waiting::InVain,
            Poll::Ready(_) => Waiting::ForOrigin,
        };
        // Only a frame counts as progress: hyper may poll a pending body any number of times.
        waiting.send_if_modified(|waiting| {
            *waiting = now;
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
pub struct Progress(Option<watch::Receiver<Waiting>>);

impl Progress {
    /// Waits until the whole body is sent. Fails if nothing is sent for `stall`.
    pub async fn finished(&mut self, stall: Duration) -> Result<(), Fault> {
        let Some(waiting) = &mut self.0 else {
            return Ok(());
        };
        loop {
            let change = timeout(stall, waiting.changed()).await;
            match (change, *waiting.borrow()) {
                (_, Waiting::InVain) => return Err(Fault::ClientCut),
                (Ok(Ok(())), _) => {}
                (Ok(Err(_)), _) => return Ok(()),
                (Err(_), Waiting::ForClient) => return Err(Fault::ClientStalled(stall)),
                (Err(_), Waiting::ForOrigin) => return Err(Fault::UploadStalled(stall)),
            }
        }
    }

    pub fn is_running(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|waiting| waiting.has_changed().is_ok())
    }

    pub fn is_cut(&self) -> bool {
        self.0
            .as_ref()
            .is_some_and(|waiting| *waiting.borrow() == Waiting::InVain)
    }

    /// Whether anything was sent since the last call.
    pub fn has_moved(&mut self) -> bool {
        self.0
            .as_mut()
            .is_some_and(|waiting| waiting.borrow_and_update().has_changed())
    }
}
