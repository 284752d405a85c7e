//! An HTTP caching proxy that knows what each byte costs.

mod admin;
mod books;
mod certs;
#[doc(hidden)]
pub mod cli;
mod config;
#[doc(hidden)]
pub mod demo;
mod egress;
#[cfg(feature = "lab")]
mod lab;
mod money;
mod names;
mod node;
mod peers;
mod policy;
mod presets;
mod proxy;
mod rules;
mod store;
mod striped;

// For the load tests, like `demo` and `cli::output`.
#[doc(hidden)]
pub use config::units::parse_size;
