//! The admin API client, for commands that talk to a running proxy.

use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::uri::Authority;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;

use crate::http_cache::{RequestUrl, RequestUrlError, url_spelling};

#[derive(clap::Args)]
pub struct AdminArgs {
    /// The proxy's admin port.
    #[arg(long, value_name = "HOST:PORT", env = "FARTHING_ADMIN", default_value = "127.0.0.1:3129", value_parser = parse_address)]
    admin: Authority,
    /// The proxy's `access.admin_token`, if it has one.
    #[arg(long, env = "FARTHING_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

impl AdminArgs {
    /// Calls the API at `path`, with `query` as its parameters.
    pub fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        query: &[(&str, &str)],
    ) -> anyhow::Result<T> {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(query)
            .finish();
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{path}?{query}"))
            .header(HOST, self.admin.as_str());
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let request = request
            .body(Empty::new())
            .context("cannot make the request")?;
        let response = exchange(self.admin.as_str(), request).map_err(|error| {
            let admin = &self.admin;
            let context = match error.is::<std::io::Error>() {
                true => format!(
                    "cannot reach farthing at {admin}; is it running? --admin sets another address"
                ),
                false => self.not_admin(),
            };
            error.context(context)
        })?;
        self.read(&response)
    }

    fn read<T: DeserializeOwned>(&self, response: &Response<Bytes>) -> anyhow::Result<T> {
        if response.status().is_success() {
            return serde_json::from_slice(response.body()).with_context(|| self.not_admin());
        }
        let refusal: serde_json::Value =
            serde_json::from_slice(response.body()).unwrap_or_default();
        match (refusal["error"].as_str(), response.status()) {
            (Some(why), StatusCode::UNAUTHORIZED) => {
                bail!("{why}; pass it with --token or FARTHING_ADMIN_TOKEN")
            }
            (Some(why), _) => bail!("{why}"),
            (None, status) => bail!("{}: it answered {status}", self.not_admin()),
        }
    }

    fn not_admin(&self) -> String {
        format!("{} does not seem to be farthing's admin port", self.admin)
    }
}

/// Sends one request to `address`, and reads the whole response. Blocks.
pub fn exchange(address: &str, request: Request<Empty<Bytes>>) -> anyhow::Result<Response<Bytes>> {
    let exchange = async {
        let stream = TcpStream::connect(address).await?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_RESPONSE_LEN).collect().await;
        let body = body.map_err(anyhow::Error::from_boxed)?;
        Ok(Response::from_parts(head, body.to_bytes()))
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime
        .block_on(async { tokio::time::timeout(RESPONSE_TIMEOUT, exchange).await })
        .context("it did not answer in time")?
}

fn parse_address(text: &str) -> Result<Authority, &'static str> {
    let bare = text.trim_start_matches("http://").trim_end_matches('/');
    let authority = bare
        .parse()
        .ok()
        .filter(|authority: &Authority| authority.port().is_some());
    authority.ok_or("expected a host and a port, such as 127.0.0.1:3129")
}

/// A prefetch responds only when its download ends, which can take hours on a slow link.
const RESPONSE_TIMEOUT: Duration = Duration::from_hours(24);
const MAX_RESPONSE_LEN: usize = 64 << 20;

/// Keeps the URL as it was typed, since the proxy looks for that spelling and the usual others.
pub(super) fn parse_url(url: &str) -> Result<String, RequestUrlError> {
    url_spelling::as_browser_sends(url).parse::<RequestUrl>()?;
    Ok(url.to_owned())
}
