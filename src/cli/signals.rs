//! The signals that `farthing serve` handles.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

pub struct Signals {
    /// SIGHUP.
    pub reload: Signal,
    /// SIGUSR2.
    pub upgrade: Signal,
    pub stop: StopSignals,
}

/// SIGTERM and SIGINT.
pub struct StopSignals([Signal; 2]);

impl Signals {
    pub fn listen() -> io::Result<Self> {
        // With SIGXFSZ handled, exceeding `ulimit -f` is a write error, like a full disk.
        let file_too_large = rustix::process::Signal::XFSZ.as_raw();
        let _ = signal(SignalKind::from_raw(file_too_large))?;
        Ok(Self {
            reload: signal(SignalKind::hangup())?,
            upgrade: signal(SignalKind::user_defined2())?,
            stop: StopSignals([
                signal(SignalKind::terminate())?,
                signal(SignalKind::interrupt())?,
            ]),
        })
    }
}

impl StopSignals {
    /// The first signal cancels `first`, and the second cancels the token that is returned.
    pub fn forward_to(self, first: CancellationToken) -> CancellationToken {
        let (Self([mut terminate, mut interrupt]), second) = (self, CancellationToken::new());
        let tokens = [first, second.clone()];
        tokio::spawn(async move {
            for token in tokens {
                tokio::select! {
                    _ = terminate.recv() => token.cancel(),
                    _ = interrupt.recv() => token.cancel(),
                }
            }
        });
        second
    }
}
