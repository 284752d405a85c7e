//! `Vary`: which requests a stored variant matches (RFC 9111 §4.1).
//!
//! Invariant: a request that differs from the original in a header listed in `Vary` matches only if
//! the difference has no meaning, or if the request says that the variant is acceptable.

use http::header::{
    ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, CONTENT_ENCODING, CONTENT_LANGUAGE, COOKIE,
    REFERER, USER_AGENT, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::syntax;

/// The original request's values for the headers that the response lists in `Vary`.
#[derive(Clone, Debug, Default)]
pub struct VaryKey(pub Box<[VaryHeader]>);

#[derive(Clone, Debug)]
pub struct VaryHeader {
    pub name: HeaderName,
    /// A hash of the normalised value, which may be a credential. `None` if the header is absent,
    /// which differs from empty.
    pub digest: Option<[u8; 32]>,
    pub negotiated: Negotiated,
}

/// The result of content negotiation on one header, if the response shows it.
#[derive(Clone, Debug)]
pub enum Negotiated {
    Unknown,
    Coding(Box<[u8]>),
    /// No encoding. If the request accepted gzip, the origin never compresses this resource.
    Identity {
        declined_gzip: bool,
    },
    Language(Box<[u8]>),
}

impl VaryKey {
    /// `None` if no other request can be known to match: `Vary` is unreadable, has `*`, or names
    /// the client's address, which the proxy adds only on the way to the origin.
    pub fn new(request: &HeaderMap, response: &HeaderMap) -> Option<Self> {
        let name = |member| {
            HeaderName::from_bytes(member)
                .ok()
                .filter(|name| name != "*" && name != "x-forwarded-for")
        };
        let mut names = syntax::list(response, VARY)
            .map(name)
            .collect::<Option<Vec<_>>>()?;
        // Origins that compress on demand often forget to say so.
        if codings(response).next().is_some() {
            names.push(ACCEPT_ENCODING);
        }
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        let selecting = |name| VaryHeader {
            digest: digest(request, &name),
            negotiated: Negotiated::of(&name, request, response),
            name,
        };
        Some(Self(names.into_iter().map(selecting).collect()))
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.0.iter().all(|field| {
            field.negotiated.is_acceptable(request) || digest(request, &field.name) == field.digest
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &HeaderName> {
        self.0.iter().map(|field| &field.name)
    }

    pub fn heap_size(&self) -> usize {
        let text = |field: &VaryHeader| match &field.negotiated {
            Negotiated::Coding(text) | Negotiated::Language(text) => text.len(),
            _ => field.name.as_str().len(),
        };
        size_of_val(&*self.0) + self.0.iter().map(text).sum::<usize>()
    }
}

impl Negotiated {
    fn of(name: &HeaderName, request: &HeaderMap, response: &HeaderMap) -> Self {
        if name == ACCEPT_ENCODING {
            match codings(response).collect::<Vec<_>>()[..] {
                [] => Self::Identity {
                    declined_gzip: accepts(request, b"gzip") == Some(true),
                },
                // These decode only with the dictionary that one client holds (RFC 9842).
                [b"dcb" | b"dcz"] => Self::Unknown,
                [coding] => Self::Coding(coding.into()),
                _ => Self::Unknown,
            }
        } else if name == ACCEPT_LANGUAGE {
            match syntax::list(response, CONTENT_LANGUAGE).collect::<Vec<_>>()[..] {
                [language] => Self::Language(language.into()),
                _ => Self::Unknown,
            }
        } else {
            Self::Unknown
        }
    }

    fn is_acceptable(&self, request: &HeaderMap) -> bool {
        match self {
            Self::Unknown => false,
            // In theory a request without `Accept-Encoding` accepts any encoding. In practice it
            // comes from a client such as curl, which does not decompress.
            Self::Coding(coding) => accepts(request, coding) == Some(true),
            // A copy fetched for a client that cannot decompress must not be served to clients that
            // would have received a compressed one.
            Self::Identity { declined_gzip } => {
                let offers_coding = preferences(request, &ACCEPT_ENCODING)
                    .any(|(coding, weight)| weight > 0 && !coding.eq_ignore_ascii_case(IDENTITY));
                accepts(request, IDENTITY) != Some(false) && (*declined_gzip || !offers_coding)
            }
            Self::Language(language) => is_first_choice(request, language),
        }
    }
}

fn codings(response: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    syntax::list(response, CONTENT_ENCODING).filter(|coding| !coding.eq_ignore_ascii_case(IDENTITY))
}

/// What `Accept-Encoding` says of a coding, if anything (RFC 9110 §12.5.3).
fn accepts(request: &HeaderMap, coding: &[u8]) -> Option<bool> {
    let weight_of = |wanted: &[u8]| {
        preferences(request, &ACCEPT_ENCODING)
            .find_map(|(name, weight)| name.eq_ignore_ascii_case(wanted).then_some(weight))
    };
    weight_of(coding)
        .or_else(|| weight_of(b"*"))
        .map(|weight| weight > 0)
}

/// Whether the request prefers this language to every other.
fn is_first_choice(request: &HeaderMap, language: &[u8]) -> bool {
    let (mut own, mut others) = (0, 0);
    for (name, weight) in preferences(request, &ACCEPT_LANGUAGE) {
        let best = if name.eq_ignore_ascii_case(language) {
            &mut own
        } else {
            &mut others
        };
        *best = weight.max(*best);
    }
    own > others
}

/// A header's choices, each with its q-value in thousandths. A malformed q-value counts as 0.
fn preferences<'a>(
    request: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = (&'a [u8], u16)> {
    syntax::list(request, name.clone()).filter_map(|member| {
        let mut parts = syntax::split(member, b";");
        Some((
            parts.next()?,
            parts.next().map_or(Some(1000), weight).unwrap_or(0),
        ))
    })
}

fn weight(parameter: &[u8]) -> Option<u16> {
    let [b'q' | b'Q', b'=', number @ ..] = parameter else {
        return None;
    };
    let weight: f32 = str::from_utf8(number).ok()?.parse().ok()?;
    (0.0..=1.0)
        .contains(&weight)
        .then(|| (weight * 1000.0).round() as u16)
}

fn digest(request: &HeaderMap, name: &HeaderName) -> Option<[u8; 32]> {
    let digest = ring::digest::digest(&ring::digest::SHA256, &normalised(request, name)?);
    Some(digest.as_ref().try_into().expect("SHA-256 has 32 bytes"))
}

fn normalised(request: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    request.get(name)?;
    Some(match *name {
        ACCEPT_ENCODING | ACCEPT_LANGUAGE => {
            let spell = |member: &[u8]| {
                syntax::split(member, b";")
                    .collect::<Vec<_>>()
                    .join(&b';')
                    .to_ascii_lowercase()
            };
            let mut members: Vec<_> = syntax::list(request, name).map(spell).collect();
            members.sort();
            members.join(&b',')
        }
        // These are not lists, so the space beside a comma counts.
        AUTHORIZATION | COOKIE | REFERER | USER_AGENT => {
            let lines: Vec<_> = request
                .get_all(name)
                .iter()
                .map(HeaderValue::as_bytes)
                .collect();
            lines.join(&b"; "[..])
        }
        _ => syntax::list(request, name).collect::<Vec<_>>().join(&b','),
    })
}

const IDENTITY: &[u8] = b"identity";
