//! An upstream whose files a scenario changes, and which it can make fail in each way.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::harness::*;

pub struct Upstream {
    pub origin: Origin,
    state: Arc<Mutex<UpstreamState>>,
}

#[derive(Default)]
struct UpstreamState {
    /// By path, with no query.
    routes: HashMap<String, Handler>,
    failure: Option<Answer>,
}

type Handler = Box<dyn Fn(&Seen) -> Answer + Send>;

#[derive(Clone, Copy, Debug)]
pub enum Outage {
    Status(u16),
    Hang,
    Refusal,
}

/// The last cannot be undone.
pub const OUTAGES: [Outage; 4] = [
    Outage::Status(503),
    Outage::Status(429),
    Outage::Hang,
    Outage::Refusal,
];

impl Upstream {
    pub async fn start() -> Self {
        let state = Arc::new(Mutex::new(UpstreamState::default()));
        let shared = state.clone();
        let origin = Origin::answering(move |request| {
            let state = shared.lock();
            let path = request.target.split('?').next().unwrap();
            let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
            let found = || state.routes.get(&*path).map(|route| route(request));
            (state.failure.clone().or_else(found)).unwrap_or(Answer::status(404))
        });
        let origin = origin.await;
        Self { origin, state }
    }

    pub fn url(&self, path: &str) -> String {
        self.origin.url(path)
    }

    pub fn route(&self, path: &str, answer: impl Fn(&Seen) -> Answer + Send + 'static) {
        self.state
            .lock()
            .routes
            .insert(path.into(), Box::new(answer));
    }

    pub fn file(&self, path: &str, body: impl Into<Bytes>) {
        let body = body.into();
        self.route(path, move |request| Answer::file(request, &body));
    }

    /// A Python index whose one link is `href`, with the digest of `file`.
    pub fn index(&self, path: &str, href: &str, file: &[u8]) {
        let page = format!(
            r#"<a href="{href}#sha256={}">coin</a>"#,
            super::sha256(file)
        )
        .into();
        self.route(path, move |it| {
            Answer::file(it, &page).header("content-type", "text/html")
        });
    }

    pub async fn fail(&mut self, outage: Outage) {
        match outage {
            Outage::Status(code) => self.state.lock().failure = Some(Answer::status(code)),
            Outage::Hang => self.state.lock().failure = Some(Answer::by_hand()),
            Outage::Refusal => self.origin.stop().await,
        }
    }

    /// How many payloads' worth it has sent.
    pub fn downloads(&self) -> u64 {
        self.origin.bytes_sent() / super::PAYLOAD as u64
    }
}
