//! Decides when each upstream fetch for one object starts, pauses and stops.
//!
//! The planner knows which readers want which bytes and which bytes are arriving, and it is told
//! which are stored. It does no I/O and reads no clock. A reader asks it for each step with
//! [`FetchPlanner::next_read`], and a fetch with [`FetchPlanner::next_fetch_step`].
//!
//! Invariant: a fetch never starts at a byte that is stored or buffered. It starts inside another
//! fetch's range only if waiting for that fetch would take too long, and the other then stops
//! where the new one began.

pub mod budget;
mod buffer;
mod fetches;
mod pacing;
mod readers;
mod state;
#[cfg(test)]
mod tests;

pub use self::fetches::{Ending, FetchStep, SinkStatus};
pub use self::readers::{Coverage, ReadStep};
pub use self::state::{
    FetchId, FetchPlanner, FetchTerms, ObjectFacts, ReaderId, Resume, WhenUnwanted,
};
