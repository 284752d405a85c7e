//! `farthing grant`

use std::path::PathBuf;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde_json::json;

use crate::cli::output::{note, print, print_json};
use crate::signed::wire::{self, Label, PrincipalId};

/// Let another key publish one label until a date, so that the root key can stay offline
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    farthing grant --key root.pem --label www --to \"$SERVER_P\" --until 2030-06-30 > www.grant")]
pub struct GrantArgs {
    /// The root key, whose hash is the P in L.P.idicn.org
    #[arg(long, value_name = "FILE")]
    key: PathBuf,

    /// The label: the L in L.P.idicn.org
    #[arg(long, value_name = "L")]
    label: Label,

    /// The hash of the other key, as `farthing keygen` printed it
    #[arg(long, value_name = "P")]
    to: PrincipalId,

    /// When the grant ends: a date, meaning its start in UTC, or a time like 2030-06-30T12:00Z
    #[arg(long, value_name = "DATE", value_parser = parse_end)]
    until: Timestamp,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl GrantArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let root = super::read_key(&self.key)?;
        let grant = wire::Grant::new(&root, self.label, self.to, self.until);
        let (name, until) = (grant.name().to_string(), self.until);
        if self.json {
            return print_json(
                &json!({ "name": name, "until": until, "grant": grant.to_string() }),
            );
        }
        note(format_args!("This grant is for {name}, until {until}."));
        print(grant)
    }
}

fn parse_end(text: &str) -> Result<Timestamp, &'static str> {
    let midnight = || {
        Date::strptime("%F", text)?
            .to_zoned_datetime(TimeZone::UTC)
            .map(|day| day.timestamp())
    };
    match text.parse().or_else(|_| midnight()) {
        Ok(end) if end > Timestamp::now() => Ok(end),
        Ok(_) => Err("that is in the past"),
        Err(_) => Err("write a date like 2030-06-30, or a time like 2030-06-30T12:00Z"),
    }
}
