//! Ed25519 keys, and their PEM form.

use data_encoding::BASE64;
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;

use super::{PrincipalId, Sha256Hash};

/// A private key.
pub struct SigningKey(Ed25519KeyPair);

impl SigningKey {
    /// Makes a key, and returns it with its PKCS#8 PEM.
    pub fn generate() -> (Self, String) {
        let mut seed = [0; 32];
        SystemRandom::new()
            .fill(&mut seed)
            .expect("the system has a source of randomness");
        let der = BASE64.encode(&[PKCS8_PREFIX.as_slice(), &seed].concat());
        let pem = format!("-----BEGIN PRIVATE KEY-----\n{der}\n-----END PRIVATE KEY-----\n");
        (Self::from_seed(seed), pem)
    }

    pub(in crate::signed) fn from_seed(seed: [u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed"))
    }

    pub fn from_pem(pem: &[u8]) -> Result<Self, KeyError> {
        let der = PrivatePkcs8KeyDer::from_pem_slice(pem).map_err(|_| KeyError::NotPem)?;
        Ed25519KeyPair::from_pkcs8_maybe_unchecked(der.secret_pkcs8_der())
            .map(Self)
            .map_err(|_| KeyError::NotEd25519)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey::from_bytes(self.0.public_key().as_ref()).expect("a public key is 32 bytes")
    }

    pub(super) fn sign(&self, message: &str) -> Vec<u8> {
        self.0.sign(message.as_bytes()).as_ref().to_vec()
    }
}

/// A raw public key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    pub fn principal(&self) -> PrincipalId {
        PrincipalId(Sha256Hash::of(&self.0))
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub(super) fn base64(&self) -> String {
        BASE64.encode(&self.0)
    }

    pub(super) fn verifies(&self, message: &str, signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, self.0)
            .verify(message.as_bytes(), signature)
            .is_ok()
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum KeyError {
    #[error("the file has no unencrypted `PRIVATE KEY` in PEM; `farthing keygen` makes one")]
    NotPem,
    #[error("the key is not an Ed25519 key; `farthing keygen` makes one")]
    NotEd25519,
}

/// What precedes the seed in version 1 of PKCS#8 (RFC 8410 §7). ring writes only version 2,
/// which OpenSSL 3.0 and Python's `cryptography` do not read.
const PKCS8_PREFIX: [u8; 16] = [
    0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20,
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_key_is_read_back_from_its_pem() {
        let (key, pem) = SigningKey::generate();
        let with_crlf = pem.replace('\n', "\r\n");
        let read = SigningKey::from_pem(with_crlf.as_bytes()).unwrap();
        assert_eq!(read.public(), key.public());
        assert_ne!(SigningKey::generate().0.public(), key.public());
    }

    #[test]
    fn other_files_are_refused_by_kind() {
        let ecdsa = rcgen::KeyPair::generate().unwrap().serialize_pem();
        let error = |pem: &str| SigningKey::from_pem(pem.as_bytes()).err();
        assert_eq!(error(&ecdsa), Some(KeyError::NotEd25519));
        assert_eq!(error("hello"), Some(KeyError::NotPem));
    }
}
