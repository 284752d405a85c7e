//! `farthing serve`: runs a node, and handles signals.

use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::process::Signal;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::process::{raise_descriptor_limit, start_logging};
use crate::config::ProxyConfig;
use crate::server::ProxyServer;

/// Run the proxy. SIGHUP reloads the config; SIGTERM lets open requests finish, and stops
#[derive(clap::Args)]
#[command(after_help = "Example:\n  farthing serve --config farthing.toml")]
pub struct ServeArgs {
    /// The config file. Without one: proxy on 127.0.0.1:3128, admin on 127.0.0.1:3129, one link at
    /// 1 per GB.
    #[arg(long, short, value_name = "FILE", env = "FARTHING_CONFIG")]
    config: Option<PathBuf>,
    /// How much to log: off, error, warn, info or debug.
    #[arg(
        long,
        value_name = "LEVEL",
        env = "FARTHING_LOG",
        default_value = "info"
    )]
    log: LevelFilter,
}

impl ServeArgs {
    pub fn run(self) -> anyhow::Result<()> {
        start_logging(self.log);
        let config = load(self.config.as_deref())?;
        raise_descriptor_limit();
        // Huge pages would add a quarter to a small cache's resident memory, with no gain in speed.
        let _ = rustix::thread::disable_transparent_huge_pages(true);
        let runtime = runtime().context("cannot start the worker threads")?;
        let outcome = runtime.block_on(self.serve(config));
        // A hung DNS lookup must not stop the process from exiting.
        runtime.shutdown_background();
        outcome
    }

    async fn serve(self, config: ProxyConfig) -> anyhow::Result<()> {
        let mut hangup = signal(SignalKind::hangup())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        // With SIGXFSZ handled, exceeding `ulimit -f` is a write error, like a full disk.
        let _ = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
        let mut stop_signal = async || {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        };
        let node = ProxyServer::start(config).await?;
        tracing::info!("listening for clients on {}", node.proxy_address());
        if let Some(address) = node.tls_address() {
            tracing::info!("listening for TLS clients on {address}");
        }
        tracing::info!("listening for admin on {}", node.admin_address());
        tracing::info!("ready");
        loop {
            tokio::select! {
                _ = hangup.recv() => self.reload(&node),
                () = stop_signal() => break,
            }
        }
        tracing::info!("draining; a second signal stops at once");
        tokio::select! {
            () = node.drain() => {}
            () = stop_signal() => {}
        }
        Ok(node.stop()?)
    }

    fn reload(&self, node: &ProxyServer) {
        match load(self.config.as_deref()).and_then(|config| Ok(node.reload(config)?)) {
            Ok(()) => tracing::info!("config reloaded"),
            Err(error) => {
                tracing::error!("config not reloaded, so the old one stays in use: {error:#}")
            }
        }
    }
}

fn load(path: Option<&Path>) -> anyhow::Result<ProxyConfig> {
    let config = path.map_or_else(|| Ok(ProxyConfig::default()), ProxyConfig::load)?;
    for warning in config.warnings() {
        tracing::warn!("{warning}");
    }
    Ok(config)
}

/// One worker for each CPU that the process may use.
fn runtime() -> std::io::Result<Runtime> {
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder.enable_all().build()
}
