//! One running cache, with origins of its own so that they count its bill alone.

use std::fs::{self, File, Permissions};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use farthing::demo::{Client, Origins};
use http_body_util::BodyExt;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::net::TcpStream;

use crate::process::{self, ProcessTree};
use crate::proxies::{CacheCapacity, ClientProtocol, ProxySetup, ProxyUnderTest};

/// A running server, which is stopped on drop.
pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    /// Only farthing listens here.
    pub admin: SocketAddr,
    pub origins: Origins,
    command: Command,
    child: Child,
    folder: TempDir,
}

/// The settings shared by all servers in one comparison.
pub struct ServerOptions<'a> {
    pub farthing: &'a Path,
    pub prices: &'a [f64],
    pub capacity: CacheCapacity,
    pub protocol: ClientProtocol,
    pub core: Option<u32>,
}

impl Server {
    pub async fn start(
        proxy: &ProxyUnderTest,
        server_options: &ServerOptions<'_>,
    ) -> anyhow::Result<Self> {
        Self::start_with(proxy, server_options, "").await
    }

    /// `extra_config` is appended to farthing's config.
    pub async fn start_with(
        proxy: &ProxyUnderTest,
        server_options: &ServerOptions<'_>,
        extra_config: &str,
    ) -> anyhow::Result<Self> {
        let origins = Origins::start(server_options.prices).await?;
        let folder = match server_options.capacity.disk {
            0 => memory_backed_folder()?,
            _ => make_world_readable(TempDir::new()?)?,
        };
        let [address, admin] = free_ports()?;
        let mut argv = (proxy.prepare)(&ProxySetup {
            farthing: server_options.farthing,
            folder: folder.path(),
            listen: address,
            admin,
            origins: &origins,
            capacity: server_options.capacity,
            protocol: server_options.protocol,
            extra_config,
        })?;
        if let Some(core) = server_options.core {
            argv.splice(..0, ["taskset".into(), "-c".into(), core.to_string()]);
        }
        let log = File::create(folder.path().join(LOG))?;
        let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin";
        let mut command = Command::new(&argv[0]);
        let child = command
            .args(&argv[1..])
            .env("PATH", path)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .with_context(|| format!("cannot run {}; {INSTALL}", argv[0]))?;
        let mut server = Self {
            name: proxy.name,
            address,
            admin,
            origins,
            command,
            child,
            folder,
        };
        server.wait_until_listening().await?;
        if let Some(core) = server_options.core {
            // Traffic Server sets its threads' affinity for itself.
            process::set_affinity(server.child.id(), &core.to_string())?;
        }
        Ok(server)
    }

    /// Restarts the server. Returns the time at which the new process started.
    pub async fn restart(&mut self) -> anyhow::Result<Instant> {
        self.stop();
        let start = Instant::now();
        self.child = self.command.spawn()?;
        self.wait_until_listening().await?;
        Ok(start)
    }

    pub fn id(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// Where its config and its state are.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn log(&self) -> std::io::Result<String> {
        fs::read_to_string(self.folder.path().join(LOG))
    }

    pub fn processes(&self) -> anyhow::Result<ProcessTree> {
        ProcessTree::of(self.child.id())
    }

    /// One of farthing's metrics, by its name and labels.
    pub async fn metric(&self, name: &str) -> anyhow::Result<f64> {
        let page = Client::new(self.admin).get("localhost", "/metrics").await?;
        let page = String::from_utf8(page.collect().await?.to_bytes().into())?;
        let mut samples = page.lines().filter_map(|line| line.split_once(' '));
        let sample = samples.find(|sample| sample.0 == name);
        let value = sample.and_then(|sample| sample.1.parse().ok());
        value.with_context(|| format!("/metrics has no {name}"))
    }

    async fn wait_until_listening(&mut self) -> anyhow::Result<()> {
        let deadline = Instant::now() + Duration::from_secs(60);
        while TcpStream::connect(self.address).await.is_err() {
            if self.child.try_wait()?.is_some() || Instant::now() > deadline {
                let log = self.log()?;
                bail!("{} did not start; {INSTALL}\n{log}", self.name);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    fn stop(&mut self) {
        // SIGKILL would leave the server's workers running.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(self.id(), Signal::TERM);
            let _ = self.child.wait();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// nginx keeps its cache in files, and must not be made to wait for a disk.
pub fn memory_backed_folder() -> std::io::Result<TempDir> {
    make_world_readable(TempDir::new_in("/dev/shm").or_else(|_| TempDir::new())?)
}

/// A server started as root drops privileges, and must still be able to read the folder.
fn make_world_readable(folder: TempDir) -> std::io::Result<TempDir> {
    fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
    Ok(folder)
}

pub fn free_ports<const N: usize>() -> std::io::Result<[SocketAddr; N]> {
    let mut addresses = [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)); N];
    // Keep all listeners open until the end, so that no port is returned twice.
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
