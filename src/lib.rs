//! An HTTP caching proxy that knows what each byte costs.

mod admin;
mod books;
#[doc(hidden)]
pub mod cli;
mod config;
mod egress;
#[cfg(feature = "lab")]
mod lab;
mod money;
mod node;
mod policy;
mod proxy;
mod rules;
mod store;
