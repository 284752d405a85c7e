//! Decides which addresses a client may reach through the proxy.
//!
//! Invariant: the verdict depends on the address that is dialled, never on the name that led to
//! it, and every spelling of one IPv4 address gets the same verdict.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Checks whether `address` may be dialled with this scope.
///
/// `is_local` tells whether an address belongs to this machine. It is called only when the admin
/// port listens on all addresses.
pub fn check(
    scope: AddressScope,
    address: SocketAddr,
    admin: SocketAddr,
    is_local: impl FnOnce(IpAddr) -> bool,
) -> Result<(), Forbidden> {
    let ip = address.ip().to_canonical();
    let is_admin = address.port() == admin.port()
        && (ip == admin.ip().to_canonical()
            || ip.is_unspecified()
            || admin.ip().is_unspecified() && is_local(ip));
    if is_admin {
        return Err(Forbidden::Admin);
    }
    match restriction(ip) {
        Some(restriction) if scope < restriction.required_scope() => Err(restriction),
        _ => Ok(()),
    }
}

/// Which addresses a connection may reach. Each scope includes the ones before it.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum AddressScope {
    Public,
    Private,
    Loopback,
    /// The address was announced on the interface of ad hoc mode.
    LinkLocal,
    /// The address is in the config, so the operator chose it.
    Operator,
}

impl AddressScope {
    pub fn of(client: IpAddr) -> Self {
        // Only an IPv4-mapped address counts as an IPv4 client. Anyone can send from an IPv6
        // address that merely embeds an IPv4 one.
        let restriction = match client.to_canonical() {
            IpAddr::V4(ip) => restriction_v4(ip),
            IpAddr::V6(ip) => restriction_v6(ip),
        };
        match restriction {
            Some(Forbidden::Loopback) => Self::Loopback,
            Some(Forbidden::Private | Forbidden::LinkLocal) => Self::Private,
            _ => Self::Public,
        }
    }
}

/// The clients that may be given a response: those that could have fetched it themselves.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct AllowedClients(AddressScope);

impl AllowedClients {
    pub const EVERYONE: Self = Self(AddressScope::Public);

    /// For a response that was fetched for `client` from an unknown address.
    pub fn same_scope_as(client: IpAddr) -> Self {
        Self(AddressScope::of(client))
    }

    /// For a response from `ip`, which was dialled with `scope`.
    pub fn of(ip: IpAddr, scope: AddressScope) -> Self {
        match restriction(ip.to_canonical()) {
            Some(restriction) if scope <= AddressScope::Loopback => {
                Self(restriction.required_scope())
            }
            _ => Self::EVERYONE,
        }
    }

    /// The on-disk encoding.
    pub fn to_byte(self) -> u8 {
        match self.0 {
            AddressScope::Public => 0,
            AddressScope::Private => 1,
            AddressScope::Loopback | AddressScope::LinkLocal | AddressScope::Operator => 2,
        }
    }

    pub fn from_byte(byte: u8) -> Option<Self> {
        let clearances = [
            AddressScope::Public,
            AddressScope::Private,
            AddressScope::Loopback,
        ];
        clearances.get(usize::from(byte)).copied().map(Self)
    }

    /// The clients that are in both sets.
    pub fn intersect(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    pub fn includes(self, client: IpAddr) -> bool {
        self == Self::EVERYONE || AddressScope::of(client) >= self.0
    }
}

/// Why an address is not dialled.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum Forbidden {
    #[error("a private address, which only clients on private networks may reach")]
    Private,
    #[error("a loopback address, which only clients on loopback may reach")]
    Loopback,
    #[error("a link-local address, which only a configured `upstream` may name")]
    LinkLocal,
    #[error("a cloud metadata address, which only a configured `upstream` may name")]
    Metadata,
    #[error("not a unicast address")]
    NotUnicast,
    #[error("this proxy's admin port, which is never reached through the proxy")]
    Admin,
}

