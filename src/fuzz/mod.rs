//! Fuzz targets: feeds arbitrary bytes to each of the crate's parsers, and uses the result.
//!
//! `integration/fuzz` drives this with libFuzzer. The tests drive it with damaged samples.

mod caching;
mod names;

use std::time::{Duration, SystemTime};

use crate::delta::fuzz as delta;
use crate::peers::sharing::protocol::{
    NodeId, PeerId, PeerSide, PeerTraffic, ProtocolSettings, SharingProtocol,
};
use crate::store;

/// The first byte chooses the parser.
pub fn run(input: &[u8]) {
    if let Some((&choice, input)) = input.split_first() {
        (PARSERS[usize::from(choice) % PARSERS.len()].0)(input);
    }
}

/// One input that each parser accepts.
pub fn samples() -> impl Iterator<Item = Vec<u8>> {
    let numbered = (0..).zip(PARSERS);
    numbered.map(|(choice, (_, sample))| [vec![choice], sample()].concat())
}

/// A function that returns whether it accepted the input, and one that builds a valid sample.
type FuzzTarget = (fn(&[u8]) -> bool, fn() -> Vec<u8>);

const PARSERS: &[FuzzTarget] = &[
    (caching::exchange, || caching::EXCHANGE.into()),
    (caching::stored_head, || caching::sample_head().to_bytes()),
    (names::signature, names::sample_signature),
    (names::record, names::sample_record),
    (names::metalink, names::sample_metalink),
    (advertisements, || ADVERTISEMENTS.into()),
    (store::read_slice_file, || {
        store::sample_slice_file(caching::sample_head()).expect("a temporary file")
    }),
    (delta::archive, delta::sample_archive),
    (delta::frames, delta::sample_frames),
    (delta::payload, delta::sample_payload),
    (config, || {
        include_bytes!("../../config/remote-site.toml").into()
    }),
    #[cfg(feature = "lab")]
    (log, || LOG.into()),
];

fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000)
}

/// Feeds messages, one per line, to a border node that has a second peer to relay them to.
fn advertisements(input: &[u8]) -> bool {
    let settings = ProtocolSettings {
        id: NodeId::named("border"),
        is_border: true,
        lease: 5,
        max_pinned: 10,
        allowance: PeerTraffic::default(),
    };
    let mut protocol = SharingProtocol::new(settings, [PeerSide::Outside, PeerSide::Inside], 1);
    let messages = input
        .split(|&byte| byte == b'\n')
        .map(serde_json::from_slice);
    for (now, message) in (1..).zip(messages.map_while(Result::ok)) {
        for peer in [PeerId(0), PeerId(1)] {
            protocol.receive(peer, Clone::clone(&message), now);
            protocol.review(&[], now);
            protocol.message_for(peer, now);
        }
    }
    protocol.peer_status(PeerId(0), 1).adverts > 0
}

/// Strips `_file` from the input, because a key with that suffix would read an arbitrary file.
fn config(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input).replace("_file", "");
    let config = crate::config::ProxyConfig::parse(&text, "".as_ref());
    config.inspect(|config| drop(config.warnings())).is_ok()
}

#[cfg(feature = "lab")]
fn log(input: &[u8]) -> bool {
    use crate::plan::logs::{LogReadError, read};
    read(input, |_| Ok::<_, LogReadError>(())).is_ok_and(|reading| reading.unreadable == 0)
}

const ADVERTISEMENTS: &str = concat!(
    r#"{"epoch":1,"sent":1,"lease":9,"heard":{"epoch":1,"sent":1,"batch":0},"batch":1,"#,
    r#""changes":[{"offer":[7,{"holder":3,"relayed":false}]},{"bargain":{"propose":20}}]}"#,
    "\n",
    r#"{"epoch":1,"sent":2,"lease":9,"heard":{"epoch":1,"sent":1,"batch":1},"batch":2,"#,
    r#""changes":[{"withdraw":8},{"release":7},{"bargain":"accept"}]}"#,
);

#[cfg(feature = "lab")]
const LOG: &str = r#"1790000000.123 5 192.0.2.1 TCP_MISS/200 1234 GET http://a.example/x - HIER_DIRECT/a text/html
192.0.2.1 - - [01/Nov/2026:10:00:00 +0100] "GET /x?a=1 HTTP/1.1" 200 1234 "-" "curl/8"
{"time":"2026-11-01T10:00:00.000Z","client":"192.0.2.1","method":"GET","url":"http://a.example/x","status":200,"bytes":5,"cache":"miss"}
"#;

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_parser_takes_its_sample_and_survives_any_damage_to_it() {
        let mut rng = SmallRng::seed_from_u64(1);
        for (sample, (parse, _)) in samples().zip(PARSERS) {
            assert!(parse(&sample[1..]), "{}", String::from_utf8_lossy(&sample));
            for _ in 0..300 {
                let (mut damaged, at) = (sample.clone(), rng.random_range(1..sample.len()));
                match rng.random_range(0..4) {
                    0 => damaged.truncate(at),
                    1 => damaged[at] = rng.random(),
                    2 => drop(damaged.splice(at..at, u64::MAX.to_string().bytes())),
                    _ => drop(damaged.remove(at)),
                }
                run(&damaged);
            }
        }
    }
}
