//! Creates, changes, lists and deletes volumes. All paths are relative to the array's root.

use super::{Fs, New, Stale};
use crate::error::{Error, Result, refuse};
use crate::format::volume_entry::VolumeEntry;
use crate::objects::Depth;
use crate::schedule::Schedule;
use crate::snapshots::volume_path;
use crate::status::{Volume, VolumeLimits};
use crate::types::{Id, InodeFlags, Kind, ObjectId};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

/// While a volume is being emptied, the kernel is told about the removed names in groups of this size.
const NAMES_AT_A_TIME: usize = 256;

impl Fs {
    /// Turns the empty directory at `path` into a volume. Missing directories on the path are created first. `owner` is
    /// the user and group that are to own the volume's root.
    pub fn create_volume(
        &self,
        path: &Path,
        limits: VolumeLimits,
        owner: Option<(u32, u32)>,
    ) -> Result<()> {
        let path = volume_path(path)?;
        if self.snapshots.find_volume(path.as_ref()).is_ok() {
            refuse!("{path:?} is a volume already; `vafs volume set` changes its limits");
        }
        self.array.space().refresh();
        self.snapshots.check_limits(&self.array.catalog(), None, &limits)?;
        let mut stale = Stale::default();
        let made = self.make_dirs(&path, &mut stale).map_err(|error| error.about(path.as_ref()));
        let created = made.and_then(|()| self.snapshots.create_volume(&path, limits, owner));
        self.snapshots.tell_kernel(stale, true);
        created
    }

    /// Creates the missing directories on `path`, like `mkdir -p`. Adds to `stale` what the kernel must then drop from
    /// its cache.
    fn make_dirs(&self, path: &str, stale: &mut Stale) -> Result<()> {
        let new = New {
            uid: geteuid().as_raw(),
            gid: getegid().as_raw(),
            ..New::new(Kind::Directory, 0o755)
        };
        let mut dir = Id::ROOT;
        for name in path.split('/').skip(1).map(OsStr::new) {
            let attr = match self.lookup(dir, name) {
                Err(error) if error.is(Errno::NOENT) => {
                    stale.objects.push(dir);
                    stale.names.push((dir, name.into()));
                    match self.make(dir, name, &new) {
                        // Another command has created the directory since the lookup.
                        Err(error) if error.is(Errno::EXIST) => self.lookup(dir, name)?,
                        made => made?,
                    }
                }
                found => found?,
            };
            self.forget(attr.id, 1);
            dir = attr.id;
        }
        Ok(())
    }

    /// Finds the volume at `path`, and refuses the array's root volume.
    fn find_made_volume(&self, path: &Path) -> Result<ObjectId> {
        match self.snapshots.find_volume(path)? {
            ObjectId::ROOT => refuse!("the array's root has no limits, and cannot be deleted"),
            volume => Ok(volume),
        }
    }

    /// Changes a volume's limits, with immediate effect. The quota may be set below what the volume already uses.
    pub fn set_volume(&self, path: &Path, edit: impl Fn(&mut VolumeLimits)) -> Result<()> {
        self.array.space().refresh();
        self.snapshots.within(self.find_made_volume(path)?).set_limits(edit)
    }

    /// Recomputes a volume's usage from its files. Changes in the volume wait meanwhile. This is needed only after
    /// deleting a file that had lost every copy of its record, so that its size was unknown.
    pub fn recount_volume(&self, path: &Path) -> Result<()> {
        self.snapshots.within(self.find_made_volume(path)?).recount()
    }

    /// Lists all volumes except the root volume, sorted by path. First waits briefly for files that were just deleted
    /// to be freed, so that the usage leaves them out.
    pub fn volumes(&self) -> Vec<Volume> {
        self.await_deleted(|volume| volume != ObjectId::ROOT);
        self.describe_volumes()
    }

    /// Like `volumes`, but uses only what is in memory and does not wait.
    pub(super) fn describe_volumes(&self) -> Vec<Volume> {
        let catalog = self.array.catalog();
        let mut counts = BTreeMap::<ObjectId, u64>::new();
        self.array
            .catalog_store()
            .listed(&catalog)
            .for_each(|it| *counts.entry(it.volume).or_default() += 1);
        let describe = |(&id, entry): (&ObjectId, &Arc<VolumeEntry>)| {
            let (balance, snapshots) =
                (self.array.quotas().balance(id), counts.get(&id).copied().unwrap_or(0));
            Volume {
                path: entry.path.clone(),
                used_bytes: balance.used_bytes(),
                snapshots,
                snapshot_bytes: if snapshots == 0 { 0 } else { balance.snapshot_bytes() },
                snapshot_schedule: Some(entry.dir.schedule)
                    .filter(|it| *it != Schedule::default())
                    .map(|it| it.to_string()),
                limits: entry.limits,
            }
        };
        let mut volumes: Vec<_> = catalog.volumes.iter().map(describe).collect();
        volumes.sort_by(|a, b| a.path.cmp(&b.path));
        volumes
    }

