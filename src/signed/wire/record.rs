//! A signed statement of where a name is found.

use data_encoding::BASE64;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::grant::check_authority;
use super::location::LocationError;
use super::{AuthorityError, CLOCK_SKEW, Grant, Location, NameError, PublicKey, Signer, Subject};

/// A record signed by its subject's principal, or by a key with a grant. It may have expired.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "NameRecordJson", try_from = "NameRecordJson")]
pub struct NameRecord {
    subject: Subject,
    pointer: RecordTarget,
    sequence: Timestamp,
    expires: Timestamp,
    json: NameRecordJson,
}

/// What a record points to.
#[derive(Clone, Debug, PartialEq)]
pub enum RecordTarget {
    /// Mirrors of the content, the preferred one first.
    Locations(Vec<Location>),
    /// Other resolvers, to which the name is delegated.
    Resolvers(Vec<Location>),
}

impl RecordTarget {
    pub fn urls(&self) -> &[Location] {
        let (Self::Locations(urls) | Self::Resolvers(urls)) = self;
        urls
    }
}

impl NameRecord {
    /// A resolver serves each subject's record under this path.
    pub const PATH_PREFIX: &str = "/names/";
    /// The largest JSON encoding, in bytes, that is accepted.
    pub const MAX_SIZE: usize = 8 * 1024;
    pub const MAX_URLS: usize = 16;

    /// Signs a record, which supersedes any that was made before `now`.
    pub fn new(
        signer: &Signer,
        pointer: &RecordTarget,
        now: Timestamp,
        expires: Timestamp,
    ) -> Result<Self, RecordError> {
        let texts = |urls: &[Location]| urls.iter().map(Location::to_string).collect();
        let (locations, resolvers) = match pointer {
            RecordTarget::Locations(urls) => (texts(urls), Vec::new()),
            RecordTarget::Resolvers(urls) => (Vec::new(), texts(urls)),
        };
        let mut json = NameRecordJson {
            format: FORMAT,
            name: signer.subject().to_string(),
            sequence: now.as_millisecond(),
            expires: expires.as_second(),
            locations,
            resolvers,
            key: signer.key.public().base64(),
            grant: signer.grant.as_ref().map(Grant::to_string),
            signature: String::new(),
        };
        json.signature = BASE64.encode(&signer.key.sign(&json.message()));
        json.try_into()
    }

    /// Parses and verifies a record from the network, and checks that it is valid at `now`.
    pub fn read(bytes: &[u8], now: Timestamp) -> Result<Self, RecordError> {
        let json: NameRecordJson =
            serde_json::from_slice(bytes).map_err(|_| RecordError::Malformed)?;
        let record = Self::try_from(json)?;
        if record.expires <= now {
            return Err(RecordError::Expired(record.expires));
        }
        if record.sequence.duration_since(now) > CLOCK_SKEW {
            return Err(RecordError::FromTheFuture(record.sequence));
        }
        Ok(record)
    }

    pub fn path(subject: &Subject) -> String {
        format!("{}{subject}", Self::PATH_PREFIX)
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(&self.json).expect("strings and integers serialise")
    }

    pub fn subject(&self) -> &Subject {
        &self.subject
    }

    pub fn pointer(&self) -> &RecordTarget {
        &self.pointer
    }

    /// When the record was signed. Of two records for a subject, the later one wins.
    pub fn sequence(&self) -> Timestamp {
        self.sequence
    }

    /// When the record or its grant expires, whichever is first.
    pub fn expires(&self) -> Timestamp {
        self.expires
    }
}

impl TryFrom<NameRecordJson> for NameRecord {
    type Error = RecordError;

    fn try_from(json: NameRecordJson) -> Result<Self, RecordError> {
        if json.format != FORMAT {
            return Err(RecordError::Format(json.format));
        }
        let subject = json.name.parse()?;
        let pointer = json.pointer()?;
        let grant: Option<Grant> = json.grant.as_deref().map(str::parse).transpose()?;
        let until = check_authority(&json.signer()?, grant.as_ref(), &subject)?;
        let sequence = Timestamp::from_millisecond(json.sequence);
        let expires = Timestamp::from_second(json.expires);
        Ok(Self {
            subject,
            pointer,
            sequence: sequence.map_err(|_| RecordError::Malformed)?,
            expires: expires.map_err(|_| RecordError::Malformed)?.min(until),
            json,
        })
    }
}

/// The wire form of a record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct NameRecordJson {
    format: u32,
    name: String,
    sequence: i64,
    expires: i64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    locations: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    resolvers: Vec<String>,
    key: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    grant: Option<String>,
    signature: String,
}

impl NameRecordJson {
    fn pointer(&self) -> Result<RecordTarget, RecordError> {
        let parse = |urls: &[String]| urls.iter().map(|url| url.parse()).collect::<Result<_, _>>();
        match (self.locations.len(), self.resolvers.len()) {
            (1..=NameRecord::MAX_URLS, 0) => Ok(RecordTarget::Locations(parse(&self.locations)?)),
            (0, 1..=NameRecord::MAX_URLS) => Ok(RecordTarget::Resolvers(parse(&self.resolvers)?)),
            _ => Err(RecordError::UrlCount),
        }
    }

    /// The key that made the signature.
    fn signer(&self) -> Result<PublicKey, RecordError> {
        let decode = |text: &str| BASE64.decode(text.as_bytes()).unwrap_or_default();
        PublicKey::from_bytes(&decode(&self.key))
            .filter(|key| key.verifies(&self.message(), &decode(&self.signature)))
            .ok_or(RecordError::Mismatch)
    }

    /// The text that is signed. No name or URL can contain a line break, so it is unambiguous.
    fn message(&self) -> String {
        let mut message = format!(
            "idicn-record-1\nname {}\nsequence {}\nexpires {}\n",
            self.name, self.sequence, self.expires
        );
        message.extend(self.locations.iter().map(|url| format!("location {url}\n")));
        message.extend(self.resolvers.iter().map(|url| format!("resolver {url}\n")));
        message.extend(self.grant.iter().map(|grant| format!("grant {grant}\n")));
        message
    }
}

impl From<NameRecord> for NameRecordJson {
    fn from(record: NameRecord) -> Self {
        record.json
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RecordError {
    #[error("the record is malformed")]
    Malformed,
    #[error("the record has format {0}, and this version reads only {FORMAT}")]
    Format(u32),
    #[error("the record's name is malformed: {0}")]
    Name(#[from] NameError),
    #[error("the record has a malformed URL: {0}")]
    Url(#[from] LocationError),
    #[error(
        "a record lists 1 to {} locations, or as many resolvers",
        NameRecord::MAX_URLS
    )]
    UrlCount,
    #[error("the record's signature does not match")]
    Mismatch,
    #[error(transparent)]
    Authority(#[from] AuthorityError),
    #[error("the record expired at {0}")]
    Expired(Timestamp),
    #[error("the record is dated {0}, which is in the future; one of the clocks is wrong")]
    FromTheFuture(Timestamp),
}

const FORMAT: u32 = 1;
