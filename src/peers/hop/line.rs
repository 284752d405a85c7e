//! Sends signed requests to other nodes, and backs off from nodes that have just failed.

use std::fmt::Display;
use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use http::Request;
use http::uri::Authority;
use parking_lot::Mutex;

use super::{Claims, HopKey};
use crate::config::Remote;
use crate::egress::{Egress, EgressError, Fetched, Upload};
use crate::rules::Target;

/// A client for one other node: its address and the shared secret.
#[derive(Clone)]
pub struct Line {
    pub remote: Remote,
    pub key: HopKey,
}

/// A request to another node, on behalf of `client`. Its URI is set from `target`.
pub struct Call<'a> {
    pub target: &'a Target,
    pub request: Request<Upload>,
    pub claims: Claims,
    pub client: IpAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum LineError {
    #[error(transparent)]
    Egress(#[from] EgressError),
    #[error("the node's response has no valid signature: {0}")]
    NoReceipt(String),
    #[error("the node did not respond in time")]
    Silent,
}

impl Line {
    /// Sends a signed request. Returns the response and its verified claims.
    pub async fn call(
        &self,
        egress: &Egress,
        call: Call<'_>,
    ) -> Result<(Fetched, Claims), LineError> {
        let (mut head, upload) = call.request.into_parts();
        head.uri = (call.target.to_uri()).ok_or(EgressError::Url("it is too long"))?;
        let (method, now) = (&head.method, SystemTime::now());
        let stub = (self.key).sign(method, call.target, call.claims, now, &mut head.headers);
        let request = Request::from_parts(head, upload);
        let fetched = egress.hop(&self.remote, call.client, request).await?;
        let (status, headers) = (fetched.response.status(), fetched.response.headers());
        let Some(claims) = stub.receipt(status, headers) else {
            let why = headers.get("proxy-status").and_then(|it| it.to_str().ok());
            let why: String = why.unwrap_or("").chars().take(LONGEST_EXCUSE).collect();
            return Err(LineError::NoReceipt(format!("{status} {why}")));
        };
        Ok((fetched, claims))
    }
}

/// The nodes that failed recently, each with the time at which it may be tried again.
#[derive(Default)]
pub struct Absentees(Mutex<HashMap<Authority, Instant>>);

impl Absentees {
    pub fn include(&self, address: &Authority) -> bool {
        let absent = self.0.lock();
        (absent.get(address)).is_some_and(|&until| Instant::now() < until)
    }

    pub fn note(&self, address: &Authority, why: impl Display) {
        let (mut absent, now) = (self.0.lock(), Instant::now());
        absent.retain(|_, &mut until| now < until + REMEMBERED);
        if absent.insert(address.clone(), now + LEFT_ALONE).is_none() {
            tracing::warn!("continuing without the node at {address}: {why}");
        }
    }
}

const LEFT_ALONE: Duration = Duration::from_secs(2);
/// A node that fails again within this time is not logged again.
const REMEMBERED: Duration = Duration::from_secs(60);
const LONGEST_EXCUSE: usize = 200;
