//! Transports the sharing protocol: one message in a `POST`, and one in its response.
//!
//! Invariant: a message is read only up to a fixed size, and accepted only if its digest is in the
//! signed claims that came with it. A token is valid once, so no message can be replayed.

use std::net::{IpAddr, Ipv4Addr};

use bytes::Bytes;
use data_encoding::BASE64URL_NOPAD;
use http::{Method, Request};
use http_body::Body;
use http_body_util::{BodyExt, Full, Limited};
use tokio::time::timeout;

use super::protocol::{MAX_CHANGES, PeerId, SharingMessage};
use super::{Sharing, SharingContext};
use crate::egress::{Egress, Upload};
use crate::peers::hop::{Claims, PeerCall, PeerError};

/// The URL that messages are sent to. No real host has this name.
pub const MESSAGE_URL: &str = "http://farthing.invalid/sharing/v1";

#[derive(Debug, thiserror::Error)]
pub enum MessageError {
    #[error(transparent)]
    Peer(#[from] PeerError),
    #[error("the message is longer than {MAX_MESSAGE_LEN} bytes, or was truncated")]
    Incomplete,
    #[error("the message does not match its signed digest")]
    Altered,
    #[error("the message cannot be read: {0}")]
    Unreadable(#[from] serde_json::Error),
    #[error("the message has more than {MAX_CHANGES} changes")]
    TooManyChanges,
}

impl Sharing {
    pub(super) async fn exchange_loop(&self, peer: PeerId, context: &impl SharingContext) {
        let (name, mut last_succeeded) = (&self.settings.peers[peer.0].name, None);
        loop {
            self.peer_handles[peer.0].wake.notified().await;
            let outcome = self.exchange_messages(&context.egress(), peer).await;
            if last_succeeded.replace(outcome.is_ok()) != Some(outcome.is_ok()) {
                match outcome {
                    Ok(()) => tracing::info!("sharing with `{name}`"),
                    Err(error) => tracing::warn!("cannot share with `{name}`: {error}"),
                }
            }
        }
    }

    async fn exchange_messages(&self, egress: &Egress, peer: PeerId) -> Result<(), MessageError> {
        let target = MESSAGE_URL.parse().expect("it is a URL");
        for _ in 0..MAX_ROUNDS {
            let (bytes, claims) = self.next_message(peer);
            let mut request = Request::new(Upload::new(Full::new(bytes)));
            *request.method_mut() = Method::POST;
            let call = PeerCall {
                target: &target,
                request,
                claims,
                payer: IpAddr::from(Ipv4Addr::LOCALHOST).into(),
            };
            let (fetched, claims) = self.call(egress, peer, call).await?;
            fetched.usage.set_miss_reason("sharing");
            fetched.usage.mark_overhead();
            (self.receive_message(peer, fetched.response.into_body(), &claims)).await?;
            if !self.protocol.lock().has_pending(peer) {
                break;
            }
        }
        Ok(())
    }

    /// The next message for a peer, and the claims to sign with it.
    pub fn next_message(&self, peer: PeerId) -> (Bytes, Claims) {
        let message = self.protocol.lock().message_for(peer, self.now());
        let bytes = serde_json::to_vec(&message).expect("all map keys are strings");
        let claims = Claims::default().with("digest", digest(&bytes));
        (bytes.into(), claims)
    }

    /// Reads and applies a message. `claims` must already be verified as signed by `peer`.
    pub async fn receive_message<B>(
        &self,
        peer: PeerId,
        body: B,
        claims: &Claims,
    ) -> Result<(), MessageError>
    where
        B: Body<Error: std::error::Error + Send + Sync + 'static>,
    {
        let reading = timeout(
            self.settings.lease,
            Limited::new(body, MAX_MESSAGE_LEN).collect(),
        );
        let bytes = reading.await.ok().and_then(Result::ok);
        let bytes = bytes.ok_or(MessageError::Incomplete)?.to_bytes();
        if claims.get("digest") != Some(digest(&bytes)) {
            return Err(MessageError::Altered);
        }
        let message: SharingMessage = serde_json::from_slice(&bytes)?;
        if message.changes.len() > MAX_CHANGES {
            return Err(MessageError::TooManyChanges);
        }
        let (mut protocol, has_changes) = (self.protocol.lock(), !message.changes.is_empty());
        protocol.receive(peer, message, self.now());
        // A border node relays changes immediately.
        for other in self.peers().filter(|&other| has_changes && other != peer) {
            if protocol.has_pending(other) {
                self.peer_handles[other.0].wake.notify_one();
            }
        }
        Ok(())
    }
}

fn digest(bytes: &[u8]) -> String {
    BASE64URL_NOPAD.encode(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref())
}

const MAX_MESSAGE_LEN: usize = 256 * 1024;
/// Round trips per exchange, limited so that a peer cannot keep this node busy forever.
const MAX_ROUNDS: usize = 200;
