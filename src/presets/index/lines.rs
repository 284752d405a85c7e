//! Cuts a stream into lines.

#[derive(Default)]
pub struct LineSplitter {
    unfinished: Vec<u8>,
}

impl LineSplitter {
    /// Calls `read` with each line that ends in `input`, unless it is too long or not UTF-8.
    pub fn split(&mut self, input: &[u8], mut read: impl FnMut(&str)) {
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', input) {
            self.append(&input[start..end]);
            if self.unfinished.len() <= MAX_LINE_LEN
                && let Ok(line) = str::from_utf8(&self.unfinished)
            {
                read(line.trim_end());
            }
            self.unfinished.clear();
            start = end + 1;
        }
        self.append(&input[start..]);
    }

    fn append(&mut self, part: &[u8]) {
        let room = MAX_LINE_LEN + 1 - self.unfinished.len();
        self.unfinished.extend(&part[..part.len().min(room)]);
    }
}

/// A crate with thousands of features has a line of about 100 kB.
const MAX_LINE_LEN: usize = 1 << 20;
