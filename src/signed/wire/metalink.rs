//! Metalink: the `Link` headers of RFC 6249, and the XML documents of RFC 5854.

use http::HeaderValue;
use quick_xml::Reader;
use quick_xml::escape::escape;
use quick_xml::events::Event;

use super::{BodyHashes, Location, PieceLayout, PieceList, Resource, Sha256Hash};

pub const MEDIA_TYPE: &str = "application/metalink4+xml";

/// The largest document, in bytes, that a reader accepts.
pub fn size_limit(pieces: &PieceLayout) -> usize {
    256 * 1024 + 128 * pieces.count() as usize
}

/// A link to each mirror (§3) and, for a body in pieces, one to its document (§4.1).
pub fn links(resource: &Resource, hashes: &BodyHashes, mirrors: &[Location]) -> Vec<HeaderValue> {
    let target = resource.target();
    let duplicates = (mirrors.iter().zip(1..))
        .map(|(mirror, rank)| format!("<{mirror}{target}>; rel=duplicate; pri={rank}"));
    let in_pieces = hashes.list.pieces().count() > 1;
    let document = mirrors.first().filter(|_| in_pieces).map(|mirror| {
        let document = resource.metalink(&hashes.whole);
        let target = document.target();
        format!(r#"<{mirror}{target}>; rel=describedby; type="{MEDIA_TYPE}""#)
    });
    duplicates
        .chain(document)
        .filter_map(|link| link.try_into().ok())
        .collect()
}

pub fn write(resource: &Resource, hashes: &BodyHashes, mirrors: &[Location]) -> String {
    let pieces: String = (hashes.list.hashes().iter())
        .map(|hash| format!("      <hash>{hash}</hash>\n"))
        .collect();
    let urls: String = (mirrors.iter().zip(1..))
        .map(|(mirror, rank)| {
            let url = escape(format!("{mirror}{}", resource.target()));
            format!("    <url priority=\"{rank}\">{url}</url>\n")
        })
        .collect();
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<metalink xmlns="urn:ietf:params:xml:ns:metalink">
  <file name="{name}">
    <size>{size}</size>
    <hash type="sha-256">{whole}</hash>
    <pieces length="{length}" type="sha-256">
{pieces}    </pieces>
{urls}  </file>
</metalink>
"#,
        name = escape(resource.file_name()),
        size = hashes.size(),
        whole = hashes.whole,
        length = hashes.list.pieces().length(),
    )
}

/// The piece hashes in a document, if they are the ones that were signed.
pub fn read(document: &[u8], signed: PieceLayout) -> Option<PieceList> {
    let mut reader = Reader::from_str(str::from_utf8(document).ok()?);
    let mut hashes = Vec::new();
    let mut inside = false;
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) if tag.local_name().as_ref() == "pieces" => {
                inside = tag.try_get_attribute("type").ok()??.value == "sha-256";
            }
            Event::Start(tag) if inside && tag.local_name().as_ref() == "hash" => {
                let text = reader.read_text(tag.name()).ok()?;
                hashes.push(Sha256Hash::from_hex(text.into_inner().trim())?);
            }
            Event::End(tag) if inside && tag.local_name().as_ref() == "pieces" => {
                return PieceList::new(signed, hashes);
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}
