//! From paths to ids and back, by walking the listings.

use super::{Array, Child, Depth, Nesting, SNAPSHOTS_NAME, View, snapshots_dir, volume_of_dir};
use crate::error::{Result, refuse};
use crate::stripe::PRESENT;
use crate::types::{Id, Kind};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

const CHILDREN_AT_A_TIME: usize = 256;

/// The directories from the top of a walk to where it is, without the top, each with its name.
pub type Ancestors = [(Id, OsString)];

impl Array {
    /// The entries of a directory, some at a time. Nothing follows an error.
    pub fn children(&self, dir: View) -> impl Iterator<Item = Result<Vec<Child>>> {
        let mut position = Some(0);
        std::iter::from_fn(move || {
            let offset = position.take()?;
            let read = || {
                self.lock(dir.id, Depth::Confirmed)?.children_at(dir.at, offset, CHILDREN_AT_A_TIME)
            };
            let children = self.check_not_closing().and_then(|()| read());
            position = children.iter().flatten().nth(CHILDREN_AT_A_TIME - 1).map(|it| it.offset);
            Some(children)
        })
    }

    /// The root of the tree that programs see.
    pub fn root(&self) -> View {
        View { id: Id::ROOT, at: self.present(Id::ROOT) }
    }

    /// The object at a path from the root, which may lead into a snapshot. Symlinks are not followed.
    pub fn resolve(&self, path: &Path) -> Result<(View, Kind)> {
        let mut trail = vec![(self.root(), Kind::Directory)];
        for component in path.components() {
            match (component, &trail[..]) {
                (Component::Normal(name), &[.., (dir, _)]) => {
                    let is_past = trail.iter().any(|it| volume_of_dir(it.0.id).is_some());
                    let found = self.follow(
                        dir,
                        name,
                        if is_past { Nesting::Cover } else { Nesting::Enter },
                    );
                    trail.push(found.map_err(|error| error.about(path))?);
                }
                (Component::ParentDir, [_, _, ..]) => _ = trail.pop(),
                _ => {}
            }
        }
        match trail[trail.len() - 1] {
            (view, _) if volume_of_dir(view.id).is_some() => {
                refuse!("{path:?} is not stored anywhere; name a snapshot in it")
            }
            found => Ok(found),
        }
    }

    fn follow(&self, dir: View, name: &OsStr, nesting: Nesting) -> Result<(View, Kind)> {
        if let Some(volume) = volume_of_dir(dir.id) {
            let catalog = self.catalog();
            let snapshot = self
                .listed_in(&catalog, volume)
                .find(|it| *name == *it.label.name)
                .ok_or(Errno::NOENT)?;
            return Ok((View { id: volume, at: snapshot.commit }, Kind::Directory));
        }
        let found = self.lock(dir.id, Depth::Confirmed)?.find_at(dir.at, name.as_bytes())?;
        let is_hidden =
            nesting == Nesting::Enter && name == SNAPSHOTS_NAME && self.is_volume(dir.id);
        let hidden = is_hidden.then_some((snapshots_dir(dir.id), Kind::Directory));
        let (id, kind) = found.or(hidden).ok_or(Errno::NOENT)?;
        Ok((self.below(dir, id, nesting), kind))
    }

