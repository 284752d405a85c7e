//! Writes the config, and the folder, that a farthing under test starts with.

use std::path::{Path, PathBuf};

use tempfile::TempDir;
use toml::{Table, Value};

use super::{Origin, Run, farthing_command, run};

pub struct Setup {
    folder: TempDir,
    config: Table,
    /// The size of the file system that is made for the disk tier, if one is.
    own_disk: Option<usize>,
}

impl Setup {
    pub(super) fn new() -> Self {
        let empty = Self {
            folder: TempDir::new().expect("a temporary folder"),
            config: Table::new(),
            own_disk: None,
        };
        empty.toml(
            "state_dir = 'state'
             listen = { proxy = '127.0.0.1:0', admin = '127.0.0.1:0' }
             cache = { seed = 1 }",
        )
    }

    /// Merges `text` into the config: tables join, `[[arrays]]` grow, other values are replaced.
    pub fn toml(mut self, text: impl AsRef<str>) -> Self {
        self.merge(text.as_ref());
        self
    }

    pub fn capacity(self, bytes: usize) -> Self {
        self.toml(format!("cache.memory = '{bytes}B'"))
    }

    pub fn policy(self, name: &str) -> Self {
        self.toml(format!("cache.policy = '{name}'"))
    }

    pub fn seed(self, seed: u32) -> Self {
        self.toml(format!("cache.seed = {seed}"))
    }

    /// Adds a link; `keys` is the rest of its table.
    pub fn link(self, name: &str, keys: impl AsRef<str>) -> Self {
        self.toml(format!("[[link]]\nname = '{name}'\n{}", keys.as_ref()))
    }

    /// Adds an `[[origin]]`; `keys` is the rest of its table.
    pub fn origin(self, host: impl AsRef<str>, keys: impl AsRef<str>) -> Self {
        let (host, keys) = (host.as_ref(), keys.as_ref());
        self.toml(format!("[[origin]]\nhost = '{host}'\n{keys}"))
    }

    /// Gives `origin` a link of its own: `link-0`, then `link-1`, and so on.
    pub fn route(self, origin: &Origin, link_keys: impl AsRef<str>) -> Self {
        let links = self.config.get("link").and_then(Value::as_array);
        let name = format!("link-{}", links.map_or(0, Vec::len));
        self.link(&name, link_keys)
            .origin(origin.host(), format!("links = ['{name}']"))
    }

    /// Makes `origin` the upstream of the hosts that match `host`.
    pub fn upstream(self, host: &str, origin: &Origin) -> Self {
        self.origin(host, format!("upstream = '{}'", origin.url("")))
    }

    /// Trusts a TLS origin's certificate. Several calls add up.
    pub fn trust(self, origin: &Origin) -> Self {
        let earlier = std::fs::read_to_string(self.path("roots.pem")).unwrap_or_default();
        self.file("roots.pem", earlier + origin.certificate())
            .toml("tls.extra_roots = ['roots.pem']")
    }

    /// Puts a file beside the config.
    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        std::fs::write(self.path(name), content).expect("a writable folder");
        self
    }

    /// Mounts a file system of `size` bytes at `state/cache`, in namespaces of the process's own.
    pub fn own_disk(mut self, size: usize) -> Self {
        self.own_disk = Some(size);
        self
    }

    /// A path in the folder that holds the config.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Runs the binary in that folder, where the config is `farthing.toml`.
    pub async fn run(&self, arguments: &[&str]) -> Run {
        run(self.command(arguments)).await
    }

    pub(super) fn command(&self, arguments: &[&str]) -> std::process::Command {
        let mut command = farthing_command(arguments);
        if let Some(size) = self.own_disk {
            let mount =
                format!("mkdir -p state/cache && mount -t tmpfs -o size={size} disk state/cache");
            let mut unshare = std::process::Command::new("unshare");
            unshare.args([
                "--map-root-user",
                "--mount",
                "sh",
                "-c",
                &(mount + r#" && exec "$0" "$@""#),
            ]);
            unshare.arg(command.get_program()).args(arguments);
            command = unshare;
        }
        command.current_dir(self.folder.path());
        command
    }

    pub(super) fn merge(&mut self, text: &str) {
        let parsed = text.parse().unwrap_or_else(|error| panic!("{error}"));
        merge(&mut self.config, parsed);
        self.write();
    }

    pub(super) fn write(&self) {
        std::fs::write(self.path(CONFIG), self.config.to_string()).expect("a writable folder");
    }
}

/// A link's keys for one price per gigabyte.
pub fn per_gb(price: f64) -> String {
    format!("per_gb = {price:?}")
}

fn merge(table: &mut Table, additions: Table) {
    for (key, addition) in additions {
        match (table.get_mut(&key), addition) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Array(new)) if old.iter().any(Value::is_table) => {
                old.extend(new);
            }
            (_, addition) => drop(table.insert(key, addition)),
        }
    }
}

pub(super) const CONFIG: &str = "farthing.toml";
