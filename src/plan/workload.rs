//! Turns log entries into requests for numbered objects, keyed and routed as the proxy would.
//!
//! Invariant: memory grows with the distinct objects, not with the requests.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use foldhash::HashMap;
use serde::Serialize;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::PlanError;
use super::logs::{LogEntry, LoggedRequest};
use super::timeline::{Timeline, TimelineEvent};
use crate::billing::{LinkId, Traffic};
use crate::config::ProxyConfig;
use crate::http_cache::{CacheKey, RequestUrl};
use crate::sim::memory;
use crate::sim::trace::read::TraceRow;

pub struct LogWorkload {
    /// The links that each route may use: one route for each origin, then one for each link.
    pub routes: Vec<Arc<[LinkId]>>,
    /// The first entries, one per route, are placeholders for that route's uncacheable requests.
    pub objects: Vec<WorkloadObject>,
    pub timeline: Timeline,
    pub total: Traffic,
    pub uncacheable: BTreeMap<Uncacheable, Traffic>,
    /// Requests whose host the log does not give.
    pub without_host: u64,
    /// The times of the first and the last request.
    pub span: (u32, u32),
}

#[derive(Clone, Copy, Debug)]
pub struct WorkloadObject {
    pub size: u64,
    pub requests: u32,
    pub route: u32,
}

/// Why a request is billed in full, whatever the cache.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Uncacheable {
    Tunnel,
    Method,
    Status,
    UnknownRange,
    HiddenQuery,
    Forbidden,
    Bypass,
    Url,
}

pub struct WorkloadBuilder<'a> {
    config: &'a ProxyConfig,
    /// The default host, for entries that have none.
    host: Option<&'a str>,
    workload: LogWorkload,
    object_ids: HashMap<u64, u32>,
    url: String,
    /// `None` once a trace has shown a second host.
    sole_host: Option<SoleHost>,
}

#[derive(Default)]
struct SoleHost {
    host: Option<u64>,
    /// Each object, and the route that it takes if no other host appears.
    routes: Vec<(u32, u32)>,
}

impl<'a> WorkloadBuilder<'a> {
    pub fn new(config: &'a ProxyConfig, host: Option<&'a str>) -> Self {
        let of_origins = config.origins.iter().map(|origin| origin.links.clone());
        let of_links = (0..config.links.len()).map(|link| Arc::from([LinkId(link)]));
        let routes: Vec<_> = of_origins.chain(of_links).collect();
        let uncacheable = |route| WorkloadObject {
            size: 0,
            requests: 0,
            route,
        };
        Self {
            config,
            host,
            workload: LogWorkload {
                objects: (0..routes.len() as u32).map(uncacheable).collect(),
                routes,
                timeline: Timeline::new(1 << 20),
                total: Traffic::default(),
                uncacheable: BTreeMap::new(),
                without_host: 0,
                span: (u32::MAX, 0),
            },
            object_ids: HashMap::default(),
            url: String::new(),
            sole_host: Some(SoleHost::default()),
        }
    }

    pub fn add(&mut self, entry: LogEntry) -> Result<(), PlanError> {
        let (time, bytes, object) = match entry {
            LogEntry::Request(request) => (
                request.time,
                request.bytes,
                self.object_for_request(&request)?,
            ),
            LogEntry::Row { time, row } => (time, row.size, self.object_for_row(row)?),
        };
        let workload = &mut self.workload;
        let requests = &mut workload.objects[object as usize].requests;
        *requests = requests.saturating_add(1);
        workload.total += download_traffic(bytes);
        workload.span = (workload.span.0.min(time), workload.span.1.max(time));
        Ok(workload.timeline.push(TimelineEvent {
            time,
            object,
            bytes,
        })?)
    }

    pub fn finish(mut self) -> Result<LogWorkload, PlanError> {
        for (object, route) in self.sole_host.unwrap_or_default().routes {
            self.workload.objects[object as usize].route = route;
        }
        self.workload.timeline.sort();
        match self.workload.total.requests {
            0 => Err(PlanError::Empty),
            _ => Ok(self.workload),
        }
    }

    fn object_for_request(&mut self, request: &LoggedRequest) -> Result<u32, PlanError> {
        let target = self.request_url(request);
        let (route, origin) = match &target {
            Some(target) => self.config.route_url(target),
            None => self.config.route("", 0),
        };
        let rule = target
            .as_ref()
            .and_then(|target| origin.mirror_rule(target));
        let is_passed =
            origin.overrides.bypass || rule.as_ref().is_some_and(|it| !it.is_cacheable());
        let own_key = || target.map(|target| CacheKey::new(&target, &origin.overrides));
        let key = rule.map(|rule| rule.key).or_else(own_key);
        let name = object_hash(request, key).and_then(|name| match is_passed {
            true => Err(Uncacheable::Bypass),
            false => Ok(name),
        });
        match name {
            Ok(name) => self.object_id(name, request.bytes, HEADER_SIZE_TOLERANCE, route as u32),
            Err(reason) => {
                *self.workload.uncacheable.entry(reason).or_default() +=
                    download_traffic(request.bytes);
                Ok(route as u32)
            }
        }
    }

