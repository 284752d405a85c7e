//! Reads where the proxy listens and who may use it.
//!
//! Invariant: the forward proxy and the admin port serve only loopback clients, unless the config
//! says who else may use them.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use foldhash::HashMap;
use ipnet::IpNet;

use super::address::{parse_authority, parse_listener, parse_network};
use super::error::UnlocatedError;
use super::table::TomlTable;
use super::{
    CertificateFiles, ListenConfig, ProxyConfig, Secret, TlsConfig, UserCredentials, secret,
};

/// Who may use the forward proxy and the admin port.
#[derive(Clone, Debug)]
pub struct AccessConfig {
    /// Networks that may use the forward proxy without credentials.
    pub clients: Vec<IpNet>,
    /// Users who may use the forward proxy from any address.
    pub users: Vec<UserCredentials>,
    pub admin_token: Option<Secret>,
    /// Host names that the admin port answers to, beside IP addresses and `localhost`.
    pub admin_hosts: Vec<String>,
    /// Networks whose errors may name internal addresses and links. `None` for every client and
    /// user.
    trusted: Option<Vec<IpNet>>,
    /// Whom an error page tells people to ask.
    pub contact: Option<String>,
    /// Each user's index in `users`.
    user_indexes: HashMap<String, usize>,
}

pub(super) fn listen(table: &mut TomlTable) -> Result<ListenConfig, UnlocatedError> {
    let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let proxy = table.value("proxy", parse_listener)?;
    let admin = table.value("admin", parse_listener)?;
    let listen = ListenConfig {
        proxy: proxy.unwrap_or(loopback(3128)),
        admin: admin.unwrap_or(loopback(3129)),
        tls: table.value("tls", parse_listener)?,
    };
    let all: Vec<_> = proxies(&listen).chain([("admin", listen.admin)]).collect();
    for (index, &(key, address)) in all.iter().enumerate() {
        if let Some((other, _)) = all[..index].iter().find(|(_, a)| collide(*a, address)) {
            let port = address.port();
            let problem = format!("`{other}` and `{key}` both use port {port}; change one");
            return Err(table.error(if table.has(key) { key } else { other }, problem));
        }
    }
    Ok(listen)
}

pub(super) fn access(
    table: &mut TomlTable,
    listen: &ListenConfig,
) -> Result<AccessConfig, UnlocatedError> {
    let clients = table.list("clients", parse_network)?;
    let mut user_indexes = HashMap::default();
    let users = table.tables("users", |table| user(table, &mut user_indexes))?;
    let admin_token = secret::read(table, "admin_token", |text| {
        if text.bytes().all(|byte| byte.is_ascii_graphic()) {
            Ok(Secret::new(text))
        } else {
            Err("the token is sent in a header; use ASCII without spaces")
        }
    })?;
    let admin_hosts = table.list("admin_hosts", |text| {
        parse_authority(text).map(|authority| authority.host().to_owned())
    })?;
    let local_by_default = users.is_empty() && is_loopback(listen.proxy);
    Ok(AccessConfig {
        clients: clients.unwrap_or_else(|| match local_by_default {
            true => LOOPBACK.to_vec(),
            false => Vec::new(),
        }),
        users,
        admin_token,
        admin_hosts: admin_hosts.unwrap_or_default(),
        trusted: table.list("trusted", parse_network)?,
        contact: table.value("contact", |text| Ok::<_, Infallible>(text.to_owned()))?,
        user_indexes,
    })
}

pub(super) fn tls(table: &mut TomlTable) -> Result<TlsConfig, UnlocatedError> {
    let certificates = table.tables("certificates", |table| {
        Ok(CertificateFiles {
            certificate: table.required("certificate", table.path())?,
            key: table.required("key", table.path())?,
        })
    })?;
    Ok(TlsConfig {
        certificates,
        extra_roots: table.list("extra_roots", table.path())?.unwrap_or_default(),
    })
}

