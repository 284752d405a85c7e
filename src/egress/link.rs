//! One uplink: runs fetches and tunnels on it, and records its health.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::connection::Connection;
use super::dial::{Dialer, Stream, forwarding_parent};
use super::download::{Download, Lease};
use super::error::Fault;
use super::guard::Audience;
use super::health::{Health, Record};
use super::meter::Meter;
use super::outgoing::Outgoing;
use super::parent;
use super::pool::Pool;
use super::target::{Endpoint, Purpose, Target};
use crate::books::{Books, Tab};
use crate::config::{self, Config, Timeouts};
use crate::money::{LinkId, Money, Tariff};

pub struct Link {
    pub id: LinkId,
    pub config: config::Link,
    pub record: Arc<Mutex<Record>>,
    pub pool: Arc<Pool>,
    pub timeouts: Timeouts,
    head_size: usize,
    dialer: Arc<Dialer>,
    books: Books,
}

/// An upstream response whose headers have arrived.
pub struct Fetched<B = Download> {
    pub response: Response<B>,
    /// `None` for a request to another node over the unbilled internal link.
    pub link: Option<LinkId>,
    /// The usage meter that every byte of the request and response is charged to.
    pub tab: Tab,
    pub audience: Audience,
}

impl<B> Fetched<B> {
    pub fn map<C>(self, change: impl FnOnce(B) -> C) -> Fetched<C> {
        Fetched {
            response: self.response.map(change),
            link: self.link,
            tab: self.tab,
            audience: self.audience,
        }
    }
}

/// The origin host and the client that a request's cost is attributed to.
#[derive(Clone, Copy)]
pub struct Payer<'a> {
    pub host: &'a str,
    pub client: IpAddr,
}

impl Link {
    /// Inherits the health of the link in `previous` with the same name, source, interface and
    /// parent, if there is one.
    pub fn new(
        id: LinkId,
        config: &Config,
        dialer: Arc<Dialer>,
        books: Books,
        previous: &[Arc<Self>],
    ) -> Self {
        let link = config.links[id.0].clone();
        let same_way = previous.iter().find(|old| {
            let old = &old.config;
            (&old.name, old.source, &old.interface, &old.parent)
                == (&link.name, link.source, &link.interface, &link.parent)
        });
        Self {
            id,
            record: same_way
                .map(|old| Arc::clone(&old.record))
                .unwrap_or_default(),
            config: link,
            pool: Arc::default(),
            timeouts: config.timeouts,
            head_size: config.limits.head_size,
            dialer,
            books,
        }
    }

    /// The link to other nodes in the same network. It is not in the config and is not billed.
    pub fn internal(config: &Config, dialer: Arc<Dialer>, books: Books) -> Self {
        let link = config::Link {
            name: "internal".into(),
            tariff: Tariff::per_gb(Money::ZERO),
            source: None,
            interface: None,
            parent: None,
        };
        Self {
            id: INTERNAL,
            config: link,
            ..Self::new(LinkId(0), config, dialer, books, &[])
        }
    }

    pub fn tab(&self, payer: Payer<'_>) -> Tab {
        if self.id == INTERNAL {
            return Tab::UNBILLED;
        }
        self.books.tab(self.id, payer.host, Some(payer.client))
    }

    /// Sends the request on a pooled connection, or on a new one if there is none or it has closed.
    ///
    /// Unless this is the `last_resort`, a parent's own error page counts as a failure.
    pub async fn fetch(
        &self,
        outgoing: &mut Outgoing,
        payer: Payer<'_>,
        last_resort: bool,
    ) -> Result<Fetched, Fault> {
        let tab = self.tab(payer);
        if let Some(connection) = self.pool.take(&outgoing.target, outgoing.is_replayable()) {
            match self.exchange(connection, outgoing, &tab, last_resort).await {
                Err(Fault::Closed(_)) if outgoing.can_be_sent() => {}
                outcome => return outcome,
            }
        }
        // Boxed, so that fetches that reuse a connection do not carry the large dial future.
        let connection = Box::pin(self.connect(&outgoing.target, payer, &tab)).await?;
        self.exchange(connection, outgoing, &tab, last_resort).await
    }

