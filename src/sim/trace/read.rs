//! Reads a trace: CSV with the columns `time`, `host`, `object` and `size`.
//!
//! The reader accepts files as spreadsheets save them: a byte-order mark, any line endings,
//! semicolons or tabs, quotes, title and empty rows, extra columns, any column order. An ambiguous
//! value is an error that gives its line number.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Chain, Cursor, Read, Take};
use std::path::Path;

/// Opens a file, or standard input for `-`, and decompresses it if the content is gzip.
pub fn open(path: &Path) -> io::Result<Box<dyn BufRead>> {
    let mut input: Box<dyn BufRead> = if path == Path::new("-") {
        Box::new(io::stdin().lock())
    } else {
        Box::new(BufReader::new(File::open(path)?))
    };
    if input.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        input = Box::new(BufReader::new(flate2::bufread::MultiGzDecoder::new(input)));
    }
    Ok(input)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceRow {
    /// In seconds.
    pub time: f64,
    pub host: u64,
    pub object: u64,
    pub size: u64,
}

/// An iterator that reads the rows of a trace on demand.
pub struct TraceRows<R> {
    reader: csv::Reader<Take<Chain<Cursor<Vec<u8>>, R>>>,
    record: csv::ByteRecord,
    /// Where each of `COLUMNS` is.
    columns: [usize; 4],
    width: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum TraceReadError {
    #[error("no header names the columns; the first line of a trace is `time,host,object,size`")]
    NoHeader,
    #[error("the file is UTF-16; save it as UTF-8")]
    Utf16,
    #[error("line {line}: `{column}` is `{}`, which is not {expected}", .value.escape_debug())]
    Value {
        line: u64,
        column: &'static str,
        value: String,
        expected: &'static str,
    },
    #[error("line {line} has more fields than the header; write numbers without separators")]
    TooManyFields { line: u64 },
    #[error("line {line} does not end; is a quote left open?")]
    UnterminatedRow { line: u64 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl<R: Read> TraceRows<R> {
    pub fn new(mut input: R) -> Result<Self, TraceReadError> {
        let mut start = Vec::new();
        input
            .by_ref()
            .take(HEADER_SEARCH_LEN)
            .read_to_end(&mut start)?;
        if start.starts_with(&[0xff, 0xfe]) || start.starts_with(&[0xfe, 0xff]) {
            return Err(TraceReadError::Utf16);
        }
        let has_header = |&delimiter: &u8| {
            let mut records = csv_reader(start.as_slice(), delimiter).into_byte_records();
            records.any(|record| record.is_ok_and(|record| columns(&record).is_some()))
        };
        let delimiter = b",;\t|"
            .iter()
            .copied()
            .find(has_header)
            .ok_or(TraceReadError::NoHeader)?;
        let mut rows = Self {
            reader: csv_reader(Cursor::new(start).chain(input).take(0), delimiter),
            record: csv::ByteRecord::new(),
            columns: [0; 4],
            width: 0,
        };
        while rows.advance()? {
            if let Some(columns) = columns(&rows.record) {
                return Ok(Self {
                    columns,
                    width: rows.record.len(),
                    ..rows
                });
            }
        }
        Err(TraceReadError::NoHeader)
    }

    fn advance(&mut self) -> Result<bool, TraceReadError> {
        self.reader.get_mut().set_limit(MAX_ROW_LEN);
        let more = self
            .reader
            .read_byte_record(&mut self.record)
            .map_err(io::Error::from)?;
        match self.reader.get_ref().limit() {
            0 => Err(TraceReadError::UnterminatedRow { line: self.line() }),
            _ => Ok(more),
        }
    }

    fn next_row(&mut self) -> Result<Option<TraceRow>, TraceReadError> {
        while self.advance()? {
            let comment = self.record.get(0).is_some_and(is_comment);
            if comment || self.record.iter().all(is_blank) {
                continue;
            }
            match self.row() {
                // Concatenated files repeat the header.
                Err(_) if columns(&self.record) == Some(self.columns) => {}
                row => return row.map(Some),
            }
        }
        Ok(None)
    }

    fn row(&self) -> Result<TraceRow, TraceReadError> {
        if !self.record.iter().skip(self.width).all(is_blank) {
            return Err(TraceReadError::TooManyFields { line: self.line() });
        }
        Ok(TraceRow {
            time: self.field(0, "a number of seconds", seconds)?,
            host: self.field(1, EXPECTED_INTEGER, parse_integer)?,
            object: self.field(2, EXPECTED_INTEGER, parse_integer)?,
            size: self.field(3, EXPECTED_INTEGER, parse_integer)?,
        })
    }

    fn field<T>(
        &self,
        column: usize,
        expected: &'static str,
        parse: fn(&str) -> Option<T>,
    ) -> Result<T, TraceReadError> {
        let text =
            String::from_utf8_lossy(self.record.get(self.columns[column]).unwrap_or_default());
        parse(text.trim()).ok_or_else(|| TraceReadError::Value {
            line: self.line(),
            column: COLUMNS[column],
            value: text.chars().take(40).collect(),
            expected,
        })
    }

    pub fn line(&self) -> u64 {
        self.record.position().map_or(1, csv::Position::line)
    }
}

impl<R: Read> Iterator for TraceRows<R> {
    type Item = Result<TraceRow, TraceReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_row().transpose()
    }
}

fn csv_reader<R: Read>(input: R, delimiter: u8) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(input)
}

/// Where each of `COLUMNS` is, if the record is a header.
fn columns(record: &csv::ByteRecord) -> Option<[usize; 4]> {
    let [time, host, object, size] = COLUMNS.map(|column| {
        record.iter().position(|field| {
            let name = String::from_utf8_lossy(field);
            name.trim_matches(|c: char| !c.is_alphanumeric())
                .eq_ignore_ascii_case(column)
        })
    });
    Some([time?, host?, object?, size?])
}

/// A spreadsheet's `#REF!` or `#N/A` is a broken value, and not a comment.
fn is_comment(field: &[u8]) -> bool {
    let is_error = |rest: &[u8]| {
        matches!(rest, [.., b'!' | b'?'] | b"N/A" | [b'#', .., b'#']) && !rest.contains(&b' ')
    };
    field.strip_prefix(b"#").is_some_and(|rest| !is_error(rest))
}

fn is_blank(field: &[u8]) -> bool {
    field.trim_ascii().is_empty()
}

fn seconds(text: &str) -> Option<f64> {
    text.parse().ok().filter(|time: &f64| time.is_finite())
}

/// `12.0` is 12, but `12.000` may be twelve thousand.
fn parse_integer(text: &str) -> Option<u64> {
    let digits = text.strip_suffix(".0").or(text.strip_suffix(".00"));
    digits.unwrap_or(text).parse().ok()
}

const COLUMNS: [&str; 4] = ["time", "host", "object", "size"];
const EXPECTED_INTEGER: &str = "a whole number, 0 or more, in plain digits";
const HEADER_SEARCH_LEN: u64 = 16 << 10;
const MAX_ROW_LEN: u64 = 1 << 20;
