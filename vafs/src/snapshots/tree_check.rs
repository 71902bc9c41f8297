//! Checks that applying a send stream to its base gives a valid tree: every name leads to an object of the stated kind,
//! every link count is right, and every directory has exactly one path from the root.
//!
//! Checksums only prove that a send stream arrived as it was written. This check keeps a faulty or malicious sender
//! from corrupting the array.

use crate::array::Array;
use crate::error::{Error, Result, refuse};
use crate::format::send_stream::Item;
use crate::objects::{Depth, View};
use crate::types::{Attr, Kind, MAX_TARGET_BYTES, ObjectId};
use rustc_hash::{FxHashMap, FxHashSet};

/// What is known so far about an object that the send stream mentions.
struct Account {
    kind: Kind,
    is_new: bool,
    /// The link count that the send stream states, or 0 if it removes the object.
    links: u32,
    /// How many names lead to the object, counting the base and the items so far.
    names: i32,
    subdirs: i32,
    /// For a directory, the entries added minus the entries removed.
    entries: i32,
    has_had_names: bool,
}

pub struct TreeCheck<'a> {
    array: &'a Array,
    volume: ObjectId,
    /// The commit of the base snapshot. `None` for a full send stream, whose base is an empty root.
    base: Option<u64>,
    accounts: FxHashMap<ObjectId, Account>,
    parents: FxHashMap<ObjectId, ObjectId>,
    /// The length of the current object. `Data` and `Hole` items must not reach beyond it.
    size_bytes: u64,
    last_name: Option<(ObjectId, Box<[u8]>)>,
}

/// The error for a send stream whose checksums are right but whose items are inconsistent.
pub fn unsound(why: &str) -> Error {
    Error::Refused(format!("the stream does not fit the snapshot that it is for ({why})"))
}

fn demand(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(unsound(otherwise)) }
}

impl<'a> TreeCheck<'a> {
    pub fn new(array: &'a Array, volume: ObjectId, base: Option<u64>) -> Self {
        let (accounts, parents) = Default::default();
        Self { array, volume, base, accounts, parents, size_bytes: 0, last_name: None }
    }

    /// Whether an object exists in the base tree.
    pub fn knows(&self, id: ObjectId) -> Result<bool> {
        Ok(self.accounts.get(&id).is_some_and(|it| !it.is_new) || self.old_attr(id)?.is_some())
    }

    /// An object's attributes in the base tree, or `None` if it does not exist there.
    fn old_attr(&self, id: ObjectId) -> Result<Option<Attr>> {
        let Some(at) = self.base.filter(|_| id.0 < self.array.objects().ids().unused()) else {
            let root = Attr { links: 2, ..Attr::new(id, Kind::Directory, 0, Default::default()) };
            return Ok((id == self.volume).then_some(root));
        };
        if let Some(nested) = self.array.catalog().volumes.get(&id).filter(|_| id != self.volume) {
            return Ok((nested.parent == self.volume && nested.since <= at).then_some(nested.stub));
        }
        match self.array.lock(id, Depth::Confirmed) {
            Err(error) if error.is(rustix::io::Errno::NOENT) => Ok(None),
            Ok(object) if object.class().is_some_and(|class| class.volume != self.volume) => {
                Ok(None)
            }
            object => object?.named_at(at),
        }
    }

    fn open_account(
        &mut self,
        id: ObjectId,
        old: Option<Attr>,
        kind: Kind,
        links: u32,
    ) -> Result<()> {
        let old_links = old.map_or(0, |old| old.links.min(i32::MAX as u32) as i32);
        let (names, subdirs) = match kind {
            Kind::Directory => (old_links.min(1), (old_links - 2).max(0)),
            _ => (old_links, 0),
        };
        let is_new = old.is_none();
        let account =
            Account { kind, is_new, links, names, subdirs, entries: 0, has_had_names: false };
        demand(self.accounts.insert(id, account).is_none(), "an object comes twice")
    }

    fn account(&mut self, id: ObjectId) -> Result<&mut Account> {
        self.accounts.get_mut(&id).ok_or_else(|| unsound("a name concerns an object that it lacks"))
    }

    /// Checks the next item. Every object that the item mentions must be new or in the base tree.
    pub fn check(&mut self, item: &Item<ObjectId>) -> Result<()> {
        let size_bytes = std::mem::take(&mut self.size_bytes);
        match *item {
            Item::Begin { .. } => Err(unsound("it begins twice")),
            Item::Object { id, is_new, attr, .. } => self.check_object(id, is_new, attr),
            Item::Data { offset_bytes, ref bytes } => {
                self.size_bytes = size_bytes;
                demand(
                    offset_bytes + bytes.len() as u64 <= size_bytes,
                    "data lies outside its file",
                )
            }
            Item::Hole(ref bytes) => {
                self.size_bytes = size_bytes;
                demand(bytes.end <= size_bytes, "a hole lies outside its file")
            }
            Item::Gone(id) => {
                let old = self.old_attr(id)?.filter(|_| id != self.volume);
                self.check_no_anchor(id)?;
                let kind = old.ok_or_else(|| unsound("it removes what is not there"))?.kind;
                self.open_account(id, old, kind, 0)
            }
            Item::Name { dir, ref name, target } => self.check_name(dir, name, target),
            Item::End => self.check_tree(),
        }
    }

