//! A response as the client saw it, and assertions on it.

use std::ops::Deref;

use bytes::Bytes;
use http::{HeaderMap, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::{Fields, soon};

pub struct Reply {
    pub status: u16,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// A parameter of the nearest farthing's `Cache-Status` member: `"true"` for a bare flag.
    #[track_caller]
    pub fn cache_status(&self, parameter: &str) -> Option<String> {
        let field = self.header_lines("cache-status").join(", ");
        let members: sfv::List = sfv::Parser::new(&field)
            .parse()
            .expect("a structured field");
        let Some(sfv::ListEntry::Item(member)) = members.last() else {
            panic!("no Cache-Status in {self:?}");
        };
        assert_eq!(plain(&member.bare_item), "farthing", "in {self:?}");
        let mut parameters = member.params.iter();
        let found = parameters.find(|(key, _)| key.as_str() == parameter);
        found.map(|(_, value)| plain(value))
    }

    pub fn is_hit(&self) -> bool {
        self.has_flag("hit")
    }

    #[track_caller]
    pub fn assert_hit(&self) -> &Self {
        self.check(self.is_hit(), "a hit")
    }

    /// Asserts that the request was forwarded, for whatever reason.
    #[track_caller]
    pub fn assert_miss(&self) -> &Self {
        self.check(self.cache_status("fwd").is_some(), "a miss")
    }

    /// Asserts `fwd`: `uri-miss`, `vary-miss`, `stale`, `partial`, `request`, `method` or `bypass`.
    #[track_caller]
    pub fn assert_forwarded(&self, reason: &str) -> &Self {
        self.assert_cache_status("fwd", reason)
    }

    /// Asserts that the origin was asked, and said 304.
    #[track_caller]
    pub fn assert_revalidated(&self) -> &Self {
        self.assert_miss().assert_cache_status("fwd-status", "304")
    }

    #[track_caller]
    pub fn assert_stored(&self) -> &Self {
        self.check(self.has_flag("stored"), "stored")
    }

    #[track_caller]
    pub fn assert_not_stored(&self) -> &Self {
        self.assert_miss()
            .check(!self.has_flag("stored"), "not stored")
    }

    #[track_caller]
    pub fn assert_detail(&self, detail: &str) -> &Self {
        self.assert_cache_status("detail", detail)
    }

    #[track_caller]
    pub fn assert_cache_status(&self, parameter: &str, value: &str) -> &Self {
        let holds = self.cache_status(parameter).as_deref() == Some(value);
        self.check(holds, &format!("{parameter}={value}"))
    }

    #[track_caller]
    pub fn assert_status(&self, status: u16) -> &Self {
        self.check(self.status == status, &format!("status {status}"))
    }

    #[track_caller]
    pub fn assert_header(&self, name: &str, value: &str) -> &Self {
        let holds = self.header_lines(name).join(", ") == value;
        self.check(holds, &format!("{name}: {value}"))
    }

    #[track_caller]
    pub fn assert_no_header(&self, name: &str) -> &Self {
        self.check(self.header(name).is_none(), &format!("no {name}"))
    }

    #[track_caller]
    pub fn assert_body(&self, body: impl AsRef<[u8]>) -> &Self {
        let body = body.as_ref();
        self.check(self.body == body, &excerpt(body))
    }

    #[track_caller]
    fn has_flag(&self, parameter: &str) -> bool {
        self.cache_status(parameter).as_deref() == Some("true")
    }

    #[track_caller]
    fn check(&self, holds: bool, expected: &str) -> &Self {
        assert!(holds, "expected {expected}, but got {self:?}");
        self
    }
}

impl Fields for Reply {
    fn headers(&self) -> &HeaderMap {
        &self.headers
    }
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let body = excerpt(&self.body);
        write!(f, "{} {:#?} {body}", self.status, self.headers)
    }
}

/// A response whose body is still arriving. Dropping it hangs up.
pub struct Download {
    head: Reply,
    incoming: Incoming,
    received: Vec<u8>,
    /// How much of `received` the scenario has read.
    position: usize,
}

impl Download {
    pub(super) fn new(response: Response<Incoming>) -> Self {
        let (head, incoming) = response.into_parts();
        Self {
            head: Reply {
                status: head.status.as_u16(),
                version: head.version,
                headers: head.headers,
                body: Bytes::new(),
                trailers: HeaderMap::new(),
            },
            incoming,
            received: Vec::new(),
            position: 0,
        }
    }

    /// Waits for the next `count` bytes of the body.
    pub async fn read(&mut self, count: usize) -> Bytes {
        let wanted = self.position..self.position + count;
        while self.received.len() < wanted.end {
            let more = self.receive().await.expect("an unbroken body");
            assert!(more, "the body ended at {} bytes", self.received.len());
        }
        self.position = wanted.end;
        Bytes::copy_from_slice(&self.received[wanted])
    }

    /// Waits for the next bytes of the body, which must be these.
    pub async fn expect(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        let read = self.read(bytes.len()).await;
        assert!(read == bytes, "{} for {}", excerpt(&read), excerpt(bytes));
    }

    /// The reply with its whole body, what was already read included.
    pub async fn finish(self) -> Reply {
        self.try_finish().await.expect("an unbroken body")
    }

    pub async fn assert_broken(self) {
        if let Ok(reply) = self.try_finish().await {
            panic!("expected a broken transfer, but got {reply:?}");
        }
    }

    pub async fn try_finish(mut self) -> hyper::Result<Reply> {
        while self.receive().await? {}
        self.head.body = self.received.into();
        Ok(self.head)
    }

    /// Takes in one frame, or says that there are no more.
    async fn receive(&mut self) -> hyper::Result<bool> {
        let Some(frame) = soon("more of a body", self.incoming.frame()).await else {
            return Ok(false);
        };
        match frame?.into_data() {
            Ok(data) => self.received.extend_from_slice(&data),
            Err(frame) => self.head.trailers = frame.into_trailers().unwrap_or_default(),
        }
        Ok(true)
    }
}

impl Deref for Download {
    type Target = Reply;

    fn deref(&self) -> &Reply {
        &self.head
    }
}

fn plain(item: &sfv::BareItem) -> String {
    match item {
        sfv::BareItem::Token(token) => token.as_str().into(),
        sfv::BareItem::String(string) => string.as_str().into(),
        sfv::BareItem::Integer(integer) => integer.to_string(),
        sfv::BareItem::Boolean(flag) => flag.to_string(),
        other => format!("{other:?}"),
    }
}

fn excerpt(body: &[u8]) -> String {
    let start = body[..body.len().min(300)].escape_ascii();
    format!("{} bytes \"{start}\"", body.len())
}
