//! `farthing publish`: signs and serves one name, from a directory or from an origin.
//!
//! Each response is signed when it is requested, so no stored signature can go out of date.

mod content;
mod directory;
mod origin;
mod registrar;

use std::convert::Infallible;
use std::error::Error;
use std::sync::Arc;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPIRES, HeaderValue, IF_RANGE, LINK};
use http::{Method, Response, StatusCode, request};
use jiff::{SignedDuration, Timestamp};
use tokio::net::TcpListener;

use self::content::Content;
pub use self::directory::Directory;
pub use self::origin::Origin;
pub use self::registrar::{Registrar, Whereabouts, register};
use super::part::Part;
use super::server::{self, Body, text};
use super::wire::{Claim, Digest, Name, Resource, Signer, metalink};

pub struct Publisher {
    pub name: Name,
    pub signer: Arc<Signer>,
    pub source: Source,
    pub whereabouts: Arc<Whereabouts>,
    /// How long a signature is valid, and so how long a mirror can keep serving a response.
    pub valid_for: SignedDuration,
    /// The `max-age` in seconds to add to a response that has no freshness headers.
    pub max_age: Option<u64>,
}

pub enum Source {
    Directory(Arc<Directory>),
    Origin(Box<Origin>),
}

type Failure = Box<dyn Error + Send + Sync>;

impl Publisher {
    pub async fn serve(self, listener: TcpListener) -> Infallible {
        let publisher = Arc::new(self);
        server::serve(listener, move |request, _| {
            publisher.clone().respond(request.into_parts().0)
        })
        .await
    }

    async fn respond(self: Arc<Self>, request: request::Parts) -> Response<Body> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return server::allow_only("GET, HEAD");
        }
        let resource = Resource::new(self.name.clone(), &request.uri);
        let content = match resource.described() {
            Some((file, digest)) => self.metalink(&file, digest).await,
            None => self.content(&resource, resumed_version(&request)).await,
        };
        match content.and_then(|content| self.sign(&request, &resource, content)) {
            Ok(response) => response,
            // The error is unsigned, so that an edge tries the next mirror.
            Err(error) => {
                tracing::warn!("cannot serve {}: {error}", resource.target());
                let status = match self.source {
                    Source::Directory(_) => StatusCode::SERVICE_UNAVAILABLE,
                    Source::Origin(_) => StatusCode::BAD_GATEWAY,
                };
                text(
                    status,
                    "this cannot be served now; the publisher's log says why",
                )
            }
        }
    }

    /// `version` is the digest of a version that the client has partly downloaded, if any.
    async fn content(
        &self,
        resource: &Resource,
        version: Option<Digest>,
    ) -> Result<Content, Failure> {
        match &self.source {
            Source::Directory(directory) => {
                let (directory, resource) = (directory.clone(), resource.clone());
                Ok(tokio::task::spawn_blocking(move || directory.get(&resource)).await??)
            }
            Source::Origin(origin) => origin.get(resource, version).await,
        }
    }

    async fn metalink(&self, file: &Resource, digest: Digest) -> Result<Content, Failure> {
        let Content {
            hashes, version, ..
        } = self.content(file, Some(digest)).await?;
        if hashes.whole != digest {
            return Ok(Content::not_found(version));
        }
        let document = metalink::write(file, &hashes, &self.whereabouts.locations());
        let mut content = Content::in_memory(StatusCode::OK, document.into(), version);
        let media_type = HeaderValue::from_static(metalink::MEDIA_TYPE);
        content.headers.insert(CONTENT_TYPE, media_type);
        Ok(content)
    }

    fn sign(
        &self,
        request: &request::Parts,
        resource: &Resource,
        content: Content,
    ) -> Result<Response<Body>, Failure> {
        self.signer.check(Timestamp::now())?;
        let Content {
            status,
            mut headers,
            hashes,
            data,
            version,
        } = content;
        if let Some(seconds) = self.max_age.filter(|_| status.is_success())
            && !headers.contains_key(CACHE_CONTROL)
            && !headers.contains_key(EXPIRES)
        {
            headers.insert(CACHE_CONTROL, format!("max-age={seconds}").try_into()?);
        }
        let mut valid_for = self.valid_for;
        if status == StatusCode::OK {
            for link in metalink::links(resource, &hashes, &self.whereabouts.locations()) {
                headers.append(LINK, link);
            }
        } else if status.as_u16() >= 400 {
            valid_for = valid_for.min(ERRORS_VALID_FOR);
        }
        let claim = Claim {
            resource,
            status,
            headers,
            hashes: &hashes,
            version,
            expires: version.checked_add(valid_for)?,
        };
        let Part { head, bytes } =
            Part::select(request, status, claim.seal(&self.signer), hashes.size());
        Ok(head.map(|()| data.body(bytes)))
    }
}

fn resumed_version(request: &request::Parts) -> Option<Digest> {
    Digest::from_hex(
        request
            .headers
            .get(IF_RANGE)?
            .to_str()
            .ok()?
            .trim_matches('"'),
    )
}

/// Short, because a mirror can replay a 404 to hide a file that has been added since.
const ERRORS_VALID_FOR: SignedDuration = SignedDuration::from_mins(10);
