//! Admits slices to the disk tier. Room is reserved before a slice arrives, and the slice is
//! committed or the room released afterwards.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::format::file_name::{BLOCK, FileName, SliceId, SliceInfo, Version};
use super::format::metadata::Metadata;
use super::index::{DiskIndex, PendingWrite};
use super::tier::Disk;
use crate::policy::{ItemId, Refusal};
use crate::store::pricing::PriceKey;

/// A slice that is about to arrive.
pub struct ReserveRequest {
    pub version: Version,
    pub range: Range<u64>,
    /// How much of `range` is likely to come.
    pub expected: u64,
    pub price_key: PriceKey,
    pub all_or_nothing: bool,
    pub force_admit: bool,
}

/// Room for a slice. It must be [committed](Disk::commit) or [released](Disk::release).
pub struct DiskReservation {
    item: ItemId,
    name: FileName,
}

pub enum ReserveResult {
    Admitted(DiskReservation),
    AlreadyStored,
    Refused(Refusal),
    /// Too much is waiting to be written.
    Busy,
}

impl Disk {
    /// Decides on the start of the requested range, and returns how far the decision reaches.
    pub fn reserve(&self, request: ReserveRequest) -> (ReserveResult, u64) {
        let ReserveRequest {
            version,
            range,
            expected,
            price_key,
            all_or_nothing,
            force_admit,
        } = request;
        let mut index = self.index.lock();
        if let Some(end) = index.slices.overlap_end(version, range.start) {
            return (
                ReserveResult::AlreadyStored,
                if end > range.start {
                    end.min(range.end)
                } else {
                    range.end
                },
            );
        }
        let next = index.slices.next_start(version, range.start);
        let end = next.map_or(range.end, |next| next.min(range.end));
        if index.backlog > MAX_BACKLOG {
            return (ReserveResult::Busy, end);
        }
        let length = expected.min(end - range.start);
        let info = SliceInfo {
            length: length as u32,
            blocks: (length + TYPICAL_METADATA_LEN).div_ceil(BLOCK) as u16,
            all_or_nothing,
            price_key,
            groups: Default::default(),
            requests: 1,
        };
        let slice = SliceId {
            version,
            start: range.start,
        };
        let name = FileName { slice, info };
        match index.reserve(name, force_admit) {
            Ok(item) => (ReserveResult::Admitted(DiskReservation { item, name }), end),
            Err(refusal) => (ReserveResult::Refused(refusal), end),
        }
    }

    /// Queues the slice to be written. Returns false if its reservation has been evicted.
    pub fn commit(&self, reservation: DiskReservation, body: Bytes, metadata: &Metadata) -> bool {
        let DiskReservation { item, mut name } = reservation;
        name.info.length = body.len() as u32;
        name.info.groups = metadata.groups();
        let change = PendingWrite {
            body: Some(body),
            metadata: metadata.encode(),
            groups: name.info.groups,
        };
        self.index.lock().commit(item, name, change)
    }

    pub fn release(&self, reservation: DiskReservation) {
        self.index
            .lock()
            .release(reservation.item, reservation.name.slice);
    }

    /// Waits while much is queued, so that a fast download does not outrun the disk.
    pub async fn wait_for_backlog(&self) {
        let is_behind = |index: &DiskIndex| (PACED_BACKLOG..=MAX_BACKLOG).contains(&index.backlog);
        self.wait_for_writer(is_behind).await;
    }

    /// The wait is short, so that a dead disk does not stop a download.
    pub(super) async fn wait_for_writer(&self, is_behind: impl Fn(&DiskIndex) -> bool) {
        let caught_up = async {
            loop {
                let written = self.written.notified();
                if !is_behind(&self.index.lock()) {
                    return;
                }
                written.await;
            }
        };
        let _ = tokio::time::timeout(Duration::from_millis(250), caught_up).await;
    }
}

/// With this much waiting to be written, fills slow down. With `MAX_BACKLOG`, slices are not
/// stored.
const PACED_BACKLOG: u64 = 8 << 20;
pub(super) const MAX_BACKLOG: u64 = 32 << 20;
const TYPICAL_METADATA_LEN: u64 = 600;
