//! A node that can be upgraded in place, and whose disk can be made to hang.

use std::cell::Cell;
use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use farthing::demo::Client;
use http_body_util::BodyExt;
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use crate::process::ProcessTree;
use crate::server::Server;

pub struct ChaosNode {
    pub server: Server,
    /// The process that serves, which an upgrade changes.
    pid: Cell<Pid>,
}

impl ChaosNode {
    pub fn new(server: Server) -> Self {
        let pid = Cell::new(server.id());
        Self { server, pid }
    }

    pub fn pid(&self) -> Pid {
        self.pid.get()
    }

    pub fn processes(&self) -> anyhow::Result<ProcessTree> {
        ProcessTree::of(self.pid().as_raw_pid().try_into()?)
    }

    pub async fn upgrade(&self) -> anyhow::Result<()> {
        let old = self.pid();
        kill_process(old, Signal::USR2)?;
        let replaced = async {
            while self.pid() == old {
                sleep(Duration::from_millis(100)).await;
                let pid = self.api("/api/status").await?["pid"].as_i64();
                let pid = pid.and_then(|pid| Pid::from_raw(pid.try_into().ok()?));
                self.pid.set(pid.context("/api/status has no pid")?);
            }
            Ok(())
        };
        let replaced = timeout(Duration::from_secs(60), replaced).await;
        replaced.context("the upgrade failed")?
    }

    /// For `duration`, replaces one slice in twenty by a FIFO, whose readers block.
    pub async fn hang_disk(&self, duration: Duration) -> anyhow::Result<()> {
        let mut slices: Vec<PathBuf> = Vec::new();
        for bucket in fs::read_dir(self.server.folder().join("state/cache"))?.flatten() {
            let files = fs::read_dir(bucket.path()).into_iter().flatten().flatten();
            slices.extend(files.map(|file| file.path()));
        }
        // The node may rename or evict a file meanwhile.
        let is_replaced = |path: &&PathBuf| {
            fs::remove_file(path).is_ok() && mkfifoat(CWD, *path, Mode::RWXU).is_ok()
        };
        let hung: Vec<_> = slices.iter().step_by(20).filter(is_replaced).collect();
        ensure!(!hung.is_empty(), "the disk tier has no slices");
        sleep(duration).await;
        for path in hung {
            // Opening the other end releases the readers.
            let _writer = File::options().read(true).write(true).open(path);
            let _ = fs::remove_file(path);
        }
        Ok(())
    }

    /// The bytes that the bill, which covers the whole cluster, has for downloads on all links.
    pub async fn billed_bytes(&self) -> anyhow::Result<f64> {
        let bill = self.api("/api/bill").await?;
        let links = bill["links"].as_array().into_iter().flatten();
        let bytes = links.map(|link| link["bytes_down"].as_f64());
        bytes.sum::<Option<f64>>().context("the bill has no bytes")
    }

    async fn api(&self, path: &str) -> anyhow::Result<Value> {
        let page = Client::new(self.server.admin)
            .get("localhost", path)
            .await?;
        Ok(serde_json::from_slice(&page.collect().await?.to_bytes())?)
    }
}

impl Drop for ChaosNode {
    fn drop(&mut self) {
        if self.pid() != self.server.id() {
            let _ = kill_process(self.pid(), Signal::KILL);
        }
    }
}
