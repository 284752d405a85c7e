use clap::CommandFactory;

use super::*;

/// `command` and all its subcommands, each with the command line that invokes it.
fn commands(call: String, command: &clap::Command) -> Vec<(String, clap::Command)> {
    let below = command.get_subcommands();
    let below = below.flat_map(|inner| commands(format!("{call} {}", inner.get_name()), inner));
    let mut all: Vec<_> = below.collect();
    all.push((call, command.clone()));
    all
}

/// The arguments that a shell would pass for `line`, with each variable set to a key hash.
fn arguments(line: &str) -> Vec<String> {
    let principal = "a".repeat(52);
    let words = line.split_whitespace();
    let words = words.take_while(|word| !["<", ">", "|", "&", "#"].contains(word));
    let expand = |word: &str| {
        let word = word.trim_matches(['"', '\'']);
        word.replace("$SERVER_P", "$P").replace("$P", &principal)
    };
    words.map(expand).collect()
}

#[test]
fn every_help_has_an_example_that_is_a_valid_call() {
    for (call, mut command) in commands("farthing".to_owned(), &Cli::command()) {
        for help in [command.render_help(), command.render_long_help()] {
            let help = help.to_string();
            assert!(help.contains("\nExample"), "no example in:\n{help}");
        }
        // The rendered text is wrapped.
        let text = command.get_after_help().unwrap().to_string();
        let lines = text.lines().map(str::trim);
        let examples: Vec<_> = lines.filter(|line| line.starts_with(&call)).collect();
        assert!(!examples.is_empty(), "no example runs `{call}`");
        for example in examples {
            if let Err(error) = Cli::try_parse_from(arguments(example)) {
                panic!("{example}\n{error}");
            }
        }
    }
}

#[test]
fn every_command_and_argument_is_explained() {
    for (call, command) in commands("farthing".to_owned(), &Cli::command()) {
        assert!(command.get_about().is_some(), "{call}");
        for argument in command.get_arguments() {
            let name = argument.get_id();
            assert!(argument.get_help().is_some(), "{call}: {name}");
        }
    }
}
