//! Who may sign for a name: the principal's own key, or one that it authorised.
//!
//! Invariant: a grant covers one label and cannot be delegated further.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE64;
use jiff::Timestamp;

use super::dictionary::SfvDictionary;
use super::{Label, Name, PrincipalId, PublicKey, SigningKey, Subject};

/// A principal's permission for another key to sign for one label, until a date.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    root: PublicKey,
    label: Label,
    to: PrincipalId,
    expires: Timestamp,
    signature: Vec<u8>,
}

impl Grant {
    pub fn new(root: &SigningKey, label: Label, to: PrincipalId, expires: Timestamp) -> Self {
        let mut grant = Self {
            root: root.public(),
            label,
            to,
            expires,
            signature: Vec::new(),
        };
        grant.signature = root.sign(&grant.message());
        grant
    }

    pub fn name(&self) -> Name {
        Name {
            label: self.label.clone(),
            principal: self.root.principal(),
        }
    }

    fn message(&self) -> String {
        let (name, to, expires) = (self.name(), self.to, self.expires.as_second());
        format!("idicn-grant-1\nname {name}\nto {to}\nexpires {expires}\n")
    }

    fn read(text: &str) -> Option<Self> {
        let fields = SfvDictionary::parse(text.trim().as_bytes())?;
        (fields.unsigned("format")? == 1).then_some(())?;
        Some(Self {
            root: PublicKey::from_bytes(fields.bytes("root")?)?,
            label: fields.text("label")?.parse().ok()?,
            to: fields.text("to")?.parse().ok()?,
            expires: fields.seconds("expires")?,
            signature: fields.bytes("signature")?.to_vec(),
        })
    }
}

impl FromStr for Grant {
    type Err = AuthorityError;

    fn from_str(text: &str) -> Result<Self, AuthorityError> {
        Self::read(text)
            .filter(|grant| grant.root.verifies(&grant.message(), &grant.signature))
            .ok_or(AuthorityError::InvalidGrant)
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            r#"format=1, root=:{}:, label="{}", to="{}", expires={}, signature=:{}:"#,
            self.root.base64(),
            self.label,
            self.to,
            self.expires.as_second(),
            BASE64.encode(&self.signature),
        )
    }
}

/// Checks that `key` may sign for `subject`, and returns when that authority expires.
pub(super) fn check_authority(
    key: &PublicKey,
    grant: Option<&Grant>,
    subject: &Subject,
) -> Result<Timestamp, AuthorityError> {
    let signer = key.principal();
    match grant {
        None if signer == subject.principal => Ok(Timestamp::MAX),
        None => Err(AuthorityError::WrongKey),
        Some(grant) if grant.to != signer => Err(AuthorityError::OtherKey(grant.to)),
        Some(grant) if Subject::from(grant.name()) != *subject => {
            Err(AuthorityError::OtherName(grant.name()))
        }
        Some(grant) => Ok(grant.expires),
    }
}

/// A private key with its proof of authority over a subject.
pub struct Signer {
    pub(super) key: SigningKey,
    pub(super) grant: Option<Grant>,
    subject: Subject,
    until: Timestamp,
}

impl Signer {
    /// Without a label, the signer covers every name of the key's principal.
    pub fn new(
        key: SigningKey,
        grant: Option<Grant>,
        label: Option<Label>,
    ) -> Result<Self, AuthorityError> {
        let root = grant.as_ref().map_or(key.public(), |grant| grant.root);
        let principal = root.principal();
        let subject = Subject { principal, label };
        let until = check_authority(&key.public(), grant.as_ref(), &subject)?;
        Ok(Self {
            key,
            grant,
            subject,
            until,
        })
    }

    pub fn subject(&self) -> &Subject {
        &self.subject
    }

    /// Fails once the grant has expired, after which no signature would be accepted.
    pub fn check(&self, now: Timestamp) -> Result<(), AuthorityError> {
        (now < self.until)
            .then_some(())
            .ok_or(AuthorityError::GrantExpired(self.until))
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum AuthorityError {
    #[error("the signing key does not hash to P")]
    WrongKey,
    #[error("the grant is malformed or altered")]
    InvalidGrant,
    #[error("the grant is for another key, {0}")]
    OtherKey(PrincipalId),
    #[error("the grant is only for {0}")]
    OtherName(Name),
    #[error("the grant expired at {0}")]
    GrantExpired(Timestamp),
}
