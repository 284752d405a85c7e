//! Turns a workload's numbered objects into the items that a policy sees, and back.

use crate::policy::{Item, ItemId, RouteId};

/// The item for an object that is stored exactly as it is fetched. Each link is a route.
pub fn item(number: u64, size: u64, link: usize) -> Item {
    Item {
        id: ItemId(mix(number)),
        size,
        transfer: size,
        route: RouteId(link as u32),
    }
}

/// The object number that was passed to [`item`].
pub fn number(id: ItemId) -> u64 {
    fold(fold(fold(id.0).wrapping_mul(INVERSE)).wrapping_mul(INVERSE))
}

/// A bijective hash that spreads numbers evenly over 64 bits.
pub fn mix(number: u64) -> u64 {
    fold(fold(fold(number).wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER))
}

/// An xorshift step. Applying it twice restores the input.
fn fold(bits: u64) -> u64 {
    bits ^ (bits >> 32)
}

/// 2^64 divided by the golden ratio.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
/// `MULTIPLIER × INVERSE` is 1, modulo 2^64.
const INVERSE: u64 = 0xf1de_83e1_9937_733d;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn object_number_round_trips_through_item_id() {
        for n in (0..1_000).chain([1 << 32, 1 << 53, u64::MAX]) {
            assert_eq!(number(item(n, 1, 0).id), n);
        }
    }
}
