//! Who a request is from. Access control, accounting and the log all read it.

use std::net::IpAddr;
use std::sync::Arc;

use crate::accounting::{Accounting, Payer};
use crate::config::{TeamConfig, Teams};
use crate::peers::hop::Claims;
use crate::proxy::telemetry::request_id::RequestId;

#[derive(Clone)]
pub struct Principal {
    /// The client's address. If another node of this operator forwarded the request, this is the
    /// address of that node's client.
    pub address: IpAddr,
    /// The entry of `access.users` whose password came with the request, or with the `CONNECT`
    /// that opened its tunnel.
    pub user: Option<Arc<str>>,
    pub team: Option<Arc<TeamConfig>>,
    /// Like the fields above, it is given by the first node of this operator that a request reaches.
    pub request_id: RequestId,
}

impl Principal {
    pub fn new(teams: &Teams, address: IpAddr, user: Option<Arc<str>>) -> Self {
        let team = teams.find(user.as_deref(), address).cloned();
        Self::in_team(team, address, user)
    }

    pub fn in_team(team: Option<Arc<TeamConfig>>, address: IpAddr, user: Option<Arc<str>>) -> Self {
        Self {
            team,
            address,
            user,
            request_id: RequestId::random(),
        }
    }

    /// The principal for whom another node of this operator makes a request. The team that the
    /// other node names applies if this node has a team of that name.
    pub fn from_claims(teams: &Teams, address: IpAddr, claims: &Claims) -> Self {
        let mut principal = Self::new(teams, address, claims.get::<String>("user").map(Arc::from));
        if let Some(team) = claims.get::<String>("team").and_then(|it| teams.named(&it)) {
            principal.team = Some(team.clone());
        }
        principal.request_id = claims.get("request").unwrap_or(principal.request_id);
        principal
    }

    /// Adds what [`Self::from_claims`] reads.
    pub fn add_to_claims(&self, claims: Claims) -> Claims {
        (claims.with("client", self.address))
            .with("request", self.request_id)
            .with_some("user", self.user.as_ref())
            .with_some("team", self.team_name())
    }

    pub fn team_name(&self) -> Option<&str> {
        self.team.as_ref().map(|team| &*team.name)
    }

    pub fn payer(&self, accounting: &Accounting) -> Payer {
        accounting.payer(self.address, self.user.as_deref(), self.team_name())
    }
}
