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

use self::content::PublishedContent;
pub use self::directory::Directory;
pub use self::origin::PublisherOrigin;
pub use self::registrar::{AdvertisedAddress, Registrar, register};
use super::part::ResponsePart;
use super::server::{self, ServerBody, text};
use super::wire::{Name, Resource, Sha256Hash, Signer, UnsignedHead, metalink};

pub struct Publisher {
    pub name: Name,
    pub signer: Arc<Signer>,
    pub source: PublisherSource,
    pub advertised: Arc<AdvertisedAddress>,
    /// How long a signature is valid, and so how long a mirror can keep serving a response.
    pub valid_for: SignedDuration,
    /// The `max-age` in seconds to add to a response that has no freshness headers.
    pub max_age: Option<u64>,
}

pub enum PublisherSource {
    Directory(Arc<Directory>),
    Origin(Box<PublisherOrigin>),
}

type PublishError = Box<dyn Error + Send + Sync>;

impl Publisher {
    pub async fn serve(self, listener: TcpListener) -> Infallible {
        let publisher = Arc::new(self);
        server::serve(listener, move |request, _| {
            publisher.clone().respond(request.into_parts().0)
        })
        .await
    }

    async fn respond(self: Arc<Self>, request: request::Parts) -> Response<ServerBody> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return server::allow_only("GET, HEAD");
        }
        let resource = Resource::new(self.name.clone(), &request.uri);
        let content = match resource.described_by_metalink() {
            Some((file, digest)) => self.metalink(&file, digest).await,
            None => self.content(&resource, resumed_version(&request)).await,
        };
        match content.and_then(|content| self.sign(&request, &resource, content)) {
            Ok(response) => response,
            // The error is unsigned, so that an edge tries the next mirror.
            Err(error) => {
                tracing::warn!("cannot serve {}: {error}", resource.target());
                let status = match self.source {
                    PublisherSource::Directory(_) => StatusCode::SERVICE_UNAVAILABLE,
                    PublisherSource::Origin(_) => StatusCode::BAD_GATEWAY,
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
        version: Option<Sha256Hash>,
    ) -> Result<PublishedContent, PublishError> {
        match &self.source {
            PublisherSource::Directory(directory) => {
                let (directory, resource) = (directory.clone(), resource.clone());
                Ok(tokio::task::spawn_blocking(move || directory.get(&resource)).await??)
            }
            PublisherSource::Origin(origin) => origin.get(resource, version).await,
        }
    }

    async fn metalink(
        &self,
        file: &Resource,
        digest: Sha256Hash,
    ) -> Result<PublishedContent, PublishError> {
        let PublishedContent {
            hashes, version, ..
        } = self.content(file, Some(digest)).await?;
        if hashes.whole != digest {
            return Ok(PublishedContent::not_found(version));
        }
        let document = metalink::write(file, &hashes, &self.advertised.locations());
        let mut content = PublishedContent::in_memory(StatusCode::OK, document.into(), version);
        let media_type = HeaderValue::from_static(metalink::MEDIA_TYPE);
        content.headers.insert(CONTENT_TYPE, media_type);
        Ok(content)
    }

    fn sign(
        &self,
        request: &request::Parts,
        resource: &Resource,
        content: PublishedContent,
    ) -> Result<Response<ServerBody>, PublishError> {
        self.signer.check(Timestamp::now())?;
        let PublishedContent {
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
            for link in metalink::links(resource, &hashes, &self.advertised.locations()) {
                headers.append(LINK, link);
            }
        } else if status.as_u16() >= 400 {
            valid_for = valid_for.min(ERRORS_VALID_FOR);
        }
        let unsigned = UnsignedHead {
            resource,
            status,
            headers,
            hashes: &hashes,
            version,
            expires: version.checked_add(valid_for)?,
        };
        let ResponsePart { head, bytes } = ResponsePart::select(
            request,
            status,
            unsigned.sign_head(&self.signer),
            hashes.size(),
        );
        Ok(head.map(|()| data.body(bytes)))
    }
}

fn resumed_version(request: &request::Parts) -> Option<Sha256Hash> {
    Sha256Hash::from_hex(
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
