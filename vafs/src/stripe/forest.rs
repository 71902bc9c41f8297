//! All checksum trees of one object, behind one interface.
//!
//! One tree holds the present contents, and each version layer has its own tree. The roots of the version layers are
//! the leaves of one more tree, the *top*. Index nodes are loaded on demand, so most methods that take a segment's key
//! require an earlier `find` for that key.

use super::Subfiles;
use super::rows::{RowAllocator, RowBounds};
use super::segment_key::{LIVE_LAYER, SegmentKey};
use super::tree::{Address, Tree};
use crate::block::Summer;
use crate::error::{Error, Result};
use crate::format::annex::{Layer, MAX_LAYER};
use crate::format::change::Change;
use crate::format::header::Root;
use crate::format::node::{Height, LayerRoot, Pointer};
use crate::types::Slots;
use std::collections::{BTreeMap, BTreeSet};

/// The layer number that stands for the top tree in a `Node`.
const TOP: Layer = MAX_LAYER + 1;

/// The number of a version layer's leaf in the top tree.
fn leaf(layer: Layer) -> u64 {
    u64::from(layer) - 1
}

/// An index node or a segment, in one of an object's trees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Node {
    layer: Layer,
    address: Address,
}

impl Node {
    pub fn segment(key: SegmentKey) -> Self {
        Self { layer: key.layer, address: (0, key.number) }
    }

    /// The segment's key, or `None` if this is an index node.
    pub fn as_segment(self) -> Option<SegmentKey> {
        let (level, number) = self.address;
        (level == 0).then_some(SegmentKey::new(self.layer, number))
    }
}

pub struct Forest {
    live: Tree,
    top: Tree,
    /// The version layers that have been loaded. The path to each of them is loaded in the top tree.
    layers: BTreeMap<Layer, Tree>,
    /// The version layers that have changed. The next seal enters their new roots in the top tree.
    changed: BTreeSet<Layer>,
    fanout: usize,
    /// The cached memory use of `layers`. It is reset to `None` whenever a layer is used.
    layers_bytes: Option<usize>,
}

impl Forest {
    pub fn new(live: &Root, top: &Root, fanout: usize) -> Self {
        Self {
            live: Tree::new(live.pointer, live.height, fanout),
            top: Tree::new(top.pointer, top.height, fanout),
            layers: BTreeMap::new(),
            changed: BTreeSet::new(),
            fanout,
            layers_bytes: None,
        }
    }

    pub fn live(&self) -> &Tree {
        &self.live
    }

    pub fn top(&self) -> &Tree {
        &self.top
    }

    fn tree(&self, layer: Layer) -> Option<&Tree> {
        match layer {
            LIVE_LAYER => Some(&self.live),
            TOP => Some(&self.top),
            _ => self.layers.get(&layer),
        }
    }

    fn load(&mut self, subfiles: Subfiles<'_>, layer: Layer) -> Result<&mut Tree> {
        if layer == LIVE_LAYER {
            return Ok(&mut self.live);
        }
        self.layers_bytes = None;
        let mut root = None;
        if !self.layers.contains_key(&layer) {
            root = self.top.find(subfiles, leaf(layer))?;
        }
        let root = root.map(LayerRoot::from_leaf);
        let tree = || {
            Tree::new(
                root.map(|it| it.pointer),
                root.map(|it| it.height).unwrap_or_default(),
                self.fanout,
            )
        };
        Ok(self.layers.entry(layer).or_insert_with(tree))
    }

    /// Returns a loaded tree for changing, and notes a version layer as changed.
    fn edit(&mut self, layer: Layer) -> &mut Tree {
        match layer {
            LIVE_LAYER => &mut self.live,
            TOP => &mut self.top,
            _ => {
                self.changed.insert(layer);
                self.layers.get_mut(&layer).expect("`find` has loaded the layer")
            }
        }
    }

    /// The pointer to a node whose ancestors are loaded.
    pub fn get(&self, node: Node) -> Option<Pointer> {
        self.tree(node.layer)?.get(node.address)
    }

