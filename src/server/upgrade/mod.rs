//! Replaces the running process with a new one, and refuses no connection meanwhile.
//!
//! 1. The old process starts the binary with a Unix socket as its standard input, and sends the
//!    listening sockets over it.
//! 2. The new process reads its config and says `Hello`.
//! 3. The old process gives up the journal and the disk tier's files, and sends the ledger.
//! 4. The new process starts to accept connections, and says `Serving`.
//! 5. The old process stops accepting, and finishes its requests. Until it exits, a
//!    [`ProcessLink`] carries ledger entries, purges and new slices between the two.
//!
//! Invariants: the old process serves until step 4, and takes everything back if the new one fails
//! before then. A process outlives the one that it replaced, so that after several upgrades the
//! oldest can still reach the newest through those in between.

mod channel;
mod link;
mod outbox;
mod predecessor;
mod successor;

use std::io;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;

pub use self::link::ProcessLink;
pub use self::predecessor::Predecessor;
pub use self::successor::{Program, Successor};

#[derive(Debug, thiserror::Error)]
pub enum UpgradeError {
    #[error("cannot run {}: {cause}", program.display())]
    Spawn { program: PathBuf, cause: io::Error },
    #[error("the new process ended ({0}); its own message is above")]
    Exited(ExitStatus),
    #[error("the new process was not ready within {0:?}")]
    Timeout(Duration),
    #[error("cannot talk to the other process of the upgrade: {0}")]
    Channel(#[from] io::Error),
    #[error("this is process 1, whose exit would end the container; replace the container instead")]
    InitProcess,
}
