//! `farthing get`

mod sink;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use http::header::{ETAG, LOCATION, RANGE};
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use self::sink::Sink;
use crate::cli::output::{note, print, print_json};
use crate::config::Config;
use crate::config::units::Size;
use crate::names::edge::{Edge, Network, Verified};
use crate::names::wire::{Location, Name, PieceList, Resource};
use crate::names::{Client, Neighbours, Trust};
use crate::rules::Target;

/// Download a name, and verify it here rather than trust a proxy
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    farthing get \"http://www.$P.idicn.org/disk.img\" --resolver http://127.0.0.1:5300")]
pub struct Get {
    /// The URL, as in http://L.P.idicn.org/path
    #[arg(value_parser = parse_url)]
    url: Named,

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

#[derive(Clone)]
struct Named {
    name: Name,
    url: Target,
}

impl Get {
    pub async fn run(self) -> anyhow::Result<()> {
        let resource = Resource::new(self.url.name.clone(), &self.url.url.as_str().parse()?);
        let mut sink = Sink::open(self.output.as_deref(), &resource.file_name())?;
        let is_reported = sink.path() != Path::new("-");
        ensure!(
            is_reported || !self.json,
            "--json and `--output -` both need standard output"
        );
        let fetcher = Fetcher {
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

    fn config(&self) -> anyhow::Result<Config> {
        if let Some(interface) = &self.ad_hoc {
            return config_of(&format!("names.ad_hoc = {}", json!(interface)));
        }
        if !self.resolver.is_empty() {
            return Ok(Config::default());
        }
        let from_environment = || {
            std::env::var("http_proxy")
                .ok()
                .filter(|url| !url.is_empty())
        };
        let proxy = match self.proxy.clone().or_else(from_environment) {
            Some(url) if url.contains("://") => url,
            Some(address) => format!("http://{address}"),
            None => format!("http://{}", Config::default().listen.proxy),
        };
        let link = format!(
            "[[link]]\nname = 'proxy'\nper_gb = 0\nparent = {}",
            json!(proxy)
        );
        config_of(&link).context("cannot use the proxy")
    }
}

fn config_of(toml: &str) -> anyhow::Result<Config> {
    Config::parse(toml, Path::new("")).map_err(|error| anyhow!(error.problem))
}

struct Fetcher {
    edge: Arc<Edge>,
    client: Client,
    resolvers: Vec<Location>,
    neighbours: Option<Arc<Neighbours>>,
}

impl Fetcher {
    /// The rest of the file, and its offset. What `sink` holds is kept as far as it verifies.
    async fn resume(
        &self,
        url: &Named,
        sink: &mut Sink,
    ) -> anyhow::Result<(Response<Verified>, u64)> {
        let mut offset = sink.resumable()?;
        loop {
            let response = self.follow(url.clone(), offset).await?;
            let sound = match (
                response.status(),
                response.extensions().get::<Arc<PieceList>>(),
            ) {
                (StatusCode::OK, _) => return sink.keep(0).map(|()| (response, 0)),
                (StatusCode::PARTIAL_CONTENT, Some(list)) => sink.verified(list, offset)?,
                (StatusCode::RANGE_NOT_SATISFIABLE, _) if offset > 0 => 0,
                (status, _) => bail!("the publisher answers {status}"),
            };
            if sound == offset {
                note(format_args!("Resuming after {}", Size(offset).rounded()));
                return sink.keep(offset).map(|()| (response, offset));
            }
            offset = sound;
        }
    }

    async fn follow(&self, mut named: Named, offset: u64) -> anyhow::Result<Response<Verified>> {
        for _ in 0..MAX_REDIRECTS {
            let response = self.fetch(&named, offset).await?;
            let Some(next) = response
                .headers()
                .get(LOCATION)
                .filter(|_| response.status().is_redirection())
            else {
                return Ok(response);
            };
            let next = named
                .url
                .join(next.to_str()?)
                .context("a redirect is malformed")?;
            named = parse_url(next.as_str()).map_err(|_| {
                anyhow!(
                    "it redirects to {}, which cannot be verified",
                    next.as_str()
                )
            })?;
        }
        bail!("it redirects more than {MAX_REDIRECTS} times")
    }

    async fn fetch(
        &self,
        Named { name, url }: &Named,
        offset: u64,
    ) -> anyhow::Result<Response<Verified>> {
        let mut request = Request::get(url.as_str());
        if offset > 0 {
            request = request.header(RANGE, format!("bytes={offset}-"));
        }
        let own_url = Trust::Operator.of(format!("http://{}", url.host()).parse()?);
        let network = Network {
            client: self.client.clone(),
            resolvers: self.resolvers.clone(),
            neighbours: self.neighbours.clone(),
            upstream: self.client.config.links[0].parent.as_ref().map(|_| own_url),
        };
        let request = request.body(())?.into_parts().0;
        let fetched = self
            .edge
            .clone()
            .fetch(network, name.clone(), &request)
            .await?;
        Ok(fetched.response)
    }
}

/// Returns the size of the whole.
async fn copy(response: Response<Verified>, offset: u64, sink: &mut Sink) -> anyhow::Result<u64> {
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
        let frame = frame.context("the download broke off; run the command again to resume it")?;
        let bytes = frame.into_data().unwrap_or_default();
        sink.write(&bytes)?;
        progress.inc(bytes.len() as u64);
    }
    Ok(size)
}

/// Any suffix will do, since none is signed.
fn parse_url(text: &str) -> Result<Named, String> {
    let url = text.parse::<Target>().map_err(|error| error.to_string())?;
    let suffix = url.host().splitn(3, '.').nth(2);
    match suffix.and_then(|suffix| Name::in_host(url.host(), suffix)) {
        Some(Ok(name)) => Ok(Named { name, url }),
        Some(Err(error)) => Err(error.to_string()),
        None => Err("only a name, as in http://L.P.idicn.org/path, can be verified".to_owned()),
    }
}

const MAX_REDIRECTS: usize = 10;
