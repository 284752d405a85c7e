//! Remembers the team of a connection's address, since with many teams each look-up misses the
//! CPU's caches.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock, Weak};

use super::principal::Principal;
use super::shared::Proxy;
use crate::accounting::Payer;
use crate::config::TeamConfig;

pub struct ConnectionTeam {
    /// Stands for the config that it was found in.
    proxy: Weak<Proxy>,
    address: IpAddr,
    pub config: Option<Arc<TeamConfig>>,
    /// Set by the first hit, since a payer may count towards the limit on people.
    pub payer: OnceLock<Payer>,
}

impl ConnectionTeam {
    pub fn find(proxy: &Arc<Proxy>, address: IpAddr) -> Self {
        Self {
            proxy: Arc::downgrade(proxy),
            address,
            config: proxy.config.teams.find(None, address).cloned(),
            payer: OnceLock::new(),
        }
    }

    pub fn is_current(&self, proxy: &Arc<Proxy>) -> bool {
        self.proxy.as_ptr() == Arc::as_ptr(proxy)
    }

    /// False if a login or another node has made the request somebody else's.
    pub fn covers(&self, principal: &Principal) -> bool {
        principal.user.is_none()
            && principal.address == self.address
            && principal.team.as_ref().map(Arc::as_ptr) == self.config.as_ref().map(Arc::as_ptr)
    }
}
