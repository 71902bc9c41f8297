//! From paths to ids and back, by walking the listings.

use super::{Array, Child, Depth};
use crate::error::{Error, Result};
use crate::types::{Id, Kind};
use rangemap::RangeSet;
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

const CHILDREN_AT_A_TIME: usize = 256;

impl Array {
    /// The entries of a directory, some at a time. Nothing follows an error.
    pub fn children(&self, dir: Id) -> impl Iterator<Item = Result<Vec<Child>>> {
        let mut position = Some(0);
        std::iter::from_fn(move || {
            let offset = position.take()?;
            let read = || self.lock(dir, Depth::Confirmed)?.children(offset, CHILDREN_AT_A_TIME);
            let children = self.check_not_closing().and_then(|()| read());
            position = children.iter().flatten().nth(CHILDREN_AT_A_TIME - 1).map(|it| it.offset);
            Some(children)
        })
    }

    /// The object at a path from the root. Symlinks are not followed.
    pub fn resolve(&self, path: &Path) -> Result<(Id, Kind)> {
        let step = |(id, kind): (Id, Kind), component| match component {
            Component::Normal(name) => {
                self.lock(id, Depth::Confirmed)?.find(name.as_bytes())?.ok_or(Errno::NOENT.into())
            }
            Component::ParentDir => {
                Ok((self.lock(id, Depth::Confirmed)?.parent(), Kind::Directory))
            }
            _ => Ok((id, kind)),
        };
        path.components().try_fold((Id::ROOT, Kind::Directory), step).map_err(|error: Error| {
            match error {
                Error::Posix(errno) => Error::at(path)(std::io::Error::from_raw_os_error(errno)),
                error => error,
            }
        })
    }

    /// Calls `visit` for everything below a directory until it returns false. Returns whether
    /// every directory could be read.
    fn descend(&self, top: Id, mut visit: impl FnMut(&Path, &OsStr, Id) -> bool) -> bool {
        let mut dirs = vec![(top, PathBuf::from("/"))];
        let mut seen = BTreeSet::new();
        let mut is_whole = true;
        while let Some((dir, path)) = dirs.pop() {
            for children in self.children(dir) {
                is_whole &= children.is_ok();
                for Child { name, id, kind, .. } in children.unwrap_or_default() {
                    if !visit(&path, &name, id) {
                        return is_whole;
                    }
                    if kind == Kind::Directory && seen.insert(id) {
                        dirs.push((id, path.join(name)));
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
            ids.insert(top.0..top.0 + 1);
            if kind == Kind::Directory {
                self.descend(top, |_, _, id| {
                    ids.insert(id.0..id.0 + 1);
                    true
                });
            }
        }
        self.check_not_closing().map(|()| ids)
    }

    /// For a message.
    pub fn path_of(&self, wanted: Id) -> String {
        let mut path = format!("(inode {})", wanted.0);
        self.descend(Id::ROOT, |dir, name, id| {
            if id == wanted {
                path = dir.join(name).to_string_lossy().into_owned();
            }
            id != wanted
        });
        path
    }

    /// Finds a path for each of these damaged objects and lists it. One that has no name is
    /// nobody's loss, and is dropped from the list.
    pub fn name_damaged(&self, ids: &BTreeSet<Id>) -> Result<Vec<String>> {
        let mut found: BTreeMap<Id, PathBuf> =
            ids.get(&Id::ROOT).map(|&id| (id, "/".into())).into_iter().collect();
        let mut is_whole = true;
        // One walk can miss what is renamed meanwhile.
        for _ in 0..2 {
            if found.len() < ids.len() {
                is_whole &= self.descend(Id::ROOT, |dir, name, id| {
                    if ids.contains(&id) {
                        found.entry(id).or_insert_with(|| dir.join(name));
                    }
                    found.len() < ids.len()
                });
            }
        }
        self.check_not_closing()?;
        let name = |&id: &Id| {
            let path = found.get(&id).map(|path| path.to_string_lossy().into_owned());
            let path = path.or((!is_whole).then(|| format!("(inode {})", id.0)));
            match &path {
                Some(_) => self.members.note_damage(id, path.clone()),
                None => self.members.clear_damage(id),
            }
            path
        };
        Ok(ids.iter().filter_map(name).collect())
    }
}