    async fn connect(
        &self,
        target: &Target,
        payer: Payer<'_>,
        tab: &Tab,
    ) -> Result<Connection, Fault> {
        let meter = Meter::new(tab.clone());
        let dialled = self
            .dialer
            .dial(&self.config, target, meter.clone())
            .await?;
        Connection::start(dialled, meter, self.tab(payer), self.head_size).await
    }

    async fn exchange(
        &self,
        mut connection: Connection,
        outgoing: &mut Outgoing,
        tab: &Tab,
        last_resort: bool,
    ) -> Result<Fetched, Fault> {
        let parent = forwarding_parent(&self.config, &outgoing.target);
        let start = Instant::now();
        connection.serve(tab);
        let outcome = connection.exchange(outgoing, parent, &self.timeouts).await;
        let (response, upload) = outcome.map_err(|fault| match fault {
            Fault::Closed(_) if let Some(stopped) = tab.stopped() => Fault::Stopped(stopped),
            // Connecting to a forwarding parent does not prove that the parent can reach the host.
            Fault::ResponseTimeout(wait) if parent.is_some() => Fault::ParentSilent(wait),
            fault => fault,
        })?;
        if parent.is_some() {
            if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
                return Err(Fault::ParentCredentials);
            }
            if !last_resort && outgoing.can_be_sent() && parent::gave_up(&response) {
                return Err(Fault::ParentStatus(response.status()));
            }
        }
        if outgoing.target.purpose == Purpose::Download {
            let now = Instant::now();
            self.record.lock().answered(now - start, now);
        }

        let audience = connection.audience;
        let lease = if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            connection.hand_over();
            None
        } else {
            Some(Lease {
                connection,
                target: outgoing.target.clone(),
                link: Arc::clone(&self.config.name),
                pool: (!outgoing.logs_in_connection()).then(|| Arc::clone(&self.pool)),
                upload,
                stall: self.timeouts.stall,
            })
        };
        Ok(Fetched {
            response: response.map(|body| Download::new(body, lease)),
            link: Some(self.id).filter(|&id| id != INTERNAL),
            tab: tab.clone(),
            audience,
        })
    }

    pub async fn open(&self, target: &Target, tab: Tab) -> Result<Stream, Fault> {
        let dialled = self
            .dialer
            .dial(&self.config, target, Meter::new(tab))
            .await?;
        Ok(dialled.stream)
    }

    /// Opens a connection, without sending a request, to test whether `fault` has cleared.
    pub async fn retest(&self, mut target: Target, fault: Fault, tab: Tab) -> bool {
        // A forwarding parent that timed out is asked for a tunnel. Any prompt reply counts as
        // success, because many parents refuse to tunnel to a plain http port.
        let hung = fault.is_timeout() && forwarding_parent(&self.config, &target).is_some();
        if hung {
            target.purpose = Purpose::Tunnel;
        }
        match self.open(&target, tab).await {
            Err(fault) if !hung || fault.is_timeout() => {
                self.failed(&target.endpoint, fault);
                false
            }
            _ => {
                self.worked(&target.endpoint);
                true
            }
        }
    }

    pub fn worked(&self, endpoint: &Endpoint) {
        let was_down = self.record.lock().worked(endpoint);
        if was_down {
            tracing::info!("link `{}` is up again", self.config.name);
        }
    }

    pub fn failed(&self, endpoint: &Endpoint, fault: Fault) {
        self.note(|record, now| record.failed(endpoint, fault, now));
    }

    pub fn outdone(&self, endpoint: &Endpoint) {
        self.note(|record, _| record.outdone(endpoint));
    }

    /// Applies `update` to the link's health, and logs a warning if the link goes down.
    fn note(&self, news: impl FnOnce(&mut Record, Instant)) {
        let now = Instant::now();
        let mut record = self.record.lock();
        let before = record.health(None, now);
        news(&mut record, now);
        let after = record.health(None, now);
        drop(record);
        if let (Health::Up, Health::Down(fault)) = (before, after) {
            tracing::warn!("link `{}` is down: {fault}", self.config.name);
        }
    }
}

const INTERNAL: LinkId = LinkId(usize::MAX);
