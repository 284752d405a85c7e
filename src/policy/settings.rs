//! The policies' names and tuning, as the config and the command line spell them.

use std::fmt;
use std::str::FromStr;

/// A policy and its tuning.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Settings {
    /// The policy to run.
    pub kind: Kind,
    /// The papers' ψ0, for `coa` and `uniform`.
    pub admit_rate: f64,
    /// The papers' κ: how strongly `coa` favours expensive items.
    pub kappa: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kind: Kind::default(),
            admit_rate: 0.01,
            kappa: 1.0,
        }
    }
}

/// The policies that the proxy can run.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub enum Kind {
    /// Keeps what has the greatest measured popularity × price.
    #[default]
    CoaLearned,
    /// The papers' cost-aware rule: admits at random, with probability proportional to price.
    Coa,
    /// Admits everything, and evicts the least recently used.
    Lru,
    /// Admits at random with a fixed probability, whatever the price.
    Uniform,
    /// Admits on the second request.
    TwoHit,
}

impl Kind {
    pub(crate) const ALL: [Self; 5] = [
        Self::CoaLearned,
        Self::Coa,
        Self::Lru,
        Self::Uniform,
        Self::TwoHit,
    ];

    /// The policy's name in the config.
    pub fn name(self) -> &'static str {
        match self {
            Self::CoaLearned => "coa-learned",
            Self::Coa => "coa",
            Self::Lru => "lru",
            Self::Uniform => "uniform",
            Self::TwoHit => "two-hit",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Kind {
    type Err = UnknownKind;

    fn from_str(name: &str) -> Result<Self, UnknownKind> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(name))
            .ok_or_else(|| UnknownKind(name.to_owned()))
    }
}

/// The error for a name that matches no [`Kind`].
#[derive(Debug, thiserror::Error)]
#[error("the proxy has no policy `{}`; choose one of {}", .0.escape_debug(), Kind::ALL.map(Kind::name).join(", "))]
pub struct UnknownKind(String);
