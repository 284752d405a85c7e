//! Rewrites upstream URLs to go through the proxy, and maps them back.
//!
//! Invariant: a link leads to another host only if the proxy has signed it, and the proxy signs
//! only URLs that this origin's upstream has linked to.
//!
//! Such a link is `/_farthing/SIGNATURE/SCHEME/HOST/PATH`. The signature of a URL prefix ends in
//! `-LENGTH`, the length of that prefix.

use data_encoding::HEXLOWER;
use percent_encoding::percent_decode_str;
use ring::hmac;

use crate::http_cache::RequestUrl;

/// An origin's URLs: the one that a client requested, and the upstream that the proxy fetches.
#[derive(Clone)]
pub struct MirrorUrls {
    /// What the client asked for.
    pub target: RequestUrl,
    /// `None` if the proxy fetches from the requested host.
    pub upstream: Option<MountedUpstream>,
    pub signer: LinkSigner,
}

#[derive(Clone)]
pub struct MountedUpstream {
    /// With the upstream's base path.
    pub url: RequestUrl,
    /// The origin's `path`, which stands for `url` in a client's requests.
    pub mount: String,
}

#[derive(Clone)]
pub struct LinkSigner(hmac::Key);

/// A URL on another host, parsed from a client's request. The signature is not yet verified.
#[derive(Clone, Debug)]
pub struct ExternalUrl {
    pub url: RequestUrl,
    pub signature: String,
}

impl MirrorUrls {
    pub fn new(
        target: RequestUrl,
        upstream: Option<RequestUrl>,
        mount: &str,
        signer: LinkSigner,
    ) -> Self {
        let mount = mount.to_owned();
        Self {
            target,
            upstream: upstream.map(|url| MountedUpstream { url, mount }),
            signer,
        }
    }

    /// The client's URL for the upstream's root, with no slash at the end.
    pub fn client_base(&self) -> String {
        let mount = self.upstream.as_ref().map_or("", |it| &it.mount);
        format!("{}{mount}", self.target.origin())
    }

    /// Where the target is really fetched from.
    pub fn upstream_url(&self, link: Option<&ExternalUrl>) -> RequestUrl {
        let at_upstream = || {
            let MountedUpstream { url, mount } = self.upstream.as_ref()?;
            let base = url.as_str().trim_end_matches('/');
            let rest = self.target.path_and_query().strip_prefix(mount)?;
            let rest = rest.strip_prefix('/').unwrap_or(rest);
            format!("{base}/{rest}").parse().ok()
        };
        (link.map(|link| link.url.clone()).or_else(at_upstream))
            .unwrap_or_else(|| self.target.clone())
    }

    /// Whether `url` is on the origin itself, which alone may see credentials.
    pub fn is_same_origin(&self, url: &RequestUrl) -> bool {
        let Some(MountedUpstream { url: upstream, .. }) = &self.upstream else {
            return url.origin() == self.target.origin();
        };
        // An upstream may build URLs from the client's `Host`, with its own scheme and port.
        // Treating such a URL as another host would let a client choose where the proxy connects.
        let echoes_host = url.host() == self.target.host()
            && url.host() != upstream.host()
            && [80, 443, upstream.port()].contains(&url.port());
        url.origin() == upstream.origin()
            || url.authority() == self.target.authority()
            || echoes_host
    }

    /// Maps a URL under the upstream to the URL that the client should use.
    pub fn to_client_url(&self, url: &RequestUrl) -> Option<String> {
        let base = self.upstream.as_ref().map_or("", |it| it.url.path());
        let rest = (url.path_and_query()).strip_prefix(base.trim_end_matches('/'))?;
        (self.is_same_origin(url) && rest.starts_with('/')).then(|| self.client_base() + rest)
    }

