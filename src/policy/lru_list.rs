//! Items in the order of their last request. Every operation takes constant time.

use foldhash::HashMap;

use super::{Item, ItemId};

/// A circular doubly linked list, linked by index. Node 0 is the sentinel.
pub struct LruList {
    nodes: Vec<LruNode>,
    vacant: Vec<u32>,
    index: HashMap<ItemId, u32>,
    bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct LruNode {
    item: Item,
    older: u32,
    newer: u32,
}

impl LruList {
    /// The memory that one item takes, with the slack of a vector and a map that double.
    pub const BYTES_PER_ITEM: u64 = 96;

    pub fn new() -> Self {
        Self {
            nodes: vec![LruNode::default()],
            vacant: Vec::new(),
            index: HashMap::default(),
            bytes: 0,
        }
    }

    /// Adds an item that is absent, as the newest.
    pub fn push(&mut self, item: Item) {
        let at = self.vacant.pop().unwrap_or_else(|| {
            self.nodes.push(LruNode::default());
            self.nodes.len() as u32 - 1
        });
        self.node(at).item = item;
        self.link_newest(at);
        self.index.insert(item.id, at);
        self.bytes += item.size;
    }

    /// Makes an item the newest, if it is in the list.
    pub fn touch(&mut self, id: ItemId) -> Option<&Item> {
        let at = *self.index.get(&id)?;
        self.unlink(at);
        self.link_newest(at);
        Some(&self.node(at).item)
    }

    pub fn remove(&mut self, id: ItemId) -> Option<Item> {
        let at = self.index.remove(&id)?;
        self.unlink(at);
        self.vacant.push(at);
        let item = self.node(at).item;
        self.bytes -= item.size;
        Some(item)
    }

    pub fn pop_oldest(&mut self) -> Option<Item> {
        self.remove(self.oldest()?.id)
    }

    pub fn oldest(&self) -> Option<&Item> {
        let at = self.nodes[0].newer;
        (at != 0).then(|| &self.nodes[at as usize].item)
    }

    pub fn contains(&self, id: ItemId) -> bool {
        self.index.contains_key(&id)
    }

    pub fn count(&self) -> u64 {
        self.index.len() as u64
    }

    /// The sum of the items' sizes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn link_newest(&mut self, at: u32) {
        let older = std::mem::replace(&mut self.node(0).older, at);
        self.node(older).newer = at;
        let node = self.node(at);
        (node.older, node.newer) = (older, 0);
    }

    fn unlink(&mut self, at: u32) {
        let LruNode { older, newer, .. } = *self.node(at);
        self.node(older).newer = newer;
        self.node(newer).older = older;
    }

    fn node(&mut self, at: u32) -> &mut LruNode {
        &mut self.nodes[at as usize]
    }
}
