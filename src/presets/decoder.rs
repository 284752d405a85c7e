//! Decompresses a stream in steps of bounded size.

use std::io::{self, Write};

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use liblzma::stream::{Action, CONCATENATED, Stream};

pub enum IndexDecoder {
    Plain,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    Xz(Stream),
}

impl IndexDecoder {
    pub fn gzip() -> Self {
        Self::Gzip(MultiGzDecoder::new(Vec::new()).into())
    }

    /// For a text file that may be compressed. Neither format starts as text can.
    pub fn for_first_byte(byte: u8) -> io::Result<Self> {
        Ok(match byte {
            0x1f => Self::gzip(),
            0xfd => Self::Xz(Stream::new_stream_decoder(MAX_XZ_MEMORY, CONCATENATED)?),
            _ => Self::Plain,
        })
    }

    /// The usual ending of such a file's name.
    pub fn extension(&self) -> &'static str {
        match self {
            Self::Plain => "",
            Self::Gzip(_) => ".gz",
            Self::Xz(_) => ".xz",
        }
    }

    /// Consumes the start of `input`, and returns what it stands for.
    pub fn step(&mut self, input: &mut Bytes) -> io::Result<Bytes> {
        match self {
            Self::Plain => Ok(input.split_to(input.len().min(PLAIN_STEP))),
            Self::Gzip(decoder) => {
                decoder.write_all(&input.split_to(input.len().min(GZIP_STEP)))?;
                Ok(std::mem::take(decoder.get_mut()).into())
            }
            Self::Xz(stream) => {
                let (mut output, before) = (Vec::with_capacity(PLAIN_STEP), stream.total_in());
                stream.process_vec(input, &mut output, Action::Run)?;
                let consumed = (stream.total_in() - before) as usize;
                if consumed == 0 && output.is_empty() {
                    return Err(io::ErrorKind::InvalidData.into());
                }
                input.advance(consumed);
                Ok(output.into())
            }
        }
    }

    /// Returns what is left. An xz stream ends in an index, so all its text has come out by then.
    pub fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(decoder) => decoder.finish(),
            Self::Plain | Self::Xz(_) => Ok(Vec::new()),
        }
    }
}

const PLAIN_STEP: usize = 64 * 1024;
/// Deflate expands at most about a thousandfold.
const GZIP_STEP: usize = 1024;
/// Enough for `xz -9`.
const MAX_XZ_MEMORY: u64 = 80 << 20;
