//! Carries out a preset's plan around the ordinary cache.
//!
//! Invariant: the store holds what the origin sent. Links are rewritten and digests are checked
//! on the way to each client, so neither depends on who caused the fetch, or in what pieces.

mod courier;
pub mod fetch;
mod filters;
pub mod respond;
