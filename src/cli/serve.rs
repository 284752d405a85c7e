//! `farthing serve`: runs a node, and handles signals.

use std::path::{Path, PathBuf};

use anyhow::Context;
use tokio::runtime::{Builder, Runtime};
use tracing::level_filters::LevelFilter;

use super::allocator;
use super::process::{raise_descriptor_limit, start_logging};
use super::signals::Signals;
use super::systemd::{self, NamedSocket};
use crate::config::ProxyConfig;
use crate::server::{InheritedSockets, Predecessor, Program, ProxyServer};

/// Run the proxy. SIGHUP reloads the config; SIGUSR2 upgrades in place; SIGTERM lets open requests finish, and stops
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
        let program = Program::current();
        let activated = systemd::activated_sockets()?;
        raise_descriptor_limit();
        // Huge pages would add a quarter to a small cache's resident memory, with no gain in speed.
        let _ = rustix::thread::disable_transparent_huge_pages(true);
        let runtime = runtime().context("cannot start the worker threads")?;
        runtime.spawn(allocator::release_freed_memory());
        let outcome = runtime.block_on(self.serve(&program, activated));
        // A hung DNS lookup must not stop the process from exiting.
        runtime.shutdown_background();
        outcome
    }

    async fn serve(&self, program: &Program, activated: Vec<NamedSocket>) -> anyhow::Result<()> {
        let mut signals = Signals::listen()?;
        let mut node = self.start(activated).await?;
        let stop_requested = node.stop_requested();
        let stop_now = signals.stop.forward_to(stop_requested.clone());
        loop {
            tokio::select! {
                biased;
                () = stop_requested.cancelled() => {
                    systemd::notify_stopping();
                    break tracing::info!("draining; a second signal stops at once");
                }
                _ = signals.reload.recv() => self.reload(&node),
                _ = signals.upgrade.recv() => if upgrade(&mut node, program).await {
                    break;
                },
            }
        }
        let successor_lost = node.successor_lost();
        tokio::select! {
            () = node.drain() => {}
            () = stop_now.cancelled() => {}
            // systemd does not see the end of a process whose parent is still running.
            () = successor_lost, if systemd::is_supervising() => {
                systemd::notify_ready(std::process::id());
                node.stop().await?;
                anyhow::bail!("the process that took over has ended");
            }
        }
        Ok(node.stop().await?)
    }

    async fn start(&self, activated: Vec<NamedSocket>) -> anyhow::Result<ProxyServer> {
        let config = load(self.config.as_deref())?;
        let node = if Predecessor::exists() {
            ProxyServer::take_over(config).await?
        } else {
            let sockets = InheritedSockets::from_systemd(activated, &config.listen)?;
            ProxyServer::start_on(config, sockets)?
        };
        tracing::info!("listening for clients on {}", node.proxy_address());
        if let Some(address) = node.tls_address() {
            tracing::info!("listening for TLS clients on {address}");
        }
        tracing::info!("listening for admin on {}", node.admin_address());
        systemd::notify_ready(std::process::id());
        tracing::info!("ready");
        Ok(node)
    }

    fn reload(&self, node: &ProxyServer) {
        systemd::notify_reloading();
        match load(self.config.as_deref()).and_then(|config| Ok(node.reload(config)?)) {
            Ok(()) => tracing::info!("config reloaded"),
            Err(error) => {
                tracing::error!("config not reloaded, so the old one stays in use: {error:#}")
            }
        }
        systemd::notify_ready(std::process::id());
    }
}

/// Returns whether a new process has taken over.
async fn upgrade(node: &mut ProxyServer, program: &Program) -> bool {
    tracing::info!("upgrading");
    match node.upgrade(program).await {
        Ok(pid) => {
            systemd::notify_ready(pid);
            tracing::info!("upgraded: process {pid} serves; this one finishes its requests");
            true
        }
        Err(error) => {
            tracing::error!("not upgraded, so this process continues to serve: {error}");
            false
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
