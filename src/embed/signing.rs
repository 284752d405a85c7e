//! Signs and verifies responses under self-certifying names, `http://L.P.idicn.org/path`.
//!
//! P is the hash of the publisher's key, so the URL alone says whose signature to expect, and
//! the response may come from anywhere. These are the signatures that `farthing publish` makes
//! and that the proxy checks; `docs/names-wire.md` specifies them.
//!
//! ```
//! use std::time::Duration;
//!
//! use farthing::signing::{self, Key};
//! use http::{Response, Uri};
//!
//! let (key, _pem) = Key::generate();
//! let url: Uri = format!("http://www.{}.idicn.org/hello", key.principal()).parse()?;
//! let response = Response::builder().header("content-type", "text/plain").body("hello")?;
//! let signed = key.sign(&url, response, Duration::from_secs(3600))?;
//!
//! let altered = signed.clone().map(|_| "jello");
//! assert!(signing::verify(&url, altered).is_err());
//! assert_eq!(*signing::verify(&url, signed)?.body(), "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::time::Duration;

use http::{Response, Uri};
use jiff::Timestamp;

use crate::signed::wire::{
    AuthorityError, BodyHashes, KeyError, Name, NameError, Resource, SUFFIX, Sha256Hash,
    SignatureError, SignedHead, Signer, SigningKey, UnsignedHead,
};

/// A publisher's private Ed25519 key.
pub struct Key(Signer);

impl Key {
    /// Generates a key, and returns it with its PKCS#8 PEM encoding for storage.
    pub fn generate() -> (Self, String) {
        let (key, pem) = SigningKey::generate();
        (Self::new(key), pem)
    }

    /// Reads a key from [`generate`](Self::generate) or `farthing keygen`.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, Error> {
        let key = SigningKey::from_pem(pem.as_ref()).map_err(SigningErrorKind::Key)?;
        Ok(Self::new(key))
    }

    /// P: the 52 characters that stand for this key in a name.
    pub fn principal(&self) -> String {
        self.0.subject().principal.to_string()
    }

    /// Signs a complete response for `url`. The signature is valid from now for `validity`.
    ///
    /// Sets `ETag`, and removes the headers that a proxy may change, such as `Date` and
    /// `Set-Cookie`. A body over 16 MiB is refused, because it needs the list of piece hashes that
    /// `farthing publish` serves with it.
    pub fn sign<B: AsRef<[u8]>>(
        &self,
        url: &Uri,
        mut response: Response<B>,
        validity: Duration,
    ) -> Result<Response<B>, Error> {
        let resource = resource(url)?;
        if !self.0.subject().covers(&resource.name) {
            return Err(SigningErrorKind::Authority(AuthorityError::WrongKey).into());
        }
        let hashes = BodyHashes::of(response.body().as_ref());
        if hashes.list.pieces().count() > 1 {
            return Err(SigningErrorKind::TooLarge.into());
        }
        let now = Timestamp::now();
        let unsigned = UnsignedHead {
            resource: &resource,
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            hashes: &hashes,
            version: now,
            expires: now.checked_add(validity).unwrap_or(Timestamp::MAX),
        };
        *response.headers_mut() = unsigned.sign_head(&self.0);
        Ok(response)
    }

    fn new(key: SigningKey) -> Self {
        Self(Signer::new(key, None, None).expect("a key may sign for its own names"))
    }
}

/// Checks that a complete response is what the owner of the name signed for `url`, and that the
/// signature has not expired. Returns the response without its unsigned headers.
pub fn verify<B: AsRef<[u8]>>(url: &Uri, mut response: Response<B>) -> Result<Response<B>, Error> {
    let (status, headers) = (response.status(), response.headers());
    let signed = SignedHead::verify(&resource(url)?, status, headers, Timestamp::now());
    let signed = signed.map_err(SigningErrorKind::Signature)?;
    if Sha256Hash::of(response.body().as_ref()) != signed.digest {
        return Err(SigningErrorKind::Body.into());
    }
    *response.status_mut() = signed.status;
    *response.headers_mut() = signed.headers;
    Ok(response)
}

fn resource(url: &Uri) -> Result<Resource, SigningErrorKind> {
    let name = url.host().and_then(|host| Name::in_host(host, SUFFIX));
    let name = name
        .ok_or(SigningErrorKind::NoName)?
        .map_err(SigningErrorKind::Name)?;
    Ok(Resource::new(name, url))
}

/// Why a key could not be read, or a response could not be signed or verified.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(#[from] SigningErrorKind);

#[derive(Debug, thiserror::Error)]
enum SigningErrorKind {
    #[error("cannot use the key: {0}")]
    Key(KeyError),
    #[error("the URL's host is not a name; write it as L.P.{SUFFIX}")]
    NoName,
    #[error(transparent)]
    Name(NameError),
    #[error(transparent)]
    Authority(AuthorityError),
    #[error("the body is over 16 MiB; serve it with `farthing publish`")]
    TooLarge,
    #[error(transparent)]
    Signature(SignatureError),
    #[error("the body is not the one that was signed, or is only part of it")]
    Body,
}
