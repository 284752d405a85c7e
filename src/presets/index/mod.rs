//! Reads a package index as it streams: finds its files and their digests, and rewrites its links.
//!
//! Invariant: memory does not grow with the page, and the output does not depend on how the
//! input is cut into pieces.

mod apt;
mod cargo;
mod html;
mod json;
mod lines;
mod site;

use std::io;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use self::apt::{PackagesScanner, ReleaseScanner};
pub use self::cargo::cargo_config_url;
use self::html::HtmlScanner;
use self::json::JsonScanner;
use self::lines::LineSplitter;
pub use self::site::{CargoConfig, IndexEntry, IndexSite};
use super::decoder::IndexDecoder;
use super::mirror_rule::MirrorRule;
use super::preset::IndexFormat;

pub struct IndexReader {
    /// `None` until the first byte has shown how the file is compressed.
    decoder: Option<IndexDecoder>,
    syntax: IndexSyntax,
    site: IndexSite,
}

enum IndexSyntax {
    Html(HtmlScanner),
    Json(JsonScanner),
    /// The text so far, which is parsed at the end.
    CargoConfig(Vec<u8>),
    CargoIndex(LineSplitter),
    AptRelease(LineSplitter, ReleaseScanner),
    AptPackages(LineSplitter, PackagesScanner),
}

impl IndexReader {
    /// `None` if the response has a content coding that cannot be read.
    pub fn new(rule: &MirrorRule, site: IndexSite, response: &HeaderMap) -> Option<Self> {
        let text = |name| response.get(name).and_then(|it| it.to_str().ok());
        let text = |name| text(name).unwrap_or_default().to_ascii_lowercase();
        let lines = LineSplitter::default();
        let syntax = match rule.format() {
            None if text(CONTENT_TYPE).contains("html") => {
                IndexSyntax::Html(HtmlScanner::default())
            }
            None => IndexSyntax::Json(JsonScanner::new(rule.rule().json_fields.clone())),
            Some(IndexFormat::CargoConfig) => IndexSyntax::CargoConfig(Vec::new()),
            Some(IndexFormat::CargoIndex) => IndexSyntax::CargoIndex(lines),
            Some(IndexFormat::AptRelease | IndexFormat::AptPatches) => {
                IndexSyntax::AptRelease(lines, Default::default())
            }
            Some(IndexFormat::AptPackages) => IndexSyntax::AptPackages(lines, Default::default()),
        };
        let decoder = match &*text(CONTENT_ENCODING) {
            "" | "identity" if rule.format() == Some(IndexFormat::AptPackages) => None,
            "" | "identity" => Some(IndexDecoder::Plain),
            "gzip" | "x-gzip" => Some(IndexDecoder::gzip()),
            _ => return None,
        };
        Some(Self {
            decoder,
            syntax,
            site,
        })
    }

    /// A reader that only decompresses. `None` unless the response is in gzip.
    pub fn decompressing(site: IndexSite, response: &HeaderMap) -> Option<Self> {
        let coding = response.get(CONTENT_ENCODING)?.as_bytes();
        coding.eq_ignore_ascii_case(b"gzip").then(|| Self {
            decoder: Some(IndexDecoder::gzip()),
            syntax: IndexSyntax::Json(JsonScanner::new(Vec::new())),
            site,
        })
    }

    /// Consumes a bounded piece of `input`. Returns it decoded and rewritten, if it is HTML or JSON.
    pub fn step(&mut self, input: &mut Bytes) -> io::Result<Vec<u8>> {
        let decoder = match (&mut self.decoder, input.first()) {
            (Some(decoder), _) => decoder,
            (None, Some(&byte)) => {
                let decoder = self.decoder.insert(IndexDecoder::for_first_byte(byte)?);
                self.site.extension = decoder.extension();
                decoder
            }
            (None, None) => return Ok(Vec::new()),
        };
        let text = decoder.step(input)?;
        Ok(self.scan(&text))
    }

    /// Returns the rest of the output, once the input has ended.
    pub fn finish(&mut self) -> io::Result<Vec<u8>> {
        let rest = self.decoder.take().map(IndexDecoder::finish).transpose()?;
        let mut output = self.scan(&rest.unwrap_or_default());
        match &mut self.syntax {
            IndexSyntax::Html(html) => output.append(&mut html.tag),
            IndexSyntax::Json(json) => output.append(&mut json.buffer),
            IndexSyntax::CargoConfig(text) => {
                let rewritten = cargo::read_config(text, &mut self.site);
                output.append(&mut rewritten.unwrap_or_else(|| std::mem::take(text)));
            }
            // The last line, and the last paragraph, may have no end.
            _ => drop(self.scan(b"\n\n")),
        }
        Ok(output)
    }

    /// What has been found since the last call.
    pub fn take_entries(&mut self) -> Vec<IndexEntry> {
        std::mem::take(&mut self.site.entries)
    }

    fn scan(&mut self, input: &[u8]) -> Vec<u8> {
        let (mut output, site) = (Vec::new(), &mut self.site);
        match &mut self.syntax {
            IndexSyntax::Html(html) => html.scan(input, &mut output, site),
            IndexSyntax::Json(json) => json.scan(input, &mut output, site),
            IndexSyntax::CargoConfig(text) => {
                text.extend(input);
                if text.len() > MAX_TOKEN_LEN {
                    output = std::mem::take(text);
                    self.syntax = IndexSyntax::Json(JsonScanner::new(Vec::new()));
                }
            }
            IndexSyntax::CargoIndex(lines) => lines.split(input, |it| cargo::read_line(it, site)),
            IndexSyntax::AptRelease(lines, release) => {
                lines.split(input, |line| release.read_line(line, site));
            }
            IndexSyntax::AptPackages(lines, packages) => {
                lines.split(input, |line| packages.read_line(line, site));
            }
        }
        output
    }
}

/// A longer tag or string is passed through unchanged.
const MAX_TOKEN_LEN: usize = 16 * 1024;
