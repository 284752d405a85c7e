//! Prints results: tables for people, JSON for programs.
//!
//! Invariant: text from a file or the network never reaches a terminal as a control code.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write as _};

use anyhow::Context;
use serde::Serialize;

/// Writes `result` and a final newline to standard output. A closed pipe, as when piping to `head`,
/// is not an error.
pub fn print(result: impl Display) -> anyhow::Result<()> {
    let text = printable(&result.to_string());
    let mut out = io::stdout().lock();
    match writeln!(out, "{}", text.trim_end_matches('\n')).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

pub fn print_json(result: &impl Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string_pretty(result)?)
}

/// Like [`print_json`], for a result whose text may be too large to hold in memory.
pub(super) fn stream_json(result: &impl Serialize) -> anyhow::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    let written = serde_json::to_writer_pretty(&mut out, result).map_err(io::Error::from);
    match written
        .and_then(|()| writeln!(out))
        .and_then(|()| out.flush())
    {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Writes a line to standard error. Write errors are ignored, since they cannot be reported.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
}

/// A text table with a heading row. Numeric columns are right-aligned.
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(headings: impl IntoIterator<Item = impl Display>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(headings);
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Display>) {
        let one_line = |cell: String| printable(&cell.replace('\n', " "));
        let cells = cells.into_iter().map(|cell| one_line(cell.to_string()));
        self.rows.push(cells.collect());
    }

    /// A column's width, and whether all its cells are numeric.
    fn layout(&self, column: usize) -> (usize, bool) {
        let cells = || self.rows.iter().filter_map(|row| row.get(column));
        let width = cells().map(|cell| cell.chars().count()).max();
        let mut filled = cells()
            .skip(1)
            .filter(|cell| !["", "-"].contains(&cell.as_str()))
            .peekable();
        (
            width.unwrap_or(0),
            filled.peek().is_some() && filled.all(|cell| is_numeric(cell)),
        )
    }
}

/// Whether a cell is a number, alone or with a unit or a margin of error.
fn is_numeric(cell: &str) -> bool {
    let mut words = cell.trim_start_matches('<').split(' ');
    let number = words
        .next()
        .unwrap_or_default()
        .replace([',', '%', '×'], "");
    number.parse::<f64>().is_ok() && (words.count() <= 1 || cell.contains('±'))
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.rows.iter().map(Vec::len).max().unwrap_or(0);
        let layouts: Vec<_> = (0..columns).map(|column| self.layout(column)).collect();
        for row in &self.rows {
            let mut line = String::new();
            for (cell, &(width, is_figures)) in row.iter().zip(&layouts) {
                let padding = " ".repeat(width - cell.chars().count());
                if is_figures {
                    write!(line, "{padding}{cell}  ")?;
                } else {
                    write!(line, "{cell}{padding}  ")?;
                }
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// Escapes control codes as JSON does, so that JSON output stays valid.
fn printable(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && !matches!(c, '\n' | '\t') {
            plain += &format!("\\u{:04x}", u32::from(c));
        } else {
            plain.push(c);
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_align_right_and_text_left() {
        let mut table = Table::new(["link", "bytes", "saved"]);
        table.row(["peering", "1.50 GB", "-"]);
        table.row(["5g", "20 B", "12.5%"]);
        let expected =
            "link       bytes  saved\npeering  1.50 GB      -\n5g          20 B  12.5%\n";
        assert_eq!(table.to_string(), expected);
    }

    #[test]
    fn control_codes_and_newlines_in_cells_are_neutralised() {
        let mut table = Table::new(["host"]);
        table.row(["a\x1b[2J\nb\u{9b}"]);
        assert_eq!(table.to_string(), "host\na\\u001b[2J b\\u009b\n");
    }
}
