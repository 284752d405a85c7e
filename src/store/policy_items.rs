//! How both tiers describe a slice to their policies: its id, its transfer size and its admission.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::http_cache::CacheKey;
use crate::policy::{Admission, Item, ItemId, Policy, Refusal};

/// The start of the SHA-256 of a key. It names files, so it must never change.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct KeyHash(pub u64);

impl KeyHash {
    pub fn of(key: &CacheKey) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = digest(key);
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }

    /// The id of the item at `start`. It is the same for each fetch and in both tiers, so that a
    /// policy recognises it, unless another variant or an old version is using that id.
    pub fn item(self, start: u64, is_taken: impl Fn(ItemId) -> bool) -> ItemId {
        let mut id = ItemId(xxh3_64_with_seed(&self.0.to_le_bytes(), start));
        while is_taken(id) {
            id = ItemId(xxh3_64(&id.0.to_le_bytes()));
        }
        id
    }
}

pub fn digest(key: &CacheKey) -> [u8; 32] {
    let digest = ring::digest::digest(&ring::digest::SHA256, key.as_str().as_bytes());
    digest.as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// The policy's decision on a miss. `force_admit` overrules a refusal, unless the item is too
/// large.
pub fn admit(
    policy: &mut dyn Policy,
    item: Item,
    force_admit: bool,
    evicted: &mut Vec<ItemId>,
) -> Result<(), Refusal> {
    let Admission::Refused(refusal) = policy.miss(item, evicted) else {
        return Ok(());
    };
    if force_admit && refusal != Refusal::TooLarge {
        policy.restore(item, FORCED_REQUEST_COUNT, evicted);
    }
    policy.holds(item.id).then_some(()).ok_or(refusal)
}

const FORCED_REQUEST_COUNT: u32 = 3;

/// The typical size of a request's and a response's headers, which a miss pays for besides the
/// body.
pub const HEADER_BYTES: u64 = 400;
