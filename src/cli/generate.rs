//! `farthing generate`: the JSON Schema, shell completions and man pages.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;
use super::output::{print, print_json};

/// Make the config's JSON Schema, shell completions or man pages
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing generate schema > farthing.schema.json
  farthing generate completions zsh > _farthing")]
pub struct GenerateArgs {
    #[command(subcommand)]
    product: GenerateCommand,
}

#[derive(clap::Subcommand)]
enum GenerateCommand {
    /// Print the JSON Schema of the config file, for editors
    #[command(after_help = "Example:\n  farthing generate schema > farthing.schema.json")]
    Schema,
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  \
        farthing generate completions bash > ~/.local/share/bash-completion/completions/farthing")]
    Completions {
        /// The shell to generate completions for
        shell: Shell,
    },
    /// Write a man page for each command
    #[command(after_help = "Example:\n  farthing generate man ~/.local/share/man/man1")]
    Man {
        /// The output folder; created if missing
        folder: PathBuf,
    },
}

impl GenerateArgs {
    pub fn run(self) -> anyhow::Result<()> {
        match self.product {
            GenerateCommand::Schema => print_json(&crate::config::schema()),
            GenerateCommand::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "farthing", &mut script);
                print(String::from_utf8(script)?)
            }
            GenerateCommand::Man { folder } => {
                man_pages(&folder).with_context(|| format!("cannot write in {}", folder.display()))
            }
        }
    }
}

fn man_pages(folder: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(Cli::command(), folder)
}
