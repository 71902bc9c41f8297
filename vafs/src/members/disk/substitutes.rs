//! Lets a member go on taking an object's changes when a bad sector hides its subfile.
//!
//! If the bad sector is in a subfile's inode or in a directory that leads to it, no write can repair it. The object is
//! then *displaced* on that member: it gets a new subfile, the *substitute*, in `.vafs/substitutes`, and a marker file
//! there records this. The substitute starts empty, and is *filled* once repairs have given it all its data. The
//! *original* stays where it is, and is still tried for whatever the other members cannot restore.

use super::Disk;
use crate::error::{found, is_unreadable, unless_refused};
use crate::members::home::{SUBSTITUTES, number_in, subfile_name};
use crate::types::ObjectId;
use member_fs::{Access, Handle, Space, Store};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::Result;
use threads::Mutex;

const MARKER: &str = ".displaced";

/// Repairs fill a substitute only while more than 1/`LEAST_FREE_PART` of the member is free, because the original still
/// takes up its space.
const LEAST_FREE_PART: u64 = 20;

/// The objects that are displaced on one member, each with whether its substitute is filled. On disk, the marker of a
/// filled substitute has a length of one byte, and the other markers are empty.
#[derive(Default)]
pub struct Substitutes(Mutex<BTreeMap<ObjectId, bool>>);

fn marker_name(id: ObjectId) -> OsString {
    format!("{}{MARKER}", id.0).into()
}

impl Substitutes {
    pub fn read(store: &dyn Store, home: &Handle) -> Result<Self> {
        let mut ids = BTreeMap::new();
        if let Some(dir) = found(store.open_dir(home, SUBSTITUTES.as_ref()))? {
            let id = |name: &OsString| {
                number_in(name.to_str()?.strip_suffix(MARKER)?.as_ref()).map(ObjectId)
            };
            for id in store.list(&dir)?.iter().filter_map(id) {
                ids.insert(
                    id,
                    store.stat_at(&dir, &marker_name(id)).is_ok_and(|it| it.len_bytes > 0),
                );
            }
        }
        Ok(Self(Mutex::new(ids)))
    }

    pub fn filled(&self) -> BTreeSet<ObjectId> {
        self.0.lock().iter().filter(|it| *it.1).map(|it| *it.0).collect()
    }

    /// Whether any substitute is not yet filled, so that the member may lack part of some object.
    pub fn has_unfilled(&self) -> bool {
        self.0.lock().values().any(|is_filled| !is_filled)
    }

    pub fn is_unfilled(&self, id: ObjectId) -> bool {
        self.0.lock().get(&id) == Some(&false)
    }

    pub(in crate::members) fn copy(&self) -> Self {
        Self(Mutex::new(self.0.lock().clone()))
    }

    pub fn has(&self, id: ObjectId) -> bool {
        self.0.lock().contains_key(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn ids(&self) -> Vec<ObjectId> {
        self.0.lock().keys().copied().collect()
    }
}

impl Disk {
    pub(in crate::members) fn substitutes_dir(&self) -> Result<Handle> {
        self.io()?.open_dir(&self.home, SUBSTITUTES.as_ref())
    }

    pub(in crate::members) fn original_subfile(&self, id: ObjectId) -> Result<Handle> {
        self.io()?.open_file(&self.own_shelf(id, Access::Read)?, &subfile_name(id), Access::Read)
    }

    /// Whether a bad sector hides the subfile: its directory, its inode, its record or its map of
    /// extents is unreadable.
    fn is_hidden(&self, id: ObjectId) -> bool {
        let look = || {
            let file = self.io()?.open_file(
                &self.shelf(id, Access::Read)?,
                &subfile_name(id),
                Access::Read,
            )?;
            self.io()?.record(&file)?;
            let can_tell = self.io()?.extents(&self.log, 1).is_some();
            match can_tell && self.io()?.extents(&file, u64::MAX).is_none() {
                true => Err(Errno::IO.into()),
                false => Ok(()),
            }
        };
        self.forget(id);
        matches!(self.unless_unreadable(look), Ok(None))
    }

    /// Runs `work`, which changes the subfile of `id`. If that fails because a bad sector hides the subfile, displaces
    /// the object and runs `work` again on the substitute.
    pub fn or_displace<T>(&self, id: ObjectId, work: impl Fn() -> Result<T>) -> Result<T> {
        let was_displaced = self.substitutes.has(id);
        let error = match work() {
            Err(error) if is_unreadable(&error) => error,
            done => return done,
        };
        let is_hidden = self.is_hidden(id);
        match self.substitutes.has(id) {
            // Another thread has met the same bad sector meanwhile.
            true if !was_displaced => self.or_displace(id, work),
            _ if !is_hidden => Err(error),
            // The substitute is hidden too, and there is no second one. Refuse this one object; the
            // member stays in use.
            true => Err(Errno::PERM.into()),
            false => self.displace(id).and_then(|()| work()),
        }
    }

    fn displace(&self, id: ObjectId) -> Result<()> {
        let dir = self.ensure_dir(&self.home, SUBSTITUTES.as_ref())?;
        let _one_at_a_time = self.displacing.lock();
        if !self.substitutes.has(id) {
            // A crash may have left an earlier substitute under this name.
            found(self.io()?.remove_file(&dir, &subfile_name(id)))?;
            let marker = self.io()?.open_file(&dir, &marker_name(id), Access::Create)?;
            [&marker, &dir, &self.home].into_iter().try_for_each(|it| self.io()?.sync(it))?;
            self.substitutes.0.lock().insert(id, false);
        }
        self.forget(id);
        self.meter.slow_places.forget(id, 0..u64::MAX);
        Ok(())
    }

    pub(in crate::members) fn check_room_to_fill(&self, id: ObjectId) -> Result<()> {
        let has_room = |it: Space| it.free_bytes > it.total_bytes / LEAST_FREE_PART;
        if !self.substitutes.has(id) || has_room(self.io()?.space()?) {
            Ok(())
        } else {
            Err(Errno::NOSPC.into())
        }
    }

    /// Marks an object's substitute as filled. All the data that the member should have of it must already be durable.
    pub fn note_filled(&self, id: ObjectId) -> Result<()> {
        if self.substitutes.is_unfilled(id) {
            let mark = || {
                let marker = self.io()?.open_file(
                    &self.substitutes_dir()?,
                    &marker_name(id),
                    Access::Write,
                )?;
                self.io()?.set_len(&marker, 1)
            };
            self.unless_unreadable(|| unless_refused(mark()))?;
            self.substitutes.0.lock().entry(id).and_modify(|is_filled| *is_filled = true);
        }
        Ok(())
    }

    /// Ends an object's displacement by moving the substitute to the original's place. Does nothing if the original
    /// cannot be replaced. The caller must ensure that the original has nothing that the substitute lacks, and that no
    /// commit is writing to the member.
    pub fn put_back(&self, id: ObjectId) -> Result<()> {
        let (dir, name) = (self.substitutes_dir()?, subfile_name(id));
        let replace_original = || {
            let shelf = self.own_shelf(id, Access::Create)?;
            found(self.io()?.remove_file(&shelf, &name))?;
            found(self.io()?.link(&dir, &name, &shelf, &name))
        };
        if self.unless_unreadable(|| unless_refused(replace_original()))?.flatten().is_some() {
            self.sync_all()?;
            self.io()?.remove_file(&dir, &marker_name(id))?;
            self.substitutes.0.lock().remove(&id);
            self.forget(id);
            self.io()?.sync(&dir)?;
            found(self.io()?.remove_file(&dir, &name))?;
        }
        Ok(())
    }
}
