//! The messages between the two processes of an upgrade, and how they are sent.
//!
//! First comes one byte, the protocol's version, with the listening sockets attached. Each message
//! after it is a line of JSON. The two ends may be different releases: a message that is not
//! understood is skipped, and a field that is added needs a default.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};

use crate::accounting::LedgerEntry;
use crate::billing::Ledger;
use crate::peers::PurgeCommand;
use crate::server::ports::PortOrigin;
use crate::store::DiskChange;

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum UpgradeMessage {
    /// The new process has read its config.
    Hello,
    /// The old process's answer. `ports` describes the sockets, in the order in which they came.
    State {
        ports: Vec<PortOrigin>,
        ledger: Box<Ledger>,
    },
    /// The new process is accepting connections.
    Serving,
    Ledger(Vec<LedgerEntry>),
    Purge(PurgeCommand),
    /// The old process has applied the oldest purge that it had not yet confirmed.
    Purged,
    Disk(DiskChange),
    /// The new process has been told to stop, so the old one must too.
    Stop,
}

pub struct UpgradeChannel {
    pub reader: MessageReader,
    pub writer: MessageWriter,
}

pub struct MessageReader(Lines<BufReader<OwnedReadHalf>>);

/// Dropping it ends the other process's input.
pub struct MessageWriter(OwnedWriteHalf);

impl UpgradeChannel {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let (reader, writer) = tokio::net::UnixStream::from_std(socket)?.into_split();
        Ok(Self {
            reader: MessageReader(BufReader::new(reader).lines()),
            writer: MessageWriter(writer),
        })
    }
}

impl MessageReader {
    /// The next message; an error once the other process has closed the channel.
    pub async fn receive(&mut self) -> io::Result<UpgradeMessage> {
        while let Some(line) = self.0.next_line().await? {
            match serde_json::from_str(&line) {
                Ok(message) => return Ok(message),
                Err(error) => tracing::warn!("skipped a message of the upgrade: {error}"),
            }
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

impl MessageWriter {
    pub async fn send(&mut self, message: &UpgradeMessage) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.write_all(&line).await
    }
}

pub fn send_sockets(channel: &UnixStream, sockets: &[BorrowedFd]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !control.push(SendAncillaryMessage::ScmRights(sockets)) {
        return Err(io::Error::other("there are too many listening sockets"));
    }
    let version = [IoSlice::new(&[VERSION])];
    rustix::net::sendmsg(channel, &version, &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// Blocks.
pub fn receive_sockets(channel: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_SOCKETS))];
    let (mut control, mut version) = (RecvAncillaryBuffer::new(&mut space), [0]);
    let data = &mut [IoSliceMut::new(&mut version)];
    rustix::net::recvmsg(channel, data, &mut control, RecvFlags::CMSG_CLOEXEC)?;
    if version != [VERSION] {
        return Err(io::Error::other(
            "it uses another version of the upgrade protocol; restart instead",
        ));
    }
    let mut sockets = Vec::new();
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            sockets.extend(received);
        }
    }
    Ok(sockets)
}

/// Set in the new process's environment: its standard input is the channel.
pub const UPGRADE_VARIABLE: &str = "FARTHING_UPGRADE";
const VERSION: u8 = 1;
const MAX_SOCKETS: usize = 64;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_messages_of_version_1_are_still_understood() {
        let lines = include_str!("version-1.jsonl").lines();
        let messages = lines.map(|line| serde_json::from_str::<UpgradeMessage>(line).expect(line));
        let kinds: std::collections::HashSet<_> =
            messages.map(|it| std::mem::discriminant(&it)).collect();
        assert_eq!(kinds.len(), 8);
    }
}
