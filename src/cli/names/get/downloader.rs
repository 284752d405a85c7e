//! Starts a download: follows redirects, and finds where to resume.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use http::header::{LOCATION, RANGE};
use http::{Request, Response, StatusCode};

use super::output_file::OutputFile;
use crate::cli::output::note;
use crate::config::units::Size;
use crate::http_cache::RequestUrl;
use crate::signed::edge::{Edge, EdgeError, EdgeNetwork, MirrorErrors, VerifiedBody};
use crate::signed::wire::{Location, Name, PieceList};
use crate::signed::{NameClient, Neighbours, ServerTrust};

pub struct Downloader {
    pub edge: Arc<Edge>,
    pub client: NameClient,
    pub resolvers: Vec<Location>,
    pub neighbours: Option<Arc<Neighbours>>,
}

impl Downloader {
    /// Requests the rest of the file, and returns the response and its offset. Existing bytes in
    /// `sink` are kept as far as they verify.
    pub async fn resume(
        &self,
        url: &NamedUrl,
        sink: &mut OutputFile,
    ) -> anyhow::Result<(Response<VerifiedBody>, u64)> {
        let mut offset = sink.resume_offset()?;
        loop {
            let response = self.follow(url.clone(), offset).await?;
            let verified_len = match (
                response.status(),
                response.extensions().get::<Arc<PieceList>>(),
            ) {
                (StatusCode::OK, _) => return sink.truncate(0).map(|()| (response, 0)),
                (StatusCode::PARTIAL_CONTENT, Some(list)) => sink.verified_len(list, offset)?,
                (StatusCode::RANGE_NOT_SATISFIABLE, _) if offset > 0 => 0,
                (status, _) => bail!("the publisher answers {status}"),
            };
            if verified_len == offset {
                note(format_args!("Resuming after {}", Size(offset).rounded()));
                return sink.truncate(offset).map(|()| (response, offset));
            }
            offset = verified_len;
        }
    }

    async fn follow(
        &self,
        mut named: NamedUrl,
        offset: u64,
    ) -> anyhow::Result<Response<VerifiedBody>> {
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
        NamedUrl { name, url }: &NamedUrl,
        offset: u64,
    ) -> anyhow::Result<Response<VerifiedBody>> {
        let mut request = Request::get(url.as_str());
        if offset > 0 {
            request = request.header(RANGE, format!("bytes={offset}-"));
        }
        let own_url = ServerTrust::Operator.server_at(format!("http://{}", url.host()).parse()?);
        let network = EdgeNetwork {
            client: self.client.clone(),
            resolvers: self.resolvers.clone(),
            neighbours: self.neighbours.clone(),
            known_mirrors: Vec::from_iter(
                self.client.config.links[0].parent.as_ref().map(|_| own_url),
            ),
        };
        let request = request.body(())?.into_parts().0;
        let by_proxy = !network.known_mirrors.is_empty();
        let edge = self.edge.clone();
        match edge.fetch(network, name.clone(), &request).await {
            Ok(fetched) => Ok(fetched.response),
            Err(EdgeError::NoMirror(MirrorErrors(faults))) if by_proxy && faults.len() == 1 => {
                bail!("the proxy returned no verifiable response: {}", faults[0].1)
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// A URL whose host is a self-certifying name.
#[derive(Clone)]
pub struct NamedUrl {
    pub name: Name,
    pub url: RequestUrl,
}

/// Accepts any domain suffix, since the suffix is not signed.
pub fn parse_url(text: &str) -> Result<NamedUrl, String> {
    let url = text
        .parse::<RequestUrl>()
        .map_err(|error| error.to_string())?;
    let suffix = url.host().splitn(3, '.').nth(2);
    match suffix.and_then(|suffix| Name::in_host(url.host(), suffix)) {
        Some(Ok(name)) => Ok(NamedUrl { name, url }),
        Some(Err(error)) => Err(error.to_string()),
        None => Err("only a name, as in http://L.P.idicn.org/path, can be verified".to_owned()),
    }
}

const MAX_REDIRECTS: usize = 10;
