//! Ad hoc mode: announces names by mDNS (RFC 6762, 6763), and listens for others' announcements.
//!
//! Invariant: only the chosen interface is used. Anyone can make an announcement, so a neighbour's
//! response is verified like any mirror's.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mdns_sd::{IfKind, ResolvedService, ScopedIp, ServiceDaemon, ServiceEvent, ServiceInfo};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;

use super::client::{RemoteServer, ServerTrust};
use super::wire::{Location, Name, Sha256Hash};

pub struct Neighbours {
    daemon: ServiceDaemon,
    /// This process's mDNS name. It is random, so it neither clashes nor identifies anyone.
    own_name: String,
    /// The neighbours' announcements, by service instance.
    discovered: watch::Sender<HashMap<String, (Name, Vec<RemoteServer>)>>,
    /// Service instances, the least recently announced first.
    announced: Mutex<VecDeque<String>>,
}

/// How much of a name's content a machine announces that it has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AnnouncedContent {
    /// All the content: the machine is the publisher.
    Original,
    /// Whatever is in the machine's cache, served under the path `/L.P`.
    Copy,
}

impl Neighbours {
    pub fn join(interface: &str) -> Result<Arc<Self>, AdHocError> {
        if bind_to_interface(&Socket::new(Domain::IPV4, Type::DGRAM, None)?, interface).is_err() {
            return Err(AdHocError::NoInterface(interface.to_owned()));
        }
        let daemon = ServiceDaemon::new()?;
        daemon.disable_interface(IfKind::All)?;
        daemon.enable_interface(interface)?;
        Ok(Arc::new(Self {
            daemon,
            own_name: format!("{:016x}", rand::random::<u64>()),
            discovered: watch::Sender::default(),
            announced: Mutex::default(),
        }))
    }

    /// Announces that `name` is served at `listening`. Only the latest few names stay announced.
    pub fn announce(
        &self,
        name: &Name,
        content: AnnouncedContent,
        listening: SocketAddr,
    ) -> Result<(), AdHocError> {
        let instance = format!(
            "{}-{:.16}",
            self.own_name,
            Sha256Hash::of(name.to_string().as_bytes()).to_string()
        );
        let full_name = format!("{instance}.{SERVICE}");
        let mut announced = self.announced.lock();
        match announced.iter().position(|known| *known == full_name) {
            Some(index) => drop(announced.remove(index)),
            None => self
                .daemon
                .register(self.service(&instance, name, content, listening)?)?,
        }
        announced.push_back(full_name);
        if announced.len() > MAX_ANNOUNCED
            && let Some(oldest) = announced.pop_front()
        {
            self.daemon.unregister(&oldest)?;
        }
        Ok(())
    }

    fn service(
        &self,
        instance: &str,
        name: &Name,
        content: AnnouncedContent,
        listening: SocketAddr,
    ) -> Result<ServiceInfo, AdHocError> {
        let holds = match content {
            AnnouncedContent::Original => "original",
            AnnouncedContent::Copy => "copy",
        };
        let text = [
            ("txtvers", "1"),
            ("name", &name.to_string()),
            ("holds", holds),
        ];
        let (host, port) = (format!("{}.local.", self.own_name), listening.port());
        let mut service = match listening.ip() {
            ip if ip.is_unspecified() => {
                ServiceInfo::new(SERVICE, instance, &host, (), port, &text[..])?.enable_addr_auto()
            }
            ip => ServiceInfo::new(SERVICE, instance, &host, ip, port, &text[..])?,
        };
        if listening.is_ipv4() {
            service.set_interfaces(vec![IfKind::IPv4]);
        }
        service.set_requires_probe(false);
        Ok(service)
    }

    /// Tracks the neighbours' announcements.
    pub async fn listen(self: Arc<Self>) -> Infallible {
        loop {
            match self.daemon.browse(SERVICE) {
                // The daemon drops a reader that falls behind.
                Ok(events) => {
                    while let Ok(event) = events.recv_async().await {
                        self.handle_event(event);
                    }
                }
                Err(error) => tracing::warn!("cannot listen for neighbours: {error}"),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn handle_event(&self, event: ServiceEvent) {
        self.discovered.send_modify(|discovered| match event {
            ServiceEvent::ServiceResolved(service)
                if !service.fullname.starts_with(&self.own_name) =>
            {
                discovered.remove(&service.fullname);
                if let Some(offer) =
                    parse_announcement(&service).filter(|_| discovered.len() < MAX_DISCOVERED)
                {
                    discovered.insert(service.fullname, offer);
                }
            }
            ServiceEvent::ServiceRemoved(_, instance) => drop(discovered.remove(&instance)),
            _ => {}
        });
    }

    pub fn servers_for(&self, name: &Name) -> Vec<RemoteServer> {
        let discovered = self.discovered.borrow();
        let offers = discovered.values().filter(|(offered, _)| offered == name);
        offers
            .flat_map(|(_, servers)| servers)
            .take(MAX_SERVERS)
            .cloned()
            .collect()
    }

    /// Returns once a neighbour has announced the name, or after `DISCOVERY_TIMEOUT`.
    pub async fn wait_for_announcement(&self, name: &Name) {
        let mut discovered = self.discovered.subscribe();
        let offered = discovered
            .wait_for(|discovered| discovered.values().any(|(offered, _)| offered == name));
        let _ = tokio::time::timeout(DISCOVERY_TIMEOUT, offered).await;
    }
}

fn parse_announcement(service: &ResolvedService) -> Option<(Name, Vec<RemoteServer>)> {
    let text = |key| service.get_property_val_str(key);
    (text("txtvers")? == "1").then_some(())?;
    let name: Name = text("name")?.parse().ok()?;
    let (content, path) = match text("holds")? {
        "original" => (AnnouncedContent::Original, String::new()),
        "copy" => (AnnouncedContent::Copy, format!("/{name}")),
        _ => return None,
    };
    let server = |ip| {
        let location = format!("{}{path}", Location::new((ip, service.port).into()));
        Some(ServerTrust::Neighbour(content).server_at(location.parse().ok()?))
    };
    let addresses = service.addresses.iter().map(ScopedIp::to_ip_addr);
    let servers = addresses
        .filter(|ip| !ip.to_canonical().is_loopback())
        .filter_map(server);
    Some((name, servers.take(4).collect()))
}

pub fn bind_to_interface(socket: &Socket, interface: &str) -> io::Result<()> {
    socket.bind_device(Some(interface.as_bytes()))
}

#[derive(Debug, thiserror::Error)]
pub enum AdHocError {
    #[error("ad hoc mode finds no interface `{0}`; `ip link` lists them")]
    NoInterface(String),
    #[error("ad hoc mode cannot use mDNS: {0}")]
    Mdns(#[from] mdns_sd::Error),
    #[error("ad hoc mode cannot listen: {0}")]
    Listen(#[from] io::Error),
}

const SERVICE: &str = "_idicn._tcp.local.";
const MAX_ANNOUNCED: usize = 64;
const MAX_DISCOVERED: usize = 4096;
const MAX_SERVERS: usize = 16;
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(3);
