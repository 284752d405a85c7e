//! Fills in the config for a CI fleet with the upstreams that this machine uses.

use std::path::Path;

use super::upstreams::{self, FoundUpstream};
use super::write_new;
use crate::cli::output::{Table, note, print};

struct CiConfig {
    text: String,
    /// Each preset, with its upstream if one was found.
    mirrors: Vec<(String, Option<FoundUpstream>)>,
}

pub fn write(output: &Path) -> anyhow::Result<()> {
    let config = fill_in(include_str!("../../../config/ci.toml"));
    for (preset, found) in &config.mirrors {
        if found.as_ref().is_some_and(|it| it.has_login) {
            note(format_args!(
                "This machine logs in to the {preset} upstream. The password or token was not \
                 copied: give that origin `credentials`, or each runner its own."
            ));
        }
    }
    if output == Path::new("-") {
        return print(config.text);
    }
    write_new(output, &config.text, 0o666)?;
    let mut table = Table::new(["mirror", "upstream"]);
    for (preset, upstream) in &config.mirrors {
        table.row([
            preset.as_str(),
            upstream
                .as_ref()
                .map_or("not found, so commented out", |it| &it.url),
        ]);
    }
    let file = output.display();
    print(format_args!(
        "{table}\nWrote {file}. Put in your own price, then:\n  \
         farthing serve --config {file}\n\
         and in each job:\n  \
         eval \"$(farthing env THIS-MACHINE:3128)\""
    ))
}

/// A mirror whose upstream is not found is commented out, so that no client is pointed at it.
fn fill_in(template: &str) -> CiConfig {
    let tables: Vec<_> = template.split_inclusive("\n\n").collect();
    let found: Vec<_> = std::thread::scope(|scope| {
        let search = |table| scope.spawn(move || upstreams::find(value(table, "preset")?));
        let searches: Vec<_> = tables.iter().copied().map(search).collect();
        (searches
            .into_iter()
            .map(|search| search.join().ok().flatten()))
        .collect()
    });
    let (mut text, mut mirrors) = (String::new(), Vec::new());
    for (table, found) in tables.into_iter().zip(found) {
        let Some((preset, example)) = value(table, "preset").zip(value(table, "upstream")) else {
            text += table;
            continue;
        };
        match &found {
            Some(upstream) => {
                let hint = if upstream.has_login { LOGIN_HINT } else { "" };
                let table = table.replace("\nupstream =", &format!("\n{hint}upstream ="));
                text += &table.replace(example, &upstream.url);
            }
            None => text.extend(table.split_inclusive('\n').map(comment_out)),
        }
        mirrors.push((preset.to_owned(), found));
    }
    CiConfig { text, mirrors }
}

fn value<'a>(table: &'a str, key: &str) -> Option<&'a str> {
    let line = table.lines().find_map(|line| line.strip_prefix(key))?;
    line.split('"').nth(1)
}

fn comment_out(line: &str) -> String {
    match line.starts_with(['#', '\n']) {
        true => line.to_owned(),
        false => format!("# {line}"),
    }
}

const LOGIN_HINT: &str = r#"# This upstream needs a login, which was not copied.
# credentials = { user = "NAME", password_env = "VARIABLE" }   # or { token_env = "VARIABLE" }
"#;
