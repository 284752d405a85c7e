//! Answers DNS queries under the suffix, so that a client with no proxy reaches the publisher.
//!
//! Invariant: the server is authoritative and never recursive, and an answer fits in 512 bytes.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use jiff::Timestamp;
use simple_dns::rdata::{A, AAAA, CNAME, NS, OPT, RData, SOA};
use simple_dns::{
    CLASS, Name as DnsName, OPCODE, Packet, PacketFlag, QCLASS, Question, RCODE, ResourceRecord,
    header_buffer,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::timeout;

use super::rate::RateLimit;
use super::registry::Registry;
use crate::signed::server;
use crate::signed::wire::{Location, RecordTarget, Subject};

/// The registry, seen as a DNS zone.
pub struct Zone {
    registry: Arc<Registry>,
    suffix: String,
    limit: RateLimit,
}

impl Zone {
    /// `suffix` is in lower case, with no dot at either end.
    pub fn new(registry: Arc<Registry>, suffix: String) -> Self {
        let limit = RateLimit::for_lookups();
        Self {
            registry,
            suffix,
            limit,
        }
    }

    pub async fn serve(self, udp: UdpSocket, tcp: TcpListener) -> Infallible {
        let zone = Arc::new(self);
        let streams = server::accept(tcp, |stream, client| {
            zone.clone().serve_connection(stream, client.ip())
        });
        tokio::join!(zone.answer_datagrams(udp), streams).0
    }

    async fn answer_datagrams(&self, socket: UdpSocket) -> Infallible {
        let mut query = [0; MAX_QUERY_LEN];
        loop {
            // An error here is about one datagram, and its client will ask again.
            if let Ok((length, client)) = socket.recv_from(&mut query).await
                && let Some(reply) = self.reply(&query[..length], client.ip())
            {
                let _ = socket.send_to(&reply, client).await;
            }
        }
    }

    /// RFC 7766 §8: each message is prefixed with its length.
    async fn serve_connection(
        self: Arc<Self>,
        mut stream: TcpStream,
        client: IpAddr,
    ) -> io::Result<()> {
        let mut exchange = async || {
            let length = usize::from(stream.read_u16().await?);
            let mut buffer = [0; MAX_QUERY_LEN];
            let query = buffer.get_mut(..length).ok_or(io::ErrorKind::InvalidData)?;
            stream.read_exact(query).await?;
            let reply = self
                .reply(query, client)
                .ok_or(io::ErrorKind::InvalidData)?;
            let length = (reply.len() as u16).to_be_bytes();
            stream.write_all(&[&length, &reply[..]].concat()).await
        };
        loop {
            timeout(server::REQUEST_TIMEOUT, exchange()).await??;
        }
    }

    fn reply(&self, query: &[u8], client: IpAddr) -> Option<Vec<u8>> {
        self.limit.allows(client, Instant::now()).then_some(())?;
        // Replying to a response could make two servers loop forever.
        let is_answer = header_buffer::has_flags(query, PacketFlag::RESPONSE).ok()?;
        (!is_answer).then_some(())?;
        let mut reply = Packet::new_reply(header_buffer::id(query).ok()?);
        let Ok(query) = Packet::parse(query) else {
            // The parser also refuses a type that it does not know.
            *reply.rcode_mut() = RCODE::NotImplemented;
            return reply.build_bytes_vec().ok();
        };
        *reply.opcode_mut() = query.opcode();
        if query.has_flags(PacketFlag::RECURSION_DESIRED) {
            reply.set_flags(PacketFlag::RECURSION_DESIRED);
        }
        *reply.opt_mut() = query.opt().map(|_| OPT {
            opt_codes: Vec::new(),
            udp_packet_size: MAX_REPLY_LEN as u16,
            version: 0,
        });
        *reply.rcode_mut() = match &query.questions[..] {
            _ if query.opcode() != OPCODE::StandardQuery => RCODE::NotImplemented,
            [question] => {
                reply.questions.push(question.clone());
                self.answer(question, &mut reply)
            }
            _ => RCODE::FormatError,
        };
        let bytes = reply.build_bytes_vec_compressed().ok()?;
        (bytes.len() <= MAX_REPLY_LEN).then_some(bytes)
    }

    fn answer<'a>(&'a self, question: &Question<'a>, reply: &mut Packet<'a>) -> RCODE {
        let asked = question.qname.to_string().to_ascii_lowercase();
        let front = (asked.strip_suffix(&self.suffix))
            .filter(|front| front.is_empty() || front.ends_with('.'))
            .filter(|_| question.qclass == QCLASS::CLASS(CLASS::IN));
        let Some(front) = front else {
            return RCODE::Refused;
        };
        let subject = front.trim_end_matches('.').parse::<Subject>().ok();
        let named = subject.as_ref().filter(|subject| subject.label.is_some());
        let found = named.and_then(|name| self.registry.find(name, Timestamp::now()));
        let owner = &question.qname;
        let (records, code) = match found.as_ref().map(|record| record.pointer()) {
            Some(RecordTarget::Locations(mirrors)) => (addresses(owner, mirrors), RCODE::NoError),
            Some(RecordTarget::Resolvers(resolvers)) => return refer(owner, &resolvers[0], reply),
            None if front.is_empty() => (vec![self.start_of_authority()], RCODE::NoError),
            // `P` has names below it, so it must not get NXDOMAIN (RFC 8020 §2).
            None if subject.is_some() && named.is_none() => (Vec::new(), RCODE::NoError),
            None => (Vec::new(), RCODE::NameError),
        };
        let wanted = |record: &ResourceRecord| {
            record.match_qtype(question.qtype) || matches!(record.rdata, RData::CNAME(_))
        };
        reply.set_flags(PacketFlag::AUTHORITATIVE_ANSWER);
        reply.answers = records
            .into_iter()
            .filter(wanted)
            .take(MAX_ANSWERS)
            .collect();
        if reply.answers.is_empty() {
            reply.name_servers.push(self.start_of_authority());
        }
        code
    }

    fn start_of_authority(&self) -> ResourceRecord<'_> {
        let apex = DnsName::new_unchecked(&self.suffix);
        let soa = SOA {
            mname: apex.clone(),
            rname: apex.clone(),
            serial: 1,
            refresh: 3600,
            retry: 600,
            expire: 86_400,
            minimum: TTL,
        };
        record(&apex, RData::SOA(soa))
    }
}

