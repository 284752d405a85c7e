//! Reads a request to `git-upload-pack`, in protocol version 0, 1 or 2 (gitprotocol-pack and
//! gitprotocol-v2), and digests what it asks for.
//!
//! Invariant: a fetch has a digest only if it names everything by object id, so that its response
//! stays right when refs move. A line that is not known makes the request a pass.

use std::collections::BTreeSet;
use std::io::Read;

use data_encoding::HEXLOWER;
use flate2::read::GzDecoder;
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, HeaderName};
use ring::digest::{Context, SHA256};

use super::pkt_line::{Packet, packets};

#[derive(Debug, PartialEq)]
pub struct UploadPackCommand {
    /// Equal for requests that one response satisfies.
    pub digest: String,
    /// Whether this is `ls-refs`, and not a fetch.
    pub lists_refs: bool,
    /// Whether negotiation is over, so that the response must have a pack.
    pub is_done: bool,
}

impl UploadPackCommand {
    pub fn parse(headers: &HeaderMap, body: &[u8]) -> Option<Self> {
        let mut decoded = Vec::new();
        let body = match headers.get(CONTENT_ENCODING) {
            None => body,
            Some(coding) if coding == "gzip" => {
                let mut decoder = GzDecoder::new(body).take(MAX_DECODED_LEN + 1);
                let length = decoder.read_to_end(&mut decoded).ok()?;
                (length as u64 <= MAX_DECODED_LEN).then_some(&decoded[..])?
            }
            Some(_) => return None,
        };
        let packets = packets(body)?;
        match speaks_version_2(headers) && !starts_with_want(&packets) {
            true => Self::version_2(&packets),
            false => Self::version_0(&packets),
        }
    }

    /// Capabilities, a delimiter, and then arguments in any order.
    fn version_2(packets: &[Packet]) -> Option<Self> {
        let (Packet::Flush, packets) = packets.split_last()? else {
            return None;
        };
        let mut sections = packets.split(|packet| *packet == Packet::Delimiter);
        let capabilities = significant(lines(sections.next()?)?);
        let arguments = significant(lines(sections.next().unwrap_or_default())?);
        let lists_refs = capabilities.contains("command=ls-refs");
        let is_fetch = capabilities.contains("command=fetch") && arguments.iter().all(is_stable);
        let is_known = |it: &&str| it.starts_with("command=") || it.starts_with("object-format=");
        (lists_refs != is_fetch && capabilities.iter().all(is_known) && sections.next().is_none())
            .then(|| Self {
                digest: digest("2", [&capabilities, &arguments]),
                lists_refs,
                is_done: is_fetch && arguments.contains("done"),
            })
    }

    /// Wants, with the capabilities after the first; a flush; and then haves, in their order.
    fn version_0(packets: &[Packet]) -> Option<Self> {
        let flush = packets.iter().position(|it| *it == Packet::Flush)?;
        let mut wants = lines(&packets[..flush])?;
        let first = wants.first_mut().filter(|it| it.starts_with("want "))?;
        let end_of_id = first.match_indices(' ').nth(1)?.0;
        let capabilities = significant(first[end_of_id..].split_whitespace().collect());
        *first = &first[..end_of_id];
        let wants = significant(wants);

        let haves = packets[flush + 1..].iter().map(|packet| match packet {
            Packet::Line(line) => Some(*line).filter(is_stable),
            Packet::Flush => Some("flush"),
            Packet::Delimiter => None,
        });
        let haves: Vec<_> = haves.collect::<Option<_>>()?;
        // Without a side band, an error in the middle of a pack cannot be recognised.
        let has_side_band = capabilities.iter().any(|it| it.starts_with("side-band"));
        (has_side_band && wants.iter().all(is_stable)).then(|| Self {
            digest: digest(&haves.join("\n"), [&capabilities, &wants]),
            lists_refs: false,
            is_done: haves.contains(&"done"),
        })
    }
}

pub fn speaks_version_2(headers: &HeaderMap) -> bool {
    let protocol = headers.get(GIT_PROTOCOL).and_then(|it| it.to_str().ok());
    protocol.is_some_and(|it| it.split(':').any(|it| it == "version=2"))
}

fn starts_with_want(packets: &[Packet]) -> bool {
    matches!(packets.first(), Some(Packet::Line(line)) if line.starts_with("want "))
}

fn lines<'a>(packets: &[Packet<'a>]) -> Option<Vec<&'a str>> {
    let line = |packet: &Packet<'a>| match packet {
        Packet::Line(line) => Some(*line),
        _ => None,
    };
    packets.iter().map(line).collect()
}