    /// The replacement for `reference`, a link found in `page`. `None` if it needs no change.
    pub fn rewrite_url(
        &self,
        page: &RequestUrl,
        reference: &str,
        is_prefix: bool,
    ) -> Option<String> {
        let ends: &[char] = if is_prefix {
            &['?', '#', '{']
        } else {
            &['?', '#']
        };
        let (stem, tail) = reference.split_at(reference.find(ends).unwrap_or(reference.len()));
        let url = page.join(stem.trim()).filter(|_| !stem.is_empty())?;
        let mut new = self.to_client_url(&url).unwrap_or_else(|| {
            let signature = self.signer.sign(url.as_str(), is_prefix);
            let (front, rest) = (self.client_base(), url.as_str().replacen("://", "/", 1));
            format!("{front}{EXTERNAL_PREFIX}{signature}/{rest}")
        });
        if self.target.join(stem).is_some_and(|it| it.as_str() == new) {
            return None;
        }
        // Parsing added a slash to a bare host. Remove it, since the client appends its own.
        if is_prefix && url.path() == "/" && !stem.ends_with('/') {
            new.pop();
        }
        Some(new + tail)
    }
}

impl LinkSigner {
    /// Derives a key for each origin, so that one origin's signatures are not valid on another.
    pub fn new(secret: &[u8], origin: &str) -> Self {
        let key = hmac::sign(
            &hmac::Key::new(hmac::HMAC_SHA256, secret),
            origin.as_bytes(),
        );
        Self(hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()))
    }

    pub fn verify(&self, link: &ExternalUrl) -> bool {
        let url = link.url.as_str().split('?').next().unwrap_or_default();
        // Compare MACs of the two signatures, so that timing does not reveal how much matched.
        let blind = |signature: &str| hmac::sign(&self.0, signature.as_bytes());
        let covers = |text: &str, is_prefix| {
            blind(&self.sign(text, is_prefix)).as_ref() == blind(&link.signature).as_ref()
        };
        match link.signature.split_once('-') {
            Some((_, length)) => (length.parse().ok())
                .and_then(|length: usize| url.get(..length))
                .is_some_and(|start| covers(start, true) && !has_parent_segment(url)),
            // PEP 658: a file's metadata is beside it, and has no link of its own.
            None => covers(url, false) || covers(url.trim_end_matches(".metadata"), false),
        }
    }

    /// A short text that changes with the key and with `subject`, and is no link's signature.
    pub fn tag(&self, subject: &[u8]) -> String {
        let mac = hmac::sign(&self.0, &[b"tag ", subject].concat());
        HEXLOWER.encode(&mac.as_ref()[..12])
    }

    fn sign(&self, text: &str, is_prefix: bool) -> String {
        let length = is_prefix.then(|| format!("-{}", text.len()));
        let length = length.unwrap_or_default();
        // A client may escape more of a link than the index did.
        let text: Vec<u8> = percent_decode_str(text).collect();
        let mac = hmac::sign(&self.0, &[length.as_bytes(), b" ", &text].concat());
        HEXLOWER.encode(&mac.as_ref()[..16]) + &length
    }
}

impl ExternalUrl {
    pub(super) fn parse(target: &RequestUrl, mount: &str) -> Option<Self> {
        let at_root = target.path_and_query().strip_prefix(mount)?;
        let (signature, rest) = at_root.strip_prefix(EXTERNAL_PREFIX)?.split_once('/')?;
        let (scheme, rest) = rest.split_once('/')?;
        let (host, path) = rest.split_at(rest.find('/')?);
        // pip percent-encodes the path again, including the colon before a port.
        let host = percent_decode_str(host).decode_utf8().ok()?;
        Some(Self {
            url: format!("{scheme}://{host}{path}").parse().ok()?,
            signature: signature.to_owned(),
        })
    }
}

fn has_parent_segment(url: &str) -> bool {
    let decoded: Vec<u8> = percent_decode_str(url).collect();
    (decoded.split(|byte| b"/\\;".contains(byte))).any(|segment| segment == b"..")
}

const EXTERNAL_PREFIX: &str = "/_farthing/";
