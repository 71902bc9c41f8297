//! Resolves paths to object ids, and finds the paths of ids, by walking the listings.

mod damaged;

use crate::catalog::{CatalogStore, Nesting, SNAPSHOTS_NAME};
use crate::directory::Child;
use crate::error::{Result, refuse};
use crate::members::Members;
use crate::objects::{Depth, Objects, View};
use crate::stripe::PRESENT;
use crate::types::{Kind, ObjectId};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

const CHILDREN_AT_A_TIME: usize = 256;

/// The id and name of each directory on the way from the top of a walk to its current position, excluding the top.
pub type Ancestors = [(ObjectId, OsString)];

/// What a name on a path leads to.
#[derive(Clone, Copy)]
enum Step {
    Stored(View, Kind),
    /// The `.snapshots` of this volume.
    SnapshotsDir(ObjectId),
}

/// Walks the tree of an array, or of one of its snapshots.
#[derive(Clone, Copy)]
pub struct Paths<'a> {
    members: &'a Members,
    objects: &'a Objects,
    catalog_store: &'a CatalogStore,
}

impl<'a> Paths<'a> {
    pub fn new(
        members: &'a Members,
        objects: &'a Objects,
        catalog_store: &'a CatalogStore,
    ) -> Self {
        Self { members, objects, catalog_store }
    }

    /// The entries of a directory, in chunks. The iterator ends after an error.
    pub fn children(self, dir: View) -> impl Iterator<Item = Result<Vec<Child>>> {
        let mut position = Some(0);
        std::iter::from_fn(move || {
            let offset = position.take()?;
            let read = || {
                self.objects.lock(dir.id, Depth::Confirmed)?.children_at(
                    dir.at,
                    offset,
                    CHILDREN_AT_A_TIME,
                )
            };
            let children = self.objects.closing().check().and_then(|()| read());
            position = children.iter().flatten().nth(CHILDREN_AT_A_TIME - 1).map(|it| it.offset);
            Some(children)
        })
    }

    /// The root of the tree that programs see.
    pub fn root(&self) -> View {
        View { id: ObjectId::ROOT, at: self.catalog_store.present(ObjectId::ROOT) }
    }

    /// The object at a path from the root, which may lead into a snapshot. Symlinks are not followed.
    pub fn resolve(&self, path: &Path) -> Result<(View, Kind)> {
        let mut trail = vec![Step::Stored(self.root(), Kind::Directory)];
        for component in path.components() {
            match (component, &trail[..]) {
                (Component::Normal(name), &[.., dir]) => {
                    let is_past = trail.iter().any(|it| matches!(it, Step::SnapshotsDir(_)));
                    let found = self.follow(
                        dir,
                        name,
                        if is_past { Nesting::Stub } else { Nesting::Enter },
                    );
                    trail.push(found.map_err(|error| error.about(path))?);
                }
                (Component::ParentDir, [_, _, ..]) => _ = trail.pop(),
                _ => {}
            }
        }
        match trail[trail.len() - 1] {
            Step::SnapshotsDir(_) => {
                refuse!("{path:?} is not stored anywhere; name a snapshot in it")
            }
            Step::Stored(view, kind) => Ok((view, kind)),
        }
    }

    fn follow(&self, dir: Step, name: &OsStr, nesting: Nesting) -> Result<Step> {
        let store = self.catalog_store;
        let dir = match dir {
            Step::Stored(dir, _) => dir,
            Step::SnapshotsDir(volume) => {
                let catalog = store.catalog();
                let snapshot = store
                    .listed_in(&catalog, volume)
                    .find(|it| *name == *it.label.name)
                    .ok_or(Errno::NOENT)?;
                return Ok(Step::Stored(View { id: volume, at: snapshot.commit }, Kind::Directory));
            }
        };
        let found =
            self.objects.lock(dir.id, Depth::Confirmed)?.find_at(dir.at, name.as_bytes())?;
        match found {
            Some((id, kind)) => Ok(Step::Stored(store.below(dir, id, nesting), kind)),
            None if nesting == Nesting::Enter
                && name == SNAPSHOTS_NAME
                && store.is_volume(dir.id) =>
            {
                Ok(Step::SnapshotsDir(dir.id))
            }
            None => Err(Errno::NOENT.into()),
        }
    }

    /// Calls `visit` for everything below a directory until it returns false. Returns whether
    /// every directory could be read.
    pub fn descend(
        &self,
        top: View,
        nesting: Nesting,
        mut visit: impl FnMut(&Ancestors, &OsStr, ObjectId) -> bool,
    ) -> bool {
        // The directories still to visit, each with the length of the trail to its parent, and its name.
        let mut dirs = vec![(top, 0, None)];
        let mut trail = Vec::new();
        let mut seen = BTreeSet::new();
        let mut is_whole = true;
        while let Some((dir, depth, name)) = dirs.pop() {
            trail.truncate(depth);
            trail.extend(name.map(|name| (dir.id, name)));
            for children in self.children(dir) {
                is_whole &= children.is_ok();
                for Child { name, id, kind, .. } in children.unwrap_or_default() {
                    if !visit(&trail, &name, id) {
                        return is_whole;
                    }
                    if kind == Kind::Directory && seen.insert(id) {
                        dirs.push((
                            self.catalog_store.below(dir, id, nesting),
                            trail.len(),
                            Some(name),
                        ));
                    }
                }
            }
        }
        is_whole
    }

    /// The ids of the objects at these paths and of everything below them.
    pub fn ids_under(&self, paths: &[PathBuf]) -> Result<RangeSet<u64>> {
        let mut ids = RangeSet::new();
        for path in paths {
            let (top, kind) = self.resolve(path)?;
            ids.insert(top.id.0..top.id.0 + 1);
            if kind == Kind::Directory {
                let nesting = if top.at == PRESENT { Nesting::Enter } else { Nesting::Stub };
                self.descend(top, nesting, |_, _, id| {
                    ids.insert(id.0..id.0 + 1);
                    true
                });
            }
        }
        self.objects.closing().check().map(|()| ids)
    }

    /// Calls `found` with one name below `top` for each object in `ids` that has a name there. Returns whether every
    /// directory on the way could be read.
    pub fn find_names(
        &self,
        top: View,
        nesting: Nesting,
        mut ids: BTreeSet<ObjectId>,
        mut found: impl FnMut(&Ancestors, &OsStr, ObjectId),
    ) -> bool {
        let mut is_whole = true;
        ids.remove(&top.id);
        // Walk the present tree twice, because a single walk can miss an object that is renamed meanwhile.
        for _ in 0..if top.at == PRESENT { 2 } else { 1 } {
            if !ids.is_empty() {
                is_whole &= self.descend(top, nesting, |trail, name, id| {
                    if ids.remove(&id) {
                        found(trail, name, id);
                    }
                    !ids.is_empty()
                });
            }
        }
        is_whole
    }

    /// How many names each of these objects has in a volume. `None` if a directory cannot be read.
    pub fn name_counts(
        &self,
        volume: View,
        ids: &BTreeSet<ObjectId>,
    ) -> Option<BTreeMap<ObjectId, u32>> {
        let mut counts = BTreeMap::new();
        let is_whole = self.descend(volume, Nesting::Stub, |_, _, id| {
            if ids.contains(&id) {
                *counts.entry(id).or_default() += 1;
            }
            true
        });
        is_whole.then_some(counts)
    }
}