/// Sorted, and without what only describes the client or asks for progress messages.
fn significant(lines: Vec<&str>) -> BTreeSet<&str> {
    let name = |line: &&str| line.split('=').next().map(str::to_owned);
    let is_ignored = |line: &&str| name(line).is_some_and(|it| IGNORED.contains(&&*it));
    lines.into_iter().filter(|line| !is_ignored(line)).collect()
}

fn is_stable(line: &&str) -> bool {
    match line.split_once(' ') {
        // This filter names a blob, perhaps by a ref.
        Some(("filter", filter)) => !filter.contains("sparse"),
        Some((name, _)) => STABLE.contains(&name),
        None => STABLE.contains(line),
    }
}

fn digest(prefix: &str, sections: [&BTreeSet<&str>; 2]) -> String {
    let mut hasher = Context::new(&SHA256);
    for section in [&BTreeSet::from([prefix]), sections[0], sections[1]] {
        hasher.update(&section.len().to_le_bytes());
        for line in section {
            hasher.update(&line.len().to_le_bytes());
            hasher.update(line.as_bytes());
        }
    }
    HEXLOWER.encode(hasher.finish().as_ref())
}

pub const GIT_PROTOCOL: HeaderName = HeaderName::from_static("git-protocol");
const IGNORED: [&str; 3] = ["agent", "session-id", "no-progress"];
/// `include-tag` is here because a client asks again for a tag that the pack lacks.
const STABLE: [&str; 12] = [
    "want",
    "have",
    "done",
    "shallow",
    "deepen",
    "deepen-relative",
    "deepen-since",
    "thin-pack",
    "ofs-delta",
    "include-tag",
    "sideband-all",
    "wait-for-done",
];
const MAX_DECODED_LEN: u64 = 8 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    /// `|` separates packets; `-` is a delimiter and `.` a flush.
    fn parse(request: &str) -> Option<UploadPackCommand> {
        let packet = |line| match line {
            "." => "0000".to_owned(),
            "-" => "0001".to_owned(),
            _ => format!("{:04x}{line}\n", line.len() + 5),
        };
        let body: String = request.split('|').map(packet).collect();
        let headers = HeaderMap::from_iter([(GIT_PROTOCOL, "version=2".parse().unwrap())]);
        UploadPackCommand::parse(&headers, body.as_bytes())
    }

    #[test]
    fn the_digest_ignores_the_client_and_the_order_of_wants() {
        for (one, other) in [
            (
                "command=fetch|agent=git/1|-|want a|want b|done|.",
                "agent=git/2|command=fetch|session-id=x|-|no-progress|want b|want a|want a|done|.",
            ),
            (
                "want a side-band-64k agent=git/1|want b|.|done",
                "want b no-progress side-band-64k|want a|.|done",
            ),
        ] {
            assert!(parse(one).unwrap().is_done);
            assert_eq!(parse(one), parse(other));
        }
    }

    #[test]
    fn whatever_changes_the_response_changes_the_digest() {
        let requests = [
            "command=fetch|-|want a|done|.",
            "command=fetch|-|want a|.",
            "command=fetch|-|want a|deepen 1|done|.",
            "command=fetch|-|want a|deepen 2|done|.",
            "command=fetch|-|want a|have b|done|.",
            "command=fetch|-|want a|shallow b|done|.",
            "command=fetch|-|want a|filter blob:none|done|.",
            "command=fetch|-|want a|ofs-delta|done|.",
            "command=ls-refs|-|ref-prefix a|.",
            "command=ls-refs|.",
            "want a side-band|.|done",
            "want a side-band|.",
            "want a side-band ofs-delta|.|done",
        ];
        let digests = BTreeSet::from(requests.map(|it| parse(it).expect(it).digest));
        assert_eq!(digests.len(), requests.len());
    }

    #[test]
    fn a_fetch_that_depends_on_refs_or_on_the_unknown_is_not_cached() {
        for request in [
            "command=fetch|-|want-ref refs/heads/main|done|.",
            "command=fetch|-|want a|deepen-not main|done|.",
            "command=fetch|-|want a|packfile-uris https|done|.",
            "command=fetch|-|want a|filter sparse:oid=main:f|done|.",
            "command=fetch|server-option=x|-|want a|done|.",
            "command=bundle-uri|.",
            "want a side-band|deepen-not main|.|done",
            "want a ofs-delta|.|done",
            ".",
        ] {
            assert_eq!(parse(request), None, "{request}");
        }
    }
}
