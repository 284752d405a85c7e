//! Finds the anchors that lead to files in a stream of HTML.

use std::borrow::Cow;
use std::ops::Range;

use percent_encoding::percent_decode_str;
use quick_xml::escape::{escape, unescape};

use super::MAX_TOKEN_LEN;
use super::site::IndexSite;
use crate::http_cache::RequestUrl;
use crate::presets::digest::ContentDigest;

#[derive(Default)]
pub struct HtmlScanner {
    /// The tag being read, from its `<`. Empty between tags.
    pub tag: Vec<u8>,
    quote: Option<u8>,
    is_after_equals: bool,
    /// From the first `<base href>`.
    base: Option<RequestUrl>,
}

impl HtmlScanner {
    pub fn scan(&mut self, input: &[u8], output: &mut Vec<u8>, site: &mut IndexSite) {
        for &byte in input {
            if self.tag.is_empty() && byte != b'<' {
                output.push(byte);
                continue;
            }
            self.tag.push(byte);
            match (self.quote, byte) {
                _ if self.tag.len() > MAX_TOKEN_LEN => {
                    self.quote = None;
                    output.append(&mut self.tag);
                }
                (None, b'>') => {
                    let tag = std::mem::take(&mut self.tag);
                    output.extend(self.read_tag(&tag, site).unwrap_or(tag));
                }
                (None, b'"' | b'\'') if self.is_after_equals => self.quote = Some(byte),
                (Some(quote), _) if quote == byte => self.quote = None,
                _ => {}
            }
            if !byte.is_ascii_whitespace() {
                self.is_after_equals = byte == b'=';
            }
        }
    }

    /// Returns the tag's replacement, if it needs one.
    fn read_tag(&mut self, tag: &[u8], site: &mut IndexSite) -> Option<Vec<u8>> {
        let tag = str::from_utf8(tag).ok()?;
        let (name, _) = tag[1..].split_once(|it: char| it.is_ascii_whitespace())?;
        let (place, href) = attribute(tag, "href")?;
        if name.eq_ignore_ascii_case("base") && self.base.is_none() {
            self.base = site.link_base().join(href.trim());
        }
        let (target, fragment) = href.split_at(href.find('#').unwrap_or(href.len()));
        let digest = digest_in(&percent_decode_str(fragment).decode_utf8_lossy());
        // Sign only links to files: a page may include links written by a package's author.
        if !name.eq_ignore_ascii_case("a") || (digest.is_none() && !site.preset.is_file(&href)) {
            return None;
        }
        let under_base = (self.base.as_ref()).and_then(|base| base.join(target.trim()));
        let link = under_base.map_or_else(|| href.to_string(), |url| format!("{url}{fragment}"));
        let link = site.rewrite(&link, false).unwrap_or(link);
        let mut metadata = ["data-core-metadata", "data-dist-info-metadata"].iter();
        let metadata = metadata.find_map(|name| digest_in(&attribute(tag, name)?.1));
        site.add_file(&link, digest, metadata);
        let (before, after) = (&tag[..place.start], &tag[place.end..]);
        (link != href).then(|| format!("{before}\"{}\"{after}", escape(link)).into())
    }
}

/// The strongest `ALGORITHM=HEX` in a fragment or an attribute.
fn digest_in(text: &str) -> Option<ContentDigest> {
    let pairs = text.split(['#', '&']).filter_map(|it| it.split_once('='));
    (pairs.filter_map(|(algorithm, hex)| ContentDigest::from_hex(algorithm, hex))).max()
}

/// Where an attribute has its value, with any quotes, and what that stands for.
fn attribute<'a>(tag: &'a str, wanted: &str) -> Option<(Range<usize>, Cow<'a, str>)> {
    let mut rest = tag;
    loop {
        let (names, value) = rest.split_once('=')?;
        let value = value.trim_ascii_start();
        let length = match value.chars().next()? {
            quote @ ('"' | '\'') => value[1..].find(quote)? + 2,
            _ => value.find(|it: char| it.is_ascii_whitespace() || it == '>')?,
        };
        let name = names.split_ascii_whitespace().next_back();
        if name.is_some_and(|name| name.eq_ignore_ascii_case(wanted)) {
            let (start, text) = (
                tag.len() - value.len(),
                value[..length].trim_matches(['"', '\'']),
            );
            return Some((start..start + length, unescape(text).unwrap_or(text.into())));
        }
        rest = &value[length..];
    }
}