/// The mirrors' IP addresses, or a CNAME for the first mirror if none is given by address.
fn addresses<'a>(owner: &DnsName<'a>, mirrors: &[Location]) -> Vec<ResourceRecord<'a>> {
    let mut ips: Vec<_> = mirrors.iter().filter_map(Location::ip).collect();
    ips.sort();
    ips.dedup();
    if ips.is_empty() {
        let host = DnsName::new(mirrors[0].host()).map(DnsName::into_owned);
        let alias = host.map(|host| record(owner, RData::CNAME(CNAME(host))));
        return alias.into_iter().collect();
    }
    ips.into_iter().map(|ip| address(owner, ip)).collect()
}

/// Refers the client to the DNS server on a delegated resolver's host.
fn refer<'a>(owner: &DnsName<'a>, resolver: &Location, reply: &mut Packet<'a>) -> RCODE {
    let host = match resolver.ip() {
        Some(_) => format!("ns.{owner}"),
        None => resolver.host().to_owned(),
    };
    let Ok(host) = DnsName::new(&host).map(DnsName::into_owned) else {
        return RCODE::ServerFailure;
    };
    let glue = resolver.ip().map(|ip| address(&host, ip));
    reply.additional_records.extend(glue);
    reply.name_servers.push(record(owner, RData::NS(NS(host))));
    RCODE::NoError
}

fn address<'a>(owner: &DnsName<'a>, ip: IpAddr) -> ResourceRecord<'a> {
    match ip {
        IpAddr::V4(ip) => record(owner, RData::A(A::from(ip))),
        IpAddr::V6(ip) => record(owner, RData::AAAA(AAAA::from(ip))),
    }
}

fn record<'a>(owner: &DnsName<'a>, data: RData<'a>) -> ResourceRecord<'a> {
    ResourceRecord::new(owner.clone(), CLASS::IN, TTL, data)
}

/// In seconds. Short, because publishers change address.
const TTL: u32 = 30;
const MAX_ANSWERS: usize = 8;
const MAX_QUERY_LEN: usize = 1232;
const MAX_REPLY_LEN: usize = 512;

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};
    use simple_dns::QTYPE;

    use super::*;

    #[test]
    fn a_damaged_query_gets_a_well_formed_reply_or_none() {
        let folder = tempfile::tempdir().unwrap();
        let zone = Zone::new(
            Registry::open(folder.path()).unwrap().into(),
            "example".into(),
        );
        let name = format!("www.{}.example", "a".repeat(52));
        let mut query = Packet::new_query(7);
        let question = Question::new(
            DnsName::new(&name).unwrap(),
            QTYPE::ANY,
            CLASS::IN.into(),
            false,
        );
        query.questions.push(question);
        let query = query.build_bytes_vec().unwrap();

        let mut random = StdRng::seed_from_u64(1);
        let mut replies = 0;
        for _ in 0..4000 {
            let mut damaged = query.clone();
            for _ in 0..3 {
                damaged[random.random_range(0..query.len())] = random.random();
            }
            damaged.truncate(random.random_range(0..4 * query.len()));
            if let Some(reply) = zone.reply(&damaged, [127, 0, 0, 1].into()) {
                assert!(
                    Packet::parse(&reply)
                        .unwrap()
                        .has_flags(PacketFlag::RESPONSE)
                );
                assert_eq!(reply[..2], damaged[..2]);
                replies += 1;
            }
        }
        assert!(replies > 3000, "{replies}");
    }
}
