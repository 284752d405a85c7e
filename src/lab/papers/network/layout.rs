//! A network's layout: a core graph in which each node is the root of an identical access tree.

use std::iter;
use std::ops::Range;

use crate::lab::papers::graph::Graph;

pub struct Layout {
    core: Graph,
    arity: usize,
    /// By position, the distance from the root.
    depths: Vec<usize>,
    /// By position, the parent's position. The root is its own parent.
    parents: Vec<usize>,
    leaves: Range<usize>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Router {
    /// The node of the core: a point of presence.
    pub pop: usize,
    /// The position in that node's tree, counted level by level from 0 at the root.
    pub place: usize,
}

impl Router {
    pub fn root(pop: usize) -> Self {
        Self { pop, place: 0 }
    }
}

impl Layout {
    /// The core alone: each tree is only its root.
    pub fn bare(core: Graph) -> Self {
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
            .map(|place| place.saturating_sub(1) / arity)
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
    pub fn places(&self) -> usize {
        self.depths.len()
    }

    pub fn leaves(&self) -> Range<usize> {
        self.leaves.clone()
    }

    /// Every router, in the order of [`Self::index`].
    pub fn routers(&self) -> impl Iterator<Item = Router> {
        (0..self.pops()).flat_map(|pop| (0..self.places()).map(move |place| Router { pop, place }))
    }

    pub fn index(&self, router: Router) -> usize {
        router.pop * self.places() + router.place
    }

    /// The children of a router's parent, itself included.
    pub fn siblings(&self, router: Router) -> impl Iterator<Item = Router> {
        let eldest = self.parents[router.place] * self.arity + 1;
        (eldest..self.places())
            .take(self.arity)
            .map(move |place| Router { place, ..router })
    }

    /// The routers on a shortest path, both ends included.
    pub fn path(&self, from: Router, to: Router) -> impl Iterator<Item = Router> {
        iter::successors(Some(from), move |&at| {
            (at != to).then(|| self.next_hop(at, to))
        })
    }

    pub fn hops(&self, from: Router, to: Router) -> usize {
        let by_the_roots = self.depths[from.place] + self.depths[to.place];
        if from.pop == to.pop {
            by_the_roots - 2 * self.depths[self.fork(from.place, to.place)]
        } else {
            by_the_roots + self.core.hops(from.pop, to.pop)
        }
    }

    /// A number below [`Self::links`] for the link between two neighbours, in either direction.
    pub fn link(&self, a: Router, b: Router) -> usize {
        if a.pop == b.pop {
            self.index(a).max(self.index(b))
        } else {
            (self.places() + a.pop.min(b.pop)) * self.pops() + a.pop.max(b.pop)
        }
    }

    pub fn links(&self) -> usize {
        (self.places() + self.pops()) * self.pops()
    }

    fn next_hop(&self, from: Router, to: Router) -> Router {
        if from.pop != to.pop && from.place == 0 {
            return Router::root(self.core.next_hop(from.pop, to.pop));
        }
        let mut below = if from.pop == to.pop { to.place } else { 0 };
        while below > from.place {
            if self.parents[below] == from.place {
                return Router {
                    place: below,
                    ..from
                };
            }
            below = self.parents[below];
        }
        Router {
            place: self.parents[from.place],
            ..from
        }
    }

    /// The lowest common ancestor of two positions, which may be one of the two.
    fn fork(&self, mut a: usize, mut b: usize) -> usize {
        while a != b {
            (a, b) = (a.min(b), self.parents[a.max(b)]);
        }
        a
    }
}
