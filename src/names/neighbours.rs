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

use super::client::{Server, Trust};
use super::wire::{Digest, Location, Name};

pub struct Neighbours {
    daemon: ServiceDaemon,
    /// This process's mDNS name. It is random, so it neither clashes nor identifies anyone.
    own: String,
    /// The neighbours' announcements, by service instance.
    heard: watch::Sender<HashMap<String, (Name, Vec<Server>)>>,
    /// Service instances, the least recently announced first.
    announced: Mutex<VecDeque<String>>,
}

/// How much of a name's content a machine announces that it has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Holding {
    /// All the content: the machine is the publisher.
    Original,
    /// Whatever is in the machine's cache, served under the path `/L.P`.
    Copy,
}

impl Neighbours {
    pub fn join(interface: &str) -> Result<Arc<Self>, AdHocError> {
        if confine(&Socket::new(Domain::IPV4, Type::DGRAM, None)?, interface).is_err() {
            return Err(AdHocError::NoInterface(interface.to_owned()));
        }
        let daemon = ServiceDaemon::new()?;
        daemon.disable_interface(IfKind::All)?;
        daemon.enable_interface(interface)?;
        Ok(Arc::new(Self {
            daemon,
            own: format!("{:016x}", rand::random::<u64>()),
            heard: watch::Sender::default(),
            announced: Mutex::default(),
        }))
    }

    /// Announces that `name` is served at `listening`. Only the latest few names stay announced.
    pub fn announce(
        &self,
        name: &Name,
        holding: Holding,
        listening: SocketAddr,
    ) -> Result<(), AdHocError> {
        let instance = format!(
            "{}-{:.16}",
            self.own,
            Digest::of(name.to_string().as_bytes()).to_string()
        );
        let full_name = format!("{instance}.{SERVICE}");
        let mut announced = self.announced.lock();
        match announced.iter().position(|known| *known == full_name) {
            Some(index) => drop(announced.remove(index)),
            None => self
                .daemon
                .register(self.service(&instance, name, holding, listening)?)?,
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
        holding: Holding,
        listening: SocketAddr,
    ) -> Result<ServiceInfo, AdHocError> {
        let holds = match holding {
            Holding::Original => "original",
            Holding::Copy => "copy",
        };
        let text = [
            ("txtvers", "1"),
            ("name", &name.to_string()),
            ("holds", holds),
        ];
        let (host, port) = (format!("{}.local.", self.own), listening.port());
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
                        self.hear(event);
                    }
                }
                Err(error) => tracing::warn!("cannot listen for neighbours: {error}"),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn hear(&self, event: ServiceEvent) {
        self.heard.send_modify(|heard| match event {
            ServiceEvent::ServiceResolved(service) if !service.fullname.starts_with(&self.own) => {
                heard.remove(&service.fullname);
                if let Some(offer) = offer(&service).filter(|_| heard.len() < MAX_HEARD) {
                    heard.insert(service.fullname, offer);
                }
            }
            ServiceEvent::ServiceRemoved(_, instance) => drop(heard.remove(&instance)),
            _ => {}
        });
    }

    pub fn holding(&self, name: &Name) -> Vec<Server> {
        let heard = self.heard.borrow();
        let offers = heard.values().filter(|(offered, _)| offered == name);
        offers
            .flat_map(|(_, servers)| servers)
            .take(MAX_SERVERS)
            .cloned()
            .collect()
    }

    /// Returns once a neighbour has announced the name, or after `DISCOVERY_TIMEOUT`.
    pub async fn await_offer(&self, name: &Name) {
        let mut heard = self.heard.subscribe();
        let offered = heard.wait_for(|heard| heard.values().any(|(offered, _)| offered == name));
        let _ = tokio::time::timeout(PATIENCE, offered).await;
    }
}

fn offer(service: &ResolvedService) -> Option<(Name, Vec<Server>)> {
    let text = |key| service.get_property_val_str(key);
    (text("txtvers")? == "1").then_some(())?;
    let name: Name = text("name")?.parse().ok()?;
    let (holding, path) = match text("holds")? {
        "original" => (Holding::Original, String::new()),
        "copy" => (Holding::Copy, format!("/{name}")),
        _ => return None,
    };
    let server = |ip| {
        let location = format!("{}{path}", Location::new((ip, service.port).into()));
        Some(Trust::Neighbour(holding).of(location.parse().ok()?))
    };
    let addresses = service.addresses.iter().map(ScopedIp::to_ip_addr);
    let servers = addresses
        .filter(|ip| !ip.to_canonical().is_loopback())
        .filter_map(server);
    Some((name, servers.take(4).collect()))
}

#[cfg(target_os = "linux")]
pub fn confine(socket: &Socket, interface: &str) -> io::Result<()> {
    socket.bind_device(Some(interface.as_bytes()))
}

#[cfg(not(target_os = "linux"))]
pub fn confine(_: &Socket, _: &str) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[derive(Debug, thiserror::Error)]
pub enum AdHocError {
    #[error("ad hoc mode finds no interface `{0}`; it needs Linux, where `ip link` lists them")]
    NoInterface(String),
    #[error("ad hoc mode cannot use mDNS: {0}")]
    Mdns(#[from] mdns_sd::Error),
    #[error("ad hoc mode cannot listen: {0}")]
    Listen(#[from] io::Error),
}

const SERVICE: &str = "_idicn._tcp.local.";
const MAX_ANNOUNCED: usize = 64;
const MAX_HEARD: usize = 4096;
const MAX_SERVERS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(3);
