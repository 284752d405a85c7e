//! The kinds of record, what each is found by, and their form on disk and between nodes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use crate::http_cache::CacheKey;
use crate::presets::{CargoConfig, ContentDigest, CredentialsHash};

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum MirrorRecord {
    /// An index links to this URL as a download.
    Listed {
        digest: Option<ContentDigest>,
        /// If set, the digest holds only while that other URL is listed with that digest.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        listed_in: Option<(RecordId, ContentDigest)>,
        /// The path of the apt `Release` that gave the digest.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        release: Option<String>,
    },
    /// A public copy with this digest was fetched from `url`, verified, and stored under `key`.
    Copy {
        url: String,
        key: String,
    },
    /// A URL was last served from a key that is not its own.
    StoredAs {
        url_key: String,
        key: String,
        digest: Option<ContentDigest>,
    },
    Answer(RecordedAnswer),
    CargoConfig(CargoConfig),
    /// Links with this signature are sent the client's token.
    TokenLink,
    /// Ranges of a file with a digest have been fetched, and the whole has not been hashed since.
    UnverifiedRanges,
    /// The upstream has accepted some credentials for one version of an object.
    Accepted,
    /// A registry's token service has answered this proxy before.
    TokenService,
    Removed,
}

/// A response with no body.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct RecordedAnswer {
    pub url_key: String,
    pub status: u16,
    pub headers: Vec<(String, String)>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct DatedRecord {
    pub id: RecordId,
    /// In microseconds since 1970. Of two records with one id, the later holds.
    pub time: u64,
    pub record: MirrorRecord,
}

/// A class, and a hash of what the record is about. Whoever could make two hashes collide could
/// give one file another's digest, so it is a cryptographic one.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub struct RecordId(RecordClass, u64, u64);

#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum RecordClass {
    Listed,
    Served,
    /// Any client can cause these, with URLs of its own making.
    Refused,
    /// About credentials whose hash must stay in memory.
    Private,
    /// About other credentials.
    Token,
}

impl RecordId {
    pub fn listed(file: &str) -> Self {
        Self::new(RecordClass::Listed, "listed", &[file.as_bytes()])
    }

    /// One version of an apt `Release`.
    pub fn release(url_key: &CacheKey, version: &[u8]) -> Self {
        Self::new(
            RecordClass::Listed,
            "release",
            &[url_key.as_str().as_bytes(), version],
        )
    }

    /// The same listing, as that `Release` had it.
    pub fn in_release(self, release: Self) -> Self {
        let words = [self.1, self.2, release.1, release.2].map(u64::to_le_bytes);
        Self::new(RecordClass::Listed, "in-release", &[words.as_flattened()])
    }

    pub fn unverified_ranges(key: &CacheKey) -> Self {
        Self::new(RecordClass::Refused, "ranges", &[key.as_str().as_bytes()])
    }

    pub fn token_service(url: &str) -> Self {
        Self::new(RecordClass::Served, "token-service", &[url.as_bytes()])
    }

    pub fn accepted(key: &CacheKey, version: &[u8], credentials: &CredentialsHash) -> Self {
        Self::new(
            RecordClass::Private,
            "accepted",
            &[key.as_str().as_bytes(), version],
        )
        .for_credentials(credentials)
    }

    /// `scope` is the origin that alone may use the copy, or empty.
    pub fn copy(scope: &str, digest: &ContentDigest) -> Self {
        let digest = digest.to_string();
        Self::new(
            RecordClass::Served,
            "copy",
            &[scope.as_bytes(), digest.as_bytes()],
        )
    }

    pub fn stored_as(url_key: &CacheKey, variant: &[u8]) -> Self {
        Self::new(
            RecordClass::Served,
            "stored-as",
            &[url_key.as_str().as_bytes(), variant],
        )
    }

    pub fn cargo_config(url_key: &CacheKey) -> Self {
        Self::new(
            RecordClass::Served,
            "cargo-config",
            &[url_key.as_str().as_bytes()],
        )
    }

    pub fn token_link(signature: &str) -> Self {
        Self::new(RecordClass::Served, "token-link", &[signature.as_bytes()])
    }

    /// A public 200 to a `HEAD`.
    pub fn description(subject: &[&[u8]]) -> Self {
        Self::new(RecordClass::Served, "description", subject)
    }

    /// A public redirect, 404 or 410.
    pub fn refusal(subject: &[&[u8]]) -> Self {
        Self::new(RecordClass::Refused, "refusal", subject)
    }

    /// A 401 to a request with no credentials.
    pub fn challenge(subject: &[&[u8]]) -> Self {
        Self::new(RecordClass::Refused, "challenge", subject)
    }

    /// The same, for these credentials alone.
    pub fn for_credentials(self, credentials: &CredentialsHash) -> Self {
        let subject = [
            &self.1.to_le_bytes(),
            &self.2.to_le_bytes(),
            &credentials.hash[..],
        ];
        let class = match credentials.is_guessable {
            true => RecordClass::Private,
            false => RecordClass::Token,
        };
        Self::new(class, "private", &subject)
    }

    pub(super) fn class(self) -> RecordClass {
        self.0
    }

    fn new(class: RecordClass, kind: &str, subject: &[&[u8]]) -> Self {
        let mut hasher = Context::new(&SHA256);
        for part in [kind.as_bytes()].iter().chain(subject) {
            hasher.update(&(part.len() as u64).to_le_bytes());
            hasher.update(part);
        }
        let hash = hasher.finish();
        let (words, _) = hash.as_ref().as_chunks();
        Self(
            class,
            u64::from_le_bytes(words[0]),
            u64::from_le_bytes(words[1]),
        )
    }
}

impl RecordClass {
    pub const ALL: [Self; 5] = [
        Self::Listed,
        Self::Served,
        Self::Refused,
        Self::Private,
        Self::Token,
    ];

    /// For how long a record holds. `None` if until it is evicted.
    pub fn lifetime(self) -> Option<Duration> {
        matches!(self, Self::Private | Self::Token).then_some(ACCEPTED_LIFETIME)
    }

    /// In bytes. A Debian release lists about 70,000 files, which take 35 MB.
    pub fn capacity(self) -> u64 {
        match self {
            Self::Listed => 96 << 20,
            Self::Served => 32 << 20,
            Self::Refused => 8 << 20,
            Self::Private | Self::Token => 16 << 20,
        }
    }
}

impl DatedRecord {
    pub(super) fn now(id: RecordId, record: MirrorRecord) -> Self {
        let time = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        Self { id, time, record }
    }

    pub fn age(&self) -> Duration {
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        (now.unwrap_or_default()).saturating_sub(Duration::from_micros(self.time))
    }

    /// One line of JSON, with no line break.
    pub(super) fn to_line(&self) -> String {
        serde_json::to_string(self).expect("it has no map")
    }

    pub(super) fn from_line(line: &str) -> Option<Self> {
        serde_json::from_str(line).ok()
    }
}

const ACCEPTED_LIFETIME: Duration = Duration::from_hours(1);
