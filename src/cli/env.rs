//! `farthing env`

use std::path::PathBuf;

use anyhow::{Context, bail};
use http::Request;
use http::header::HOST;
use http::uri::Scheme;
use http_body_util::Empty;

use super::admin::exchange;
use super::output::print;
use crate::client_setup::{SETUP_PATH, SetupAccess, SetupOptions};
use crate::config::ProxyConfig;
use crate::http_cache::{RequestUrl, RequestUrlError};

/// Print the settings that send a machine's downloads through the proxy
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing env http://cache.example:3128
  farthing env http://cache.example:3128 --via proxy --format env-file
  farthing env http://cache.example:3128 --file docker

Apply the settings to a shell with: eval \"$(farthing env URL)\"")]
pub struct EnvArgs {
    /// Where clients reach the proxy [default: 127.0.0.1:3128, or the config's `listen.proxy`]
    #[arg(value_name = "URL", env = "FARTHING_PROXY", value_parser = parse_proxy_url)]
    proxy: Option<RequestUrl>,
    /// Read this config, and do not ask the proxy
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    options: SetupOptions,
}

impl EnvArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.config.as_deref().map(ProxyConfig::load).transpose()?;
        let proxy = match &self.proxy {
            Some(url) => url.clone(),
            None => local_url(config.as_ref().unwrap_or(&ProxyConfig::default()))?,
        };
        let text = match &config {
            Some(config) => {
                let access = SetupAccess {
                    is_served_by: |_: &_| true,
                    may_use_proxy: true,
                };
                self.options.render(config, &proxy, access)?
            }
            None => self.ask(&proxy)?,
        };
        print(text.trim_end())
    }

    fn ask(&self, proxy: &RequestUrl) -> anyhow::Result<String> {
        if proxy.scheme() == Scheme::HTTPS {
            let origin = proxy.origin();
            bail!("for an https proxy, pass --config, or run: curl -fsS {origin}{SETUP_PATH}");
        }
        let request = Request::get(format!("{SETUP_PATH}?{}", self.options.to_query()))
            .header(HOST, proxy.authority())
            .body(Empty::new())?;
        let address = format!("{}:{}", proxy.host(), proxy.port());
        let response = exchange(&address, request).with_context(|| {
            format!("cannot ask farthing at {address}; give its URL, or pass --config")
        })?;
        let text = String::from_utf8_lossy(response.body()).into_owned();
        // The text is meant for `eval`, so another server's page must not be printed.
        let status = response.headers().get("cache-status");
        let is_ours = status.is_some_and(|it| it.as_bytes().ends_with(b"detail=env"));
        match (response.status(), is_ours) {
            (status, true) if status.is_success() => Ok(text),
            (_, true) => bail!("{}", text.trim_end()),
            (status, false) => bail!(
                "{address} answered {status}, and not with settings; is it farthing's proxy port?"
            ),
        }
    }
}

fn local_url(config: &ProxyConfig) -> anyhow::Result<RequestUrl> {
    let mut address = config.listen.proxy;
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    parse_proxy_url(&address.to_string()).context("`listen.proxy` has no fixed port; give a URL")
}

pub fn parse_proxy_url(text: &str) -> Result<RequestUrl, RequestUrlError> {
    match text.contains("://") {
        true => text.parse(),
        false => format!("http://{text}").parse(),
    }
}