    /// Deletes a volume and its directory. A volume that has files or snapshots is deleted only with `force`. If the
    /// deletion is interrupted, the volume remains, with whatever was not yet removed.
    pub fn delete_volume(&self, path: &Path, force: bool) -> Result<()> {
        let volume = self.find_made_volume(path)?;
        let snapshots = self.snapshots.within(volume);
        let (path, listed) = (snapshots.volume(), snapshots.list());
        if let Some(inner) = snapshots.left_out().first() {
            refuse!("the volume {inner:?} lies in {path:?}; delete that first");
        }
        let has_files = !self.array.lock(volume, Depth::Confirmed)?.listing()?.is_empty();
        if !force && (has_files || !listed.is_empty()) {
            let what = if has_files { "files" } else { "snapshots" };
            refuse!("the volume {path:?} holds {what}; --force deletes it with all that it holds");
        }
        let parent = self.array.lock(volume, Depth::Confirmed)?.parent();
        if self.attr(parent.into())?.flags.intersects(InodeFlags::PROTECTING) {
            refuse!("the directory above {path:?} is immutable or append-only; see `chattr`");
        }
        // Without `force`, a file or snapshot that is added after the check above makes `dissolve` refuse.
        if force {
            snapshots.delete(&listed.iter().map(|it| &*it.name).collect::<Vec<_>>())?;
            snapshots.set_schedule(Schedule::default())?;
            // The schedule may have taken another snapshot before it was turned off.
            snapshots.delete(&snapshots.list().iter().map(|it| &*it.name).collect::<Vec<_>>())?;
        }
        let emptied = if force { self.empty_volume(volume) } else { Ok(()) };
        let emptied = emptied.and_then(|()| snapshots.dissolve());
        let name = Path::new(&path).file_name().unwrap_or_default();
        let removed = emptied.and_then(|()| {
            self.remove_entry(parent.into(), name, (volume.into(), Kind::Directory))
        });
        self.snapshots.tell_kernel(
            Stale {
                objects: vec![parent.into(), volume.into()],
                names: vec![(parent.into(), name.into())],
            },
            true,
        );
        removed
            .map_err(|error| error.about(path.as_ref()))
            .and_then(|()| self.array.committer().sync())
    }

    /// Removes everything below a volume's root, including immutable and append-only objects.
    fn empty_volume(&self, volume: ObjectId) -> Result<()> {
        // The stack of a depth-first walk. Each item is a directory, its name in the directory before it, and the
        // offset up to which it has been listed.
        let mut dirs = vec![(volume, OsString::new(), 0)];
        let mut stale = Stale::default();
        while let Some((dir, name, offset)) = dirs.pop() {
            self.array.closing().check()?;
            self.unprotect(dir.into())?;
            let children =
                self.array.lock(dir, Depth::Confirmed).and_then(|mut it| it.children(offset, 1));
            let (dir, name, target) = match (
                self.array.objects().unless_damaged(children)?.unwrap_or_default().pop(),
                dirs.last(),
            ) {
                (None, None) => break,
                (None, Some(&(parent, ..))) => (parent, name, (dir, Kind::Directory)),
                (Some(child), _) => {
                    dirs.push((dir, name, child.offset));
                    if child.kind == Kind::Directory {
                        if self.array.catalog_store().is_volume(child.id) {
                            refuse!("a volume was made in it meanwhile");
                        }
                        dirs.push((child.id, child.name, 0));
                        continue;
                    }
                    (dir, child.name, (child.id, child.kind))
                }
            };
            let removed = self.remove_entry(dir.into(), &name, (target.0.into(), target.1));
            stale.objects.extend([dir, target.0].map(Id::from));
            stale.names.push((dir.into(), name));
            if stale.names.len() >= NAMES_AT_A_TIME || removed.is_err() {
                self.snapshots.tell_kernel(std::mem::take(&mut stale), true);
            }
            removed?;
        }
        self.snapshots.tell_kernel(stale, true);
        Ok(())
    }

    /// Clears an object's flags if it is immutable or append-only.
    fn unprotect(&self, id: Id) -> Result<()> {
        match self.attr(id) {
            Ok(attr) if attr.flags.intersects(InodeFlags::PROTECTING) => {
                self.set_flags(id, InodeFlags::empty())
            }
            _ => Ok(()),
        }
    }

    /// Removes a name, even that of a protected object. It is no error if a program has already removed the name.
    fn remove_entry(&self, dir: Id, name: &OsStr, (id, kind): (Id, Kind)) -> Result<()> {
        self.unprotect(id)?;
        match if kind == Kind::Directory {
            self.remove_dir(dir, name)
        } else {
            self.unlink(dir, name)
        } {
            Err(Error::Posix(errno)) if errno == Errno::NOENT.raw_os_error() => Ok(()),
            removed => removed,
        }
    }
}
