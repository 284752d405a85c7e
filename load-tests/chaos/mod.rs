//! Floods and faults on loopback, with every body checked.

mod client;
mod flood;
mod memory;
mod node;
mod origin;
mod soak;

use farthing::demo::PRICES;
use rustix::process::{Resource, getrlimit, setrlimit};

pub use self::memory::MemoryArgs;
use self::origin::FaultyOrigin;
pub use self::soak::SoakArgs;
use crate::Options;
use crate::proxies::{CacheCapacity, ClientProtocol, ProxyUnderTest};
use crate::server::{Server, ServerOptions};

/// Starts a farthing node that fetches every host from `origin`, on a link named `chaos`.
async fn start(
    options: &Options,
    origin: &FaultyOrigin,
    disk: u64,
    extra_config: &str,
) -> anyhow::Result<Server> {
    let mut descriptors = getrlimit(Resource::Nofile);
    descriptors.current = descriptors.maximum;
    setrlimit(Resource::Nofile, descriptors)?;
    let server_options = ServerOptions {
        farthing: &options.farthing,
        prices: &PRICES,
        capacity: CacheCapacity {
            bytes: MEMORY_BUDGET,
            disk,
            object_size: 1,
        },
        protocol: ClientProtocol::Plain,
        core: None,
    };
    let extra_config = format!(
        "[[link]]\nname = 'chaos'\nper_gb = 1
         [[origin]]\nhost = '*'\nlinks = 'chaos'\nupstream = 'http://{}'
         {extra_config}",
        origin.address
    );
    Server::start_with(
        ProxyUnderTest::named("farthing")?,
        &server_options,
        &extra_config,
    )
    .await
}

/// The bound in docs/limits.md.
fn check_memory_limit(peak_resident: u64, limit: u64) -> anyhow::Result<()> {
    let [peak, most] = [peak_resident, limit].map(mebibytes);
    anyhow::ensure!(
        peak_resident <= limit,
        "{peak} were resident, and `limits.memory` is {most}"
    );
    Ok(())
}

fn mebibytes(bytes: u64) -> String {
    format!("{:.0} MiB", bytes as f64 / f64::from(1 << 20))
}

const MEMORY_BUDGET: u64 = 64 << 20;
