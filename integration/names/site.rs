//! A key, a folder of files, a resolver and a publisher.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::*;

/// Commands run in its folder, which has the key in `key.pem` and the files under `site`.
pub struct Site {
    folder: TempDir,
    pub principal: String,
    pub resolver: Resolver,
}

pub struct Publisher {
    _process: Process,
    pub address: SocketAddr,
}

pub struct Resolver {
    pub process: Process,
    pub address: SocketAddr,
    pub dns: SocketAddr,
}

impl Site {
    pub async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("site")).unwrap();
        let mut site = Self {
            resolver: Resolver::start(folder.path().join("resolver")).await,
            principal: String::new(),
            folder,
        };
        site.principal = site.keygen("key.pem").await;
        site
    }

    pub async fn keygen(&self, file: &str) -> String {
        let keygen = self.run(&format!("keygen {file}")).await;
        let printed = &keygen.assert_success().stdout;
        printed.split_whitespace().last().unwrap().to_owned()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.path("site").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    pub fn host(&self) -> String {
        format!("www.{}.{SUFFIX}", self.principal)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.host())
    }

    /// Publishes the files as `www`, and registers the name.
    pub async fn publish(&self, options: &str) -> Publisher {
        let resolver = self.resolver.url();
        let arguments = format!("site --key key.pem --resolver {resolver} {options}");
        self.start_publisher(&arguments).await
    }

    pub async fn start_publisher(&self, arguments: &str) -> Publisher {
        let line = format!("publish --label www --listen 127.0.0.1:0 {arguments}");
        let process = Process::start(self.command(&line));
        let address = address_in(&process.wait_for_log("publishing on").await);
        process.wait_for_output("http://www.").await;
        Publisher {
            _process: process,
            address,
        }
    }

    /// A proxy that asks this site's resolver.
    pub fn edge(&self) -> Setup {
        let resolver = self.resolver.url();
        Farthing::setup().toml(format!(
            "[names]\nsuffix = '{SUFFIX}'\nresolvers = ['{resolver}']"
        ))
    }

    /// `farthing get`, with no proxy.
    pub async fn get(&self, path: &str, options: &str) -> Run {
        let (url, resolver) = (self.url(path), self.resolver.url());
        self.run(&format!("get {url} --resolver {resolver} {options}"))
            .await
    }

    pub async fn run(&self, line: &str) -> Run {
        run(self.command(line)).await
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = farthing_command(line.split_whitespace());
        command.current_dir(self.folder.path());
        command
    }

    /// Runs another program in the folder, with no proxy from the environment.
    pub async fn run_outsider(&self, program: &str, line: &str) -> Run {
        let mut command = Command::new(program);
        command
            .args(line.split_whitespace())
            .env("no_proxy", "127.0.0.1");
        command.current_dir(self.folder.path());
        run(command).await
    }
}

impl Publisher {
    pub fn get(&self, path: &str) -> Call {
        Call::direct(self.address, "GET", path)
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }
}

impl Resolver {
    pub async fn start(state: PathBuf) -> Self {
        let line = format!("resolver --listen 127.0.0.1:0 --dns 127.0.0.1:0 --suffix {SUFFIX}");
        let mut command = farthing_command(line.split(' '));
        command.arg("--state").arg(state);
        let process = Process::start(command);
        Self {
            dns: address_in(&process.wait_for_log("answering DNS on").await),
            address: address_in(&process.wait_for_log("resolving on").await),
            process,
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn call(&self, method: &str, subject: &str) -> Call {
        Call::direct(self.address, method, &format!("/names/{subject}"))
    }
}

fn address_in(line: &str) -> SocketAddr {
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

pub const SUFFIX: &str = "names.example";
