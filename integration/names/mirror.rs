//! A mirror that relays a publisher's answers, and may tamper with them.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;

use super::site::Publisher;
use crate::harness::*;

pub struct Mirror {
    pub origin: Origin,
    conduct: Arc<Mutex<Conduct>>,
}

pub type Tamper = dyn Fn(&mut Reply) + Send + Sync;

#[derive(Clone, Default)]
struct Conduct {
    publisher: Option<SocketAddr>,
    tamper: Option<Arc<Tamper>>,
    ignores_ranges: bool,
    /// Bytes of each body to send before falling silent.
    stalls_after: Option<usize>,
}

impl Mirror {
    pub async fn start() -> Self {
        let conduct = Arc::<Mutex<Conduct>>::default();
        let shared = conduct.clone();
        let relay = move |request| shared.lock().unwrap().clone().relay(request);
        let origin = Origin::setup().handling(relay).await;
        Self { origin, conduct }
    }

    /// As an option of `farthing publish`.
    pub fn location(&self) -> String {
        format!(" --location {}", self.origin.url(""))
    }

    pub fn follow(&self, publisher: &Publisher) {
        self.conduct.lock().unwrap().publisher = Some(publisher.address);
    }

    /// Changes every answer but Metalink documents.
    pub fn tamper(&self, change: impl Fn(&mut Reply) + Send + Sync + 'static) {
        self.conduct.lock().unwrap().tamper = Some(Arc::new(change));
    }

    pub fn replay(&self, old: Reply) {
        self.tamper(move |reply| {
            (reply.status, reply.headers) = (old.status, old.headers.clone());
            reply.body = old.body.clone();
        });
    }

    pub fn ignore_ranges(&self) {
        self.conduct.lock().unwrap().ignores_ranges = true;
    }

    pub fn stall_after(&self, bytes: usize) {
        self.conduct.lock().unwrap().stalls_after = Some(bytes);
    }
}

impl Conduct {
    async fn relay(self, request: Request<Incoming>) -> Response<Body> {
        let (publisher, target) = (self.publisher.unwrap(), request.uri().to_string());
        let mut call = Call::direct(publisher, request.method().as_str(), &target);
        for (name, value) in request.headers() {
            if !(self.ignores_ranges && name == "range") {
                call = call.header(name.as_str(), value.to_str().unwrap());
            }
        }
        let mut reply = call.await;
        if let Some(tamper) = self.tamper.filter(|_| !target.ends_with(".meta4")) {
            tamper(&mut reply);
        }
        let stall = self.stalls_after.filter(|&bytes| bytes < reply.body.len());
        let sent = Frame::data(reply.body.slice(..stall.unwrap_or(reply.body.len())));
        let silence = stream::pending().take(usize::from(stall.is_some()));
        let body = StreamBody::new(stream::iter([Ok(sent)]).chain(silence));
        let mut response = Response::new(BodyExt::boxed_unsync(body));
        *response.status_mut() = reply.status.try_into().unwrap();
        *response.headers_mut() = reply.headers;
        response
    }
}

/// Flips a bit of the body's last byte.
pub fn spoil_the_end(reply: &mut Reply) {
    let mut bytes = reply.body.to_vec();
    *bytes.last_mut().unwrap() ^= 1;
    reply.body = Bytes::from(bytes);
}
