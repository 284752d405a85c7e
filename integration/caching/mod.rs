//! What is stored, who gets it, and when the origin is asked again.
//!
//! No scenario waits for time to pass: an `Age` from the origin makes a response old on arrival.

mod collapsing;
mod model;
mod one_copy;
mod overrides;
mod ranges;
mod sendfile;
mod sharing;
mod validation;