/// Rejects a listener that lacks access control, or that no client could use.
pub(super) fn check(root: &TomlTable, config: &ProxyConfig) -> Result<(), UnlocatedError> {
    super::credentials::check(root, config)?;
    let ProxyConfig { listen, access, .. } = config;
    if !is_loopback(listen.admin) && access.admin_token.is_none() {
        let problem = "a non-loopback admin port needs a token; set `admin_token`, \
                       `admin_token_file` or `admin_token_env` in [access]";
        return Err(root.error("listen.admin", problem));
    }
    if listen.tls.is_some() && config.tls.certificates.is_empty() {
        let problem = "a TLS listener needs a certificate; make one with `farthing cert` and \
                       name it in [[tls.certificates]]";
        return Err(root.error("listen.tls", problem));
    }
    if !access.users.is_empty() || config.origins.iter().any(|o| o.upstream.is_some()) {
        return Ok(());
    }
    for (key, address) in proxies(listen) {
        let can_reach = |network: &IpNet| is_loopback(address) || !network.addr().is_loopback();
        if !access.clients.iter().any(can_reach) {
            let problem = format!(
                "{address} would serve nobody, since farthing is never an open proxy by default; \
                 list `clients` (such as [\"192.168.0.0/16\"]) or `users` in [access], or give \
                 an [[origin]] an `upstream`"
            );
            return Err(root.error(&format!("listen.{key}"), problem));
        }
    }
    Ok(())
}

impl AccessConfig {
    /// Whether a client may use the forward proxy without credentials.
    pub fn allows(&self, client: IpAddr) -> bool {
        let client = client.to_canonical();
        self.clients.iter().any(|network| network.contains(&client))
    }

    /// Whether a client may be told of internal addresses and link names.
    pub fn trusts(&self, client: IpAddr, is_user: bool) -> bool {
        match &self.trusted {
            Some(networks) => networks
                .iter()
                .any(|it| it.contains(&client.to_canonical())),
            None => is_user || self.allows(client),
        }
    }

    pub fn user(&self, name: &str) -> Option<&UserCredentials> {
        self.users.get(*self.user_indexes.get(name)?)
    }
}

fn user(
    table: &mut TomlTable,
    indexes: &mut HashMap<String, usize>,
) -> Result<UserCredentials, UnlocatedError> {
    let name = table.required("name", |name| {
        // RFC 7617 §2: a colon ends the name.
        if name.is_empty() || name.contains(|c: char| c == ':' || c.is_control()) {
            Err(
                "a user name must not be empty, or contain a colon or a control character"
                    .to_owned(),
            )
        } else if indexes.contains_key(name) {
            Err(format!("there is already a user `{name}`; keep one"))
        } else if indexes.len() == MAX_USERS {
            Err(format!(
                "there may be at most {MAX_USERS} users; remove some"
            ))
        } else {
            Ok(name.to_owned())
        }
    })?;
    indexes.insert(name.clone(), indexes.len());
    let parse = |text: &str| Ok::<_, Infallible>(Secret::new(text));
    let password = match secret::read(table, "password", parse)? {
        Some(password) => password,
        None => table.required("password", parse)?,
    };
    Ok(UserCredentials { name, password })
}

fn proxies(listen: &ListenConfig) -> impl Iterator<Item = (&'static str, SocketAddr)> {
    let tls = listen.tls.map(|address| ("tls", address));
    std::iter::once(("proxy", listen.proxy)).chain(tls)
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn collide(a: SocketAddr, b: SocketAddr) -> bool {
    let covers = |a: SocketAddr, b: SocketAddr| {
        a.ip() == b.ip() || (a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4()))
    };
    a.port() != 0 && a.port() == b.port() && (covers(a, b) || covers(b, a))
}

const MAX_USERS: usize = 10_000;
const LOOPBACK: [IpNet; 2] = [
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 0)), 8),
    IpNet::new_assert(IpAddr::V6(Ipv6Addr::LOCALHOST), 128),
];
