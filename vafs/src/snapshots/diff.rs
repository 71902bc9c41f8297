//! Lists the paths that differ between two snapshots, or between a snapshot and the present tree.

use super::Snapshots;
use super::delta::{Delta, ids_in};
use super::path_tree::{PathNumber, PathTree};
use crate::catalog::Nesting;
use crate::error::{Error, Result, refuse};
use crate::objects::{Depth, View};
use crate::status::{Difference, DifferenceKind};
use crate::types::{Attr, Kind, ObjectId};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Maps an object to two lists of (directory, name): those it has only in the old tree, and only in the new tree.
type Moves = BTreeMap<ObjectId, [Vec<(ObjectId, Box<[u8]>)>; 2]>;

/// One difference: its path, its kind and, for a rename, the old path.
type Finding = (PathNumber, DifferenceKind, Option<PathNumber>);

impl Snapshots {
    /// Lists the paths that differ between the snapshots `old` and `new`. Without `new`, it compares with the present
    /// tree. A directory counts as changed only if its mode, owner, flags or xattrs differ.
    pub fn diff(&self, old: &str, new: Option<&str>) -> Result<Vec<Difference>> {
        let mut all = Vec::new();
        let collect = |difference| {
            all.push(difference);
            Ok::<_, Error>(())
        };
        self.diff_each(old, new, collect).map(|()| all)
    }

    /// Like `diff`, but passes the differences to `each` one at a time. This saves memory, because each path component
    /// is stored only once. No snapshot is pinned while `each` runs.
    #[doc(hidden)]
    pub fn diff_each<E: From<Error>>(
        &self,
        old: &str,
        new: Option<&str>,
        mut each: impl FnMut(Difference) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let (tree, mut entries) = self.compare(old, new)?;
        // Within one path, list the removal before whatever takes its place.
        entries.sort_by_key(|it| (it.0, std::cmp::Reverse(it.1 as u8)));
        let text = |path: &Path| path.to_string_lossy().into_owned();
        tree.visit(|number, path| {
            let rest = &entries[entries.partition_point(|it| it.0 < number)..];
            rest.iter().take_while(|it| it.0 == number).try_for_each(|&(_, change, old)| {
                let old_path = old.map(|old| text(&tree.path(old)));
                each(Difference { change, path: text(path), old_path })
            })
        })
    }

    fn compare(&self, old: &str, new: Option<&str>) -> Result<(PathTree, Vec<Finding>)> {
        let array = &self.array;
        let old = self.pin(old)?;
        let new = new.map(|name| self.pin(name)).transpose()?;
        if new.is_none() {
            self.flush_kernel();
        }
        let commits = [
            old.snapshot.commit,
            new.as_ref()
                .map_or(array.catalog_store().present(self.volume), |it| it.snapshot.commit),
        ];
        let delta = self.delta(Some(commits[0]), commits[1])?;
        self.refuse_damaged(delta.lost)?;
        let moves = self.moves(&delta)?;
        let mut changed: BTreeSet<ObjectId> = delta.unreadable.keys().copied().collect();
        for id in ids_in(&delta.changed) {
            match self.differs(id, commits, false) {
                Ok(false) => {}
                Err(error) if error.is(Errno::NOENT) => {}
                // A file that cannot be compared because of damage counts as changed.
                result => _ = array.objects().unless_damaged(result).map(|_| changed.insert(id))?,
            }
        }
        let dirs = |side: usize| moves.values().flat_map(move |it| &it[side]).map(|name| name.0);
        let mut tree = PathTree::default();
        let paths = [
            self.locate(&mut tree, commits[0], dirs(0).collect()),
            self.locate(&mut tree, commits[1], dirs(1).chain(changed.iter().copied()).collect()),
        ];
        array.closing().check()?;
        let entries = entries(&mut tree, &moves, &changed, &paths);
        Ok((tree, entries))
    }

