//! The clients who are reading one object, so that a fetch that they share is not held to the rate
//! of whoever started it.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::payer::Payer;

#[derive(Default)]
pub struct FetchReaders(Mutex<Vec<Weak<Payer>>>);

impl FetchReaders {
    /// The payer counts as a reader until the result is dropped.
    pub fn add(&self, payer: Payer) -> Arc<Payer> {
        let (payer, mut readers) = (Arc::new(payer), self.0.lock());
        if readers.len() == readers.capacity() {
            readers.retain(|reader| reader.strong_count() > 0);
        }
        readers.push(Arc::downgrade(&payer));
        payer
    }

    /// The reader with the highest rate or with none, if that is above `rate`.
    pub(super) fn faster_than(&self, rate: u64) -> Option<Arc<Payer>> {
        let rate_of = |payer: &Arc<Payer>| payer.rate().unwrap_or(u64::MAX);
        let readers = self.0.lock();
        let fastest = readers.iter().filter_map(Weak::upgrade).max_by_key(rate_of);
        fastest.filter(|payer| rate_of(payer) > rate)
    }
}
