//! What the library promises to other programs, as a thin skin over what it does not.
//!
//! Invariant: no type of the proxy's own leaks through a signature here, so they can all change.

mod node;
pub mod signing;

pub use self::node::{Config, Node, NodeError};
