//! `farthing purge`.

use http::Method;

use super::admin::{AdminArgs, parse_url};
use super::output;
use crate::admin::PurgeResponse;

/// Remove responses from a running proxy's cache, and discard matching fetches in progress.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing purge http://assets.example/logo.png
  farthing purge --prefix http://assets.example/v1/ --soft")]
pub struct PurgeArgs {
    #[command(flatten)]
    selection: PurgeScopeArgs,
    /// Keep the responses, but revalidate them with the origin before serving them again.
    #[arg(long)]
    soft: bool,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct PurgeScopeArgs {
    /// One URL, in all its variants.
    #[arg(value_parser = parse_url)]
    url: Option<String>,
    /// Every URL that starts with this.
    #[arg(long, value_name = "URL", value_parser = parse_url)]
    prefix: Option<String>,
    /// Every response that names this group in `Cache-Groups`.
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
}

impl PurgeArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let PurgeScopeArgs { url, prefix, group } = &self.selection;
        let query = [
            url.as_ref().map(|url| ("url", url.as_str())),
            prefix.as_ref().map(|prefix| ("prefix", prefix.as_str())),
            group.as_deref().map(|group| ("group", group)),
            self.soft.then_some(("soft", "true")),
        ];
        let query: Vec<_> = query.into_iter().flatten().collect();
        let answer: PurgeResponse = self.admin.call(Method::POST, "/api/purge", &query)?;
        if self.json {
            return output::print_json(&answer);
        }
        let plural = if answer.purged == 1 { "" } else { "s" };
        let others = match answer.announced {
            None => "",
            Some(true) => " here, and told the other nodes",
            Some(false) => " here; the other nodes will purge once Redis is reachable again",
        };
        let count = answer.purged;
        output::print(format_args!("purged {count} response{plural}{others}"))
    }
}
