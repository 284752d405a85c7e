//! The disk tier.

mod faults;
mod hangs;
mod restarts;
mod sizes;

use std::path::{Path, PathBuf};

use crate::harness::*;

/// With no memory to speak of, every hit is the disk's.
fn disk_only(size: usize) -> Setup {
    Farthing::with_capacity(1).toml(format!("cache.disk = {size}"))
}

async fn written(proxy: &Farthing) {
    let is_idle = async || proxy.metric("farthing_disk_backlog_bytes").await == 0.0;
    eventually("the disk to be written", is_idle).await;
}

async fn faults(proxy: &Farthing, operation: &str) -> f64 {
    let selector = format!("farthing_disk_faults_total{{operation=\"{operation}\"}}");
    proxy.metric(&selector).await
}

/// In the order of their names, which for one object is that of their bytes.
fn slices(cache: &Path) -> Vec<PathBuf> {
    let entries = |folder: &Path| {
        let entries = std::fs::read_dir(folder).into_iter().flatten();
        entries
            .map(|entry| entry.unwrap().path())
            .collect::<Vec<_>>()
    };
    let mut slices: Vec<_> = entries(cache)
        .iter()
        .flat_map(|bucket| entries(bucket))
        .collect();
    slices.sort();
    slices
}

/// Serves the same `size` bytes at every path.
async fn files_of(size: usize) -> Origin {
    let file = content(size);
    Origin::answering(move |request| Answer::file(request, &file)).await
}
