//! The policies that the simulator can run: the proxy's own, and the baselines for comparison.

use std::fmt;
use std::str::FromStr;

use crate::policy::Kind;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum SimPolicy {
    Proxy(Kind),
    /// Leave Copy Down. A single cache is always one hop from the origin, so there it equals LRU.
    Lcd,
    /// `lcd` with the price factor.
    CoaLcd,
    /// `two-hit` with the price factor.
    CoaTwoHit,
    Lfuda,
    GreedyDual,
    IdealBlind,
    IdealCoa,
    Optimum,
}

impl SimPolicy {
    pub const ALL: [Self; 13] = [
        Self::Proxy(Kind::Lru),
        Self::Lcd,
        Self::Proxy(Kind::Uniform),
        Self::Proxy(Kind::TwoHit),
        Self::Lfuda,
        Self::CoaLcd,
        Self::CoaTwoHit,
        Self::Proxy(Kind::Coa),
        Self::GreedyDual,
        Self::Proxy(Kind::CoaLearned),
        Self::IdealBlind,
        Self::IdealCoa,
        Self::Optimum,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Proxy(kind) => kind.name(),
            Self::Lcd => "lcd",
            Self::CoaLcd => "coa-lcd",
            Self::CoaTwoHit => "coa-two-hit",
            Self::Lfuda => "lfuda",
            Self::GreedyDual => "greedy-dual",
            Self::IdealBlind => "ideal-blind",
            Self::IdealCoa => "ideal-coa",
            Self::Optimum => "optimum",
        }
    }
}

impl fmt::Display for SimPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for SimPolicy {
    type Err = UnknownSimPolicy;

    fn from_str(name: &str) -> Result<Self, UnknownSimPolicy> {
        Self::ALL
            .into_iter()
            .find(|policy| policy.name().eq_ignore_ascii_case(name.trim()))
            .ok_or(UnknownSimPolicy)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("no such policy; choose from {}", SimPolicy::ALL.map(SimPolicy::name).join(", "))]
pub struct UnknownSimPolicy;