impl Forbidden {
    fn required_scope(self) -> AddressScope {
        match self {
            Self::Private => AddressScope::Private,
            Self::Loopback => AddressScope::Loopback,
            Self::LinkLocal => AddressScope::LinkLocal,
            _ => AddressScope::Operator,
        }
    }
}

fn restriction(ip: IpAddr) -> Option<Forbidden> {
    match ip {
        IpAddr::V4(ip) => restriction_v4(ip),
        IpAddr::V6(ip) => restriction_v6(ip).or_else(|| restriction_v4(embedded_v4(ip)?)),
    }
}

fn restriction_v4(ip: Ipv4Addr) -> Option<Forbidden> {
    match ip.octets() {
        // AWS, Google and most others; Alibaba; Azure; Oracle.
        [169, 254, 169, 254] | [100, 100, 100, 200] | [168, 63, 129, 16] | [192, 0, 0, 192] => {
            Some(Forbidden::Metadata)
        }
        // Other cloud services, including Tencent's and Scaleway's. Ad hoc mode must not reach
        // them.
        [169, 254, 0 | 169 | 170 | 255, _] | [169, 254, 42, 42] => Some(Forbidden::Metadata),
        [0 | 224..=255, ..] => Some(Forbidden::NotUnicast),
        [127, ..] => Some(Forbidden::Loopback),
        [169, 254, ..] => Some(Forbidden::LinkLocal),
        // RFC 1918, then carrier-grade NAT, protocol assignments and benchmarking (RFC 6890).
        [10, ..] | [172, 16..=31, ..] | [192, 168, ..] => Some(Forbidden::Private),
        [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18..=19, ..] => Some(Forbidden::Private),
        _ => None,
    }
}

fn restriction_v6(ip: Ipv6Addr) -> Option<Forbidden> {
    match ip.segments() {
        // AWS; Google.
        [0xfd00, 0xec2, ..] | [0xfd20, 0xce, 0, 0, 0, 0, 0, 0x254] => Some(Forbidden::Metadata),
        // OpenStack.
        [0xfe80, 0, 0, 0, 0, 0, 0xa9fe, 0xa9fe] => Some(Forbidden::Metadata),
        [0, 0, 0, 0, 0, 0, 0, 0] | [0xff00..=0xffff, ..] => Some(Forbidden::NotUnicast),
        [0, 0, 0, 0, 0, 0, 0, 1] => Some(Forbidden::Loopback),
        [0xfe80..=0xfebf, ..] => Some(Forbidden::LinkLocal),
        [0xfc00..=0xfdff | 0xfec0..=0xfeff, ..] => Some(Forbidden::Private),
        _ => None,
    }
}

