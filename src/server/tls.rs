//! Server-side TLS: selects the certificate to present to a client.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::certs::{self, CertError};
use crate::config::CertificateFiles;

pub fn acceptor(files: &[CertificateFiles]) -> Result<TlsAcceptor, CertError> {
    let identities = files
        .iter()
        .map(|files| certs::identity(files).map(Arc::new));
    let resolver = ByServerName(identities.collect::<Result<_, _>>()?);
    Ok(acceptor_with_resolver(Arc::new(resolver)))
}

pub fn acceptor_with_resolver(resolver: Arc<dyn ResolvesServerCert>) -> TlsAcceptor {
    #[expect(deprecated, reason = "ring is the project's one cryptography library")]
    let provider = rustls::crypto::ring::default_provider();
    let mut config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default TLS versions")
        .with_no_client_auth()
        .with_cert_resolver(resolver);
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    TlsAcceptor::from(Arc::new(config))
}

/// Selects the first certificate that is valid for the client's SNI name, or else the first one.
#[derive(Debug)]
struct ByServerName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByServerName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello
            .server_name()
            .and_then(|name| ServerName::try_from(name).ok());
        let named =
            name.and_then(|name| self.0.iter().find(|identity| is_valid_for(identity, &name)));
        named.or(self.0.first()).cloned()
    }
}

fn is_valid_for(identity: &CertifiedKey, name: &ServerName) -> bool {
    let leaf = identity
        .end_entity_cert()
        .and_then(ParsedCertificate::try_from);
    leaf.is_ok_and(|leaf| verify_server_name(&leaf, name).is_ok())
}
