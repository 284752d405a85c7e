//! The real binary, serving on loopback ports that the kernel chose.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::setup::CONFIG;
use super::{Call, Metrics, Process, Run, Setup, Signal, Wire};

pub struct Farthing {
    pub process: Process,
    setup: Setup,
}

impl Setup {
    pub async fn start(self) -> Farthing {
        Farthing {
            process: serve(&self).await,
            setup: self,
        }
    }
}

impl Farthing {
    /// Starts with the defaults, a seed, and a `state_dir`.
    pub async fn start() -> Self {
        Self::setup().start().await
    }

    pub fn setup() -> Setup {
        Setup::new()
    }

    pub fn with_capacity(bytes: usize) -> Setup {
        Self::setup().capacity(bytes)
    }

    pub fn address(&self) -> SocketAddr {
        self.announced("listening for clients on ")
    }

    pub fn tls_address(&self) -> SocketAddr {
        self.announced("listening for TLS clients on ")
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.announced("listening for admin on ")
    }

    /// A path in the folder that holds the config and `state`.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.setup.path(name)
    }

    pub fn get(&self, url: impl AsRef<str>) -> Call {
        self.request("GET", url)
    }

    pub fn request(&self, method: &str, url: impl AsRef<str>) -> Call {
        Call::through(self.address(), method, url.as_ref())
    }

    pub async fn connect(&self) -> Wire {
        Wire::connect(self.address()).await
    }

    pub fn admin(&self, method: &str, path: &str) -> Call {
        Call::direct(self.admin_address(), method, path)
    }

    pub async fn metrics(&self) -> Metrics {
        let reply = self.admin("GET", "/metrics").await;
        Metrics(reply.assert_status(200).text())
    }

    /// The sum of the samples that `name` or `name{label="value"}` selects.
    pub async fn metric(&self, selector: &str) -> f64 {
        self.metrics().await.sum(selector)
    }

    /// The cost of all links together.
    pub async fn spent(&self) -> f64 {
        self.metric("farthing_link_cost_total").await
    }

    /// The bytes that all links together have brought.
    pub async fn downloaded(&self) -> f64 {
        let selector = r#"farthing_link_bytes_total{direction="down"}"#;
        self.metric(selector).await
    }

    /// Runs a command that talks to this proxy, adding `--admin`.
    pub async fn command(&self, arguments: &[&str]) -> Run {
        let admin = self.admin_address().to_string();
        self.run(&[arguments, &["--admin", &admin]].concat()).await
    }

    /// Runs the binary in this proxy's folder, where the config is `farthing.toml`.
    pub async fn run(&self, arguments: &[&str]) -> Run {
        self.setup.run(arguments).await
    }

    /// Merges `toml` into the config as `Setup::toml` does, and has the proxy take it up.
    pub async fn reload_with(&mut self, toml: impl AsRef<str>) {
        self.setup.merge(toml.as_ref());
        super::assert_contains(&self.reload().await, "config reloaded");
    }

    /// Replaces text in the config file, for the next reload or restart.
    pub fn edit_config(&self, old: &str, new: &str) {
        let text = std::fs::read_to_string(self.path(CONFIG)).expect("the config");
        super::assert_contains(&text, old);
        std::fs::write(self.path(CONFIG), text.replace(old, new)).expect("a writable folder");
    }

    /// Sends SIGHUP, and returns the log line that tells the outcome.
    pub async fn reload(&self) -> String {
        self.process.signal(Signal::HUP);
        let outcomes = ["config reloaded", "config not reloaded"];
        let is_outcome = |line: &str| outcomes.iter().any(|outcome| line.contains(outcome));
        self.process.wait_for_line("reloaded", is_outcome).await
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub async fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        self.process.exit().await.assert_success();
    }

    pub async fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.exit().await;
    }

    /// Starts again on the same folder, and new ports, after `stop` or `kill`.
    pub async fn restart(&mut self) {
        assert!(!self.process.is_running(), "stop or kill it first");
        self.process = serve(&self.setup).await;
    }

    fn announced(&self, prefix: &str) -> SocketAddr {
        let log = self.process.log();
        let rest = log.split_once(prefix).map(|(_, rest)| rest);
        let address = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
        address.unwrap_or_else(|| panic!("no `{prefix}ADDRESS` in the log"))
    }
}

async fn serve(setup: &Setup) -> Process {
    let process = Process::start(setup.command(&["serve", "--config", CONFIG]));
    let is_ready = |line: &str| line.split_whitespace().last() == Some("ready");
    process.wait_for_line("ready", is_ready).await;
    process
}