/// The IPv4 address that a translator or a tunnel would deliver to.
fn embedded_v4(ip: Ipv6Addr) -> Option<Ipv4Addr> {
    match ip.segments() {
        // Compatible, translated, NAT64 (RFC 6052 and RFC 8215), 6to4.
        [0, 0, 0, 0, 0 | 0xffff, 0, high, low]
        | [0x64, 0xff9b, 0 | 1, _, _, _, high, low]
        | [0x2002, high, low, ..] => Some((u32::from(high) << 16 | u32::from(low)).into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::AddressScope::{LinkLocal, Loopback, Operator, Private, Public};
    use super::*;

    fn verdict(scope: AddressScope, ip: IpAddr) -> Result<(), Forbidden> {
        let admin = SocketAddr::from(([127, 0, 0, 1], 3129));
        check(scope, SocketAddr::new(ip, 80), admin, |_| false)
    }

    #[test]
    fn each_address_range_requires_its_scope() {
        let ranges = [
            (
                Public,
                "192.0.2.1 172.15.0.1 172.32.0.1 100.128.0.1 2001:db8::1",
            ),
            (Public, "64:ff9b::192.0.2.1 223.255.255.255"),
            (Private, "10.0.0.1 172.16.0.1 172.31.255.255 192.168.1.1"),
            (Private, "100.64.0.1 198.19.0.1 fc00::1 fd12::1 fec0::1"),
            (Loopback, "127.0.0.1 127.255.0.3 ::1"),
            (LinkLocal, "169.254.1.1 fe80::1 febf::1"),
            (Operator, "169.254.170.2 169.254.0.23 fe80::a9fe:a9fe"),
            (Operator, "0.0.0.0 0.1.2.3 ::"),
            (Operator, "224.0.0.1 240.0.0.1 255.255.255.255 ff02::1"),
            (Operator, "169.254.169.254 100.100.100.200 168.63.129.16"),
            (Operator, "192.0.0.192 fd00:ec2::254 fd20:ce::254"),
        ];
        for (needed, addresses) in ranges {
            for ip in addresses.split(' ') {
                for granted in [Public, Private, Loopback, LinkLocal, Operator] {
                    let allowed = verdict(granted, ip.parse().unwrap()).is_ok();
                    assert_eq!(allowed, granted >= needed, "{ip} with {granted:?}");
                }
            }
        }
    }

    #[test]
    fn an_ipv4_address_inside_an_ipv6_one_gets_its_own_verdict() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..20_000 {
            let ip = Ipv4Addr::from(random.random::<u32>());
            let bits = u128::from(ip.to_bits());
            let nat64 = Ipv6Addr::from(0x64_ff9b << 96 | bits);
            let six_to_four = Ipv6Addr::from(0x2002 << 112 | bits << 80 | 1);
            for spelling in [
                ip.to_ipv6_mapped(),
                ip.to_ipv6_compatible(),
                nat64,
                six_to_four,
            ] {
                assert_eq!(verdict(Public, spelling.into()), verdict(Public, ip.into()));
            }
        }
    }

    #[test]
    fn a_client_gets_the_scope_of_its_own_network() {
        for (client, scope) in [
            ("::ffff:127.0.0.1", Loopback),
            ("::1", Loopback),
            ("192.168.1.9", Private),
            ("fe80::9", Private),
            ("192.0.2.1", Public),
            ("2002:7f00:1::1", Public),
            ("64:ff9b::10.0.0.1", Public),
        ] {
            assert_eq!(AddressScope::of(client.parse().unwrap()), scope, "{client}");
        }
    }

    #[test]
    fn a_response_is_for_the_clients_that_could_have_fetched_it() {
        let places = ["127.0.0.1", "10.0.0.1", "192.0.2.1"].map(|ip| ip.parse().unwrap());
        for origin in places {
            for client in places {
                let could_fetch = verdict(AddressScope::of(client), origin).is_ok();
                assert_eq!(
                    AllowedClients::of(origin, Loopback).includes(client),
                    could_fetch
                );
                assert!(AllowedClients::of(origin, Operator).includes(client));
            }
        }
    }

    #[test]
    fn the_admin_port_is_forbidden_at_every_address_that_reaches_it() {
        let is_local = |ip: IpAddr| ip.is_loopback() || ip == IpAddr::from([192, 0, 2, 1]);
        for (admin, address, refused) in [
            ("127.0.0.1:3129", "127.0.0.1:3129", true),
            ("127.0.0.1:3129", "[::ffff:127.0.0.1]:3129", true),
            ("127.0.0.1:3129", "0.0.0.0:3129", true),
            ("127.0.0.1:3129", "127.0.0.2:3129", false),
            ("127.0.0.1:3129", "127.0.0.1:3130", false),
            ("0.0.0.0:3129", "127.0.0.2:3129", true),
            ("[::]:3129", "192.0.2.1:3129", true),
            ("[::]:3129", "192.0.2.2:3129", false),
        ] {
            let verdict = check(
                Operator,
                address.parse().unwrap(),
                admin.parse().unwrap(),
                is_local,
            );
            assert_eq!(
                verdict.err(),
                refused.then_some(Forbidden::Admin),
                "{address}"
            );
        }
    }
}
