//! Reads a trace as the requests that a client makes of the priced origins.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::ensure;
use farthing::demo::Object;
use flate2::bufread::MultiGzDecoder;
use serde::Deserialize;

/// Assigns objects to origins as `sim trace` assigns them to links: by host, or by object if the
/// trace has only one host.
pub fn read(path: &Path, origins: usize) -> anyhow::Result<Vec<Object>> {
    let mut file = BufReader::new(File::open(path)?);
    let text: Box<dyn Read> = match file.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(file)),
        _ => Box::new(file),
    };
    let rows = csv::Reader::from_reader(text).into_deserialize();
    let rows = rows.collect::<Result<Vec<TraceRow>, _>>()?;
    ensure!(!rows.is_empty(), "the trace has no requests");
    let one_host = rows.iter().all(|row| row.host == rows[0].host);
    let request = |&TraceRow { host, object, size }: &TraceRow| Object {
        origin: (if one_host { object } else { host } % origins as u64) as usize,
        name: format!("{host}-{object}"),
        size,
    };
    Ok(rows.iter().map(request).collect())
}

#[derive(Deserialize)]
struct TraceRow {
    host: u64,
    object: u64,
    size: u64,
}