    /// The pointer to a segment. Call `find` for the key first.
    pub fn pointer(&self, key: SegmentKey) -> Option<Pointer> {
        self.get(Node::segment(key))
    }

    /// Like `get`, but `None` if the next seal rewrites the node.
    pub fn clean(&self, node: Node) -> Option<Pointer> {
        self.tree(node.layer)?.clean(node.address)
    }

    /// The index nodes above a segment, from the top down. Call `find` for the key first.
    pub fn path(&self, SegmentKey { layer, number }: SegmentKey) -> Vec<Node> {
        let above = (layer != LIVE_LAYER).then(|| (TOP, leaf(layer)));
        let within = |(layer, number): (Layer, u64)| {
            let path = self.tree(layer).map(|tree| tree.path(number)).unwrap_or_default();
            path.into_iter().map(move |address| Node { layer, address })
        };
        above.into_iter().chain([(layer, number)]).flat_map(within).collect()
    }

    /// The most index nodes that setting this segment would add. Call `find` for the key first.
    pub fn missing_above(&self, key: SegmentKey) -> u64 {
        let SegmentKey { layer, number } = key;
        let is_new_layer = layer != LIVE_LAYER && !self.changed.contains(&layer);
        let top = if is_new_layer { self.top.missing_above(leaf(layer)) } else { 0 };
        top + self.tree(layer).map_or(0, |tree| tree.missing_above(number))
    }

    /// Loads the index nodes above a segment, and returns the segment's pointer if it exists.
    pub fn find(&mut self, subfiles: Subfiles<'_>, key: SegmentKey) -> Result<Option<Pointer>> {
        let SegmentKey { layer, number } = key;
        self.load(subfiles, layer)?.find(subfiles, number)
    }

    /// The number and pointer of a layer's first segment at or after number `from`.
    pub fn next_in(
        &mut self,
        subfiles: Subfiles<'_>,
        layer: Layer,
        from: u64,
    ) -> Result<Option<(u64, Pointer)>> {
        self.next_in_past(subfiles, layer, from, Err)
    }

    /// Like `next_in`, but passes over an index node that cannot be read if `tolerate` returns `Ok` for its error.
    pub fn next_in_past(
        &mut self,
        subfiles: Subfiles<'_>,
        layer: Layer,
        from: u64,
        tolerate: impl FnMut(Error) -> Result<()>,
    ) -> Result<Option<(u64, Pointer)>> {
        self.load(subfiles, layer)?.next(subfiles, from, tolerate)
    }

    /// Like `next_in`, for the present contents.
    pub fn next(&mut self, subfiles: Subfiles<'_>, from: u64) -> Result<Option<(u64, Pointer)>> {
        self.next_in(subfiles, LIVE_LAYER, from)
    }

    /// Finds the first segment at or after `from`. A key of the present contents searches only those, and any other key
    /// searches the version layers. An unreadable index node is skipped if `tolerate` returns `Ok` for its error.
    pub fn next_past(
        &mut self,
        subfiles: Subfiles<'_>,
        from: SegmentKey,
        mut tolerate: impl FnMut(Error) -> Result<()>,
    ) -> Result<Option<(SegmentKey, Pointer)>> {
        let SegmentKey { layer: first, number } = from;
        if first == LIVE_LAYER {
            let found = self.live.next(subfiles, number, tolerate)?;
            return Ok(found.map(|(number, pointer)| (SegmentKey::present(number), pointer)));
        }
        let mut next = first;
        while let Some(layer) = self.next_layer(subfiles, next, &mut tolerate)? {
            let from = if layer == first { number } else { 0 };
            if let Some(found) = self.load(subfiles, layer)?.next(subfiles, from, &mut tolerate)? {
                return Ok(Some((SegmentKey::new(layer, found.0), found.1)));
            }
            next = layer + 1;
        }
        Ok(None)
    }

