//! What a connection carries after a `CONNECT` or a `101`.

use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::egress;

/// Copies both ways once the client has its response. Returns the bytes sent to the client.
pub fn join<T>(client: OnUpgrade, origin: T, idle: Duration) -> BoxFuture<'static, u64>
where
    T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    Box::pin(async move {
        match client.await {
            Ok(client) => egress::copy_bidirectional(TokioIo::new(client), origin, idle).await,
            Err(_) => 0,
        }
    })
}
