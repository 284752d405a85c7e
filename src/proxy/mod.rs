//! The request path.

pub mod pac;
