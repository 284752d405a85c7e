//! An experiment's results: its figures, and its comparisons with the paper.

use std::fmt;

use super::figure::Figure;
use crate::sim::stats::Estimate;

pub struct Findings {
    /// How many runs each mean is over.
    pub runs: usize,
    pub figures: Vec<Figure>,
    pub comparisons: Vec<PaperComparison>,
}

pub struct PaperComparison {
    pub what: String,
    pub unit: Unit,
    pub paper: PaperClaim,
    pub ours: Result<Estimate, NotRun>,
    /// The same measurement with `coa-learned` instead of the paper's policy.
    pub learned: Option<Estimate>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Unit {
    Percent,
    Number,
}

/// The result that a paper reports.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PaperClaim {
    About(f64),
    AtMost(f64),
    /// The paper's text gives no number.
    Qualitative(&'static str),
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum NotRun {
    NeedsFull,
    /// The names of the topologies that were not given.
    NeedsTopologies(Vec<&'static str>),
}

impl PaperComparison {
    pub fn new(what: impl Into<String>, paper: PaperClaim, ours: Estimate) -> Self {
        Self::attempted(what, paper, Ok(ours))
    }

    pub fn attempted(
        what: impl Into<String>,
        paper: PaperClaim,
        ours: Result<Estimate, NotRun>,
    ) -> Self {
        Self {
            what: what.into(),
            unit: Unit::Percent,
            paper,
            ours,
            learned: None,
        }
    }

    pub fn learned(self, learned: impl Into<Option<Estimate>>) -> Self {
        Self {
            learned: learned.into(),
            ..self
        }
    }

    /// Our result minus the paper's.
    pub fn difference(&self) -> Option<f64> {
        Some(self.ours.as_ref().ok()?.mean - self.paper.value()?)
    }
}

impl PaperClaim {
    pub fn value(self) -> Option<f64> {
        match self {
            Self::About(figure) | Self::AtMost(figure) => Some(figure),
            Self::Qualitative(_) => None,
        }
    }
}

impl fmt::Display for NotRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NeedsFull => write!(f, "needs --full"),
            Self::NeedsTopologies(names) => {
                write!(f, "needs --topologies with {}.txt", names.join(".txt, "))
            }
        }
    }
}
