//! The types that every stage of the request path shares.

pub mod body;
pub mod client;
mod connection_team;
pub mod error;
mod error_page;
pub mod informational;
mod link_key;
pub mod login_throttle;
pub mod mirror_auth;
pub mod mirror_records;
mod mirror_releases;
mod payer;
pub mod peer_request;
pub mod principal;
pub mod reply;
pub mod request;
pub mod request_log;
pub mod route;
pub mod sendfile;
pub mod shared;
pub mod stripe;
pub mod tunnel_body;
pub mod upstream_body;
pub mod upstream_tokens;
