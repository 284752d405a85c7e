//! Sends signed requests to other nodes.

use std::time::SystemTime;

use http::Request;

use super::{Claims, HopKey};
use crate::accounting::Payer;
use crate::config::RemoteNode;
use crate::egress::{Egress, EgressError, Fetched, Upload};
use crate::http_cache::RequestUrl;

/// A client for one other node: its address and the shared secret.
#[derive(Clone)]
pub struct PeerClient {
    pub remote: RemoteNode,
    pub key: HopKey,
}

/// A request to another node, on behalf of `payer`. Its URI is set from `target`.
pub struct PeerCall<'a> {
    pub target: &'a RequestUrl,
    pub request: Request<Upload>,
    pub claims: Claims,
    pub payer: Payer,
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

impl PeerError {
    /// Whether a limit here stopped the request, which says nothing about the other node.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Egress(EgressError::Refused(_)))
    }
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
            .send_to_peer(&self.remote, &call.payer, request)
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

const MAX_REASON_LEN: usize = 200;
