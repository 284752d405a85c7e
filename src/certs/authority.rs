//! A local certificate authority (CA), stored in a folder.
//!
//! Invariant: the authority's files are never overwritten, and a key is never readable by
//! anyone but its owner, even for a moment.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use data_encoding::BASE64;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;

use super::{CertError, identity};
use crate::config::{CertificateFiles, HostPattern, Hosts};

pub struct CertAuthority {
    pub files: CertificateFiles,
    /// Whether `open` has just created the CA.
    pub is_new: bool,
    folder: PathBuf,
    root: CertificateDer<'static>,
    issuer: Issuer<'static, KeyPair>,
}

/// A host name, wildcard or IP address, in the form used in a certificate.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct ServerHost(Arc<str>);

impl CertAuthority {
    /// Opens the CA in `folder`, or creates one if neither of its files exists.
    pub fn open(folder: &Path) -> Result<Self, CertError> {
        let files = files(folder, CA_FILE_STEM);
        let is_new = existing(&files).is_none();
        if is_new {
            create(folder, &files)?;
        }
        let root = identity(&files)?.cert.swap_remove(0);
        let key = fs::read_to_string(&files.key).map_err(|cause| CertError::Read {
            path: files.key.clone(),
            cause,
        })?;
        let issuer = KeyPair::from_pem(&key).and_then(|key| Issuer::from_ca_cert_der(&root, key));
        Ok(Self {
            issuer: issuer.map_err(|cause| bad_authority(&files, cause))?,
            folder: folder.to_owned(),
            files,
            is_new,
            root,
        })
    }

    /// The certificate of the CA in `folder`, without anything else that its file holds.
    pub fn certificate_pem(folder: &Path) -> Result<String, CertError> {
        let root = super::roots(&files(folder, CA_FILE_STEM).certificate)?.swap_remove(0);
        // 48 bytes make a line of 64 characters.
        let lines: String = (root.chunks(48).map(|line| BASE64.encode(line) + "\n")).collect();
        Ok(format!(
            "-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n"
        ))
    }

    /// Opens the CA in `folder`, which must already exist.
    pub fn open_existing(folder: &Path) -> Result<Self, CertError> {
        match existing(&files(folder, CA_FILE_STEM)) {
            Some(_) => Self::open(folder),
            None => Err(CertError::NoAuthority(folder.to_owned())),
        }
    }

    /// Issues a certificate for `host`. Its key is never written to disk.
    pub fn issue_in_memory(&self, host: &str, days: u16) -> Result<CertifiedKey, CertError> {
        let (certificate, key) = self.sign(vec![host.to_owned()], host, days)?;
        let key = PrivatePkcs8KeyDer::from(key.serialize_der());
        let key = rustls::crypto::ring::sign::any_supported_type(&key.into());
        let key = key.map_err(|cause| bad_authority(&self.files, cause))?;
        Ok(CertifiedKey::new(vec![certificate.der().clone()], key))
    }

    /// Writes one certificate for all of `hosts`, in files named after the first.
    pub fn issue(
        &self,
        hosts: &[ServerHost],
        days: u16,
        replace: bool,
    ) -> Result<CertificateFiles, CertError> {
        let first = hosts.first().map_or("server", |host| &host.0);
        if first == CA_FILE_STEM {
            return Err(CertError::Reserved(first.to_owned()));
        }
        let files = files(&self.folder, &first.replace(['*', ':'], "_"));
        if let Some(path) = existing(&files).filter(|_| !replace) {
            return Err(CertError::Exists(path.clone()));
        }
        let names: Vec<String> = hosts.iter().map(ServerHost::to_string).collect();
        let (certificate, key) = self.sign(names, first, days)?;

        let fresh = CertificateFiles {
            certificate: files.certificate.with_added_extension("new"),
            key: files.key.with_added_extension("new"),
        };
        let moves = [
            (&fresh.key, &files.key),
            (&fresh.certificate, &files.certificate),
        ];
        for (leftover, _) in moves {
            let _ = fs::remove_file(leftover);
        }
        write_new(&fresh, &certificate, &key)?;
        for (from, to) in moves {
            fs::rename(from, to).map_err(unwritable(to))?;
        }
        Ok(files)
    }

