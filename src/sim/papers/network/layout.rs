//! A network's layout: a core graph in which each node is the root of an identical access tree.

use std::iter;
use std::ops::Range;

use crate::sim::papers::graph::Graph;

pub struct NetworkLayout {
    core: Graph,
    arity: usize,
    /// By position, the distance from the root.
    depths: Vec<usize>,
    /// By position, the parent's position. The root is its own parent.
    parents: Vec<usize>,
    leaves: Range<usize>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct RouterId {
    /// The node of the core: a point of presence.
    pub pop: usize,
    /// The position in that node's tree, counted level by level from 0 at the root.
    pub position: usize,
}

impl RouterId {
    pub fn root(pop: usize) -> Self {
        Self { pop, position: 0 }
    }
}

impl NetworkLayout {
    /// The core alone: each tree is only its root.
    pub fn core_only(core: Graph) -> Self {
        Self::new(core, 1, 0)
    }

    /// Complete trees, whose leaves are `depth` hops from the root.
    pub fn new(core: Graph, arity: usize, depth: usize) -> Self {
        let width = |level: usize| arity.pow(level as u32);
        let depths: Vec<_> = (0..=depth)
            .flat_map(|level| iter::repeat_n(level, width(level)))
            .collect();
        let leaves = depths.len() - width(depth)..depths.len();
        let parents = (0..depths.len())
            .map(|position| position.saturating_sub(1) / arity)
            .collect();
        Self {
            core,
            arity,
            depths,
            parents,
            leaves,
        }
    }

    pub fn pops(&self) -> usize {
        self.core.nodes()
    }

    /// The number of routers in each tree.
    pub fn routers_per_tree(&self) -> usize {
        self.depths.len()
    }

    pub fn leaves(&self) -> Range<usize> {
        self.leaves.clone()
    }

    /// Every router, in the order of [`Self::index`].
    pub fn routers(&self) -> impl Iterator<Item = RouterId> {
        (0..self.pops()).flat_map(|pop| {
            (0..self.routers_per_tree()).map(move |position| RouterId { pop, position })
        })
    }

    pub fn index(&self, router: RouterId) -> usize {
        router.pop * self.routers_per_tree() + router.position
    }

    /// The children of a router's parent, itself included.
    pub fn siblings(&self, router: RouterId) -> impl Iterator<Item = RouterId> {
        let first_sibling = self.parents[router.position] * self.arity + 1;
        (first_sibling..self.routers_per_tree())
            .take(self.arity)
            .map(move |position| RouterId { position, ..router })
    }

    /// The routers on a shortest path, both ends included.
    pub fn path(&self, from: RouterId, to: RouterId) -> impl Iterator<Item = RouterId> {
        iter::successors(Some(from), move |&at| {
            (at != to).then(|| self.next_hop(at, to))
        })
    }

    pub fn hops(&self, from: RouterId, to: RouterId) -> usize {
        let via_roots = self.depths[from.position] + self.depths[to.position];
        if from.pop == to.pop {
            via_roots - 2 * self.depths[self.common_ancestor(from.position, to.position)]
        } else {
            via_roots + self.core.hops(from.pop, to.pop)
        }
    }

    /// A number below [`Self::links`] for the link between two neighbours, in either direction.
    pub fn link(&self, a: RouterId, b: RouterId) -> usize {
        if a.pop == b.pop {
            self.index(a).max(self.index(b))
        } else {
            (self.routers_per_tree() + a.pop.min(b.pop)) * self.pops() + a.pop.max(b.pop)
        }
    }

    pub fn links(&self) -> usize {
        (self.routers_per_tree() + self.pops()) * self.pops()
    }

    fn next_hop(&self, from: RouterId, to: RouterId) -> RouterId {
        if from.pop != to.pop && from.position == 0 {
            return RouterId::root(self.core.next_hop(from.pop, to.pop));
        }
        let mut below = if from.pop == to.pop { to.position } else { 0 };
        while below > from.position {
            if self.parents[below] == from.position {
                return RouterId {
                    position: below,
                    ..from
                };
            }
            below = self.parents[below];
        }
        RouterId {
            position: self.parents[from.position],
            ..from
        }
    }

    /// The lowest common ancestor of two positions, which may be one of the two.
    fn common_ancestor(&self, mut a: usize, mut b: usize) -> usize {
        while a != b {
            (a, b) = (a.min(b), self.parents[a.max(b)]);
        }
        a
    }
}
