//! Upgrading in place with SIGUSR2, and running under systemd.

mod bill;
mod disk;
mod packaging;
mod ports;
mod systemd;

use rustix::fd::OwnedFd;
use rustix::process::{Pid, PidfdFlags, pidfd_open, pidfd_send_signal};

use crate::harness::*;

/// The process that an upgrade started. Dropping it kills it.
pub struct Successor {
    pub pid: i32,
    handle: OwnedFd,
}

/// Upgrades the process that the scenario started.
pub async fn upgrade(process: &Process) -> Successor {
    process.signal(Signal::USR2);
    Successor::announced_by(process).await
}

impl Successor {
    /// Every generation writes to the log of the first.
    async fn announced_by(first: &Process) -> Self {
        let line = first.wait_for_log("upgraded").await;
        let (_, rest) = line.split_once("upgraded: process ").expect(&line);
        let pid = rest.split(' ').next().unwrap().parse().unwrap();
        let handle = pidfd_open(Pid::from_raw(pid).unwrap(), PidfdFlags::empty());
        let handle = handle.unwrap();
        Self { pid, handle }
    }

    async fn upgrade(&self, first: &Process) -> Self {
        self.signal(Signal::USR2);
        Self::announced_by(first).await
    }

    fn signal(&self, signal: Signal) {
        pidfd_send_signal(&self.handle, signal).unwrap();
    }

    async fn exit(&self) {
        // A zombie has one thread and no open files.
        let count = |folder| {
            let entries = std::fs::read_dir(format!("/proc/{}/{folder}", self.pid));
            entries.map_or(0, Iterator::count)
        };
        let is_gone = async || count("task") <= 1 && count("fd") == 0;
        eventually("a process to exit", is_gone).await;
    }

    async fn stop(&self) {
        self.signal(Signal::TERM);
        self.exit().await;
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = pidfd_send_signal(&self.handle, Signal::KILL);
    }
}

/// Unlike `Process::exit`, this does not wait for a successor to close the log.
async fn exited(process: &mut Process) {
    eventually("the old process to exit", async || !process.is_running()).await;
}

/// Starts a download of `size` bytes whose body the scenario sends.
async fn slow_download(proxy: &Farthing, origin: &Origin, size: usize) -> (Feed, Download) {
    let download = proxy.get(origin.url("/slow")).download();
    let answer = Answer::fresh("").header("content-length", size);
    let feed = origin.next().await.stream(answer.header("etag", "\"1\""));
    (feed, download.await)
}

/// Sends the rest of a slow download, and expects the client to get it.
async fn finish((feed, download): (Feed, Download), rest: bytes::Bytes) {
    let sending = async {
        feed.send(rest.clone()).await;
        feed.finish();
    };
    tokio::join!(sending, download.finish())
        .1
        .assert_body(&rest);
}
