//! One uplink: runs fetches and tunnels on it, and records its health.

use std::sync::Arc;

use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::connection::UpstreamConnection;
use super::dial::{Dialer, Stream, forwarding_parent};
use super::download::{Download, PooledConnection};
use super::error::AttemptError;
use super::health::{Health, LinkHealth};
use super::meter::ConnectionMeter;
use super::parent;
use super::pool::Pool;
use super::request::RetryableRequest;
use super::target::{ConnectPurpose, ConnectTarget, Endpoint};
use crate::accounting::{Accounting, FetchRefusal, Payer, ReadTurn, UsageMeter};
use crate::billing::{LinkId, Money, Tariff};
use crate::config::{self, ProxyConfig, Timeouts};
use crate::destination_guard::AllowedClients;
use crate::write_batch;

pub struct Uplink {
    pub id: LinkId,
    pub config: config::LinkConfig,
    pub health: Arc<Mutex<LinkHealth>>,
    pub pool: Arc<Pool>,
    pub timeouts: Timeouts,
    head_size: usize,
    dialer: Arc<Dialer>,
    accounting: Accounting,
}

/// An upstream response whose headers have arrived.
pub struct Fetched<B = Download> {
    pub response: Response<B>,
    /// `None` for a request to another node over the unbilled internal link.
    pub link: Option<LinkId>,
    /// The usage meter that every byte of the request and response is charged to.
    pub usage: UsageMeter,
    pub allowed_clients: AllowedClients,
}

impl<B> Fetched<B> {
    pub fn map<C>(self, change: impl FnOnce(B) -> C) -> Fetched<C> {
        Fetched {
            response: self.response.map(change),
            link: self.link,
            usage: self.usage,
            allowed_clients: self.allowed_clients,
        }
    }
}

/// The origin host and the client that a request's cost is attributed to.
#[derive(Clone, Copy)]
pub struct Attribution<'a> {
    pub host: &'a str,
    pub payer: &'a Payer,
}

impl Uplink {
    /// Inherits the health of the link in `previous` with the same name, source, interface and
    /// parent, if there is one.
    pub fn new(
        id: LinkId,
        config: &ProxyConfig,
        dialer: Arc<Dialer>,
        accounting: Accounting,
        previous: &[Arc<Self>],
    ) -> Self {
        let link = config.links[id.0].clone();
        let unchanged = previous.iter().find(|old| {
            let old = &old.config;
            (&old.name, old.source, &old.interface, &old.parent)
                == (&link.name, link.source, &link.interface, &link.parent)
        });
        Self {
            id,
            health: unchanged
                .map(|old| Arc::clone(&old.health))
                .unwrap_or_default(),
            config: link,
            pool: Arc::default(),
            timeouts: config.timeouts,
            head_size: config.limits.head_size,
            dialer,
            accounting,
        }
    }

    /// The link to other nodes in the same network. It is not in the config and is not billed.
    pub fn internal(config: &ProxyConfig, dialer: Arc<Dialer>, accounting: Accounting) -> Self {
        let link = config::LinkConfig {
            name: "internal".into(),
            tariff: Tariff::per_gb(Money::ZERO),
            source: None,
            interface: None,
            parent: None,
            capacity: None,
        };
        Self {
            id: INTERNAL,
            config: link,
            ..Self::new(LinkId(0), config, dialer, accounting, &[])
        }
    }

    pub fn usage_meter(&self, attribution: Attribution<'_>) -> UsageMeter {
        if self.id == INTERNAL {
            return UsageMeter::UNBILLED;
        }
        self.accounting
            .start_usage(self.id, attribution.host, Some(attribution.payer))
    }

    /// `Some` if the payer may not use this link now.
    pub fn refusal(&self, payer: &Payer) -> Option<FetchRefusal> {
        (self.id != INTERNAL).then(|| self.accounting.refusal(self.id, payer))?
    }

    /// A probe belongs to no client, and counts against the saving.
    pub fn probe_usage_meter(&self) -> UsageMeter {
        let usage = self.accounting.start_usage(self.id, "(probes)", None);
        usage.set_miss_reason("probe");
        usage.mark_overhead();
        usage
    }

    /// Sends the request on a pooled connection, or on a new one if there is none or it has closed.
    ///
    /// Unless this is the `last_resort`, a parent's own error page counts as a failure.
    pub async fn fetch(
        &self,
        outgoing: &mut RetryableRequest,
        attribution: Attribution<'_>,
        last_resort: bool,
    ) -> Result<Fetched, AttemptError> {
        let usage = self.usage_meter(attribution);
        wait_for_turn(&usage).await;
        write_batch::join().await;
        if let Some(connection) = self.pool.take(&outgoing.target, outgoing.is_replayable()) {
            match self
                .exchange(connection, outgoing, &usage, last_resort)
                .await
            {
                Err(AttemptError::Closed(_)) if outgoing.can_be_sent() => {}
                outcome => return outcome,
            }
        }
        // Boxed, so that fetches that reuse a connection do not carry the large dial future.
        let connection = Box::pin(self.connect(&outgoing.target, attribution, &usage)).await?;
        wait_for_turn(&usage).await;
        self.exchange(connection, outgoing, &usage, last_resort)
            .await
    }

