//! The buffer that the readers of a fetch share.

pub mod budget;
pub mod buffer;
pub mod pacing;
