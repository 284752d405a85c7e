//! Works out the process's memory limit, and how much of it the cache may have.

use std::fs;
use std::path::Path;

use super::{CacheConfig, ProxyConfig};

/// How the limit on the whole process is divided.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MemoryPlan {
    pub limit: u64,
    pub cache: u64,
    /// What is left for connections and transfers when the cache is full.
    pub headroom: u64,
    /// What is set aside for the disk tier's index. It may also take half of the headroom.
    disk_index: u64,
}

impl ProxyConfig {
    /// `None` if neither `limits.memory` nor a cgroup sets a limit. Blocks.
    pub fn memory_plan(&self) -> Option<MemoryPlan> {
        let cgroups = || fs::read_to_string("/proc/self/cgroup").ok();
        // The kernel charges socket buffers to the cgroup too.
        let by_cgroup = || Some(cgroup_limit(&cgroups()?, Path::new("/sys/fs/cgroup"))? / 10 * 9);
        let limit = self.limits.memory.or_else(by_cgroup)?.max(MIN_MEMORY_LIMIT);
        Some(MemoryPlan::new(limit, self.cache.memory, self.cache.disk))
    }

    /// `[cache]`, with both tiers made to fit the limit.
    pub fn cache_within(&self, plan: Option<MemoryPlan>) -> CacheConfig {
        CacheConfig {
            memory: plan.map_or(self.cache.memory, |plan| plan.cache),
            max_disk_slices: plan.map(|plan| plan.max_disk_slices()),
            ..self.cache.clone()
        }
    }
}

impl MemoryPlan {
    /// The allocator and the policy's history add up to a quarter to the cache's size.
    fn new(limit: u64, wanted_cache: u64, disk: u64) -> Self {
        let min_headroom = (limit / 4)
            .clamp(MIN_HEADROOM, AMPLE_HEADROOM)
            .max(limit / 16);
        let for_tiers = limit - BASE_MEMORY - min_headroom;
        let disk_index = (disk / FULL_SLICE * INDEX_BYTES_PER_SLICE).min(for_tiers / 2);
        let cache = wanted_cache.min((for_tiers - disk_index) / 5 * 4);
        Self {
            limit,
            cache,
            headroom: limit - BASE_MEMORY - disk_index - cache - cache / 4,
            disk_index,
        }
    }

    /// How much of the headroom the disk tier's index takes when it has this many slices.
    pub fn headroom_for_index(&self, slices: u64) -> u64 {
        (slices * INDEX_BYTES_PER_SLICE).saturating_sub(self.disk_index)
    }

    /// The most that the disk tier can hold before its index is full.
    pub fn max_disk_bytes(&self) -> u64 {
        self.max_disk_slices().saturating_mul(FULL_SLICE)
    }

    fn max_disk_slices(&self) -> u64 {
        (self.disk_index + self.headroom / 2) / INDEX_BYTES_PER_SLICE
    }
}

/// The lowest limit on the process's cgroup and its ancestors, in version 1 or 2.
fn cgroup_limit(cgroups: &str, root: &Path) -> Option<u64> {
    let files = cgroups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            "memory" => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let groups = Path::new(path.trim_start_matches('/')).ancestors();
        Some(groups.map(move |group| mount.join(group).join(file)))
    });
    let limits =
        (files.flatten()).filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    // Version 1 writes "no limit" as a number near 2^63.
    limits.min().filter(|&limit: &u64| limit < 1 << 60)
}

/// What the process uses with an empty cache and no clients.
const BASE_MEMORY: u64 = 30 << 20;
const MIN_HEADROOM: u64 = 32 << 20;
/// Enough for a hundred large downloads at once.
const AMPLE_HEADROOM: u64 = 256 << 20;
/// A slice's entries in the disk tier's index, its policy and its list of URLs.
const INDEX_BYTES_PER_SLICE: u64 = 330;
const FULL_SLICE: u64 = 1 << 20;
/// The largest delta reserves 260 MiB, and deltas may have three quarters of the headroom.
pub(super) const DELTA_HEADROOM: u64 = 350 << 20;
pub(super) const MIN_MEMORY_LIMIT: u64 = 64 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_of_a_cgroup_and_its_ancestors_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "500\n"),
            ("c/memory.max", "max\n"),
            ("memory/d/memory.limit_in_bytes", "700\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ] {
            fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            fs::write(root.path().join(file), text).unwrap();
        }
        for (cgroups, limit) in [
            ("0::/a/b\n", Some(500)),
            ("0::/c\n", None),
            ("5:cpu:/a\n4:memory:/d\n0::/\n", Some(700)),
            ("4:memory:/\n", None),
        ] {
            assert_eq!(cgroup_limit(cgroups, root.path()), limit, "{cgroups}");
        }
    }

    #[test]
    fn the_cache_is_lowered_only_as_far_as_the_limit_needs() {
        assert_eq!(MemoryPlan::new(256 << 20, 64 << 20, 0).cache, 64 << 20);
        for (limit, headroom) in [
            (MIN_MEMORY_LIMIT, MIN_HEADROOM),
            (256 << 20, 64 << 20),
            (2 << 30, AMPLE_HEADROOM),
            (16 << 30, 1 << 30),
            (u64::MAX, u64::MAX / 16),
        ] {
            for disk in [0, u64::MAX] {
                let plan = MemoryPlan::new(limit, u64::MAX, disk);
                assert!(plan.cache > 0, "{plan:?}");
                assert!(
                    (headroom..headroom + 8).contains(&plan.headroom),
                    "{plan:?}"
                );
            }
        }
    }

    #[test]
    fn a_large_disk_can_be_filled_with_full_slices_at_the_memory_caches_expense() {
        let plan = MemoryPlan::new(2 << 30, u64::MAX, 2 << 40);
        assert!(plan.max_disk_slices() > 2 << 20);
        assert_eq!(plan.headroom_for_index(2 << 20), 0);
    }
}
