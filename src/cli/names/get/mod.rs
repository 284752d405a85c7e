//! `farthing get`

mod downloader;
mod output_file;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use http::Response;
use http::header::ETAG;
use http_body_util::BodyExt;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use self::downloader::{Downloader, NamedUrl, parse_url};
use self::output_file::OutputFile;
use crate::cli::output::{print, print_json};
use crate::config::ProxyConfig;
use crate::config::units::Size;
use crate::signed::Neighbours;
use crate::signed::edge::{Edge, VerifiedBody};
use crate::signed::wire::{Location, PieceList, Resource};

/// Download from a self-certifying name, and verify it locally instead of trusting a proxy
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    farthing get \"http://www.$P.idicn.org/disk.img\" --resolver http://127.0.0.1:5300")]
pub struct GetArgs {
    /// The URL, as in http://L.P.idicn.org/path
    #[arg(value_parser = parse_url)]
    url: NamedUrl,

    /// The file to write, or - for standard output [default: the URL's last segment]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The proxy to go through [default: $http_proxy, or else http://127.0.0.1:3128]
    #[arg(long, value_name = "URL")]
    proxy: Option<String>,

    /// Use no proxy: ask this resolver, and fetch from the mirrors. May be repeated
    #[arg(long, value_name = "URL", conflicts_with = "proxy")]
    resolver: Vec<Location>,

    /// Use no proxy: look for the name on this network interface, by mDNS
    #[arg(long, value_name = "INTERFACE", conflicts_with = "proxy")]
    ad_hoc: Option<String>,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl GetArgs {
    pub async fn run(self) -> anyhow::Result<()> {
        let resource = Resource::new(self.url.name.clone(), &self.url.url.as_str().parse()?);
        let mut sink = OutputFile::open(self.output.as_deref(), &resource.file_name())?;
        let is_reported = sink.path() != Path::new("-");
        ensure!(
            is_reported || !self.json,
            "--json and `--output -` both need standard output"
        );
        let fetcher = Downloader {
            edge: Arc::new(Edge::new()),
            client: super::client(self.config()?)?,
            neighbours: self.ad_hoc.as_deref().map(Neighbours::join).transpose()?,
            resolvers: self.resolver,
        };
        if let Some(neighbours) = &fetcher.neighbours {
            tokio::spawn(neighbours.clone().listen());
        }
        let (response, resumed_at) = fetcher.resume(&self.url, &mut sink).await?;
        let digest = response.headers()[ETAG]
            .to_str()?
            .trim_matches('"')
            .to_owned();
        let size = copy(response, resumed_at, &mut sink).await?;
        let file = sink.finish()?.display().to_string();
        if self.json {
            return print_json(&json!({
                "file": file,
                "size": size,
                "sha256": digest,
                "resumed_at": resumed_at,
            }));
        }
        if !is_reported {
            return Ok(());
        }
        let size = Size(size).rounded();
        print(format_args!("Verified {size}, SHA-256 {digest}, in {file}"))
    }

    fn config(&self) -> anyhow::Result<ProxyConfig> {
        if let Some(interface) = &self.ad_hoc {
            return config_of(&format!("names.ad_hoc = {}", json!(interface)));
        }
        if !self.resolver.is_empty() {
            return Ok(ProxyConfig::default());
        }
        let from_environment = || {
            std::env::var("http_proxy")
                .ok()
                .filter(|url| !url.is_empty())
        };
        let proxy = match self.proxy.clone().or_else(from_environment) {
            Some(url) if url.contains("://") => url,
            Some(address) => format!("http://{address}"),
            None => format!("http://{}", ProxyConfig::default().listen.proxy),
        };
        let link = format!(
            "[[link]]\nname = 'proxy'\nper_gb = 0\nparent = {}",
            json!(proxy)
        );
        config_of(&link).context("cannot use the proxy")
    }
}

fn config_of(toml: &str) -> anyhow::Result<ProxyConfig> {
    ProxyConfig::parse(toml, Path::new("")).map_err(|error| anyhow!(error.problem))
}

/// Writes the body to `sink`, and returns the size of the whole file.
async fn copy(
    response: Response<VerifiedBody>,
    offset: u64,
    sink: &mut OutputFile,
) -> anyhow::Result<u64> {
    let list = response.extensions().get::<Arc<PieceList>>();
    let size = list.map_or(0, |list| list.pieces().size());
    let style =
        ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")?;
    let progress = ProgressBar::new(size)
        .with_style(style)
        .with_position(offset);
    progress.reset_eta();
    let mut body = response.into_body();
    while let Some(frame) = body.frame().await {
        let frame =
            frame.context("the download was interrupted; run the command again to resume it")?;
        let bytes = frame.into_data().unwrap_or_default();
        sink.write(&bytes)?;
        progress.inc(bytes.len() as u64);
    }
    Ok(size)
}
