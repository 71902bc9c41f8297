//! The tree that holds a file's map, a directory's names, and the orphans.
//!
//! The tree is *semi-flat*: its root lies in the inode and keeps the items with the lowest keys, and only the items
//! that overflow move down a level. A full node is split without touching its neighbours. An edit drops any link on its
//! path that points to no valid node.

use super::Result;
use super::change::Change;
use super::meta::{Meta, PAYLOAD_BYTES, Role};
use super::node::{ALL_KEYS, Draft, LINK_BYTES, Node};
use std::ops::Range;
use std::sync::Arc;

/// A tree that seems deeper than this must contain a loop.
const MAX_DEPTH: usize = 8;

pub type Item = (u64, Vec<u8>);

/// What a search has found.
#[derive(Default)]
pub struct Scan {
    pub items: Vec<Item>,
    pub nodes: Vec<u64>,
    /// The first key of each link that points to no valid node.
    pub bad_links: Vec<u64>,
}

/// A node's place in its tree.
#[derive(Clone)]
struct Level {
    owner: u64,
    keys: Range<u64>,
    depth: usize,
}

impl Level {
    fn root(owner: u64) -> Self {
        Self { owner, keys: ALL_KEYS, depth: 0 }
    }

    fn below(&self, keys: Range<u64>) -> Self {
        Self { owner: self.owner, keys, depth: self.depth + 1 }
    }
}

impl Change<'_> {
    fn node(&mut self, level: &Level, address: u64) -> Result<Option<Arc<[u8]>>> {
        let is_possible =
            level.depth <= MAX_DEPTH && self.geometry.holds(&(address..address.saturating_add(1)));
        if is_possible { self.get(address, Role::Node, level.owner) } else { Ok(None) }
    }

    fn put_node(&mut self, owner: u64, address: u64, bytes: &[u8]) {
        self.put(address, Meta { owner, ..Meta::new(Role::Node, bytes) });
    }

    fn add_node(&mut self, owner: u64, draft: &Draft<'_>) -> Result<u64> {
        let address = self.take_for_metadata()?;
        self.put_node(owner, address, &draft.encode());
        Ok(address)
    }

    /// Finds the first `most` items whose keys are in `keys`.
    pub fn scan(&mut self, owner: u64, root: &[u8], keys: Range<u64>, most: usize) -> Result<Scan> {
        let mut scan = Scan::default();
        self.scan_node(&Level::root(owner), Node::new(root), keys, most, &mut scan).map(|()| scan)
    }

    fn scan_node(
        &mut self,
        level: &Level,
        node: Node<'_>,
        keys: Range<u64>,
        most: usize,
        scan: &mut Scan,
    ) -> Result<()> {
        let keys = keys.start.max(level.keys.start)..keys.end.min(level.keys.end);
        let items = node.items(keys.clone()).take(most - scan.items.len());
        scan.items.extend(items.map(|(key, value)| (key, value.to_vec())));
        for (own, address) in node.links(keys.clone(), level.keys.clone()) {
            if scan.items.len() == most {
                break;
            }
            let below = level.below(own);
            match self.node(&below, address)? {
                Some(bytes) => {
                    scan.nodes.push(address);
                    self.scan_node(&below, Node::new(&bytes), keys.clone(), most, scan)?;
                }
                None => scan.bad_links.push(below.keys.start),
            }
        }
        Ok(())
    }

    /// Sets an item, or removes it if `value` is `None`. Afterwards the root is no longer than `room_bytes`.
    pub fn set_item(
        &mut self,
        owner: u64,
        (root, room_bytes): (&mut Vec<u8>, usize),
        key: u64,
        value: Option<&[u8]>,
    ) -> Result<()> {
        if let Some(bytes) = self.edit(&Level::root(owner), root, key, value)? {
            *root = bytes;
        }
        self.fit_root(owner, root, room_bytes)
    }

    /// Moves the root's highest items, or else its links, down into child nodes until the root fits in `room_bytes`.
    pub fn fit_root(&mut self, owner: u64, root: &mut Vec<u8>, room_bytes: usize) -> Result<()> {
        while root.len() > room_bytes {
            let mut draft = Node::new(root).draft(ALL_KEYS);
            let has_many_links =
                draft.links.len() > 1 && draft.links.len() * LINK_BYTES > room_bytes / 2;
            let Some((key, value)) = draft.items.pop_if(|_| !has_many_links) else {
                let index = Draft { items: Vec::new(), links: std::mem::take(&mut draft.links) };
                draft.links.push((index.links[0].0, self.add_node(owner, &index)?));
                *root = draft.encode();
                continue;
            };
            match draft.links.first_mut() {
                Some(first) => first.0 = key,
                None => draft.links.push((key, self.add_node(owner, &Draft::default())?)),
            }
            let bytes = draft.encode();
            *root = self.edit(&Level::root(owner), &bytes, key, Some(value))?.unwrap_or(bytes);
        }
        Ok(())
    }

    /// Sets or removes an item in the subtree of the node `bytes`. Returns the node's new bytes, which may be too long
    /// for a block, or `None` if only nodes below it have changed.
    fn edit(
        &mut self,
        level: &Level,
        bytes: &[u8],
        key: u64,
        value: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        let node = Node::new(bytes);
        let Some((keys, address)) = node.links(key..key + 1, level.keys.clone()).next() else {
            let mut draft = node.draft(level.keys.clone());
            draft.set(key, value);
            return Ok(Some(draft.encode()));
        };
        let with_links = |links: Vec<(u64, u64)>| {
            let mut draft = node.draft(level.keys.clone());
            let index = draft.links.partition_point(|it| it.0 < keys.start);
            draft.links.splice(index..=index, links);
            draft.encode()
        };
        let below = level.below(keys.clone());
        let Some(child) = self.node(&below, address)? else {
            let mended = with_links(Vec::new());
            return Ok(Some(self.edit(level, &mended, key, value)?.unwrap_or(mended)));
        };
        match self.edit(&below, &child, key, value)? {
            None => Ok(None),
            Some(child) if child.is_empty() => {
                self.free_metadata(address).map(|()| Some(with_links(Vec::new())))
            }
            Some(child) if child.len() <= PAYLOAD_BYTES => {
                self.put_node(level.owner, address, &child);
                Ok(None)
            }
            Some(child) => {
                let (first, rest) = Node::new(&child).draft(keys.clone()).pieces(PAYLOAD_BYTES);
                self.put_node(level.owner, address, &first.encode());
                let mut links = vec![(keys.start, address)];
                for (key, piece) in rest {
                    links.push((key, self.add_node(level.owner, &piece)?));
                }
                Ok(Some(with_links(links)))
            }
        }
    }
}
