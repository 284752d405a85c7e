//! Floods and faults on loopback, with every body checked.

mod client;
mod memory;
mod origin;
mod soak;

use farthing::demo::PRICES;
use rustix::process::{Resource, getrlimit, setrlimit};

pub use self::memory::Memory;
use self::origin::Origin;
pub use self::soak::Soak;
use crate::Options;
use crate::peers::{Peer, Room, Wire};
use crate::server::{Server, Terms};

/// Starts a farthing node that fetches every host from `origin`, on a link named `chaos`.
async fn start(
    options: &Options,
    origin: &Origin,
    disk: u64,
    tables: &str,
) -> anyhow::Result<Server> {
    let mut descriptors = getrlimit(Resource::Nofile);
    descriptors.current = descriptors.maximum;
    setrlimit(Resource::Nofile, descriptors)?;
    let terms = Terms {
        farthing: &options.farthing,
        prices: &PRICES,
        room: Room {
            bytes: BUDGET,
            disk,
            object_size: 1,
        },
        wire: Wire::Plain,
        core: None,
    };
    let tables = format!(
        "[[link]]\nname = 'chaos'\nper_gb = 1
         [[origin]]\nhost = '*'\nlinks = 'chaos'\nupstream = 'http://{}'
         {tables}",
        origin.address
    );
    Server::start_with(Peer::named("farthing")?, &terms, &tables).await
}

fn mebibytes(bytes: u64) -> String {
    format!("{:.0} MiB", bytes as f64 / f64::from(1 << 20))
}

const BUDGET: u64 = 64 << 20;
