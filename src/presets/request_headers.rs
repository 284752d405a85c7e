//! Rewrites a client's request so that the response can be served to every client.

use http::header::{ACCEPT, ACCEPT_ENCODING, CACHE_CONTROL};
use http::{HeaderMap, HeaderName, HeaderValue, Method, request};

use super::file_headers::EXPECTED_DIGEST;
use super::mirror_rule::MirrorRule;

impl MirrorRule {
    pub fn normalise_request(&self, request: &mut request::Parts) {
        let headers = &mut request.headers;
        headers.remove(EXPECTED_DIGEST);
        for name in &self.preset.drop_request_headers {
            headers.remove(name);
        }
        // A tag is stored under its digest, so each client can keep the types that it adds.
        if let Some(accept) = self
            .usual_accept(headers)
            .filter(|_| !self.has_digest_header())
        {
            headers.insert(ACCEPT, accept.clone());
        }
        if self.is_file() || (self.is_index() && !accepts_gzip(headers)) {
            set(headers, ACCEPT_ENCODING, "identity");
        } else if self.is_index() {
            set(headers, ACCEPT_ENCODING, "gzip");
        }
        // A push asks whether this repository has the blob, which the key does not tell.
        if self.is_blob() && request.method == Method::HEAD {
            set(headers, CACHE_CONTROL, "no-cache");
        }
    }

    /// Completes a request for a file that an index or a header has made known.
    pub fn ask_for_file(&self, request: &mut HeaderMap) {
        set(request, ACCEPT_ENCODING, "identity");
        request.remove(EXPECTED_DIGEST);
        request.extend((self.digest.as_ref()).map(|it| (EXPECTED_DIGEST, it.to_header())));
    }

    /// Equal for requests whose `Accept` leads to the same answer.
    pub fn accept_variant(&self, request: &HeaderMap) -> Vec<u8> {
        match self.usual_accept(request) {
            _ if !self.rule().varies_by_accept => Vec::new(),
            Some(accept) => accept.as_bytes().into(),
            None => (request.get_all(ACCEPT).iter())
                .flat_map(|line| [line.as_bytes(), b","].concat())
                .collect(),
        }
    }

    /// The rule's `accept`, if the request has all its types in the same order of preference, and
    /// prefers no other type to one of them.
    fn usual_accept(&self, request: &HeaderMap) -> Option<&HeaderValue> {
        let usual = self.rule().accept.as_ref()?;
        let theirs = preferences(request.get_all(ACCEPT));
        let weights = preferences([usual]).into_iter().map(|(name, ours)| {
            let (_, theirs) = theirs.iter().find(|it| it.0.eq_ignore_ascii_case(name))?;
            Some((ours, *theirs))
        });
        let weights: Vec<_> = weights.collect::<Option<_>>()?;
        let is_in_order = |a: &(f32, f32)| {
            let preferred = |all: &mut dyn Iterator<Item = f32>| all.filter(|it| *it > a.1).count();
            (weights.iter()).all(|b| a.0.total_cmp(&b.0) == a.1.total_cmp(&b.1))
                && preferred(&mut theirs.iter().map(|it| it.1))
                    == preferred(&mut weights.iter().map(|it| it.1))
        };
        weights.iter().all(is_in_order).then_some(usual)
    }
}

pub fn accepts_gzip(request: &HeaderMap) -> bool {
    let codings = preferences(request.get_all(ACCEPT_ENCODING));
    (codings.iter()).any(|(coding, _)| coding.eq_ignore_ascii_case("gzip"))
}

/// The acceptable members of a header such as `Accept`, each with its q-value.
fn preferences<'a>(lines: impl IntoIterator<Item = &'a HeaderValue>) -> Vec<(&'a str, f32)> {
    let lines = lines.into_iter().filter_map(|line| line.to_str().ok());
    let members = lines.flat_map(|line| line.split(',')).filter_map(|member| {
        let mut parts = member.split(';').map(str::trim);
        let name = parts.next()?;
        let weight = parts.find_map(|part| part.strip_prefix("q="));
        Some((name, weight.map_or(Some(1.0), |it| it.parse().ok())?))
    });
    members.filter(|(_, weight)| *weight > 0.0).collect()
}

pub(super) fn set(headers: &mut HeaderMap, name: HeaderName, value: &'static str) {
    headers.insert(name, HeaderValue::from_static(value));
}
