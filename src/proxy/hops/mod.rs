//! Requests between farthings: [`answer`] takes them, and [`fetch`] makes them.
//!
//! Invariant: a hop to a cluster's owner goes to no other node of that cluster. One from a sibling
//! or a peer is answered from a cache or refused, and never causes a fetch.

mod answer;
mod fetch;
mod pass;
mod receipt;
mod sharing;
pub mod stripes;

pub use self::answer::answer;
pub use self::fetch::{fetch, is_possible};
pub use self::pass::{Hop, HopError, Role, admit};
pub use self::receipt::Provenance;
pub use self::sharing::conduit;
