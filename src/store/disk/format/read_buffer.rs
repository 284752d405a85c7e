//! Buffers for reading slice files. Those for whole slices are reused, since zeroing a new one
//! takes a tenth of the time that it takes to serve the slice.

use bytes::Bytes;
use parking_lot::Mutex;

use crate::store::extents::SLICE;

/// Its contents are whatever an earlier read left there.
pub struct ReadBuffer(Vec<u8>);

impl ReadBuffer {
    pub fn new(length: usize) -> Self {
        let reused = is_reusable(length).then(|| FREE.lock().pop()).flatten();
        let reused = reused.filter(|bytes| bytes.len() == length);
        Self(reused.unwrap_or_else(|| vec![0; length]))
    }

    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// Frees the buffers that are not in use.
    pub fn free_unused() {
        FREE.lock().clear();
    }
}

impl AsRef<[u8]> for ReadBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl AsMut<[u8]> for ReadBuffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for ReadBuffer {
    fn drop(&mut self) {
        if is_reusable(self.0.len())
            && let mut free = FREE.lock()
            && free.len() < MAX_FREE
        {
            free.push(std::mem::take(&mut self.0));
        }
    }
}

/// A whole slice, with the checksums that come before it.
fn is_reusable(length: usize) -> bool {
    (SLICE..SLICE + 1024).contains(&(length as u64))
}

static FREE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
const MAX_FREE: usize = 4;
