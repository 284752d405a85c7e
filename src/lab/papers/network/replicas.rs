//! An index of the routers that cache each object, for nearest-replica routing.

use std::iter;

use foldhash::HashMap;

use super::layout::{Layout, Router};
use crate::policy::ItemId;

pub struct Replicas {
    /// For each cached object: by point of presence, a bit for each position in the tree.
    holders: HashMap<ItemId, Vec<u128>>,
    pops: usize,
}

impl Replicas {
    pub fn new(layout: &Layout) -> Self {
        assert!(layout.places() <= 128, "a tree has at most 128 routers");
        Self {
            holders: HashMap::default(),
            pops: layout.pops(),
        }
    }

    pub fn insert(&mut self, id: ItemId, router: Router) {
        self.holders.entry(id).or_insert_with(|| vec![0; self.pops])[router.pop] |=
            1 << router.place;
    }

    pub fn remove(&mut self, id: ItemId, router: Router) {
        if let Some(trees) = self.holders.get_mut(&id) {
            trees[router.pop] &= !(1 << router.place);
            if trees[router.pop] == 0 && trees.iter().all(|&tree| tree == 0) {
                self.holders.remove(&id);
            }
        }
    }

    /// The router with a copy that is fewest hops from the client. Ties go to the client's tree.
    pub fn nearest(&self, id: ItemId, client: Router, layout: &Layout) -> Option<Router> {
        let trees = self.holders.get(&id)?;
        let holders = |pop: usize| places(trees[pop]).map(move |place| Router { pop, place });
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
fn places(mut tree: u128) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let place = tree.trailing_zeros();
        tree &= tree.checked_sub(1)?;
        Some(place as usize)
    })
}
