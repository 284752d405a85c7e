//! Issues and caches certificates for intercepted hosts.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use rustls::sign::SingleCertAndKey;
use tokio_rustls::TlsAcceptor;

use super::tls;
use crate::certs::{CertAuthority, CertError};

pub struct CertIssuer {
    authority: CertAuthority,
    by_host: Cache<String, TlsAcceptor>,
}

impl CertIssuer {
    pub fn open(folder: &Path) -> Result<Self, CertError> {
        let by_host = Cache::builder()
            .max_capacity(MAX_CACHED_HOSTS)
            .time_to_live(CACHE_TTL);
        Ok(Self {
            authority: CertAuthority::open_existing(folder)?,
            by_host: by_host.build(),
        })
    }

    /// An acceptor with a certificate for the CONNECT request's `host`, regardless of SNI.
    pub fn acceptor(&self, host: &str) -> Result<TlsAcceptor, Arc<CertError>> {
        self.by_host.try_get_with_by_ref(host, || {
            let identity = self
                .authority
                .issue_in_memory(host.trim_matches(['[', ']']), VALID_DAYS)?;
            Ok(tls::acceptor_with_resolver(Arc::new(
                SingleCertAndKey::from(identity),
            )))
        })
    }
}

const MAX_CACHED_HOSTS: u64 = 1000;
const CACHE_TTL: Duration = Duration::from_hours(24);
const VALID_DAYS: u16 = 7;
