//! Self-certifying names, from the key to the browser.
//!
//! Names here end in `.example`, so that not even a broken build looks up a real one.

mod ad_hoc;
mod edge;
mod getting;
mod machine;
mod mirror;
mod outsiders;
mod publishing;
mod resolving;
mod site;
