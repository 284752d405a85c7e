//! An origin, a parent, and a child that reaches the parent over TLS across a simulated link.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use farthing::demo::{Client, FileOrigin};
use http_body_util::BodyExt;
use serde::Serialize;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use super::link::{LinkShape, SimulatedLink};
use super::packages::run;
use crate::process::ProcessTree;
use crate::server::free_ports;

pub struct NodePair {
    pub origin: FileOrigin,
    pub near_address: SocketAddr,
    link: SimulatedLink,
    near: Child,
    far: Child,
    _folder: TempDir,
}

#[derive(Default, Serialize)]
pub struct Transfer {
    pub name: String,
    pub bytes: u64,
    pub link_bytes: u64,
    /// The size of `zstd -9 --long=30 --patch-from`.
    pub zstd_bytes: Option<u64>,
    pub far_cpu_seconds: f64,
    pub near_cpu_seconds: f64,
    /// Resident memory, since the node started.
    pub far_peak_bytes: u64,
    pub near_peak_bytes: u64,
    /// The client's longest wait for its next byte.
    pub longest_wait_seconds: Option<f64>,
    /// From the client's first byte to its last.
    pub megabits_per_second: Option<f64>,
}

impl NodePair {
    pub async fn start(program: &Path, preset: &str, shape: LinkShape) -> anyhow::Result<Self> {
        let (folder, origin) = (TempDir::new()?, FileOrigin::start().await?);
        let [far_address, near_address] = free_ports()?;
        let link = SimulatedLink::start(far_address, shape).await?;
        run(Command::new(program).arg("cert").current_dir(&folder)).await?;
        let both = format!(
            "listen.admin = '127.0.0.1:0'
             cache = {{ memory = '32MiB', disk = '6GB' }}
             origin = [{{ host = '*', preset = '{preset}', upstream = 'http://{}' }}]
             hierarchy.secret = 'known only on loopback'",
            origin.address
        );
        let far = format!(
            "{both}
             state_dir = 'far'
             listen.proxy = '127.0.0.1:0'
             listen.tls = '{far_address}'
             tls.certificates = [{{ certificate = 'certs/localhost.pem', key = 'certs/localhost.key' }}]"
        );
        let near = format!(
            "{both}
             state_dir = 'near'
             listen.proxy = '{near_address}'
             tls.extra_roots = ['certs/ca.pem']
             link = [{{ name = 'priced', per_gb = 2 }}]
             hierarchy.link = 'priced'
             hierarchy.parents = 'https://{}'",
            link.address
        );
        Ok(Self {
            far: serve(program, folder.path(), &far, far_address).await?,
            near: serve(program, folder.path(), &near, near_address).await?,
            origin,
            near_address,
            link,
            _folder: folder,
        })
    }

    /// Puts `body` on the origin, and checks that the child gives the same bytes.
    pub async fn fetch(&self, path: &str, lifetime: &str, body: Bytes) -> anyhow::Result<Transfer> {
        (self.origin).put(path, &[("cache-control", lifetime)], body.clone())?;
        let (mut arrivals, mut rest) = (vec![Instant::now()], &body[..]);
        let download = async {
            let client = Client::new(self.near_address);
            let mut response = client.get("cache.example", path).await?;
            while let Some(frame) = response.frame().await {
                let data = frame?.into_data().unwrap_or_default();
                rest = rest
                    .strip_prefix(&data[..])
                    .context("a wrong byte arrived")?;
                arrivals.push(Instant::now());
            }
            ensure!(rest.is_empty(), "{path} arrived incomplete");
            Ok(())
        };
        let transfer = self.measure(path, body.len() as u64, download).await?;
        let waits = arrivals.windows(2).map(|pair| pair[1] - pair[0]);
        let duration = arrivals[arrivals.len() - 1] - arrivals[1];
        Ok(Transfer {
            longest_wait_seconds: waits.max().map(|wait| wait.as_secs_f64()),
            megabits_per_second: (duration > MIN_TIMED)
                .then(|| body.len() as f64 * 8e-6 / duration.as_secs_f64()),
            ..transfer
        })
    }

    /// What it takes to do `download`, of `bytes`.
    pub async fn measure(
        &self,
        name: &str,
        bytes: u64,
        download: impl Future<Output = anyhow::Result<()>>,
    ) -> anyhow::Result<Transfer> {
        let tree = |node: &Child| ProcessTree::of(node.id().context("a node has exited")?);
        let cpu = |node| anyhow::Ok(tree(node)?.cpu_time().as_secs_f64());
        let (carried, far, near) = (self.link.bytes_carried(), cpu(&self.far)?, cpu(&self.near)?);
        download.await?;
        Ok(Transfer {
            name: name.into(),
            bytes,
            link_bytes: self.link.bytes_carried() - carried,
            far_cpu_seconds: cpu(&self.far)? - far,
            near_cpu_seconds: cpu(&self.near)? - near,
            far_peak_bytes: tree(&self.far)?.peak_resident(),
            near_peak_bytes: tree(&self.near)?.peak_resident(),
            ..Transfer::default()
        })
    }
}

async fn serve(
    program: &Path,
    folder: &Path,
    config: &str,
    address: SocketAddr,
) -> anyhow::Result<Child> {
    let file = folder.join(format!("{}.toml", address.port()));
    std::fs::write(&file, config)?;
    let log = file.with_extension("log");
    let mut command = Command::new(program);
    command.args(["serve", "--config"]).arg(file);
    command
        .stdout(Stdio::null())
        .stderr(std::fs::File::create(&log)?);
    let mut node = command.kill_on_drop(true).spawn()?;
    while TcpStream::connect(address).await.is_err() {
        ensure!(node.try_wait()?.is_none(), std::fs::read_to_string(log)?);
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(node)
}

/// The speed of a shorter transfer would mean little.
const MIN_TIMED: Duration = Duration::from_secs(5);
