//! Reads the config reference: its examples, and what it says of each key.
//!
//! A key is described under the heading that names its table, as in "## `[cache]`", by a row of
//! a Markdown table that starts with the key and ends with its meaning.

pub const PAGES: [&str; 2] = [
    include_str!("../../../docs/config.md"),
    include_str!("../../../docs/tariffs.md"),
];

/// The TOML blocks of a page.
pub fn examples(page: &str) -> impl Iterator<Item = &str> {
    let starts = page.split("```toml").skip(1);
    starts.filter_map(|rest| rest.split("```").next())
}

/// What the reference says of the key with this dotted name, if it names it.
pub fn describe(name: &str) -> Option<String> {
    let Some((path, key)) = name.rsplit_once('.') else {
        return row("", name).or_else(|| sections(name).next().map(|_| see_also(name)));
    };
    let (table, parent) = path.split_once('.').unwrap_or((path, ""));
    let from_elsewhere = |ending, source| {
        let secret = key.strip_suffix(ending)?;
        describe(&format!("{path}.{secret}"))?;
        Some(format!("The {source} that holds `{secret}`."))
    };
    row(table, key)
        .filter(|_| parent.is_empty())
        .or_else(|| from_elsewhere("_file", "file"))
        .or_else(|| from_elsewhere("_env", "environment variable"))
        .or_else(|| {
            // The keys of an inner table share its row.
            let mut words = sections(table).flat_map(|text| text.split(['`', ' ', ',']));
            let is_named = words.any(|word| word == key);
            row(table, parent).filter(|_| is_named)
        })
}

/// The description and the default from the table row for `key`.
fn row(table: &str, key: &str) -> Option<String> {
    let quoted = format!("`{key}`");
    let mut headings = Vec::new();
    for line in sections(table).flat_map(str::lines) {
        let cells: Vec<&str> = line.trim_matches('|').split('|').map(str::trim).collect();
        if cells[0] == "key" {
            headings = cells;
        } else if line.starts_with('|') && cells[0].contains(&quoted) {
            let mut text = cells.last()?.to_string();
            let between = headings.iter().zip(&cells).take(cells.len() - 1).skip(1);
            for (heading, cell) in between {
                text += &format!("\n\n{heading}: {cell}");
            }
            return Some(text);
        }
    }
    None
}

/// The sections about a top-level table, or about the top level itself if `table` is empty.
fn sections(table: &str) -> impl Iterator<Item = &'static str> {
    let mark = match table {
        "" => "Top level".to_owned(),
        _ => format!("[{table}]"),
    };
    let sections = PAGES.into_iter().flat_map(|page| page.split("\n## "));
    sections.filter(move |text| text.lines().next().is_some_and(|line| line.contains(&mark)))
}

fn see_also(table: &str) -> String {
    format!("See `{table}` in docs/config.md.")
}
