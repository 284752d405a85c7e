//! `farthing resolver`: accepts signed records, and serves them over HTTP and DNS.
//!
//! A resolver need not be trusted: it holds no key, and its clients verify each record themselves.

mod dns;
mod rate;
mod registry;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER};
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use jiff::Timestamp;
use tokio::net::TcpListener;

pub use self::dns::Zone;
use self::rate::RateLimit;
use self::registry::RegistrationError;
pub use self::registry::Registry;
use super::server::{self, ServerBody, text};
use super::wire::{NameRecord, RecordError, Subject};

pub async fn serve(registry: Arc<Registry>, listener: TcpListener) -> Infallible {
    let api = Arc::new(ResolverApi {
        registry,
        lookups: RateLimit::for_lookups(),
        registrations: RateLimit::for_registrations(),
    });
    server::serve(listener, move |request, client| {
        api.clone().respond(request, client.ip())
    })
    .await
}

struct ResolverApi {
    registry: Arc<Registry>,
    lookups: RateLimit,
    registrations: RateLimit,
}

impl ResolverApi {
    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
        client: IpAddr,
    ) -> Response<ServerBody> {
        let subject = match request
            .uri()
            .path()
            .strip_prefix(NameRecord::PATH_PREFIX)
            .map(str::parse)
        {
            Some(Ok(subject)) => subject,
            Some(Err(error)) => return text(StatusCode::BAD_REQUEST, error),
            None => {
                let hint = "this is a name resolver; ask for /names/L.P";
                return text(StatusCode::NOT_FOUND, hint);
            }
        };
        let within = |limit: &RateLimit| limit.allows(client, Instant::now());
        match *request.method() {
            Method::GET | Method::HEAD if within(&self.lookups) => self.look_up(&subject),
            Method::PUT if within(&self.registrations) => match receive(request, &subject).await {
                Ok(record) => self.register(record).await,
                Err((status, why)) => text(status, why),
            },
            Method::GET | Method::HEAD | Method::PUT => too_many_requests(),
            _ => server::allow_only("GET, HEAD, PUT"),
        }
    }

    fn look_up(&self, subject: &Subject) -> Response<ServerBody> {
        let Some(record) = self.registry.find(subject, Timestamp::now()) else {
            return text(StatusCode::NOT_FOUND, "this name is not registered");
        };
        let mut response = text(StatusCode::OK, record.to_json());
        let json = HeaderValue::from_static("application/json");
        response.headers_mut().insert(CONTENT_TYPE, json);
        response
    }

    async fn register(&self, record: NameRecord) -> Response<ServerBody> {
        let registry = self.registry.clone();
        let writing =
            tokio::task::spawn_blocking(move || registry.insert(record, Timestamp::now()));
        let Err(refusal) = writing
            .await
            .unwrap_or_else(|e| Err(RegistrationError::Disk(e.into())))
        else {
            return text(StatusCode::OK, "registered");
        };
        let status = match refusal {
            RegistrationError::Superseded(_) => StatusCode::CONFLICT,
            RegistrationError::TooLong => StatusCode::BAD_REQUEST,
            RegistrationError::TooManyLabels | RegistrationError::Full => {
                StatusCode::INSUFFICIENT_STORAGE
            }
            RegistrationError::Disk(_) => {
                tracing::error!("{refusal}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        text(status, refusal)
    }
}

async fn receive(
    request: Request<Incoming>,
    subject: &Subject,
) -> Result<NameRecord, (StatusCode, String)> {
    let body = Limited::new(request.into_body(), NameRecord::MAX_SIZE).collect();
    let bytes = match tokio::time::timeout(server::REQUEST_TIMEOUT, body).await {
        Ok(Ok(body)) => body.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            let why = format!("a record is at most {} bytes", NameRecord::MAX_SIZE);
            return Err((StatusCode::PAYLOAD_TOO_LARGE, why));
        }
        _ => return Err((StatusCode::BAD_REQUEST, "the record did not arrive".into())),
    };
    match NameRecord::read(&bytes, Timestamp::now()) {
        Ok(record) if record.subject() == subject => Ok(record),
        Ok(_) => Err((
            StatusCode::FORBIDDEN,
            "the record is for another name".into(),
        )),
        Err(error @ (RecordError::Mismatch | RecordError::Authority(_))) => {
            Err((StatusCode::FORBIDDEN, error.to_string()))
        }
        Err(error) => Err((StatusCode::BAD_REQUEST, error.to_string())),
    }
}

fn too_many_requests() -> Response<ServerBody> {
    let why = "too many requests from this address; wait a second";
    let mut response = text(StatusCode::TOO_MANY_REQUESTS, why);
    response.headers_mut().insert(RETRY_AFTER, 1.into());
    response
}
