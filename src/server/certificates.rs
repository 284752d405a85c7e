//! The certificates presented to clients in TLS handshakes, for one config.

use tokio_rustls::TlsAcceptor;

use super::cert_issuer::CertIssuer;
use super::tls;
use crate::certs::CertError;
use crate::config::ProxyConfig;

pub struct Certificates {
    pub listener: TlsAcceptor,
    pub issuer: Option<CertIssuer>,
}

#[derive(Debug, thiserror::Error)]
#[error("in `{key}`, {cause}")]
pub struct CertificatesError {
    key: &'static str,
    cause: CertError,
}

impl Certificates {
    pub fn load(config: &ProxyConfig) -> Result<Self, CertificatesError> {
        let in_key = |key| move |cause| CertificatesError { key, cause };
        let issuer = config.intercept.ca.as_deref().map(CertIssuer::open);
        Ok(Self {
            listener: tls::acceptor(&config.tls.certificates)
                .map_err(in_key("tls.certificates"))?,
            issuer: issuer.transpose().map_err(in_key("intercept.ca"))?,
        })
    }
}
