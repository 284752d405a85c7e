//! `farthing explain`.

use std::fmt::Write;

use http::Method;

use super::admin::{AdminArgs, parse_url};
use super::output::{self, Table};
use crate::admin::explain::{Explanation, LinkState};

/// Ask a running proxy about a URL: which link, at what price, cached or not, and why.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  farthing explain http://assets.example/logo.png")]
pub struct ExplainArgs {
    /// The URL, as a client would ask for it
    #[arg(value_parser = parse_url)]
    url: String,
    /// Print JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

impl ExplainArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let query = [("url", self.url.as_str())];
        let explanation = self.admin.call(Method::GET, "/api/explain", &query)?;
        match self.json {
            true => output::print_json(&explanation),
            false => output::print(describe(&explanation)?),
        }
    }
}

fn describe(it: &Explanation) -> Result<String, std::fmt::Error> {
    let mut text = format!("url       {}\n", it.url);
    if it.key != it.url {
        writeln!(text, "key       {}", it.key)?;
    }
    writeln!(text, "origin    {}", it.origin)?;
    if let Some(upstream) = &it.upstream {
        writeln!(text, "upstream  {upstream}")?;
    }
    let chosen = (it.links.iter()).find(|link| Some(&link.name) == it.link.as_ref());
    match chosen {
        Some(link) => writeln!(text, "link      {}, at {}", link.name, price(link))?,
        None => writeln!(text, "link      none: every link is stopped")?,
    }
    let cached = if it.cached { "yes" } else { "no" };
    writeln!(text, "cached    {cached}: {}", it.why)?;
    if let Some(last) = &it.last_request {
        let outcome = last.error.as_ref().unwrap_or(&last.outcome);
        let (status, ago) = (last.status, last.seconds_ago);
        writeln!(text, "last      {status}, {ago} s ago: {outcome}")?;
    }
    write!(text, "\n{}", links(it))?;
    if it.cached {
        write!(text, "\n{}", variants(it))?;
    }
    Ok(text)
}

fn links(it: &Explanation) -> Table {
    let mut table = Table::new(["link", "price", "latency", "health"]);
    for link in &it.links {
        table.row([
            link.name.clone(),
            price(link),
            link.latency_ms
                .map(|ms| format!("{ms:.1} ms"))
                .unwrap_or_default(),
            link.health.clone(),
        ]);
    }
    table
}

/// Empty for a link that is stopped.
fn price(link: &LinkState) -> String {
    let per_gb = link.price_per_gb.map(|price| format!("{price} per GB"));
    let per_request = (link.price_per_million_requests)
        .filter(|&price| price != 0.0)
        .map(|price| format!("{price} per million requests"));
    Vec::from_iter(per_gb.into_iter().chain(per_request)).join(" and ")
}

fn variants(it: &Explanation) -> Table {
    let mut table = Table::new([
        "status",
        "state",
        "age",
        "ttl",
        "stored",
        "length",
        "varies by",
    ]);
    for variant in &it.variants {
        table.row([
            variant.status.to_string(),
            variant.state.clone(),
            format!("{} s", variant.age_seconds),
            format!("{} s", variant.ttl_seconds),
            format!("{} B", variant.held_bytes),
            variant
                .length
                .map(|length| format!("{length} B"))
                .unwrap_or_default(),
            variant.vary.join(", "),
        ]);
    }
    table
}
