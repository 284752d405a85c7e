//! An index of the routers that cache each object, for nearest-replica routing.

use std::iter;

use foldhash::HashMap;

use super::layout::{NetworkLayout, RouterId};
use crate::policy::ItemId;

pub struct ReplicaIndex {
    /// For each cached object: by point of presence, a bit for each position in the tree.
    holders: HashMap<ItemId, Vec<u128>>,
    pops: usize,
}

impl ReplicaIndex {
    pub fn new(layout: &NetworkLayout) -> Self {
        assert!(
            layout.routers_per_tree() <= 128,
            "a tree has at most 128 routers"
        );
        Self {
            holders: HashMap::default(),
            pops: layout.pops(),
        }
    }

    pub fn insert(&mut self, id: ItemId, router: RouterId) {
        self.holders.entry(id).or_insert_with(|| vec![0; self.pops])[router.pop] |=
            1 << router.position;
    }

    pub fn remove(&mut self, id: ItemId, router: RouterId) {
        if let Some(trees) = self.holders.get_mut(&id) {
            trees[router.pop] &= !(1 << router.position);
            if trees[router.pop] == 0 && trees.iter().all(|&tree| tree == 0) {
                self.holders.remove(&id);
            }
        }
    }

    /// The router with a copy that is fewest hops from the client. Ties go to the client's tree.
    pub fn nearest(
        &self,
        id: ItemId,
        client: RouterId,
        layout: &NetworkLayout,
    ) -> Option<RouterId> {
        let trees = self.holders.get(&id)?;
        let holders =
            |pop: usize| set_bits(trees[pop]).map(move |position| RouterId { pop, position });
        // Other trees are entered at the root, so their first holder is the nearest.
        let others = (client.pop + 1..self.pops)
            .chain(0..client.pop)
            .filter_map(|pop| holders(pop).next());
        holders(client.pop)
            .chain(others)
            .min_by_key(|&holder| layout.hops(client, holder))
    }
}

/// The bits that are set, lowest first.
fn set_bits(mut tree: u128) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let position = tree.trailing_zeros();
        tree &= tree.checked_sub(1)?;
        Some(position as usize)
    })
}
