//! One running cache, with origins of its own so that they count its bill alone.

use std::fs::{self, File, Permissions};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use farthing::demo::Origins;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::peers::{Peer, Room, Setting};
use crate::process::Family;

/// Dropping it stops it.
pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    /// Only farthing listens here.
    pub admin: SocketAddr,
    pub origins: Origins,
    child: Child,
    folder: TempDir,
}

/// The terms on which all the servers of one comparison run.
pub struct Terms<'a> {
    pub farthing: &'a Path,
    pub prices: &'a [f64],
    pub room: Room,
    pub core: Option<u32>,
}

impl Server {
    pub async fn start(peer: &Peer, terms: &Terms<'_>) -> anyhow::Result<Self> {
        let origins = Origins::start(terms.prices).await?;
        let folder = memory_backed_folder()?;
        let [address, admin] = free_ports()?;
        let mut words = (peer.prepare)(&Setting {
            farthing: terms.farthing,
            folder: folder.path(),
            listen: address,
            admin,
            origins: &origins,
            room: terms.room,
        })?;
        if let Some(core) = terms.core {
            words.splice(..0, ["taskset".into(), "-c".into(), core.to_string()]);
        }
        let log = File::create(folder.path().join(LOG))?;
        let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin";
        let child = Command::new(&words[0])
            .args(&words[1..])
            .env("PATH", path)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .with_context(|| format!("cannot run {}; {INSTALL}", words[0]))?;
        let mut server = Self {
            name: peer.name,
            address,
            admin,
            origins,
            child,
            folder,
        };
        server.wait_until_listening().await?;
        Ok(server)
    }

    pub fn processes(&self) -> anyhow::Result<Family> {
        Family::of(self.child.id())
    }

    async fn wait_until_listening(&mut self) -> anyhow::Result<()> {
        let deadline = Instant::now() + Duration::from_secs(60);
        while TcpStream::connect(self.address).await.is_err() {
            if self.child.try_wait()?.is_some() || Instant::now() > deadline {
                let log = fs::read_to_string(self.folder.path().join(LOG))?;
                bail!("{} did not start; {INSTALL}\n{log}", self.name);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // SIGKILL would leave its workers running.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
            let _ = self.child.wait();
        }
    }
}

/// nginx keeps its cache in files, and must not be made to wait for a disk.
pub fn memory_backed_folder() -> std::io::Result<TempDir> {
    let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new())?;
    // A server that root starts does its work as another user.
    fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
    Ok(folder)
}

pub fn free_ports<const N: usize>() -> std::io::Result<[SocketAddr; N]> {
    let mut addresses = [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)); N];
    // All are held until the end, so that no port is given twice.
    let mut listeners = Vec::new();
    for address in &mut addresses {
        let listener = TcpListener::bind(*address)?;
        *address = listener.local_addr()?;
        listeners.push(listener);
    }
    Ok(addresses)
}

const LOG: &str = "log";
const INSTALL: &str = "docs/benchmarks.md says what to install";
