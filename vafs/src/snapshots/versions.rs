//! Looks one path up in every snapshot, and lists the distinct versions that it has had.

use super::Snapshots;
use super::take::described;
use crate::catalog::{Nesting, SNAPSHOTS_NAME};
use crate::error::{Result, refuse};
use crate::objects::{Depth, View};
use crate::status::PathVersion;
use crate::types::{Kind, ObjectId};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

impl Snapshots {
    /// Splits a path from the array's root into the volume that it lies in, and its components below that volume's
    /// root. A leading `.snapshots/NAME` is dropped from those, so `.snapshots/monday/a` means `a`.
    pub(super) fn split_path<'a>(&self, path: &'a Path) -> Result<(Self, Vec<&'a OsStr>)> {
        let mut names = Vec::new();
        for component in path.components() {
            match component {
                Component::Normal(name) => names.push(name),
                Component::ParentDir => refuse!("{path:?} has .. in it; give a plain path"),
                _ => {}
            }
        }
        let catalog = self.array.catalog();
        let depth = |volume: ObjectId| {
            let own = catalog.path_of(volume).split('/').filter(|it| !it.is_empty());
            let own: Vec<&OsStr> = own.map(OsStr::new).collect();
            names.starts_with(&own).then_some((own.len(), volume))
        };
        let (depth, volume) =
            catalog.all_volumes().filter_map(depth).max().unwrap_or((0, ObjectId::ROOT));
        let (it, mut names) = (self.within(volume), names.split_off(depth));
        if names.len() >= 2 && names[0] == SNAPSHOTS_NAME && !it.are_covered() {
            names.drain(..2);
        }
        Ok((it, names))
    }

    /// Looks up a path, given as components below the volume's root, in the tree of commit `at`.
    pub(super) fn find_path(&self, at: u64, names: &[&OsStr]) -> Result<Option<(View, Kind)>> {
        let mut found = (View { id: self.volume, at }, Kind::Directory);
        for name in names {
            let (dir, Kind::Directory) = found else { return Ok(None) };
            let next =
                self.array.lock(dir.id, Depth::Confirmed)?.find_at(dir.at, name.as_bytes())?;
            let Some((id, kind)) = next else { return Ok(None) };
            found = (self.array.catalog_store().below(dir, id, Nesting::Stub), kind);
        }
        Ok(Some(found))
    }

    /// Whether two views differ: in the object itself, its attributes, its data or, for a directory, its entries.
    fn has_changed(&self, old: View, new: View, kind: Kind) -> Result<bool> {
        if old.id != new.id {
            return Ok(true);
        }
        let commits = [Some(old.at), Some(new.at)];
        Ok(old.at != new.at
            && (self.differs(old.id, [old.at, new.at], false)?
                || kind == Kind::Directory
                    && !self
                        .array
                        .catalog_store()
                        .differences()
                        .name_changes(old.id, commits)?
                        .is_empty()))
    }

    /// Lists the distinct versions of the file or directory at `path`, oldest first. The path starts at the array's
    /// root.
    #[doc(hidden)]
    pub fn versions(&self, path: &Path) -> Result<Vec<PathVersion>> {
        let (it, names) = self.split_path(path)?;
        let (array, catalog) = (&*self.array, self.array.catalog());
        it.flush_kernel();
        let mut versions = Vec::<PathVersion>::new();
        // The previous view, with a pin that keeps its snapshot until the next one has been compared with it.
        let mut last = None;
        for snapshot in array.catalog_store().listed_in(&catalog, it.volume).map(Some).chain([None])
        {
            array.closing().check()?;
            let pin = match snapshot.map(|snapshot| it.pin_serial(snapshot.serial)) {
                Some(None) => continue,
                pin => pin.flatten(),
            };
            let at = snapshot.map_or(array.catalog_store().present(it.volume), |it| it.commit);
            let Some((view, kind)) = it.find_path(at, &names).map_err(|error| error.about(path))?
            else {
                last = None;
                continue;
            };
            // A file that cannot be compared because of damage counts as changed.
            let has_changed = match last.replace((view, pin)) {
                Some((old, _pin)) => {
                    array.objects().unless_damaged(it.has_changed(old, view, kind))?.unwrap_or(true)
                }
                None => true,
            };
            if has_changed {
                let attr = array.objects().attr_of(view)?;
                let (size_bytes, mtime) = (attr.size_bytes, attr.mtime.seconds);
                versions.push(PathVersion {
                    snapshots: Vec::new(),
                    present: false,
                    size_bytes,
                    mtime,
                });
            }
            let Some(version) = versions.last_mut() else { continue };
            version.snapshots.extend(snapshot.map(|it| described(&catalog, it).name));
            version.present = snapshot.is_none();
        }
        if versions.is_empty() {
            refuse!("{:?} is not there, and in no snapshot", Path::new("/").join(path));
        }
        Ok(versions)
    }
}
