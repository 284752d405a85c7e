//! Sends signed requests to other nodes, and backs off from nodes that have just failed.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use http::Request;
use http::uri::Authority;
use parking_lot::Mutex;

use super::{Claims, HopKey};
use crate::config::RemoteNode;
use crate::egress::{Egress, EgressError, Fetched, Upload};
use crate::http_cache::RequestUrl;

/// A client for one other node: its address and the shared secret.
#[derive(Clone)]
pub struct PeerClient {
    pub remote: RemoteNode,
    pub key: HopKey,
}

/// A request to another node, on behalf of `client`. Its URI is set from `target`.
pub struct PeerCall<'a> {
    pub target: &'a RequestUrl,
    pub request: Request<Upload>,
    pub claims: Claims,
    pub client: IpAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    #[error(transparent)]
    Egress(#[from] EgressError),
    #[error("the node's response has no valid signature: {0}")]
    Unauthenticated(String),
    #[error("the node did not respond in time")]
    Timeout,
}

impl PeerClient {
    /// Sends a signed request. Returns the response and its verified claims.
    pub async fn call(
        &self,
        egress: &Egress,
        call: PeerCall<'_>,
    ) -> Result<(Fetched, Claims), PeerError> {
        let (mut head, upload) = call.request.into_parts();
        head.uri = (call.target.to_uri()).ok_or(EgressError::Url("it is too long"))?;
        let (method, now) = (&head.method, SystemTime::now());
        let signer = (self.key).sign(method, call.target, call.claims, now, &mut head.headers);
        let request = Request::from_parts(head, upload);
        let fetched = egress
            .send_to_peer(&self.remote, call.client, request)
            .await?;
        let (status, headers) = (fetched.response.status(), fetched.response.headers());
        let Some(claims) = signer.verify(status, headers) else {
            let why = headers.get("proxy-status").and_then(|it| it.to_str().ok());
            let why: String = why.unwrap_or("").chars().take(MAX_REASON_LEN).collect();
            return Err(PeerError::Unauthenticated(format!("{status} {why}")));
        };
        Ok((fetched, claims))
    }
}

/// The nodes that failed recently, each with the time at which it may be tried again.
#[derive(Default)]
pub struct PeerBackoff(Mutex<HashMap<Authority, Instant>>);

impl PeerBackoff {
    pub fn contains(&self, address: &Authority) -> bool {
        let retry_at = self.0.lock();
        (retry_at.get(address)).is_some_and(|&until| Instant::now() < until)
    }

    pub fn record_failure(&self, address: &Authority, why: impl Display) {
        let (mut retry_at, now) = (self.0.lock(), Instant::now());
        retry_at.retain(|_, &mut until| now < until + LOG_SUPPRESSION);
        if retry_at.insert(address.clone(), now + BACKOFF).is_none() {
            tracing::warn!("continuing without the node at {address}: {why}");
        }
    }
}

const BACKOFF: Duration = Duration::from_secs(2);
/// A node that fails again within this time is not logged again.
const LOG_SUPPRESSION: Duration = Duration::from_secs(60);
const MAX_REASON_LEN: usize = 200;