    /// Fails if a directory is a nested volume or leads to one. A send stream must not move or remove such a directory,
    /// nor add entries to a nested volume.
    fn check_no_anchor(&self, id: ObjectId) -> Result<()> {
        let catalog = self.array.catalog_store().leads_to_volume(id).then(|| self.array.catalog());
        let mut volumes = catalog.iter().flat_map(|catalog| &catalog.volumes);
        match volumes.find(|(root, entry)| **root == id || entry.way.contains(&id)) {
            Some((_, entry)) => refuse!(
                "the stream would remove, move or write to the volume {:?}; `vafs volume delete` that first",
                entry.path
            ),
            None => Ok(()),
        }
    }

    fn check_object(&mut self, id: ObjectId, is_new: bool, attr: Attr) -> Result<()> {
        let old = if is_new { None } else { self.old_attr(id)? };
        demand(
            is_new || old.is_some_and(|old| old.kind == attr.kind),
            "an object changes its kind",
        )?;
        demand(attr.links > 0, "an object has no name")?;
        if attr.kind == Kind::Symlink {
            demand(
                (1..=MAX_TARGET_BYTES as u64).contains(&attr.size_bytes),
                "a symlink's length is wrong",
            )?;
        }
        if attr.kind == Kind::File || attr.kind == Kind::Symlink && is_new {
            self.size_bytes = attr.size_bytes;
        }
        self.open_account(id, old, attr.kind, attr.links)
    }

    fn check_name(
        &mut self,
        dir: ObjectId,
        name: &[u8],
        target: Option<(ObjectId, Kind)>,
    ) -> Result<()> {
        if dir != self.volume && self.array.catalog_store().is_volume(dir) {
            self.check_no_anchor(dir)?;
        }
        let last = self.last_name.replace((dir, name.into())).filter(|last| last.0 == dir);
        let account = self.account(dir)?;
        demand(account.kind == Kind::Directory, "a name is in something that is no directory")?;
        let is_first = !std::mem::replace(&mut account.has_had_names, true);
        demand(is_first || last.is_some_and(|last| *last.1 < *name), "names are out of order")?;
        demand(account.links > 0 || target.is_none(), "a name is in a directory that is gone")?;
        let is_new = account.is_new;
        let old = match self.base.filter(|_| !is_new) {
            Some(at) => self.array.lock(dir, Depth::Confirmed)?.find_at(at, name)?,
            None => None,
        };
        old.into_iter().try_for_each(|old| self.check_no_anchor(old.0))?;
        let volume = self.volume;
        for (named, more) in [(old, -1), (target, 1)] {
            let Some((id, kind)) = named else { continue };
            let child = self.account(id)?;
            demand(child.kind == kind && id != volume, "a name leads to the wrong kind of object")?;
            child.names = child.names.saturating_add(more);
            let parent = self.account(dir)?;
            parent.entries = parent.entries.saturating_add(more);
            if kind == Kind::Directory {
                parent.subdirs = parent.subdirs.saturating_add(more);
                self.parents.extend((more > 0).then_some((id, dir)));
            }
        }
        Ok(())
    }

    fn check_tree(&self) -> Result<()> {
        for (&id, it) in &self.accounts {
            let links = i64::from(it.links);
            let is_right = match it.kind {
                Kind::Directory if links > 0 => it.names == 1 && i64::from(it.subdirs) + 2 == links,
                _ => i64::from(it.names) == links,
            };
            demand(is_right, "a link count is wrong")?;
            if let Some(at) = self.base.filter(|_| it.kind == Kind::Directory && links == 0) {
                let mut count = i64::from(it.entries);
                for children in self.array.paths().children(View { id, at }) {
                    count += children?.len() as i64;
                }
                demand(count == 0, "a directory that is gone keeps names")?;
            }
        }
        let mut rooted = FxHashSet::from_iter([self.volume]);
        for &(mut id) in self.parents.keys() {
            let mut way = FxHashSet::default();
            while !rooted.contains(&id) {
                demand(way.insert(id), "a directory lies inside itself")?;
                id = match (self.parents.get(&id), self.base) {
                    (Some(&parent), _) => parent,
                    (None, Some(at)) => self.array.lock(id, Depth::Confirmed)?.parent_at(at)?,
                    (None, None) => return Err(unsound("a directory hangs nowhere")),
                };
            }
            rooted.extend(way);
        }
        Ok(())
    }
}
