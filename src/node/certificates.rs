//! The certificates presented to clients in TLS handshakes, for one config.

use tokio_rustls::TlsAcceptor;

use super::mint::Mint;
use super::tls;
use crate::certs::CertError;
use crate::config::Config;

pub struct Certificates {
    pub listener: TlsAcceptor,
    pub mint: Option<Mint>,
}

#[derive(Debug, thiserror::Error)]
#[error("in `{key}`, {cause}")]
pub struct CertificatesError {
    key: &'static str,
    cause: CertError,
}

impl Certificates {
    pub fn load(config: &Config) -> Result<Self, CertificatesError> {
        let in_key = |key| move |cause| CertificatesError { key, cause };
        let mint = config.intercept.ca.as_deref().map(Mint::open);
        Ok(Self {
            listener: tls::acceptor(&config.tls.certificates)
                .map_err(in_key("tls.certificates"))?,
            mint: mint.transpose().map_err(in_key("intercept.ca"))?,
        })
    }
}
