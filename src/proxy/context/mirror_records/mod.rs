//! What the mirrors have learned, beside the responses that they store: the digests that indexes
//! name, where each file is kept, and the upstreams' last answers that had no body.
//!
//! Invariants: memory is bounded, and losing a record costs at most a download or a check. Records
//! about credentials last an hour and stay on this node, and in memory if a password could be
//! guessed from them. The rest go to disk, and to the cluster.

mod journal;
mod record;
mod replication;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use self::journal::RecordJournal;
use self::record::RecordClass;
pub use self::record::{DatedRecord, MirrorRecord, RecordId, RecordedAnswer};
use self::replication::RecordOutbox;
use crate::http_cache::CacheKey;
use crate::presets::ContentDigest;

pub struct MirrorRecords {
    /// The digest that the copy under each key has been seen to have, or `None` during its check.
    pub verified: Cache<CacheKey, Option<ContentDigest>>,
    /// The keys whose last whole body failed its digest.
    pub mismatched: Cache<CacheKey, ()>,
    /// The version of each index that was last read.
    pub read_indexes: Cache<CacheKey, Vec<u8>>,
    /// The upstreams that have lately kept a client waiting.
    pub hung_upstreams: Cache<String, ()>,
    /// One for each class, so that a flood of one kind of record evicts no other kind.
    tables: [Cache<RecordId, (Arc<DatedRecord>, u32)>; RecordClass::ALL.len()],
    journal: Option<RecordJournal>,
    outbox: Option<RecordOutbox>,
}

impl MirrorRecords {
    /// With `max_bytes`, every class gets less room in proportion. Blocks.
    pub fn open(state_dir: Option<&Path>, is_clustered: bool, max_bytes: Option<u64>) -> Self {
        let wanted: u64 = RecordClass::ALL.map(RecordClass::capacity).iter().sum();
        let allowed = max_bytes.map_or(wanted, |max| max.min(wanted));
        let table = |class: RecordClass| {
            let table = Cache::builder().eviction_policy(EvictionPolicy::lru());
            let table = (table.max_capacity(class.capacity() * allowed / wanted))
                .weigher(|_, (_, length): &(_, u32)| length + RECORD_OVERHEAD);
            match class.lifetime() {
                Some(lifetime) => table.time_to_live(lifetime).build(),
                None => table.build(),
            }
        };
        let records = Self {
            verified: by_key(Duration::from_hours(24)),
            mismatched: by_key(Duration::from_hours(24)),
            read_indexes: by_key(Duration::from_hours(1)),
            hung_upstreams: (Cache::builder().max_capacity(1_000))
                .time_to_live(Duration::from_secs(30))
                .build(),
            tables: RecordClass::ALL.map(table),
            journal: state_dir.map(RecordJournal::new),
            outbox: is_clustered.then(RecordOutbox::new),
        };
        if let Some(journal) = &records.journal {
            journal.read(|line| _ = records.apply(line));
        }
        records
    }

    pub fn get(&self, id: RecordId) -> Option<Arc<DatedRecord>> {
        let (record, _) = self.table(id).get(&id)?;
        // The table's own clock starts again when the journal is read.
        (id.class().lifetime().is_none_or(|it| record.age() < it)).then_some(record)
    }

    /// Does nothing if the same is already recorded.
    pub fn put(&self, id: RecordId, record: MirrorRecord) {
        if self.get(id).is_none_or(|old| old.record != record) {
            self.renew(id, record);
        }
    }

    /// Records it as learned now.
    pub fn renew(&self, id: RecordId, record: MirrorRecord) {
        let record = DatedRecord::now(id, record);
        let line = record.to_line();
        if line.len() > MAX_RECORD_LEN {
            return self.remove(id);
        }
        self.store(record, &line);
        if id.class() != RecordClass::Private {
            self.journal.iter().for_each(|it| it.append(&line));
        }
        if id.class().lifetime().is_none() {
            self.outbox.iter().for_each(|it| it.push(&line));
        }
    }

    pub fn remove(&self, id: RecordId) {
        if self.table(id).contains_key(&id) {
            self.renew(id, MirrorRecord::Removed);
        }
    }

    /// Every record but those of the files that indexes name.
    pub fn iter_by_url(&self) -> impl Iterator<Item = Arc<DatedRecord>> {
        let classes = RecordClass::ALL.into_iter();
        self.iter(classes.filter(|class| *class != RecordClass::Listed))
    }

    /// Writes to disk what has been recorded since the last call. Blocks.
    pub fn flush(&self) {
        let classes = || (RecordClass::ALL.into_iter()).filter(|it| *it != RecordClass::Private);
        let size = classes().map(|it| self.tables[it as usize].weighted_size());
        if let Some(journal) = &self.journal {
            journal.flush(size.sum(), self.iter(classes()).map(|it| it.to_line()));
        }
    }

    /// Takes in a line from the journal or from another node. `None` if it is not news.
    fn apply(&self, line: &str) -> Option<()> {
        let record = DatedRecord::from_line(line)?;
        let is_news = (self.get(record.id)).is_none_or(|old| old.time < record.time);
        is_news.then(|| self.store(record, line))
    }

    fn store(&self, record: DatedRecord, line: &str) {
        let (id, table) = (record.id, self.table(record.id));
        match record.record {
            MirrorRecord::Removed => table.invalidate(&id),
            _ => table.insert(id, (record.into(), line.len() as u32)),
        }
    }

    fn table(&self, id: RecordId) -> &Cache<RecordId, (Arc<DatedRecord>, u32)> {
        &self.tables[id.class() as usize]
    }

    fn iter(
        &self,
        classes: impl Iterator<Item = RecordClass>,
    ) -> impl Iterator<Item = Arc<DatedRecord>> {
        let entries = classes.flat_map(|class| self.tables[class as usize].iter());
        entries.map(|(_, (record, _))| record)
    }
}

fn by_key<T: Clone + Send + Sync + 'static>(lifetime: Duration) -> Cache<CacheKey, T> {
    (Cache::builder().eviction_policy(EvictionPolicy::lru()))
        .max_capacity(8 << 20)
        .weigher(|key: &CacheKey, _| key.as_str().len() as u32 + RECORD_OVERHEAD)
        .time_to_live(lifetime)
        .build()
}

/// About what a table takes for an entry, beside its text.
const RECORD_OVERHEAD: u32 = 256;
const MAX_RECORD_LEN: usize = 8 * 1024;

#[cfg(test)]
mod tests;
