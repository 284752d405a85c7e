//! Finds the `href` of each anchor in a stream of HTML.

use std::ops::Range;

use quick_xml::escape::{escape, unescape};

use super::MAX_TOKEN_LEN;

#[derive(Default)]
pub struct HtmlScanner {
    /// The tag being read, from its `<`. Empty between tags.
    pub tag: Vec<u8>,
    quote: Option<u8>,
    is_after_equals: bool,
}

impl HtmlScanner {
    pub fn scan(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
        rewrite_url: impl Fn(&str) -> Option<String>,
    ) {
        for &byte in input {
            if self.tag.is_empty() && byte != b'<' {
                output.push(byte);
                continue;
            }
            self.tag.push(byte);
            match (self.quote, byte) {
                _ if self.tag.len() > MAX_TOKEN_LEN => output.extend(std::mem::take(self).tag),
                (None, b'>') => {
                    let tag = std::mem::take(self).tag;
                    output.extend(rewrite_tag(&tag, &rewrite_url).unwrap_or(tag));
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
}

fn rewrite_tag(tag: &[u8], rewrite_url: impl Fn(&str) -> Option<String>) -> Option<Vec<u8>> {
    let tag = str::from_utf8(tag).ok()?;
    let place = href(tag)?;
    let old = tag[place.clone()].trim_matches(['"', '\'']);
    let new = rewrite_url(&unescape(old).unwrap_or(old.into()))?;
    let (before, after) = (&tag[..place.start], &tag[place.end..]);
    Some(format!("{before}\"{}\"{after}", escape(new)).into())
}

/// Where an anchor's `href` has its value, with any quotes.
fn href(tag: &str) -> Option<Range<usize>> {
    let is_space = |it: char| it.is_ascii_whitespace();
    let rest = tag.strip_prefix('<')?.strip_prefix(['a', 'A'])?;
    let mut rest = rest.strip_prefix(is_space)?;
    loop {
        let (names, value) = rest.split_once('=')?;
        let value = value.trim_ascii_start();
        let length = match value.chars().next()? {
            quote @ ('"' | '\'') => value[1..].find(quote)? + 2,
            _ => value.find(|it| is_space(it) || it == '>')?,
        };
        let name = names.split_ascii_whitespace().next_back();
        if name.is_some_and(|name| name.eq_ignore_ascii_case("href")) {
            let start = tag.len() - value.len();
            return Some(start..start + length);
        }
        rest = &value[length..];
    }
}