    /// Finds a path at commit `at` for each of these objects, and adds it to `tree`. Objects without a path are left
    /// out of the result.
    fn locate(
        &self,
        tree: &mut PathTree,
        at: u64,
        ids: BTreeSet<ObjectId>,
    ) -> BTreeMap<ObjectId, PathNumber> {
        let mut paths = BTreeMap::from([(self.volume, PathTree::ROOT)]);
        let top = View { id: self.volume, at };
        self.array.paths().find_names(top, Nesting::Stub, ids, |trail, name, id| {
            let known = trail.iter().rposition(|it| paths.contains_key(&it.0));
            let mut dir = known.map_or(PathTree::ROOT, |index| paths[&trail[index].0]);
            for (step, name) in &trail[known.map_or(0, |index| index + 1)..] {
                dir = tree.join(dir, name);
                paths.insert(*step, dir);
            }
            paths.insert(id, tree.join(dir, name));
        });
        paths
    }

    pub(super) fn refuse_damaged(&self, damaged: Option<ObjectId>) -> Result<()> {
        match damaged {
            Some(id) => {
                refuse!(
                    "{:?} is damaged; `vafs scrub` lists all damaged files",
                    self.array.paths().path_of(id)
                )
            }
            None => Ok(()),
        }
    }

    fn moves(&self, delta: &Delta) -> Result<Moves> {
        let mut moves = Moves::new();
        for &dir in &delta.dirs {
            let names = match delta.names_in(&self.array, dir) {
                // The directory has been removed from the present tree since the delta was computed.
                Err(error) if error.is(Errno::NOENT) => continue,
                names => names?,
            };
            for (name, change) in names {
                for (side, (id, _)) in
                    change.into_iter().enumerate().filter_map(|it| Some((it.0, it.1?)))
                {
                    moves.entry(id).or_default()[side].push((dir, name.clone()));
                }
            }
        }
        Ok(moves)
    }

    /// Whether the trees at both ends of a delta are equal, apart from access and change times.
    pub(super) fn is_void(&self, delta: &Delta) -> Result<bool> {
        let Some(from) = delta.from else { return Ok(false) };
        if !(delta.born.is_empty()
            && delta.gone.is_empty()
            && delta.unreadable.is_empty()
            && self.moves(delta)?.is_empty())
        {
            return Ok(false);
        }
        for id in ids_in(&delta.changed) {
            if self.differs(id, [from, delta.to], true)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether an object's attributes, xattrs or file data differ between two commits. A directory's modification time
    /// counts only if `is_strict`.
    pub(super) fn differs(
        &self,
        id: ObjectId,
        [from, to]: [u64; 2],
        is_strict: bool,
    ) -> Result<bool> {
        let mut object = self.array.lock(id, Depth::Confirmed)?;
        let shown = |it: Attr| {
            let is_dir = it.kind == Kind::Directory;
            let mtime = (is_strict || !is_dir).then_some(it.mtime);
            (it.mode, it.uid, it.gid, it.flags, mtime, (!is_dir).then_some(it.size_bytes))
        };
        let attr = object.attr_at(from)?;
        if shown(attr) != shown(object.attr_at(to)?)
            || object.xattrs_at(from)?.into_owned() != *object.xattrs_at(to)?
        {
            return Ok(true);
        }
        drop(object);
        Ok(attr.kind == Kind::File
            && !self
                .array
                .catalog_store()
                .differences()
                .has_same_bytes(from, View { id, at: to })?)
    }
}

/// Turns changed names and objects into differences. Each name that an object has lost is paired with one that it has
/// gained, as a rename. Names that are left over are removals or additions.
fn entries(
    tree: &mut PathTree,
    moves: &Moves,
    changed: &BTreeSet<ObjectId>,
    paths: &[BTreeMap<ObjectId, PathNumber>; 2],
) -> Vec<Finding> {
    let mut entries = Vec::new();
    for names in moves.values() {
        let [mut old, mut new] = [0, 1].map(|side| {
            let path = |(dir, name): &(ObjectId, Box<[u8]>)| {
                paths[side].get(dir).map(|&dir| tree.join(dir, OsStr::from_bytes(name)))
            };
            names[side].iter().filter_map(path).collect::<Vec<_>>().into_iter()
        });
        entries.extend(std::iter::from_fn(|| match (old.next(), new.next()) {
            (Some(old), Some(new)) => Some((new, DifferenceKind::Renamed, Some(old))),
            (Some(old), None) => Some((old, DifferenceKind::Removed, None)),
            (None, new) => Some((new?, DifferenceKind::Added, None)),
        }));
    }
    let changed = changed.iter().filter_map(|id| paths[1].get(id));
    entries.extend(changed.map(|&path| (path, DifferenceKind::Changed, None)));
    entries
}
