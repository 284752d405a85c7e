//! `farthing keygen`

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde_json::json;

use crate::cli::output::{print, print_json};
use crate::signed::wire::SigningKey;

/// Generate a publishing key, and print its hash: the P in L.P.idicn.org
#[derive(clap::Args)]
#[command(after_help = "Example:\n  farthing keygen site.pem")]
pub struct KeygenArgs {
    /// Where to write the key. An existing file is never replaced
    file: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl KeygenArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let (key, pem) = SigningKey::generate();
        let file = self.file.display().to_string();
        match write_new(&self.file, &pem) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                bail!("{file} exists, and a key is never overwritten; choose another file")
            }
            outcome => outcome.with_context(|| format!("cannot write {file}"))?,
        }
        let principal = key.public().principal().to_string();
        if self.json {
            return print_json(&json!({ "file": file, "principal": principal }));
        }
        print(format_args!("Wrote {file}. Its P is {principal}"))
    }
}

fn write_new(path: &Path, pem: &str) -> io::Result<()> {
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    let written = file
        .write_all(pem.as_bytes())
        .and_then(|()| file.sync_all());
    // Remove a partly written key, which would block the next attempt.
    written.inspect_err(|_| drop(fs::remove_file(path)))
}
