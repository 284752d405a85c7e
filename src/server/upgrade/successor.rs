//! The old process's side of an upgrade: starts the new process and hands over to it.

use std::env;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::process::{Child, Command};
use tokio::task::spawn_blocking;

use super::UpgradeError;
use super::channel::{self, UPGRADE_VARIABLE, UpgradeChannel, UpgradeMessage};
use super::link::ProcessLink;
use super::outbox::LinkQueues;
use crate::server::ports::{Port, PortOrigin};
use crate::server::state::ServerState;

/// The process that has taken over from this one.
pub struct Successor {
    pub pid: u32,
    pub link: ProcessLink,
}

/// The path by which this process was started. An upgrade runs the file that is there by then.
pub struct Program(PathBuf);

impl Program {
    /// Call it at the start, before the file can have been replaced.
    pub fn current() -> Self {
        let name = PathBuf::from(env::args_os().next().unwrap_or_default());
        let Ok(running) = env::current_exe() else {
            return Self(name);
        };
        // Unlike `running`, these keep a symbolic link that a deployment may point elsewhere.
        let search_path = env::var_os("PATH").unwrap_or_default();
        let folders = env::current_dir()
            .into_iter()
            .chain(env::split_paths(&search_path));
        let mut paths = folders.map(|folder| folder.join(&name));
        let started_as = paths.find(|path| path.canonicalize().is_ok_and(|it| it == running));
        Self(started_as.unwrap_or(running))
    }

    /// Runs it with this process's arguments.
    fn spawn(&self, channel: UnixStream) -> Result<Child, UpgradeError> {
        let mut command = Command::new(&self.0);
        command.args(env::args_os().skip(1));
        command.env(UPGRADE_VARIABLE, "1");
        let spawned = command.stdin(OwnedFd::from(channel)).spawn();
        spawned.map_err(|cause| UpgradeError::Spawn {
            program: self.0.clone(),
            cause,
        })
    }
}

impl Successor {
    /// Returns once the new process is accepting connections. On an error, it has been killed, and
    /// this process owns the ledger and the disk tier as before.
    pub(in crate::server) async fn start(
        program: &Program,
        ports: &[Arc<Port>],
        shared: &Arc<ServerState>,
        predecessor: Option<&ProcessLink>,
    ) -> Result<Self, UpgradeError> {
        if std::process::id() == 1 {
            return Err(UpgradeError::InitProcess);
        }
        let (ours, theirs) = UnixStream::pair()?;
        let sockets: Vec<_> = ports.iter().map(|port| port.socket.as_fd()).collect();
        channel::send_sockets(&ours, &sockets)?;
        let mut channel = UpgradeChannel::new(ours)?;
        let mut child = program.spawn(theirs)?;
        let pid = child.id().expect("it has not been waited for");

        let origins = ports.iter().map(|port| port.origin).collect();
        let error = match hand_over(&mut channel, origins, shared).await {
            Ok(queues) => {
                let link = ProcessLink::to_successor(channel, queues, shared.clone(), predecessor);
                return Ok(Self { pid, link });
            }
            Err(error) => error,
        };
        // Its exit status says more than a closed channel does.
        let exited = tokio::time::timeout(EXIT_TIMEOUT, child.wait()).await;
        let _ = tokio::time::timeout(EXIT_TIMEOUT, child.kill()).await;
        let proxy = shared.proxy.load_full();
        let taken_back = spawn_blocking(move || {
            proxy.store.take_back_disk();
            proxy.accounting.take_back();
        });
        taken_back.await.map_err(std::io::Error::other)?;
        Err(match exited {
            Ok(Ok(status)) => UpgradeError::Exited(status),
            _ => error,
        })
    }
}

async fn hand_over(
    channel: &mut UpgradeChannel,
    ports: Vec<PortOrigin>,
    shared: &ServerState,
) -> Result<LinkQueues, UpgradeError> {
    in_time(async {
        while !matches!(channel.reader.receive().await?, UpgradeMessage::Hello) {}
        Ok(())
    })
    .await?;

    let proxy = shared.proxy.load_full();
    let released = spawn_blocking(move || {
        let (ledger, feed) = proxy.accounting.hand_over();
        let queues = LinkQueues::new(feed, &proxy);
        let outbox = queues.outbox.clone();
        let report = move |change| outbox.send(UpgradeMessage::Disk(change));
        proxy.store.hand_over_disk(report);
        (Box::new(ledger), queues)
    });
    let (ledger, queues) = released.await.map_err(std::io::Error::other)?;

    in_time(async {
        let state = UpgradeMessage::State { ports, ledger };
        channel.writer.send(&state).await?;
        while !matches!(channel.reader.receive().await?, UpgradeMessage::Serving) {}
        Ok(queues)
    })
    .await
}

async fn in_time<T>(step: impl Future<Output = std::io::Result<T>>) -> Result<T, UpgradeError> {
    let outcome = tokio::time::timeout(STEP_TIMEOUT, step).await;
    Ok(outcome.map_err(|_| UpgradeError::Timeout(STEP_TIMEOUT))??)
}

const STEP_TIMEOUT: Duration = Duration::from_secs(20);
const EXIT_TIMEOUT: Duration = Duration::from_secs(2);
