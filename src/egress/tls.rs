//! Verified TLS to origins.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::error::AttemptError;
use super::target::{ConnectPurpose, ConnectTarget};
use crate::certs::{self, CertError};

pub struct TlsDialer {
    any_version: TlsConnector,
    /// `Upgrade` does not exist in HTTP/2. And another node may be at the end of a long link, which
    /// TCP's window grows to fill, while HTTP/2's fixed window would leave most of it idle.
    http1_only: TlsConnector,
}

/// Why the links cannot be set up.
#[derive(Debug, thiserror::Error)]
#[error("in `tls.extra_roots`, {0}")]
pub struct TlsSetupError(CertError);

impl TlsDialer {
    /// Trusts the system's roots and those in the PEM files `extra_roots`.
    pub fn new(extra_roots: &[PathBuf]) -> Result<Self, TlsSetupError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        for path in extra_roots {
            roots.add_parsable_certificates(certs::roots(path).map_err(TlsSetupError)?);
        }
        if roots.is_empty() {
            tracing::warn!("no root certificates were found, so no https origin can be verified");
        }
        #[expect(deprecated, reason = "ring is the project's one cryptography library")]
        let provider = rustls::crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default TLS versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        let offering = |protocols: &[&[u8]]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self {
            any_version: offering(&[H2, HTTP1]),
            http1_only: offering(&[HTTP1]),
        })
    }

    pub async fn connect<S>(
        &self,
        stream: S,
        target: &ConnectTarget,
    ) -> Result<TlsStream<S>, AttemptError>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let name = ServerName::try_from(target.endpoint.host().to_owned())
            .map_err(|error| AttemptError::Tls(error.to_string()))?;
        let connector = match target.purpose {
            ConnectPurpose::Upgrade | ConnectPurpose::Peer => &self.http1_only,
            _ => &self.any_version,
        };
        connector
            .connect(name, stream)
            .await
            .map_err(classify_error)
    }
}

pub fn negotiated_http2<S>(stream: &TlsStream<S>) -> bool {
    stream.get_ref().1.alpn_protocol() == Some(H2)
}

fn classify_error(error: io::Error) -> AttemptError {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
            AttemptError::UnknownIssuer
        }
        Some(rustls::Error::InvalidCertificate(why)) => AttemptError::Certificate(why.to_string()),
        Some(rustls::Error::InvalidMessage(_)) => {
            AttemptError::Tls("the response is not TLS; is this a plain http port?".into())
        }
        _ => AttemptError::Tls(error.to_string()),
    }
}

const H2: &[u8] = b"h2";
const HTTP1: &[u8] = b"http/1.1";
