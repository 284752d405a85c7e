//! What scenarios are made of: a running farthing, origins, and clients.
//!
//! Invariant: every wait ends within `PATIENCE`, and whatever a scenario starts stops when its
//! handle is dropped.

mod answer;
mod body;
mod client;
mod desk;
mod farthing;
mod listener;
mod message;
mod metrics;
mod origin;
mod parent;
mod process;
mod reply;
mod setup;
mod site;
mod slow_link;
mod wire;

use std::time::Duration;

pub use self::answer::Answer;
pub use self::body::{Body, Feed, content, kilobytes, mebibytes, megabytes};
pub use self::client::Call;
pub use self::desk::Desk;
pub use self::farthing::Farthing;
pub use self::listener::{closed_port, reserved_port};
pub use self::message::Fields;
pub use self::metrics::Metrics;
pub use self::origin::{Origin, OriginSetup};
pub use self::parent::{Mood, Parent};
pub use self::process::{
    Process, Run, Signal, farthing_command, in_memory_file_bytes, run, run_farthing,
};
pub use self::reply::{Download, Reply};
pub use self::setup::{Setup, per_gb};
pub use self::site::{Pending, Seen};
pub use self::slow_link::SlowLink;
pub use self::wire::{RawOrigin, Wire};

/// Awaits `event`, and fails the test if it takes longer than any healthy run would.
pub async fn soon<T>(what: &str, event: impl IntoFuture<Output = T>) -> T {
    match tokio::time::timeout(PATIENCE, event).await {
        Ok(outcome) => outcome,
        Err(_) => panic!("waited {PATIENCE:?} for {what}"),
    }
}

/// Asks again until `holds` does, for the changes that announce themselves by no event.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    soon(what, async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    })
    .await;
}

#[track_caller]
pub fn assert_within_percent(percent: impl Into<f64>, actual: f64, expected: f64) {
    let percent = percent.into();
    assert!(
        (actual - expected).abs() <= expected.abs() * percent / 100.0,
        "{actual} is not within {percent}% of {expected}"
    );
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "no `{part}` in:\n{text}");
}

/// Long enough for a debug build on a busy machine.
const PATIENCE: Duration = Duration::from_secs(60);