    fn sign(
        &self,
        names: Vec<String>,
        subject: &str,
        days: u16,
    ) -> Result<(Certificate, KeyPair), CertError> {
        let mut params = with_subject(CertificateParams::new(names)?, subject, days);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?;
        (self.verify(&certificate)).map_err(|cause| bad_authority(&self.files, cause))?;
        Ok((certificate, key))
    }

    /// Checks a certificate as a client that trusts this authority would.
    fn verify(&self, certificate: &Certificate) -> Result<(), rustls::Error> {
        let mut roots = RootCertStore::empty();
        roots.add(self.root.clone())?;
        #[expect(deprecated, reason = "ring is the project's one cryptography library")]
        let algorithms = rustls::crypto::ring::default_provider().signature_verification_algorithms;
        let parsed = ParsedCertificate::try_from(certificate.der())?;
        let now = UnixTime::now();
        verify_server_cert_signed_by_trust_anchor(&parsed, &roots, &[], now, algorithms.all)
    }
}

impl FromStr for ServerHost {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pattern = text.parse::<HostPattern>().map_err(|e| e.to_string())?;
        match pattern {
            HostPattern { port: Some(_), .. } => Err("a certificate has no port; remove it".into()),
            HostPattern {
                hosts: Hosts::All, ..
            } => Err("no client accepts `*` alone; write *.lan.example".into()),
            _ => Ok(Self(pattern.to_string().trim_matches(['[', ']']).into())),
        }
    }
}

impl std::fmt::Display for ServerHost {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

fn create(folder: &Path, files: &CertificateFiles) -> Result<(), CertError> {
    // Trust stores tell authorities apart by name.
    let name = format!("farthing local CA {:08x}", rand::random::<u32>());
    let mut params = with_subject(CertificateParams::default(), &name, CA_VALID_DAYS);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let key = KeyPair::generate()?;
    fs::create_dir_all(folder).map_err(unwritable(folder))?;
    write_new(files, &params.self_signed(&key)?, &key)
}

fn with_subject(mut params: CertificateParams, name: &str, days: u16) -> CertificateParams {
    // RFC 5280, appendix A.1: a common name has at most 64 characters.
    let name: String = name.chars().take(64).collect();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // A client's clock may be a little behind.
    let start = SystemTime::now() - Duration::from_hours(1);
    params.not_before = start.into();
    params.not_after = (start + Duration::from_hours(24 * u64::from(days))).into();
    params
}

fn write_new(
    files: &CertificateFiles,
    certificate: &Certificate,
    key: &KeyPair,
) -> Result<(), CertError> {
    let write = |path: &Path, mode, pem: String| {
        let mut options = OpenOptions::new();
        let file = options.write(true).create_new(true).mode(mode).open(path);
        file.and_then(|mut file| file.write_all(pem.as_bytes()).and(file.sync_all()))
            .map_err(unwritable(path))
    };
    write(&files.key, 0o600, key.serialize_pem())?;
    write(&files.certificate, 0o644, certificate.pem())
}

fn files(folder: &Path, stem: &str) -> CertificateFiles {
    CertificateFiles {
        certificate: folder.join(format!("{stem}.pem")),
        key: folder.join(format!("{stem}.key")),
    }
}

fn existing(files: &CertificateFiles) -> Option<&PathBuf> {
    let paths = [&files.certificate, &files.key];
    paths
        .into_iter()
        .find(|path| path.symlink_metadata().is_ok())
}

fn bad_authority(files: &CertificateFiles, cause: impl ToString) -> CertError {
    CertError::BadAuthority {
        path: files.certificate.clone(),
        cause: cause.to_string(),
    }
}

fn unwritable(path: &Path) -> impl FnOnce(io::Error) -> CertError {
    let path = path.to_owned();
    |cause| CertError::Write { path, cause }
}

const CA_FILE_STEM: &str = "ca";
const CA_VALID_DAYS: u16 = 3650;
