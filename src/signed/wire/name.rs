//! `L.P`: a label, and the hash of the key that may publish under it.
//!
//! Invariant: each name has one spelling, in lower case, which is also safe as a file name.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use data_encoding::BASE32_NOPAD;

use super::Sha256Hash;

/// A self-certifying name, without its suffix.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Name {
    pub label: Label,
    pub principal: PrincipalId,
}

impl Name {
    /// Reads the name in a host. `None` if the host is not under the suffix at all.
    pub fn in_host(host: &str, suffix: &str) -> Option<Result<Self, NameError>> {
        let host = host.strip_suffix('.').unwrap_or(host);
        let (front, back) = host.split_at_checked(host.len().checked_sub(suffix.len())?)?;
        let name = front.strip_suffix('.')?;
        back.eq_ignore_ascii_case(suffix).then(|| name.parse())
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let Subject { label, principal } = text.parse()?;
        let label = label.ok_or(NameError::NoLabel)?;
        Ok(Self { label, principal })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.label, self.principal)
    }
}

/// What a record is about: one name (`L.P`), or every name of a principal (`P`).
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Subject {
    pub principal: PrincipalId,
    pub label: Option<Label>,
}

impl Subject {
    pub fn every_name_of(principal: PrincipalId) -> Self {
        let label = None;
        Self { principal, label }
    }

    pub fn covers(&self, name: &Name) -> bool {
        self.principal == name.principal && self.label.iter().all(|label| *label == name.label)
    }
}

impl From<Name> for Subject {
    fn from(Name { label, principal }: Name) -> Self {
        let label = Some(label);
        Self { principal, label }
    }
}

impl FromStr for Subject {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let Some((label, principal)) = text.rsplit_once('.') else {
            return text.parse().map(Self::every_name_of);
        };
        Ok(Self {
            principal: principal.parse()?,
            label: Some(label.parse()?),
        })
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.label {
            Some(label) => write!(f, "{label}.{}", self.principal),
            None => self.principal.fmt(f),
        }
    }
}

/// `L`: one DNS label, of the publisher's choosing.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Label(Arc<str>);

impl FromStr for Label {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let valid = (1..=63).contains(&text.len())
            && text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
            && !text.starts_with('-')
            && !text.ends_with('-');
        valid
            .then(|| Self(text.to_ascii_lowercase().into()))
            .ok_or(NameError::Label)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// `P`: the SHA-256 of a raw Ed25519 public key.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct PrincipalId(pub(super) Sha256Hash);

impl FromStr for PrincipalId {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        // The decoder refuses stray bits in the last character, which would be a second spelling.
        let bytes = BASE32_NOPAD.decode(text.to_ascii_uppercase().as_bytes());
        let digest = bytes.ok().and_then(|bytes| Sha256Hash::from_bytes(&bytes));
        digest.map(Self).ok_or(NameError::Principal)
    }
}

impl fmt::Display for PrincipalId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE32_NOPAD.encode(&self.0.0).to_ascii_lowercase())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum NameError {
    #[error("P must be the hash of a key, as `farthing keygen` prints it: 52 of a-z and 2-7")]
    Principal,
    #[error("a label is 1 to 63 letters, digits and hyphens, with no hyphen at either end")]
    Label,
    #[error("a name has the form L.P, and this one has no label")]
    NoLabel,
}

#[cfg(test)]
mod tests {
    use super::*;

    const P: &str = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaq";

    fn read(host: &str) -> Option<Result<String, NameError>> {
        Name::in_host(host, "idicn.org").map(|name| name.map(|name| name.to_string()))
    }

    #[test]
    fn case_and_a_final_dot_do_not_change_a_name() {
        let host = format!("WWW.{}.IDICN.org.", P.to_uppercase());
        assert_eq!(read(&host), Some(Ok(format!("www.{P}"))));
    }

    #[test]
    fn other_hosts_are_not_names() {
        for host in ["", ".", "idicn.org", "notidicn.org", "a.example", "éééééé"] {
            assert_eq!(read(host), None, "{host}");
        }
    }

    #[test]
    fn a_malformed_name_says_which_part_is_wrong() {
        let short = &P[..51];
        for (front, error) in [
            (format!("www.{short}"), NameError::Principal),
            (format!("www.{P}a"), NameError::Principal),
            (format!("www.{short}1"), NameError::Principal),
            (format!("www.{short}b"), NameError::Principal),
            ("www".to_owned(), NameError::Principal),
            (P.to_owned(), NameError::NoLabel),
            (format!(".{P}"), NameError::Label),
            (format!("a.b.{P}"), NameError::Label),
            (format!("-a.{P}"), NameError::Label),
            (format!("{}.{P}", "a".repeat(64)), NameError::Label),
        ] {
            assert_eq!(read(&format!("{front}.idicn.org")), Some(Err(error)));
        }
    }
}
