//! Hands the disk tier to the new process of an upgrade. All of this blocks.

use super::disk::DiskChange;
use super::tiers::Store;

impl Store {
    /// Writes what is queued, and then leaves the files to the new process. What this process
    /// stores later goes to `report`, which returns false if nobody is listening.
    pub fn hand_over_disk(&self, report: impl Fn(DiskChange) -> bool + Send + Sync + 'static) {
        self.flush();
        if let Some(disk) = &self.disk {
            disk.hand_over(report);
        }
    }

    /// Undoes [`Self::hand_over_disk`] when the new process has failed to start.
    pub fn take_back_disk(&self) {
        if let Some(disk) = &self.disk {
            disk.take_back();
        }
    }

    /// Takes in what the replaced process has stored, if `is_current` says that it knew of every
    /// purge by then.
    pub fn adopt(&self, change: DiskChange, is_current: impl FnOnce() -> bool) {
        if let Some(disk) = &self.disk {
            disk.adopt(change, is_current);
        }
    }
}
