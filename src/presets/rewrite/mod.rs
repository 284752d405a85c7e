//! Rewrites the links in a package index while streaming it.
//!
//! Invariant: memory does not grow with the page, and the output does not depend on how the
//! input is cut into pieces.

mod html;
mod json;

use std::io::{self, Write};

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use http::header::{
    ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LAST_MODIFIED,
};
use http::{StatusCode, response};

use self::html::HtmlScanner;
use self::json::JsonScanner;
use super::links::MirrorUrls;
use super::mirror_rule::MirrorRule;
use super::rule::{JsonEdit, Preset};
use crate::http_cache::RequestUrl;

pub struct Rewriter {
    gunzip: Option<MultiGzDecoder<Vec<u8>>>,
    syntax: Syntax,
    preset: &'static Preset,
    site: MirrorUrls,
    page: RequestUrl,
}

enum Syntax {
    Html(HtmlScanner),
    Json(JsonScanner),
    /// An error page, which is only decompressed.
    Other,
}

impl Rewriter {
    /// Updates `head` to describe the rewritten body. `None` if the body needs no rewriting.
    pub fn new(plan: &MirrorRule, urls: MirrorUrls, head: &mut response::Parts) -> Option<Self> {
        let headers = &mut head.headers;
        let coding = headers.get(CONTENT_ENCODING);
        let gunzip = match coding
            .map(|it| it.as_bytes().to_ascii_lowercase())
            .as_deref()
        {
            None | Some(b"identity") if head.status == StatusCode::OK => None,
            Some(b"gzip" | b"x-gzip") => Some(MultiGzDecoder::new(Vec::new())),
            _ => return None,
        };
        let media_type = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
        let syntax = match media_type.unwrap_or_default().to_ascii_lowercase() {
            _ if head.status != StatusCode::OK => Syntax::Other,
            name if name.contains("html") => Syntax::Html(HtmlScanner::default()),
            _ => Syntax::Json(JsonScanner::new(plan.rule.edits)),
        };
        // Remove the validators, so that no client keeps a page signed with an old secret.
        for name in [
            ACCEPT_RANGES,
            CONTENT_ENCODING,
            CONTENT_LENGTH,
            ETAG,
            LAST_MODIFIED,
        ] {
            headers.remove(name);
        }
        for name in ["content-digest", "content-md5", "digest", "repr-digest"] {
            headers.remove(name);
        }
        Some(Self {
            page: urls.upstream_url(plan.external_url.as_ref()),
            preset: plan.preset,
            gunzip,
            syntax,
            site: urls,
        })
    }

    /// Consumes a bounded chunk from the start of `input`, and returns the rewritten output.
    pub fn step(&mut self, input: &mut Bytes) -> io::Result<Vec<u8>> {
        let Some(gunzip) = &mut self.gunzip else {
            return Ok(self.scan(&input.split_to(input.len().min(PLAIN_STEP))));
        };
        gunzip.write_all(&input.split_to(input.len().min(GZIP_STEP)))?;
        let plain = std::mem::take(gunzip.get_mut());
        Ok(self.scan(&plain))
    }

    pub fn finish(mut self) -> io::Result<Vec<u8>> {
        let rest = self.gunzip.take().map(MultiGzDecoder::finish).transpose()?;
        let mut output = self.scan(&rest.unwrap_or_default());
        output.extend(match self.syntax {
            Syntax::Html(html) => html.tag,
            Syntax::Json(json) => json.buffer,
            Syntax::Other => Vec::new(),
        });
        Ok(output)
    }

    fn scan(&mut self, input: &[u8]) -> Vec<u8> {
        let mut output = Vec::with_capacity(input.len());
        let rewrite_url =
            |link: &str, edit| (self.site).rewrite_url(&self.page, link, edit == JsonEdit::Prefix);
        match &mut self.syntax {
            // Sign only links to files: a page may include links written by a package's author.
            Syntax::Html(html) => html.scan(input, &mut output, |link| {
                self.preset
                    .is_file(link)
                    .then(|| rewrite_url(link, JsonEdit::Link))?
            }),
            Syntax::Json(json) => json.scan(input, &mut output, rewrite_url),
            Syntax::Other => output.extend(input),
        }
        output
    }
}

const PLAIN_STEP: usize = 64 * 1024;
/// Deflate expands at most about a thousandfold.
const GZIP_STEP: usize = 1024;
/// A longer tag or string is passed through unchanged.
const MAX_TOKEN_LEN: usize = 16 * 1024;
