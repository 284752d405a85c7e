//! `farthing register`

use anyhow::ensure;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use super::{SigningArgs, parse_validity};
use crate::cli::output::{note, print, print_json};
use crate::config::ProxyConfig;
use crate::signed::publisher::register;
use crate::signed::wire::{Label, Location, NameRecord, RecordTarget};

/// Register a name's locations with a resolver, or delegate it to another resolver, and exit
#[derive(clap::Args)]
#[command(after_help = "Example:\n  farthing register --key root.pem \
    --resolver http://resolver.example:5300 --delegate http://names.lan.example:5300")]
pub struct RegisterArgs {
    #[command(flatten)]
    credentials: SigningArgs,

    /// The label: the L in L.P.idicn.org. Without it, the record covers every label that has no
    /// record of its own
    #[arg(long, value_name = "L")]
    label: Option<Label>,

    /// A resolver to register with. May be repeated
    #[arg(long, value_name = "URL", required = true)]
    resolver: Vec<Location>,

    /// A mirror of the content. May be repeated
    #[arg(long, value_name = "URL", required_unless_present = "delegate")]
    location: Vec<Location>,

    /// A resolver to ask instead. May be repeated
    #[arg(long, value_name = "URL", conflicts_with = "location")]
    delegate: Vec<Location>,

    /// How long the record lasts
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_validity)]
    valid_for: SignedDuration,

    /// Print the record as JSON
    #[arg(long)]
    json: bool,
}

impl RegisterArgs {
    pub async fn run(self) -> anyhow::Result<()> {
        let signer = self.credentials.signer(self.label)?;
        let pointer = match self.delegate.is_empty() {
            true => RecordTarget::Locations(self.location),
            false => RecordTarget::Resolvers(self.delegate),
        };
        let now = Timestamp::now();
        let record = NameRecord::new(&signer, &pointer, now, now + self.valid_for)?;
        let client = super::client(ProxyConfig::default())?;
        let mut failures = 0;
        for resolver in &self.resolver {
            if let Err(error) = register(&client, resolver, &record).await {
                note(format_args!("cannot register with {resolver}: {error}"));
                failures += 1;
            }
        }
        let all = self.resolver.len();
        ensure!(
            failures == 0,
            "{failures} of {all} resolvers did not accept the record"
        );
        if self.json {
            return print_json(&json!({ "record": record }));
        }
        print(format_args!(
            "Registered {} until {}",
            record.subject(),
            record.expires()
        ))
    }
}
