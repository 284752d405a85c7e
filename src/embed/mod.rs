//! The library's stable public API: thin wrappers around the internal types.
//!
//! Invariant: no internal type appears in a signature here, so the internals are free to change.

mod node;
pub mod signing;

pub use self::node::{Config, Node, NodeError};
