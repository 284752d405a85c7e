//! An HTTP caching proxy that knows what each byte costs.
//!
//! Most people want the `farthing` command; the README starts there. The library offers three
//! things, and everything else is private:
//!
//! - [`Node`] runs the whole proxy inside your program, from a [`Config`].
//! - [`policy`] has the admission and eviction policies, for a cache of your own.
//! - [`signing`] signs and verifies responses under self-certifying names.
//!
//! ```
//! use farthing::{Config, Node};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let toml = r#"
//!     listen = { proxy = "127.0.0.1:0", admin = "127.0.0.1:0" }
//!     link = [{ name = "transit", per_gb = 0.09 }]
//! "#;
//! let node = Node::start(Config::parse(toml, ".")?).await?;
//! println!("http_proxy=http://{}", node.proxy_address());
//! # tokio::net::TcpStream::connect(node.proxy_address()).await?;
//! node.shutdown().await?;
//! # Ok(())
//! # }
//! ```
//!
//! The `lab` feature, which is on by default, adds only the commands `sim` and `plan`.

#![warn(missing_docs)]

mod accounting;
mod admin;
mod billing;
mod certs;
#[doc(hidden)]
pub mod cli;
mod client_setup;
mod config;
mod delta;
#[doc(hidden)]
pub mod demo;
mod destination_guard;
mod egress;
mod embed;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod http_cache;
mod pac;
mod peers;
#[cfg(feature = "lab")]
mod plan;
pub mod policy;
mod presets;
#[cfg(test)]
mod property_tests;
mod proxy;
mod server;
mod sharded;
mod signed;
#[cfg(feature = "lab")]
mod sim;
mod store;
mod write_batch;

pub use config::ConfigError;
pub use embed::{Config, Node, NodeError, signing};

// For the load tests, like `demo` and `cli::output`.
#[doc(hidden)]
pub use config::units::parse_size;
