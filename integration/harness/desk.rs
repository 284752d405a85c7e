//! A folder in which a user types commands, with none of this machine's settings.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Answer, Origin, OriginSetup, Process, Run, Seen};

pub struct Desk(TempDir);

impl Desk {
    pub fn empty() -> Self {
        Self(TempDir::new().expect("a temporary folder"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().expect("a folder")).expect("a writable folder");
        std::fs::write(path, content).expect("a writable folder");
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// Runs a script that must succeed, and returns what it printed.
    pub async fn sh(&self, script: impl AsRef<str>) -> String {
        let run = self.try_sh(script).await;
        run.assert_success().stdout.trim().to_owned()
    }

    pub async fn try_sh(&self, script: impl AsRef<str>) -> Run {
        self.start(script).exit().await
    }

    /// A server's script should end in `exec`, so that it stops with its handle.
    pub fn start(&self, script: impl AsRef<str>) -> Process {
        let python = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/python/bin");
        let ours = [env!("CARGO_BIN_EXE_farthing"), env!("CARGO")].map(Path::new);
        let ours = ours.into_iter().filter_map(Path::parent).map(PathBuf::from);
        let usual = std::env::var_os("PATH").unwrap_or_default();
        let path = ours.chain([python]).chain(std::env::split_paths(&usual));
        let mut command = Command::new("sh");
        command.args(["-ec", script.as_ref()]).env_clear();
        command.env("PATH", std::env::join_paths(path).expect("folders"));
        command
            .env("HOME", self.0.path())
            .current_dir(self.0.path());
        Process::start(command)
    }

    /// Serves its files as a plain web server does: with validators, and no lifetime.
    pub async fn serve(&self) -> Origin {
        self.serve_as(Origin::setup()).await
    }

    pub async fn serve_as(&self, setup: OriginSetup) -> Origin {
        let root = self.0.path().to_owned();
        setup.answering(move |request| file(&root, request)).await
    }
}

fn file(root: &Path, request: &Seen) -> Answer {
    let name = request.target.split('?').next().unwrap_or_default();
    let path = root.join(name.trim_start_matches('/'));
    let (path, media_type) = match path.is_dir() {
        true => (path.join("index.html"), "text/html"),
        false => (path, "application/octet-stream"),
    };
    match std::fs::read(path) {
        Ok(content) => (Answer::file(request, &content.into()).without("cache-control"))
            .header("content-type", media_type),
        Err(_) => Answer::status(404),
    }
}
