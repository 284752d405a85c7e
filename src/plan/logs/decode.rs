//! Turns a file's bytes into UTF-8 whose lines end in line feeds.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use super::LogReadError;

pub struct DecodedText<'a> {
    /// A copy of the first few kilobytes, used to detect the format.
    pub prefix: Vec<u8>,
    pub lines: Box<dyn BufRead + 'a>,
}

pub fn text<'a>(input: impl Read + 'a) -> Result<DecodedText<'a>, LogReadError> {
    let mut text = DecodedText::with_prefix(input)?;
    if let Some(&(_, kind, tool)) = UNSUPPORTED_ARCHIVES
        .iter()
        .find(|p| text.prefix.starts_with(p.0))
    {
        return Err(LogReadError::UnsupportedArchive { kind, tool });
    }
    match text.prefix[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0, ..] => {
            text = text.converted(from_utf16(u16::from_le_bytes))?;
        }
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f, ..] => {
            text = text.converted(from_utf16(u16::from_be_bytes))?;
        }
        _ => {}
    }
    if text.prefix.contains(&b'\r') && !text.prefix.contains(&b'\n') {
        let line_feed = |byte: u8| if byte == b'\r' { b'\n' } else { byte };
        text = text.converted(move |block| block.iter().copied().map(line_feed).collect())?;
    }
    Ok(text)
}

impl<'a> DecodedText<'a> {
    fn with_prefix(mut input: impl Read + 'a) -> io::Result<Self> {
        let mut start = Vec::new();
        match input.by_ref().take(BLOCK_SIZE).read_to_end(&mut start) {
            // Raise this error again, after the lines that were read before it.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                let lines = Box::new(BufReader::new(
                    Cursor::new(start.clone()).chain(TruncatedReader),
                ));
                Ok(Self {
                    prefix: start,
                    lines,
                })
            }
            outcome => outcome.map(|_| {
                let all = Cursor::new(start.clone()).chain(input);
                let lines = Box::new(BufReader::with_capacity(1 << 16, all));
                Self {
                    prefix: start,
                    lines,
                }
            }),
        }
    }

    fn converted(self, convert: impl Fn(&[u8]) -> Vec<u8> + 'a) -> io::Result<Self> {
        Self::with_prefix(ConvertingReader {
            input: self.lines,
            convert,
            block: Cursor::default(),
        })
    }
}

/// Applies a conversion to one block at a time.
struct ConvertingReader<R, F> {
    input: R,
    convert: F,
    block: Cursor<Vec<u8>>,
}

impl<R: Read, F: Fn(&[u8]) -> Vec<u8>> Read for ConvertingReader<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.block.fill_buf()?.is_empty() {
            let mut block = Vec::new();
            self.input
                .by_ref()
                .take(BLOCK_SIZE)
                .read_to_end(&mut block)?;
            self.block = Cursor::new((self.convert)(&block));
        }
        self.block.read(buffer)
    }
}

struct TruncatedReader;

impl Read for TruncatedReader {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::ErrorKind::UnexpectedEof.into())
    }
}

/// A surrogate pair that spans two blocks is lost, but servers escape such characters in URLs.
fn from_utf16(unit: fn([u8; 2]) -> u16) -> impl Fn(&[u8]) -> Vec<u8> {
    move |block| {
        let units: Vec<u16> = block.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    }
}

/// Must be even, so that no block ends inside a UTF-16 code unit.
const BLOCK_SIZE: u64 = 16 << 10;

const UNSUPPORTED_ARCHIVES: [(&[u8], &str, &str); 5] = [
    (b"PK\x03\x04", "a zip", "unzip -p"),
    (b"BZh", "a bzip2", "bzcat"),
    (b"\xfd7zXZ", "an xz", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "a zstd", "zstdcat"),
    (b"7z\xbc\xaf", "a 7-Zip", "7z e -so"),
];
