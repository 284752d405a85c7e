//! `farthing purge`.

use http::Method;

use super::admin::Admin;
use super::output;
use crate::admin::Purged;
use crate::rules::Target;

/// Remove responses from a running proxy's cache, and discard matching fetches in progress.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing purge http://assets.example/logo.png
  farthing purge --prefix http://assets.example/v1/ --soft")]
pub struct Purge {
    #[command(flatten)]
    selection: Selection,
    /// Keep the responses, but revalidate them with the origin before serving them again.
    #[arg(long)]
    soft: bool,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: Admin,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Selection {
    /// One URL, in all its variants.
    url: Option<Target>,
    /// Every URL that starts with this.
    #[arg(long, value_name = "URL")]
    prefix: Option<Target>,
    /// Every response that names this group in `Cache-Groups`.
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
}

impl Purge {
    pub fn run(self) -> anyhow::Result<()> {
        let Selection { url, prefix, group } = &self.selection;
        let query = [
            url.as_ref().map(|url| ("url", url.as_str())),
            prefix.as_ref().map(|prefix| ("prefix", prefix.as_str())),
            group.as_deref().map(|group| ("group", group)),
            self.soft.then_some(("soft", "true")),
        ];
        let query: Vec<_> = query.into_iter().flatten().collect();
        let answer: Purged = self.admin.call(Method::POST, "/api/purge", &query)?;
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
