//! The access log: one line a request, written by a thread of its own.
//!
//! Invariants: a slow disk never holds up a request. A query that seems to hold a credential, as
//! a signed URL's does, is written as a hash, which still keeps different URLs apart.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use http::{HeaderValue, Method, StatusCode};
use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::json;

use super::cache_status::{CacheStatus, Forward, Outcome};
use super::request_id::RequestId;
use crate::config::{self, LogFormat};
use crate::http_cache::{self, RequestUrl};

pub struct AccessLogWriter {
    format: LogFormat,
    writer: SyncSender<WriterMessage>,
    has_overflowed: AtomicBool,
}

enum WriterMessage {
    Line(String),
    /// Dropped once all before it is written.
    Flush(SyncSender<()>),
}

pub struct LogLine<'a> {
    pub id: RequestId,
    pub client: IpAddr,
    pub user: Option<&'a str>,
    pub team: Option<&'a str>,
    pub rule: Option<&'a str>,
    pub method: &'a Method,
    pub target: Option<&'a RequestUrl>,
    pub status: StatusCode,
    pub bytes: u64,
    pub duration: Duration,
    pub cache: &'a CacheStatus,
    pub link: Option<&'a str>,
    pub content_type: Option<&'a HeaderValue>,
    pub error: Option<&'a str>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot open the access log {}: {cause}", path.display())]
pub struct AccessLogError {
    path: PathBuf,
    cause: io::Error,
}

impl AccessLogWriter {
    pub fn open(settings: &config::AccessLogConfig) -> Result<Self, AccessLogError> {
        let failed = |cause| AccessLogError {
            path: settings.path.clone().unwrap_or_default(),
            cause,
        };
        let out: Box<dyn Write + Send> = match &settings.path {
            Some(path) => Box::new(
                File::options()
                    .append(true)
                    .create(true)
                    .open(path)
                    .map_err(failed)?,
            ),
            None => Box::new(io::stdout()),
        };
        let (writer, messages) = mpsc::sync_channel(MAX_QUEUED_LINES);
        let thread = std::thread::Builder::new().name("access-log".into());
        thread
            .spawn(move || write_all(&messages, out))
            .map_err(failed)?;
        Ok(Self {
            format: settings.format,
            writer,
            has_overflowed: AtomicBool::new(false),
        })
    }

    pub fn write(&self, line: &LogLine) {
        let text = match self.format {
            LogFormat::Json => line.json(Timestamp::now()),
            LogFormat::Squid => line.squid(Timestamp::now()),
        };
        if self
            .writer
            .try_send(WriterMessage::Line(text + "\n"))
            .is_err()
            && !self.has_overflowed.swap(true, Ordering::Relaxed)
        {
            tracing::warn!("the access log cannot keep up, so some lines are lost");
        }
    }

    pub fn flush(&self) {
        let (done, written) = mpsc::sync_channel(0);
        if self.writer.try_send(WriterMessage::Flush(done)).is_ok() {
            let _ = written.recv_timeout(Duration::from_secs(5));
        }
    }
}

/// Writes in batches: all that is queued, then a flush.
fn write_all(messages: &Receiver<WriterMessage>, out: impl Write) {
    let mut out = BufWriter::with_capacity(64 * 1024, out);
    let mut is_failing = false;
    while let Ok(first) = messages.recv() {
        let mut batch = std::iter::once(first).chain(messages.try_iter());
        let written = batch.try_for_each(|message| match message {
            WriterMessage::Line(line) => out.write_all(line.as_bytes()),
            WriterMessage::Flush(_done) => out.flush(),
        });
        let written = written.and_then(|()| out.flush());
        if let (Err(error), false) = (&written, is_failing) {
            tracing::warn!("cannot write the access log: {error}");
        }
        is_failing = written.is_err();
    }
}

impl LogLine<'_> {
    fn json(&self, now: Timestamp) -> String {
        let line = json!({
            "time": format!("{now:.3}"),
            "request_id": self.id.to_string(),
            "client": self.client,
            "user": self.user,
            "team": self.team,
            "method": self.method.as_str(),
            "url": self.url(),
            "status": self.status.as_u16(),
            "bytes": self.bytes,
            "duration_ms": self.duration.as_micros() as f64 / 1000.0,
            "cache": self.cache.outcome.as_str(),
            "detail": self.cache.reason(),
            "link": self.link,
            "error": self.error,
            "rule": self.rule,
        });
        line.to_string()
    }

    /// Squid's native format, with the link where Squid names the next hop.
    fn squid(&self, now: Timestamp) -> String {
        let content_type = self.content_type.and_then(|value| value.to_str().ok());
        let media_type = content_type.and_then(|text| text.split(';').next());
        format!(
            "{}.{:03} {:6} {} {}/{} {} {} {} {} {}/{} {}",
            now.as_second(),
            now.subsec_millisecond(),
            self.duration.as_millis(),
            self.client,
            self.squid_result(),
            self.status.as_u16(),
            self.bytes,
            self.method,
            escape_field(Some(&self.url())),
            escape_field(self.user),
            self.link.map_or("HIER_NONE", |_| "HIER_DIRECT"),
            escape_field(self.link),
            escape_field(media_type.map(str::trim)),
        )
    }

    fn squid_result(&self) -> &'static str {
        match (self.cache.outcome, self.cache.forward) {
            (Outcome::Hit, _) => "TCP_MEM_HIT",
            (Outcome::Stale, _) => "TCP_STALE_HIT",
            (Outcome::Revalidated, _) => "TCP_REFRESH_UNMODIFIED",
            (Outcome::Collapsed, _) => "TCP_CF_HIT",
            (Outcome::Miss, Some(Forward::Stale)) => "TCP_REFRESH_MODIFIED",
            (Outcome::Miss, _) => "TCP_MISS",
            (Outcome::Tunnel, _) => "TCP_TUNNEL",
            _ if matches!(self.status.as_u16(), 403 | 407 | 429) => "TCP_DENIED",
            _ => "NONE",
        }
    }

    fn url(&self) -> String {
        let Some(target) = self.target else {
            return "-".into();
        };
        if self.method == Method::CONNECT {
            return format!("{}:{}", target.host(), target.port());
        }
        http_cache::redacted(target.as_str()).unwrap_or_else(|| target.to_string())
    }
}

/// Escapes untrusted text as one field of a line.
fn escape_field(text: Option<&str>) -> String {
    const BREAKS: &AsciiSet = &CONTROLS.add(b' ');
    let text = text.filter(|text| !text.is_empty()).unwrap_or("-");
    utf8_percent_encode(text, BREAKS).to_string()
}

const MAX_QUEUED_LINES: usize = 16 * 1024;
