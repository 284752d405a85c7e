//! The endpoints behind the `bill`, `explain`, `prefetch` and `purge` commands.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;
use std::sync::Arc;

use http::header::ACCEPT;
use http::{HeaderMap, Uri};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use super::error::ApiError;
use super::explain::{self, Explanation};
use super::prefetch::{self, PrefetchReport, PrefetchRequest};
use super::remedies;
use crate::accounting::LedgerError;
use crate::billing::{Statement, StatementRow};
use crate::client_setup::{MirrorSummary, list_mirrors};
use crate::http_cache::{RequestUrl, url_spelling};
use crate::proxy::Proxy;
use crate::proxy::mirror::purge::{PurgeTargets, forget_prefix, forget_url};
use crate::store::{PurgeMode, PurgeScope};

#[derive(Deserialize, Serialize)]
pub struct PurgeResponse {
    /// The number of stored responses; each variant is one.
    pub purged: usize,
    /// In a cluster, whether the purge is being sent to the other nodes now. If not, it will be
    /// sent once Redis is reachable again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub announced: Option<bool>,
}

pub fn bill(proxy: &Proxy, query: &Query) -> Result<Statement, ApiError> {
    let top = query.get("top").map(str::parse).transpose();
    let top = top.map_err(|_| bad_query("`top` must be a number of rows, such as 10"))?;
    let mut statement =
        proxy
            .accounting
            .statement(query.get("period"))
            .map_err(|error| match error {
                LedgerError::NoSuchPeriod(_) => ApiError::NotFound(error.to_string()),
                _ => ApiError::internal(error),
            })?;
    if let Some(cluster) = &proxy.peers.cluster {
        Handle::current().block_on(cluster.add_other_nodes_rows(&mut statement));
    }
    remedies::fit_to_proxy(&mut statement, &proxy.config, &proxy.store.usage());
    if let Some(top) = top {
        statement.origins = StatementRow::most_expensive(&statement.origins, top);
        statement.clients = StatementRow::most_expensive(&statement.clients, top);
        statement.by_team.keep_top_teams(top);
        statement.by_team.keep_top_users(top);
    }
    Ok(statement)
}

/// Of the spellings that are stored or remembered, prefers the one that was typed.
pub fn explain(proxy: &Proxy, query: &Query) -> Result<Explanation, ApiError> {
    let url = query.get("url").ok_or_else(|| bad_query("give a `url`"))?;
    let typed = parse_url(url)
        .or_else(|error| url_spelling::as_browser_sends(url).parse().or(Err(error)))?;
    let is_known = |it: &Explanation| it.cached || it.last_request.is_some();
    let as_typed = explain::explain(proxy, &typed);
    if is_known(&as_typed) {
        return Ok(as_typed);
    }
    let others = spellings(url)?.into_iter().filter(|it| *it != typed);
    let mut others = others.map(|url| explain::explain(proxy, &url));
    Ok(others.find(is_known).unwrap_or(as_typed))
}

pub fn purge(proxy: &Proxy, query: &Query) -> Result<PurgeResponse, ApiError> {
    let mode = if query.flag("soft")? {
        PurgeMode::Soft
    } else {
        PurgeMode::Hard
    };
    let purge = |scope: PurgeScope| proxy.peers.purge(scope, mode);
    let purge_all = |url: &str, forget: fn(&Proxy, &RequestUrl) -> PurgeTargets| {
        let targets = Vec::from_iter(spellings(url)?.iter().map(|url| forget(proxy, url)));
        // Several spellings may have one key, which a soft purge would count each time.
        let keys = BTreeSet::from_iter(targets.iter().flat_map(|it| &it.keys));
        let prefixes = BTreeSet::from_iter(targets.iter().flat_map(|it| &it.prefixes));
        let keys = keys.into_iter().map(PurgeScope::Key);
        let prefixes = prefixes.into_iter().map(|it| PurgeScope::Prefix(it));
        // Each is purged, even after an error.
        let outcomes: Vec<_> = keys.chain(prefixes).map(purge).collect();
        Ok::<_, ApiError>(outcomes.into_iter().sum())
    };
    let purged = match (query.get("url"), query.get("prefix"), query.get("group")) {
        (Some(url), None, None) => purge_all(url, forget_url)?,
        (None, Some(prefix), None) => purge_all(prefix, forget_prefix)?,
        (None, None, Some(name)) => purge(PurgeScope::Group { name, origin: None }),
        _ => return Err(bad_query("give one of `url`, `prefix` and `group`")),
    };
    let purged = purged.map_err(|error| {
        ApiError::Internal(format!(
            "the purge failed on disk, so it lasts only until a restart: {error}"
        ))
    })?;
    let announced = (proxy.peers.cluster.as_ref()).map(|cluster| cluster.database.is_up());
    Ok(PurgeResponse { purged, announced })
}

/// Blocks until the download has ended.
pub fn prefetch(
    proxy: &Arc<Proxy>,
    operator: IpAddr,
    query: &Query,
) -> Result<PrefetchReport, ApiError> {
    let (limit, max_bytes) = (query.parsed("limit")?, query.parsed("max_bytes")?);
    if limit.is_none() && max_bytes.is_none() {
        return Err(bad_query("give a `limit`, such as 2.50, or `max_bytes`"));
    }
    let request = PrefetchRequest {
        target: parse_url(query.get("url").ok_or_else(|| bad_query("give a `url`"))?)?,
        limit,
        max_bytes,
        headers: HeaderMap::from_iter(query.parsed("accept")?.map(|value| (ACCEPT, value))),
        wants_body: query.flag("body")?,
        may_wait: !query.flag("now")?,
        operator,
    };
    Ok(Handle::current().block_on(prefetch::prefetch(proxy.clone(), request)))
}

/// The mirrors, for a client that reaches the proxy at the URL `proxy`, or else on this machine.
pub fn mirrors(proxy: &Proxy, query: &Query) -> Result<Vec<MirrorSummary>, ApiError> {
    let mut address = proxy.ports.proxy;
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let url = parse_url(query.get("proxy").unwrap_or(&format!("http://{address}")))?;
    Ok(list_mirrors(&proxy.config, &url, |_| true))
}

fn spellings(url: &str) -> Result<Vec<RequestUrl>, ApiError> {
    let spellings = url_spelling::spellings(url);
    spellings.iter().map(|url| parse_url(url)).collect()
}

fn parse_url(url: &str) -> Result<RequestUrl, ApiError> {
    url.parse()
        .map_err(|error| bad_query(&format!("cannot use `{url}`: {error}")))
}

fn bad_query(message: &str) -> ApiError {
    ApiError::BadQuery(message.to_owned())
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

    fn flag(&self, name: &str) -> Result<bool, ApiError> {
        let value = self.get(name).unwrap_or("false").parse();
        value.map_err(|_| bad_query(&format!("`{name}` must be `true` or `false`")))
    }

    fn parsed<T: FromStr>(&self, name: &str) -> Result<Option<T>, ApiError> {
        let value = self.get(name).map(str::parse).transpose();
        value.map_err(|_| bad_query(&format!("the value of `{name}` is not valid")))
    }

    fn get(&self, wanted: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(name, _)| name == wanted)?;
        Some(value)
    }
}
