//! The other nodes, for `/api/status` and the metrics. The field names are a stable API.

use serde::Serialize;

use crate::config::RemoteNode;
use crate::peers::hop::PeerHealth;
use crate::peers::sharing::Sharing;
use crate::peers::sharing::protocol::PeerId;
use crate::proxy::Proxy;

#[derive(Serialize)]
pub struct PeerReport {
    /// The name from the config, or else the address.
    pub name: String,
    /// `self`, `node`, `parent`, `sibling` or `peer`.
    pub role: &'static str,
    /// False only if the node is known to be down.
    pub up: bool,
    /// `up`, `not tested`, or `down` and the cause.
    health: String,
    /// Set only for a cluster node.
    capacity_bytes: Option<u64>,
    pub sharing: Option<SharingReport>,
}

#[derive(Serialize)]
pub struct SharingReport {
    pub objects_offered: usize,
    pub objects_advertised: usize,
    pub bytes_given: u64,
    pub bytes_taken: u64,
    requests_given: u64,
    requests_taken: u64,
    /// The fraction of the shareable objects that the traffic balance allows to be offered.
    share: f64,
}

impl PeerReport {
    pub fn all(proxy: &Proxy) -> Vec<Self> {
        let plain = |address, role| {
            let health = match proxy.peers.backoff.health(address) {
                // A member is listed only while its heartbeat continues.
                PeerHealth::Untested if matches!(role, "self" | "node") => PeerHealth::Up,
                health => health,
            };
            Self {
                name: address.to_string(),
                role,
                up: !matches!(health, PeerHealth::Down(_)),
                health: health.to_string(),
                capacity_bytes: None,
                sharing: None,
            }
        };
        let cluster = proxy.peers.cluster.as_ref();
        let ring = cluster.map(|cluster| cluster.member_list());
        let members = ring.iter().flat_map(|it| it.members()).map(|member| {
            let is_self = cluster.is_some_and(|cluster| cluster.address == member.address);
            Self {
                capacity_bytes: Some(member.capacity),
                ..plain(&member.address, if is_self { "self" } else { "node" })
            }
        });
        let mut all: Vec<_> = members.collect();
        if let Some(hierarchy) = &proxy.config.hierarchy {
            for (role, remotes) in [
                ("parent", &hierarchy.parents),
                ("sibling", &hierarchy.siblings),
            ] {
                all.extend((remotes.iter()).map(|RemoteNode { address, .. }| plain(address, role)));
            }
        }
        if let Some(sharing) = &proxy.peers.sharing {
            all.extend(sharing.peers().map(|peer| Self::sharing(sharing, peer)));
        }
        all
    }

    fn sharing(sharing: &Sharing, peer: PeerId) -> Self {
        let status = sharing.peer_status(peer);
        let (given, taken) = (status.traffic.sent, status.traffic.received);
        Self {
            name: sharing.settings.peers[peer.0].name.clone(),
            role: "peer",
            up: status.is_up,
            health: if status.is_up { "up" } else { "down" }.to_owned(),
            capacity_bytes: None,
            sharing: Some(SharingReport {
                objects_offered: status.offered,
                objects_advertised: status.adverts,
                bytes_given: given.bytes,
                bytes_taken: taken.bytes,
                requests_given: given.requests,
                requests_taken: taken.requests,
                share: status.share,
            }),
        }
    }
}
