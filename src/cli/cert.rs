//! `farthing cert`

use std::path::PathBuf;

use serde_json::json;

use super::output::{Table, print, print_json};
use crate::certs::{CertAuthority, ServerHost};

/// Make a local CA, if there is none, and a server certificate signed by it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  farthing cert cache.lan.example '*.lan.example' 192.168.1.2")]
pub struct CertArgs {
    /// The host names and IP addresses to certify. The files are named after the first
    #[arg(value_name = "HOST", default_values = ["localhost", "127.0.0.1", "::1"])]
    hosts: Vec<ServerHost>,

    /// The folder of the CA and the certificate
    #[arg(long, default_value = "certs")]
    dir: PathBuf,

    /// How long the certificate is valid
    #[arg(long, default_value_t = 365, value_parser = clap::value_parser!(u16).range(1..=3650))]
    days: u16,

    /// Replace a server certificate of the same name. The CA is never replaced
    #[arg(long)]
    force: bool,

    /// Print the files' paths as JSON
    #[arg(long)]
    json: bool,
}

impl CertArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let authority = CertAuthority::open(&self.dir)?;
        let server = authority.issue(&self.hosts, self.days, self.force)?;
        let [ca, certificate, key] = [
            &authority.files.certificate,
            &server.certificate,
            &server.key,
        ]
        .map(|path| path.display().to_string());
        if self.json {
            return print_json(&json!({
                "ca": ca,
                "ca_created": authority.is_new,
                "certificate": certificate,
                "key": key,
                "hosts": self.hosts,
                "days": self.days,
            }));
        }
        let hosts: Vec<String> = self.hosts.iter().map(ToString::to_string).collect();
        let purpose = format!("certificate for {}; {} days", hosts.join(", "), self.days);
        let age = if authority.is_new { "new" } else { "existing" };
        let mut table = Table::new(["file", "holds"]);
        table.row([ca, format!("the {age} CA, for clients to trust")]);
        table.row([certificate, purpose]);
        table.row([key, "its private key".to_owned()]);
        print(table)
    }
}
