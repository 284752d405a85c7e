//! `farthing publish`

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::SignedDuration;
use serde_json::json;

use super::{SigningArgs, listen, parse_validity, until_signal};
use crate::cli::output::{print, print_json};
use crate::config::units::Span;
use crate::config::{ProxyConfig, parse_listener};
use crate::signed::publisher::{
    AdvertisedAddress, Directory, Publisher, PublisherOrigin, PublisherSource, Registrar,
};
use crate::signed::wire::{Label, Location, Name, NameRecord, SUFFIX};
use crate::signed::{AnnouncedContent, NameClient, Neighbours};

/// Sign and serve a directory or an origin as http://L.P.idicn.org/, and register the name
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  farthing publish site/ --key site.pem --label www \
    --listen 127.0.0.1:8080 --resolver http://127.0.0.1:5300"
)]
pub struct PublishArgs {
    /// A directory, or the URL of an origin to proxy
    #[arg(value_name = "DIR-or-URL")]
    source: PathBuf,

    #[command(flatten)]
    credentials: SigningArgs,

    /// The label: the L in L.P.idicn.org
    #[arg(long, value_name = "L")]
    label: Label,

    /// The address to listen on
    #[arg(long, value_name = "ADDR", value_parser = parse_listener)]
    listen: SocketAddr,

    /// A resolver to register with. May be repeated
    #[arg(long, value_name = "URL")]
    resolver: Vec<Location>,

    /// A mirror to announce in place of this server's own address. May be repeated, best first
    #[arg(long, value_name = "URL")]
    location: Vec<Location>,

    /// Also announce the name on this network interface, by mDNS
    #[arg(long, value_name = "INTERFACE")]
    ad_hoc: Option<String>,

    /// How long a signature lasts, and so how long a mirror can serve a copy
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = parse_validity)]
    valid_for: SignedDuration,

    /// How long caches may reuse a response with no lifetime of its own [default for a directory:
    /// 60s]
    #[arg(long, value_name = "TIME")]
    max_age: Option<Span>,

    /// Print the name as JSON
    #[arg(long)]
    json: bool,
}

impl PublishArgs {
    pub async fn run(self) -> anyhow::Result<()> {
        let max = NameRecord::MAX_URLS;
        ensure!(
            self.location.len() <= max,
            "a name has at most {max} locations"
        );
        let signer = Arc::new(self.credentials.signer(Some(self.label.clone()))?);
        let client = super::client(ProxyConfig::default())?;
        let source = self.source(&client)?;
        let listener = listen(self.listen).await?;
        let address = listener.local_addr()?;
        tracing::info!("publishing on {address}");

        let advertised = Arc::new(AdvertisedAddress::new(self.location, address));
        let default_max_age =
            matches!(source, PublisherSource::Directory(_)).then_some(DIRECTORY_MAX_AGE);
        let name = Name {
            label: self.label,
            principal: signer.subject().principal,
        };
        let url = format!("http://{name}.{SUFFIX}/");
        let publisher = Publisher {
            name: name.clone(),
            signer: signer.clone(),
            source,
            advertised: advertised.clone(),
            valid_for: self.valid_for,
            max_age: self
                .max_age
                .map(|Span(age)| age.as_secs())
                .or(default_max_age),
        };
        tokio::spawn(publisher.serve(listener));

        if let Some(interface) = &self.ad_hoc {
            Neighbours::join(interface)?.announce(&name, AnnouncedContent::Original, address)?;
        } else if self.resolver.is_empty() {
            tracing::warn!("no --resolver is given, so the name is not registered");
        }
        let mut registrar = Registrar::new(client, signer, advertised, self.resolver);
        // The URL is printed once it works.
        registrar.renew_all().await;
        match self.json {
            true => {
                print_json(&json!({ "name": name.to_string(), "url": url, "listen": address }))?
            }
            false => print(url)?,
        }
        until_signal(registrar.run()).await
    }

    fn source(&self, client: &NameClient) -> anyhow::Result<PublisherSource> {
        let open = || {
            anyhow::Ok(
                match self.source.to_str().filter(|text| text.contains("://")) {
                    Some(url) => PublisherSource::Origin(Box::new(PublisherOrigin::new(
                        client.clone(),
                        url.parse()?,
                    ))),
                    None => {
                        let key_file = self.credentials.key.clone();
                        PublisherSource::Directory(Arc::new(Directory::new(
                            self.source.clone(),
                            key_file,
                        )?))
                    }
                },
            )
        };
        open().with_context(|| format!("cannot publish {}", self.source.display()))
    }
}

const DIRECTORY_MAX_AGE: u64 = 60;
