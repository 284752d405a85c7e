//! Certificates and keys in PEM files.

mod authority;

use std::io;
use std::path::{Path, PathBuf};

use rustls::RootCertStore;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

pub use self::authority::{CertAuthority, ServerHost};
use crate::config::CertificateFiles;

#[derive(Debug, thiserror::Error)]
pub enum CertError {
    #[error("cannot read {path}: {cause}")]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {path}: {cause}")]
    Write { path: PathBuf, cause: io::Error },
    #[error("{path} holds no {wanted} in PEM form; `openssl` converts DER and encrypted files")]
    NotPem { path: PathBuf, wanted: &'static str },
    #[error("{path} cannot be used: {cause}")]
    Unusable { path: PathBuf, cause: rustls::Error },
    #[error("{} is not the key of {}; use a matching certificate and key", .0.key.display(), .0.certificate.display())]
    Mismatch(CertificateFiles),
    #[error("there is no CA in {0}; make one with `farthing cert --dir {0}`")]
    NoAuthority(PathBuf),
    #[error("{0} exists; add --force to replace it")]
    Exists(PathBuf),
    #[error("`{0}` is the name of the CA's own files; put another host first")]
    Reserved(String),
    #[error(
        "clients would reject certificates from {path} ({cause}); make a new CA in another folder"
    )]
    BadAuthority { path: PathBuf, cause: String },
    #[error("cannot make a certificate: {0}")]
    Issue(#[from] rcgen::Error),
}

/// Loads a certificate chain and its key, and checks that they match.
pub fn identity(files: &CertificateFiles) -> Result<CertifiedKey, CertError> {
    let chain = certificates(&files.certificate)?;
    let key = PrivateKeyDer::from_pem_file(&files.key)
        .map_err(|error| unreadable(&files.key, "unencrypted private key", error))?;
    let key = rustls::crypto::ring::sign::any_supported_type(&key).map_err(unusable(&files.key))?;
    let identity = CertifiedKey::new(chain, key);
    match identity.keys_match() {
        Ok(()) => Ok(identity),
        Err(rustls::Error::InconsistentKeys(_)) => Err(CertError::Mismatch(files.clone())),
        Err(cause) => Err(unusable(&files.certificate)(cause)),
    }
}

/// Loads the certificates in a file, and checks that each is usable as a trusted root.
pub fn roots(path: &Path) -> Result<Vec<CertificateDer<'static>>, CertError> {
    let roots = certificates(path)?;
    for root in &roots {
        (RootCertStore::empty().add(root.clone())).map_err(unusable(path))?;
    }
    Ok(roots)
}

/// Loads the certificates in a file. A file with none is an error.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, CertError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .and_then(|found: Vec<_>| match found.is_empty() {
            true => Err(pem::Error::NoItemsFound),
            false => Ok(found),
        })
        .map_err(|error| unreadable(path, "certificate", error))
}

fn unreadable(path: &Path, wanted: &'static str, error: pem::Error) -> CertError {
    let path = path.to_owned();
    match error {
        pem::Error::Io(cause) => CertError::Read { path, cause },
        _ => CertError::NotPem { path, wanted },
    }
}

fn unusable(path: &Path) -> impl FnOnce(rustls::Error) -> CertError {
    let path = path.to_owned();
    |cause| CertError::Unusable { path, cause }
}