    fn next_layer(
        &mut self,
        subfiles: Subfiles<'_>,
        from: Layer,
        tolerate: impl FnMut(Error) -> Result<()>,
    ) -> Result<Option<Layer>> {
        let sealed = self.top.next(subfiles, leaf(from), tolerate)?;
        let sealed = sealed.map(|it| it.0 + 1).filter(|&layer| layer <= MAX_LAYER.into());
        let unsealed = self.changed.range(from..).next().copied();
        Ok(sealed.map(|layer| layer as Layer).into_iter().chain(unsealed).min())
    }

    /// Whether a layer has no segment.
    pub fn is_vacant(&mut self, subfiles: Subfiles<'_>, layer: Layer) -> Result<bool> {
        let tree = self.load(subfiles, layer)?;
        Ok(tree.is_empty() || matches!(tree.next(subfiles, 0, Err), Ok(None)))
    }

    /// Loads every index node of the present contents, and returns every pointer there.
    pub fn live_pointers(&mut self, subfiles: Subfiles<'_>) -> Result<Vec<(Address, Pointer)>> {
        self.live.pointers(subfiles)
    }

    /// Like `live_pointers`, but for all trees.
    pub fn pointers(&mut self, subfiles: Subfiles<'_>) -> Result<Vec<(Node, Pointer)>> {
        let keyed = |layer| move |(address, pointer)| (Node { layer, address }, pointer);
        let mut found: Vec<_> =
            self.live.pointers(subfiles)?.into_iter().map(keyed(LIVE_LAYER)).collect();
        let top = self.top.pointers(subfiles)?.into_iter();
        found.extend(top.filter(|((level, _), _)| *level > 0).map(keyed(TOP)));
        let mut from = 1;
        while let Some(layer) = self.next_layer(subfiles, from, Err)? {
            let pointers = self.load(subfiles, layer)?.pointers(subfiles)?;
            found.extend(pointers.into_iter().map(keyed(layer)));
            from = layer + 1;
        }
        Ok(found)
    }

    /// Marks a loaded index node for rewriting by the next seal.
    pub fn touch_node(&mut self, node: Node) {
        self.edit(node.layer).touch_node(node.address);
    }

    /// Sets or removes the pointer to a segment. Call `find` for the key first.
    pub fn set(&mut self, key: SegmentKey, pointer: Option<Pointer>) {
        let SegmentKey { layer, number } = key;
        self.edit(layer).set(number, pointer);
    }

    /// Marks the index nodes above a segment for rewriting by the next seal. Call `find` for the key first.
    pub fn touch(&mut self, key: SegmentKey) {
        let SegmentKey { layer, number } = key;
        self.edit(layer).touch(number);
    }

    /// Forgets all version layers and the top tree. The caller has to free their rows.
    pub fn forget_layers(&mut self) {
        self.top = Tree::new(None, Height(0), self.fanout);
        self.layers.clear();
        self.changed.clear();
        self.layers_bytes = None;
    }

    /// Adds the changed index nodes of all trees to `change`.
    pub fn seal(
        &mut self,
        change: &mut Change,
        commit: (u64, Summer),
        rows: &mut RowAllocator,
        bounds: RowBounds,
        holders: impl Fn(Option<Slots>) -> Slots,
    ) {
        self.live.seal(change, commit, rows, bounds, &holders);
        for layer in std::mem::take(&mut self.changed) {
            let tree = self.layers.get_mut(&layer).expect("a changed layer stays loaded");
            tree.seal(change, commit, rows, bounds, &holders);
            let root =
                tree.root().map(|pointer| LayerRoot { pointer, height: tree.height() }.to_leaf());
            if root.is_none() {
                self.layers.remove(&layer);
            }
            self.top.set(leaf(layer), root);
            self.layers_bytes = None;
        }
        self.top.seal(change, commit, rows, bounds, &holders);
    }

    pub fn weight_bytes(&mut self) -> usize {
        let weight = |tree: &Tree| size_of::<Tree>() + tree.weight_bytes();
        let layers =
            self.layers_bytes.get_or_insert_with(|| self.layers.values().map(weight).sum());
        *layers + self.live.weight_bytes() + self.top.weight_bytes()
    }
}
