//! The store's shared state: memory, and the disk behind it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::allowance::Allowance;
use super::disk::{Disk, DiskUsage};
use super::flights::Flights;
use super::hits::Hits;
use super::index::{ByKey, Index, Variants};
use super::inventory::{Counts, Inventory};
use super::pricing::PriceList;
use super::spares::Spares;
use crate::config;
use crate::policy::{ItemId, ShadowCosts};
use crate::rules::Key;

pub struct Store {
    pub flights: Arc<Flights>,
    pub spares: Arc<Spares>,
    pub(super) by_key: ByKey,
    pub(super) inventory: Mutex<Inventory>,
    pub(super) allowance: Arc<Allowance>,
    pub(super) disk: Option<Arc<Disk>>,
    hits: Hits,
}

pub struct Usage {
    pub capacity: u64,
    pub used: u64,
    /// The part of `used` that is bodies, held or on their way.
    pub bodies: u64,
    pub objects: u64,
    pub counts: Counts,
    pub disk: Option<DiskUsage>,
}

impl Store {
    pub fn open(
        settings: &config::Cache,
        state_dir: Option<&Path>,
        prices: PriceList,
    ) -> io::Result<Arc<Self>> {
        let prices = Arc::new(prices);
        let folder = state_dir
            .filter(|_| settings.disk > 0)
            .map(|state| state.join("cache"));
        let disk = folder
            .map(|folder| Disk::open(&folder, settings, prices.clone()))
            .transpose()?;
        let (index, by_key) = Index::new();
        Ok(Arc::new(Self {
            flights: Flights::new(),
            spares: Spares::new(settings.memory).into(),
            by_key,
            inventory: Mutex::new(Inventory::new(index, settings, prices, disk.clone())),
            allowance: Allowance::new(TRANSFER_MEMORY + settings.memory / 16),
            disk,
            hits: Hits::default(),
        }))
    }

    pub fn variants(&self, key: &Key) -> Option<Variants> {
        self.by_key.get(key)
    }

    pub fn set_prices(&self, prices: PriceList) {
        let prices = Arc::new(prices);
        self.inventory().set_prices(&prices);
        self.disk.iter().for_each(|disk| disk.set_prices(&prices));
    }

    /// Changes the budgets or the policy. It takes time in step with what is held.
    pub fn reconfigure(&self, settings: &config::Cache) {
        if self.inventory().settings != *settings {
            self.inventory().reconfigure(settings);
            self.disk.iter().for_each(|disk| disk.reconfigure(settings));
        }
    }

    pub fn usage(&self) -> Usage {
        let inventory = self.inventory();
        Usage {
            capacity: inventory.settings.memory,
            used: inventory.used(),
            bodies: inventory.bodies,
            objects: inventory.index.len(),
            counts: inventory.counts,
            disk: self.disk.as_ref().map(|disk| disk.usage()),
        }
    }

    /// What other policies and sizes would have cost since this was last asked.
    pub fn take_shadow_costs(&self) -> ShadowCosts {
        self.inventory().shadows.take_costs()
    }

    /// Frees idle spares, and what the index has put off freeing. To be called about once a second.
    pub fn sweep(&self) {
        self.by_key.run_pending_tasks();
        let memory = self.inventory.lock().settings.memory;
        self.spares.sweep(memory);
    }

    /// Blocks until the disk has what is queued for it.
    pub fn flush(&self) {
        drop(self.inventory());
        self.disk.iter().for_each(|disk| disk.flush());
    }

    pub(super) fn hit(&self, item: ItemId) {
        if self.hits.record(item)
            && let Some(mut inventory) = self.inventory.try_lock()
        {
            self.hits.drain(|item| inventory.hit(item));
        }
    }

    /// The inventory, with the policies told of every hit so far.
    pub(super) fn inventory(&self) -> MutexGuard<'_, Inventory> {
        let mut inventory = self.inventory.lock();
        self.hits.drain(|item| inventory.hit(item));
        inventory
    }
}

/// The allowance for transfers, beside a sixteenth of the budget.
const TRANSFER_MEMORY: u64 = 8 << 20;