    async fn connect(
        &self,
        target: &ConnectTarget,
        attribution: Attribution<'_>,
        usage: &UsageMeter,
    ) -> Result<UpstreamConnection, AttemptError> {
        let meter = ConnectionMeter::new(usage.clone());
        let dialed = self
            .dialer
            .dial(&self.config, target, meter.clone())
            .await?;
        let idle_usage = self.usage_meter(attribution);
        UpstreamConnection::handshake(dialed, target.purpose, meter, idle_usage, self.head_size)
            .await
    }

    async fn exchange(
        &self,
        mut connection: UpstreamConnection,
        outgoing: &mut RetryableRequest,
        usage: &UsageMeter,
        last_resort: bool,
    ) -> Result<Fetched, AttemptError> {
        let parent = forwarding_parent(&self.config, &outgoing.target);
        let start = Instant::now();
        connection.charge_to(usage);
        let outcome = connection.exchange(outgoing, parent, &self.timeouts).await;
        let (response, upload) = outcome.map_err(|fault| match fault {
            AttemptError::Closed(_) if let Some(stopped) = usage.stopped() => {
                AttemptError::Stopped(stopped)
            }
            // Connecting to a forwarding parent does not prove that the parent can reach the host.
            AttemptError::ResponseTimeout(wait) if parent.is_some() => {
                AttemptError::ParentTimeout(wait)
            }
            fault => fault,
        })?;
        if parent.is_some() {
            if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
                return Err(AttemptError::ParentCredentials);
            }
            if !last_resort && outgoing.can_be_sent() && parent::is_error_page(&response) {
                return Err(AttemptError::ParentStatus(response.status()));
            }
        }
        if outgoing.target.purpose == ConnectPurpose::Download {
            let now = Instant::now();
            self.health.lock().record_latency(now - start, now);
        }

        let allowed_clients = connection.allowed_clients;
        let pooled = if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            connection.detach();
            None
        } else {
            Some(PooledConnection {
                connection,
                target: outgoing.target.clone(),
                link: Arc::clone(&self.config.name),
                pool: (!outgoing.uses_connection_auth()).then(|| Arc::clone(&self.pool)),
                upload,
                stall_timeout: self.timeouts.stall,
            })
        };
        Ok(Fetched {
            response: response.map(|body| Download::new(body, pooled)),
            link: Some(self.id).filter(|&id| id != INTERNAL),
            usage: usage.clone(),
            allowed_clients,
        })
    }

    pub async fn open(
        &self,
        target: &ConnectTarget,
        usage: UsageMeter,
    ) -> Result<Stream, AttemptError> {
        let dialed = self
            .dialer
            .dial(&self.config, target, ConnectionMeter::new(usage))
            .await?;
        Ok(dialed.stream)
    }

    pub fn record_success(&self, endpoint: &Endpoint) {
        let was_down = self.health.lock().record_success(endpoint, Instant::now());
        if was_down {
            tracing::info!("link `{}` is up again", self.config.name);
        }
    }

    pub fn record_failure(&self, endpoint: &Endpoint, fault: AttemptError) {
        self.update_health(|health, now| health.record_failure(endpoint, fault, now));
    }

    pub fn record_down(&self, fault: AttemptError) {
        self.update_health(|health, now| health.record_down(fault, now));
    }

    pub fn note_other_link_succeeded(&self, endpoint: &Endpoint) {
        self.update_health(|health, _| health.note_other_link_succeeded(endpoint));
    }

    /// Applies `update` to the link's health, and logs a warning if the link goes down.
    fn update_health(&self, update: impl FnOnce(&mut LinkHealth, Instant)) {
        let now = Instant::now();
        let mut health = self.health.lock();
        let before = health.status(None, now);
        update(&mut health, now);
        let after = health.status(None, now);
        drop(health);
        if let (true, Health::Down(fault)) = (before.is_usable(), after) {
            tracing::warn!("link `{}` is down: {fault}", self.config.name);
        }
    }
}

/// Waits here for a rate or a full link, so that the wait counts neither towards a time-out nor as
/// the link's latency.
async fn wait_for_turn(usage: &UsageMeter) {
    while let ReadTurn::After(wait) = usage.read_turn() {
        sleep(wait).await;
    }
}

const INTERNAL: LinkId = LinkId(usize::MAX);