    /// Calls `visit` for everything below a directory until it returns false. Returns whether
    /// every directory could be read.
    pub fn descend(
        &self,
        top: View,
        nesting: Nesting,
        mut visit: impl FnMut(&Ancestors, &OsStr, Id) -> bool,
    ) -> bool {
        // Each with how long the trail to its parent is, and its name.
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
                        dirs.push((self.below(dir, id, nesting), trail.len(), Some(name)));
                    }
                }
            }
        }
        is_whole
    }

    /// The ids at and below these paths.
    pub fn ids_under(&self, paths: &[PathBuf]) -> Result<RangeSet<u64>> {
        let mut ids = RangeSet::new();
        for path in paths {
            let (top, kind) = self.resolve(path)?;
            ids.insert(top.id.0..top.id.0 + 1);
            if kind == Kind::Directory {
                let nesting = if top.at == PRESENT { Nesting::Enter } else { Nesting::Cover };
                self.descend(top, nesting, |_, _, id| {
                    ids.insert(id.0..id.0 + 1);
                    true
                });
            }
        }
        self.check_not_closing().map(|()| ids)
    }

    /// Tells of one name below `top` for each of these objects that has one. Returns whether every
    /// directory on the way could be read.
    pub fn find_names(
        &self,
        top: View,
        nesting: Nesting,
        mut ids: BTreeSet<Id>,
        mut found: impl FnMut(&Ancestors, &OsStr, Id),
    ) -> bool {
        let mut is_whole = true;
        ids.remove(&top.id);
        // One walk can miss what is renamed meanwhile.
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

    /// The same, with a whole path for each.
    fn paths_of(
        &self,
        top: View,
        nesting: Nesting,
        ids: &BTreeSet<Id>,
    ) -> (BTreeMap<Id, PathBuf>, bool) {
        let mut found: BTreeMap<Id, PathBuf> =
            ids.get(&top.id).map(|&id| (id, "/".into())).into_iter().collect();
        let is_whole = self.find_names(top, nesting, ids.clone(), |trail, name, id| {
            let names = trail.iter().map(|it| &*it.1).chain([name]);
            found.insert(id, ["/".as_ref()].into_iter().chain(names).collect());
        });
        (found, is_whole)
    }

    /// How many names each of these objects has in a volume. `None` if a directory cannot be read.
    pub fn name_counts(&self, volume: View, ids: &BTreeSet<Id>) -> Option<BTreeMap<Id, u32>> {
        let mut counts = BTreeMap::new();
        let is_whole = self.descend(volume, Nesting::Cover, |_, _, id| {
            if ids.contains(&id) {
                *counts.entry(id).or_default() += 1;
            }
            true
        });
        is_whole.then_some(counts)
    }

    /// A path for each of these objects: in the present tree, or else in the newest snapshot that has
    /// it. They are looked for only at the commits that `suits` them.
    fn paths_anywhere(
        &self,
        ids: &BTreeSet<Id>,
        mut suits: impl FnMut(View) -> bool,
    ) -> (BTreeMap<Id, String>, bool) {
        let catalog = self.catalog();
        let volumes: BTreeMap<Id, Id> =
            ids.iter().filter_map(|&id| Some((id, self.terms_of(id).ok()?.volume))).collect();
        let snapshots = self.listed(&catalog).rev().map(|it| {
            let volume = catalog.path_of(it.volume).trim_end_matches('/');
            (
                View { id: it.volume, at: it.commit },
                Nesting::Cover,
                format!("{volume}/{SNAPSHOTS_NAME}/{}", it.label.name),
            )
        });
        let (mut found, mut is_whole) = (BTreeMap::new(), true);
        for (top, nesting, prefix) in
            [(self.root(), Nesting::Enter, String::new())].into_iter().chain(snapshots)
        {
            let is_wanted = |&id: &Id| {
                !found.contains_key(&id)
                    && match nesting {
                        Nesting::Enter => suits(self.shown_now(id)),
                        Nesting::Cover => {
                            volumes.get(&id).is_none_or(|&it| it == top.id) && suits(top.of(id))
                        }
                    }
            };
            let (paths, is_read) =
                self.paths_of(top, nesting, &ids.iter().copied().filter(is_wanted).collect());
            found.extend(
                paths.into_iter().map(|it| (it.0, format!("{prefix}{}", it.1.to_string_lossy()))),
            );
            is_whole &= is_read;
        }
        (found, is_whole)
    }

    /// For a message.
    pub fn path_of(&self, id: Id) -> String {
        let is_named = |View { id, at }| !matches!(self.lock_only(id).named_at(at), Ok(None));
        let (mut found, _) = self.paths_anywhere(&[id].into(), is_named);
        found.remove(&id).unwrap_or_else(|| format!("(inode {})", id.0))
    }

    /// Whether a damaged object may be so at a commit. `whole` has the last one at which each was not.
    fn is_damaged_at(&self, view: View, whole: &mut BTreeMap<Id, u64>) -> bool {
        let mut object = self.lock_only(view.id);
        match object.named_at(view.at) {
            Err(_) => return true,
            Ok(_) if !object.has_history() => {
                return view.at == self.present(object.terms().unwrap_or_default().volume);
            }
            Ok(None) => return false,
            Ok(Some(_)) => drop(object),
        }
        let is_whole = !self.members.was_passed_over(view.id)
            && self.check_readable(view, whole.get(&view.id).copied()).is_ok();
        whole.extend(is_whole.then_some((view.id, view.at)));
        !is_whole
    }

    /// Finds a path for each of these damaged objects and lists it. One that has no name, or can be
    /// read under each, is nobody's loss and is dropped from the list.
    pub fn name_damaged(&self, ids: &BTreeSet<Id>) -> Result<Vec<String>> {
        let mut whole = BTreeMap::new();
        let (mut found, is_whole) =
            self.paths_anywhere(ids, |view| self.is_damaged_at(view, &mut whole));
        self.check_not_closing()?;
        let name = |&id: &Id| {
            // An old disk is kept for as long as anything is listed.
            let is_awaited = self.members.was_passed_over(id)
                && !self.members.with_predecessor().is_empty()
                && !self.lock(id, Depth::Confirmed).is_err_and(|error| error.is(Errno::NOENT));
            let path = found
                .remove(&id)
                .or((!is_whole || is_awaited).then(|| format!("(inode {})", id.0)));
            match &path {
                Some(_) => self.members.note_damage(id, path.clone()),
                None => self.members.clear_damage(id),
            }
            path
        };
        Ok(ids.iter().filter_map(name).collect())
    }
}