    fn request_url(&mut self, request: &LoggedRequest) -> Option<RequestUrl> {
        let target = &request.target;
        self.url.clear();
        if request.method == "CONNECT" {
            write!(self.url, "https://{target}/").ok()?;
        } else if target.starts_with('/') {
            let host = request.host.or(self.host);
            self.workload.without_host += u64::from(host.is_none());
            write!(
                self.url,
                "http://{}{target}",
                host.unwrap_or("unknown.invalid")
            )
            .ok()?;
        } else {
            return target.parse().ok();
        }
        self.url.parse().ok()
    }

    /// A row's link is its host modulo the links, or its object if the trace has one host.
    fn object_for_row(&mut self, row: TraceRow) -> Result<u32, PlanError> {
        let name = xxh3_64([row.host, row.object].map(u64::to_le_bytes).as_flattened());
        let config = self.config;
        if let Some(host) = self.host {
            let target = format!("http://{host}/").parse::<RequestUrl>().ok();
            let (route, _) =
                target.map_or(config.route("", 0), |t| config.route(t.host(), t.port()));
            return self.object_id(name, row.size, 0, route as u32);
        }
        let route =
            |number: u64| (config.origins.len() as u64 + number % config.links.len() as u64) as u32;
        let object = self.object_id(name, row.size, 0, route(row.host))?;
        self.sole_host
            .take_if(|sole| *sole.host.get_or_insert(row.host) != row.host);
        if let Some(SoleHost { routes, .. }) = &mut self.sole_host
            && self.workload.objects[object as usize].requests == 0
        {
            routes.push((object, route(row.object)));
        }
        Ok(object)
    }

    /// Finds or adds the object with this `name` hash and a size within `tolerance` of `size`.
    fn object_id(
        &mut self,
        name: u64,
        size: u64,
        tolerance: u64,
        route: u32,
    ) -> Result<u32, PlanError> {
        let objects = &mut self.workload.objects;
        let band = size / (tolerance + 1);
        let key = |band: u64| xxh3_64_with_seed(&band.to_le_bytes(), name);
        let known = [band, band.wrapping_sub(1), band.wrapping_add(1)]
            .into_iter()
            .filter_map(|band| self.object_ids.get(&key(band)).copied())
            .find(|&number| objects[number as usize].size.abs_diff(size) <= tolerance);
        if let Some(number) = known {
            return Ok(number);
        }
        if objects.len().is_multiple_of(1 << 20) {
            // Enough for the map and the list to double.
            memory::check(objects.len() as f64 * 128.0)?;
        }
        let number = u32::try_from(objects.len()).map_err(|_| PlanError::TooManyObjects)?;
        objects.push(WorkloadObject {
            size,
            requests: 0,
            route,
        });
        self.object_ids.insert(key(band), number);
        Ok(number)
    }
}

impl LogWorkload {
    pub fn is_cacheable(&self, object: u32) -> bool {
        object as usize >= self.routes.len()
    }

    pub fn cacheable(&self) -> &[WorkloadObject] {
        &self.objects[self.routes.len()..]
    }

    pub fn unique_bytes(&self) -> u64 {
        let sizes = self.cacheable().iter().map(|object| object.size);
        sizes.fold(0, u64::saturating_add)
    }
}

/// A hash that is the same for requests that one stored response could answer.
fn object_hash(request: &LoggedRequest, key: Option<CacheKey>) -> Result<u64, Uncacheable> {
    let range = match (&*request.method, request.status) {
        ("CONNECT", _) => return Err(Uncacheable::Tunnel),
        _ if request.unstorable => return Err(Uncacheable::Forbidden),
        ("GET", 200 | 203) => "",
        // Different parts of a file often have the same length.
        ("GET", 206) => request.range.ok_or(Uncacheable::UnknownRange)?,
        ("GET", _) => return Err(Uncacheable::Status),
        _ => return Err(Uncacheable::Method),
    };
    let key = key.ok_or(Uncacheable::Url)?;
    // By default, Squid logs a URL only as far as its question mark.
    if key.as_str().ends_with('?') {
        return Err(Uncacheable::HiddenQuery);
    }
    Ok(xxh3_64_with_seed(
        range.as_bytes(),
        xxh3_64(key.as_str().as_bytes()),
    ))
}

pub fn download_traffic(bytes: u64) -> Traffic {
    Traffic {
        down: bytes,
        up: 0,
        requests: 1,
    }
}

/// Squid and Apache count a response's headers in its size, and those differ between requests.
const HEADER_SIZE_TOLERANCE: u64 = 200;
