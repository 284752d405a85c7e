//! The endpoints behind the `bill`, `explain`, `prefetch` and `purge` commands.

use std::net::IpAddr;
use std::sync::Arc;

use http::Uri;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use super::refusal::Refusal;
use crate::books::BooksError;
use crate::money::{Row, Statement};
use crate::proxy::{self, Explanation, Order, Prefetched, Proxy};
use crate::rules::Target;
use crate::store::{Selection, Severity};

#[derive(Deserialize, Serialize)]
pub struct Purged {
    /// The number of stored responses; each variant is one.
    pub purged: usize,
    /// In a cluster, whether the purge is being sent to the other nodes now. If not, it will be
    /// sent once Redis is reachable again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub announced: Option<bool>,
}

pub fn bill(proxy: &Proxy, query: &Query) -> Result<Statement, Refusal> {
    let top = query.get("top").map(str::parse).transpose();
    let top = top.map_err(|_| bad("`top` must be a number of rows, such as 10"))?;
    let mut statement =
        proxy
            .books
            .statement(query.get("period"))
            .map_err(|error| match error {
                BooksError::NoSuchPeriod(_) => Refusal::NotFound(error.to_string()),
                _ => Refusal::failed(error),
            })?;
    if let Some(cluster) = &proxy.peers.cluster {
        Handle::current().block_on(cluster.complete(&mut statement));
    }
    if let Some(top) = top {
        statement.origins = Row::dearest(&statement.origins, top);
        statement.clients = Row::dearest(&statement.clients, top);
    }
    Ok(statement)
}

pub fn explain(proxy: &Proxy, query: &Query) -> Result<Explanation, Refusal> {
    let url = query.get("url").ok_or_else(|| bad("give a `url`"))?;
    Ok(proxy::explain(proxy, &target(url)?))
}

pub fn purge(proxy: &Proxy, query: &Query) -> Result<Purged, Refusal> {
    let severity = if query.flag("soft")? {
        Severity::Soft
    } else {
        Severity::Hard
    };
    let purge = |selection: Selection| proxy.peers.purge(selection, severity);
    let purged = match (query.get("url"), query.get("prefix"), query.get("group")) {
        (Some(url), None, None) => {
            purge(Selection::Key(&proxy::key_of(&proxy.config, &target(url)?)))
        }
        (None, Some(prefix), None) => purge(Selection::Prefix(target(prefix)?.as_str())),
        (None, None, Some(name)) => purge(Selection::Group { name, origin: None }),
        _ => return Err(bad("give one of `url`, `prefix` and `group`")),
    };
    let purged = purged.map_err(|error| {
        Refusal::Failed(format!(
            "the purge failed on disk, so it lasts only until a restart: {error}"
        ))
    })?;
    let announced = (proxy.peers.cluster.as_ref()).map(|cluster| cluster.database.is_up());
    Ok(Purged { purged, announced })
}

/// Blocks until the download has ended.
pub fn prefetch(
    proxy: &Arc<Proxy>,
    operator: IpAddr,
    query: &Query,
) -> Result<Prefetched, Refusal> {
    let limit = query.get("limit").and_then(|limit| limit.parse().ok());
    let order = Order {
        target: target(query.get("url").ok_or_else(|| bad("give a `url`"))?)?,
        limit: limit.ok_or_else(|| bad("give a `limit`, such as 2.50"))?,
        may_wait: !query.flag("now")?,
        operator,
    };
    Ok(Handle::current().block_on(proxy::prefetch(proxy.clone(), order)))
}

fn target(url: &str) -> Result<Target, Refusal> {
    url.parse()
        .map_err(|error| bad(&format!("cannot use `{url}`: {error}")))
}

fn bad(message: &str) -> Refusal {
    Refusal::BadQuery(message.to_owned())
}

pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn of(uri: &Uri) -> Self {
        let text = uri.query().unwrap_or_default();
        Self(
            form_urlencoded::parse(text.as_bytes())
                .into_owned()
                .collect(),
        )
    }

    fn flag(&self, name: &str) -> Result<bool, Refusal> {
        let value = self.get(name).unwrap_or("false").parse();
        value.map_err(|_| bad(&format!("`{name}` must be `true` or `false`")))
    }

    fn get(&self, wanted: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(name, _)| name == wanted)?;
        Some(value)
    }
}
