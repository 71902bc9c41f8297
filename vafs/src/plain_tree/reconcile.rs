//! Brings the plain tree on one member in line with the listings. Runs on that member's thread.
//!
//! The plain tree only mirrors the namespace: its files are hard links to their subfiles, and vafs never looks anything
//! up there. So reconciling can start from any state that a crash or the member's absence left. It first removes wrong
//! names, and then adds the right ones. It deletes only what it can prove belongs to the array. A name that the
//! member's filesystem refuses, or that a bad sector hides, is left out with no further consequence.
//!
//! A directory that loses its name is moved to the member's *staging* directory, under its id. If it was renamed, it is
//! moved from there to its new place with all its contents. If it was deleted, it is removed from there.
//!
//! Each directory carries a *mark*, an xattr that gives its id. A directory that may still lack names has the
//! *unfilled* form of the mark.

use crate::error::{found, has_errno, is_full, is_refusal, is_shortage, unless_refused};
use crate::format::change::NameFact;
use crate::format::header::Place;
use crate::members::home::{HOME, LOST_AND_FOUND, SHADOWED, STAGING, subfile_name};
use crate::members::{Disk, SLOW_ERROR};
use crate::objects::has_header;
use crate::types::{Kind, ObjectId};
use member_fs::{Access, Handle, Space, Stat};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::io::Result;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use threads::Instant;

const MAX_OPEN_DIRS: usize = 8;
/// How many names one run removes from deleted directories. It is limited because commits wait for the run.
const MAX_DEMOLISHED: usize = 4096;
/// In staging, a directory with a number above this is *doomed*: it is only waiting to be removed.
const DOOMED: u64 = 1 << 62;
/// If a member has more free space and inodes than this, `ENOSPC` means that one directory is full, not the member.
const AMPLE_BYTES: u64 = 1 << 20;
const AMPLE_INODES: u64 = 64;

#[derive(Default)]
pub struct NamePlan {
    pub(super) dirs: BTreeMap<ObjectId, Names>,
    /// The parent and name of each directory in `dirs`, and of all their ancestors.
    pub(super) places: BTreeMap<ObjectId, Place>,
    /// Newly created directories. All their names are in the plan, so they need no filling later.
    pub(super) born: BTreeSet<ObjectId>,
    pub(super) is_dry_run: bool,
}

impl NamePlan {
    /// How many directories are in `places` only because they lead to a planned one.
    pub(super) fn ancestors(&self) -> usize {
        self.places.len().saturating_sub(self.dirs.len())
    }
}

#[derive(Default)]
pub struct Names {
    pub(super) facts: BTreeMap<Box<[u8]>, NameFact>,
    /// Names that are not in the directory's listing, but may exist on a member.
    pub(super) extras: BTreeSet<OsString>,
    pub(super) scope: Scope,
    pub(super) is_gone: bool,
}

/// How much of a directory `Names::facts` covers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Scope {
    /// Only the names that have changed.
    #[default]
    Changes,
    /// One part of a large directory's names, changed or not.
    Part,
    /// The last part of a large directory's names.
    LastPart,
    /// All of the directory's names.
    Whole,
}

#[derive(Default)]
pub struct Reconciled {
    /// How many names were wrong.
    pub(super) fixed: u64,
    /// Directories that had to be made or adopted, and may lack names that are not in the plan.
    pub(super) unfilled: BTreeSet<ObjectId>,
    /// Files that do not belong to the array, and were left where they are.
    pub(super) strays: Vec<PathBuf>,
    /// Staging still holds directories that have to be removed.
    pub(super) is_unfinished: bool,
}

struct Reconciler<'a> {
    disk: &'a Disk,
    plan: &'a NamePlan,
    /// The member has missed nothing, so the checkpoint has given every subfile its record.
    is_settled: bool,
    staging: Option<Handle>,
    staged: BTreeSet<ObjectId>,
    open: BTreeMap<ObjectId, Handle>,
    demolished: usize,
    done: Reconciled,
}

/// Carries out a plan on one member. `is_settled` says that the member has missed no changes, so any directory left in
/// its staging afterwards will never be needed and is removed.
pub fn reconcile(disk: &Disk, plan: &NamePlan, is_settled: bool) -> Result<Reconciled> {
    Ok(disk.unless_unreadable(|| reconcile_all(disk, plan, is_settled))?.unwrap_or_default())
}

fn reconcile_all(disk: &Disk, plan: &NamePlan, is_settled: bool) -> Result<Reconciled> {
    let mut it = Reconciler::new(disk, plan, is_settled)?;
    // A moved directory may become reachable only after its old parent has been processed, which puts the directory in
    // staging. So repeat until no more directories are reached.
    let mut waiting: Vec<_> = plan
        .dirs
        .iter()
        .filter(|(_, names)| {
            names.scope == Scope::Whole
                || !names.extras.is_empty()
                || names.facts.values().any(|it| it.displaces)
        })
        .collect();
    loop {
        let before = waiting.len();
        for (id, names) in std::mem::take(&mut waiting) {
            match it.reach(*id, false)? {
                Some(dir) => it.take_away((&dir, *id), names)?,
                None => waiting.push((id, names)),
            }
        }
        if waiting.len() == before {
            break;
        }
    }
    it.open.clear();
    for (&id, names) in plan.dirs.iter().filter(|(_, names)| !names.is_gone) {
        let Some(dir) = it.reach(id, !plan.is_dry_run)? else { continue };
        if waiting.binary_search_by_key(&id, |unreached| *unreached.0).is_ok() {
            it.take_away((&dir, id), names)?;
        }
        it.put_in((&dir, id), names)?;
    }
    let is_done_with = |id: &ObjectId| {
        !plan.is_dry_run
            && (is_settled || id.0 > DOOMED || plan.dirs.get(id).is_some_and(|names| names.is_gone))
    };
    for id in it.staged.clone().into_iter().filter(is_done_with) {
        it.unless_refused(|it| it.demolish(id))?;
    }
    Ok(it.done)
}

/// Lists up to `most` names that the member has in the planned directory `id`, starting at position `from`.
pub fn list(
    disk: &Disk,
    plan: &NamePlan,
    id: ObjectId,
    from: u64,
    most: usize,
) -> Result<member_fs::Names> {
    let list = || {
        let Some(dir) = Reconciler::new(disk, plan, false)?.reach(id, false)? else {
            return Ok(None);
        };
        Ok(unless_refused(found(disk.io()?.list_some(&dir, from, most)))?.flatten())
    };
    Ok(disk.unless_unreadable(list)?.flatten().unwrap_or_default())
}

/// A directory on the member, and its id.
type Dir<'a> = (&'a Handle, ObjectId);

impl<'a> Reconciler<'a> {
    fn new(disk: &'a Disk, plan: &'a NamePlan, is_settled: bool) -> Result<Self> {
        // Check that the member is still ours. Its root remains after it has been emptied, and names created there
        // would later be mistaken for a user's files.
        disk.check()?;
        let staging = found(disk.io()?.open_dir(disk.home(), STAGING.as_ref()))?;
        let staged = staging.clone().map(|dir| disk.numbers_in(Ok(dir))).transpose()?;
        let staged = staged.into_iter().flatten().map(ObjectId).collect();

        Ok(Self {
            disk,
            plan,
            is_settled,
            staging,
            staged,
            open: BTreeMap::new(),
            demolished: 0,
            done: Reconciled::default(),
        })
    }

    /// Runs `work`, which handles one name. Returns `None` if it fails for a reason that concerns only that name, such
    /// as a refusal or a bad sector. Errors that concern the whole member are returned.
    fn unless_refused<T>(&mut self, work: impl Fn(&mut Self) -> Result<T>) -> Result<Option<T>> {
        // These errors occur when the member treats two different names as equal, for example by ignoring case.
        const CLASHES: [Errno; 6] =
            [Errno::EXIST, Errno::ISDIR, Errno::LOOP, Errno::NOENT, Errno::NOTDIR, Errno::NOTEMPTY];
        let disk = self.disk;
        let fixed = self.done.fixed;
        let error = match disk.unless_unreadable(|| work(self)) {
            Ok(Some(value)) => return Ok(Some(value)),
            Ok(None) => {
                self.done.fixed = fixed;
                return Ok(None);
            }
            Err(error) => error,
        };
        let is_ample = |it: Space| it.free_bytes > AMPLE_BYTES && it.free_inodes > AMPLE_INODES;
        let is_directory_full =
            is_full(&error) && !has_errno(&error, &[Errno::DQUOT]) && is_ample(disk.io()?.space()?);
        if !(is_refusal(&error) || has_errno(&error, &CLASHES) || is_directory_full) {
            return Err(error);
        }
        disk.check()?;
        if disk.meter().add_refused_name() {
            tracing::warn!("{} refuses a name in its plain tree: {error}", disk.slot());
        }
        self.done.fixed = fixed;
        Ok(None)
    }

    /// Like `unless_refused`, for a name in directory `id`. Once a name there has caused a slow I/O error, all further
    /// work in that directory is skipped.
    fn for_name(&mut self, id: ObjectId, work: impl Fn(&mut Self) -> Result<()>) -> Result<()> {
        let meter = self.disk.meter();
        let (began, io_errors) = (Instant::now(), meter.io_errors());
        if !meter.slow_places().has_names(id)
            && self.unless_refused(work)?.is_none()
            && began.elapsed() >= SLOW_ERROR
            && meter.io_errors() != io_errors
        {
            meter.slow_places().remember_names(id);
        }
        Ok(())
    }

    /// The id of the object that a name on the member belongs to, if it carries a record or mark of this array.
    fn owner(&self, dir: &Handle, name: &OsStr) -> Result<Option<ObjectId>> {
        Ok(found(self.disk.io()?.record_at(dir, name))?
            .flatten()
            .and_then(|record| self.disk.stamp().owner(&record)))
    }

    fn staging(&mut self) -> Result<Handle> {
        if self.staging.is_none() {
            self.staging = Some(self.disk.ensure_dir(self.disk.home(), STAGING.as_ref())?);
        }
        self.staging.clone().ok_or_else(|| Errno::NOENT.into())
    }

    /// The directory on the member that holds `name`. This is `dir` itself, except that the names which the member's
    /// root needs for itself go in `SHADOWED`. With `makes`, `SHADOWED` is created if it is missing.
    fn holder(&self, (dir, id): Dir<'_>, name: &OsStr, makes: bool) -> Result<Option<Handle>> {
        match id == ObjectId::ROOT && (name == HOME || name == LOST_AND_FOUND) {
            false => Ok(Some(dir.clone())),
            true if makes => self.disk.ensure_dir(self.disk.home(), SHADOWED.as_ref()).map(Some),
            true => found(self.disk.io()?.open_dir(self.disk.home(), SHADOWED.as_ref())),
        }
    }

    /// Opens directory `id` at its proper path, or else in staging. With `makes`, the directory and its ancestors are
    /// first created or moved to their proper paths.
    fn reach(&mut self, id: ObjectId, makes: bool) -> Result<Option<Handle>> {
        let plan = self.plan;
        let mut chain = Vec::new();
        let mut top = id;
        while let Some(place) = plan
            .places
            .get(&top)
            .filter(|_| !self.open.contains_key(&top) && chain.len() <= plan.places.len())
        {
            chain.push((top, place));
            top = place.parent;
        }
        let mut dir = match self.open.get(&top) {
            Some(dir) => Some(dir.clone()),
            None if top == ObjectId::ROOT => Some(self.disk.io()?.root()),
            None => self.open_staged(top)?,
        };
        for (id, place) in chain.into_iter().rev() {
            dir = self.unless_refused(|it| it.descend(dir.clone(), place, id, makes))?.flatten();
            if self.open.len() >= MAX_OPEN_DIRS {
                self.open.pop_first();
            }
            self.open.extend(dir.clone().map(|dir| (id, dir)));
        }
        Ok(dir)
    }

    /// One step of `reach`: opens directory `id` in `parent`, which is `None` if the member lacks the parent.
    fn descend(
        &mut self,
        parent: Option<Handle>,
        place: &Place,
        id: ObjectId,
        makes: bool,
    ) -> Result<Option<Handle>> {
        let name = OsStr::from_bytes(&place.name);
        let holder = parent.map(|dir| self.holder((&dir, place.parent), name, makes));
        match holder.transpose()?.flatten() {
            Some(holder) if makes => self.put_in_dir(&holder, name, id).map(Some),
            Some(holder) if self.owner(&holder, name)? == Some(id) => {
                found(self.disk.io()?.open_dir(&holder, name))
            }
            _ => self.open_staged(id),
        }
    }

    fn open_staged(&self, id: ObjectId) -> Result<Option<Handle>> {
        let staging = self.staging.as_ref().filter(|_| self.staged.contains(&id));
        staging
            .map_or(Ok(None), |staging| found(self.disk.io()?.open_dir(staging, &subfile_name(id))))
    }

    /// Removes the wrong names from one directory.
    fn take_away(&mut self, dir: Dir<'_>, names: &Names) -> Result<()> {
        for (name, fact) in names.facts.iter().filter(|(_, fact)| fact.displaces) {
            self.for_name(dir.1, |it| it.displace(dir, OsStr::from_bytes(name), fact))?;
        }
        let listed = match names.scope {
            Scope::Whole => self.unless_refused(|it| it.disk.list(dir.0))?.unwrap_or_default(),
            _ => Vec::new(),
        };
        let unknown = listed.iter().filter(|name| !names.facts.contains_key(name.as_bytes()));
        for name in unknown.chain(&names.extras) {
            self.for_name(dir.1, |it| it.take_away_extra(dir, name))?;
        }
        Ok(())
    }

    /// Frees a name that, according to `fact`, no longer exists or now belongs to a different object.
    fn displace(&mut self, dir: Dir<'_>, name: &OsStr, fact: &NameFact) -> Result<()> {
        let Some(holder) = self.holder(dir, name, false)? else { return Ok(()) };
        let Some(stat) = found(self.disk.io()?.stat_at(&holder, name))? else { return Ok(()) };
        // Any other problem with a name that stays is found later, by `put_in`.
        let goes = fact.target.is_none_or(|(id, _)| {
            self.owner(&holder, name).is_ok_and(|owner| owner.is_some_and(|owner| owner != id))
        });
        if goes { self.evict(&holder, name, stat) } else { Ok(()) }
    }

    fn take_away_extra(&mut self, (dir, id): Dir<'_>, name: &OsStr) -> Result<()> {
        match found(self.disk.io()?.stat_at(dir, name))? {
            Some(stat) if self.is_ours(dir, name, stat)? => self.evict(dir, name, stat)?,
            Some(_) => self.done.strays.push(self.path_of(id).join(name)),
            None => {}
        }
        Ok(())
    }

    fn path_of(&self, id: ObjectId) -> PathBuf {
        let places = std::iter::successors(self.plan.places.get(&id), |place| {
            self.plan.places.get(&place.parent)
        });
        let names: Vec<_> = places
            .take(self.plan.places.len())
            .map(|place| OsStr::from_bytes(&place.name))
            .collect();
        self.disk.location().path.join(names.into_iter().rev().collect::<PathBuf>())
    }

    fn is_ours(&self, dir: &Handle, name: &OsStr, stat: Stat) -> Result<bool> {
        if stat.kind == member_fs::Kind::Other
            || self.disk.is_device()
            || self.owner(dir, name)?.is_some()
        {
            return Ok(stat.kind != member_fs::Kind::Other);
        }
        // A file that was copied without its xattrs has lost its record, but still has its header. A file that cannot
        // be opened does not count as ours.
        let file = match self.disk.io()?.open_file(dir, name, Access::Read) {
            Err(error) if is_shortage(&error) => return Err(error),
            opened => opened.ok(),
        };
        file.map_or(Ok(false), |file| has_header(self.disk, &file))
    }

    /// Frees a name: deletes a file of the array, moves a directory of the array to staging, and sets anything else
    /// aside as a stray. An empty file or directory is deleted without proof that it is ours, because a crash can leave
    /// ours empty and unmarked.
    fn evict(&mut self, dir: &Handle, name: &OsStr, stat: Stat) -> Result<()> {
        let disk = self.disk;
        self.done.fixed += 1;
        match stat.kind {
            _ if self.plan.is_dry_run => Ok(()),
            member_fs::Kind::File if stat.len_bytes == 0 || self.is_ours(dir, name, stat)? => {
                disk.io()?.remove_file(dir, name)
            }
            member_fs::Kind::Directory => match self.owner(dir, name)? {
                Some(id) => {
                    if self.staged.contains(&id) {
                        self.demolish(id)?;
                    }
                    disk.io()?.rename(dir, name, &self.staging()?, &subfile_name(id))?;
                    self.staged.insert(id);
                    Ok(())
                }
                None if disk.is_device() => self.doom(dir, name).map(drop),
                None => disk.io()?.remove_dir(dir, name).or_else(|_| disk.set_aside(dir, name)),
            },
            _ => disk.set_aside(dir, name),
        }
    }

    /// Moves a directory into staging under a number that no object has.
    fn doom(&mut self, dir: &Handle, name: &OsStr) -> Result<ObjectId> {
        let spare = ObjectId(self.staged.last().map_or(0, |last| last.0).max(DOOMED) + 1);
        self.disk.io()?.rename(dir, name, &self.staging()?, &subfile_name(spare))?;
        self.staged.insert(spare);
        Ok(spare)
    }

    /// Removes a staged directory with everything in it. After `MAX_DEMOLISHED` names, it renames the directory to a
    /// doomed number instead, and leaves the rest to a later run. Subdirectories are first moved up into staging, so a
    /// deep tree needs no extra file descriptors.
    fn demolish(&mut self, id: ObjectId) -> Result<()> {
        let disk = self.disk;
        let staging = self.staging()?;
        let mut doomed = vec![id];
        while let Some(id) = doomed.pop() {
            let Some(dir) = self.open_staged(id)? else { continue };
            let mut position = Some(0);
            while let Some(from) = position.filter(|_| self.demolished < MAX_DEMOLISHED) {
                let (names, rest) = disk.io()?.list_some(&dir, from, MAX_DEMOLISHED / 4)?;
                for name in names {
                    let cleared = self.unless_refused(|it| it.clear_out(&dir, &name))?;
                    self.demolished += usize::from(cleared.is_some());
                    doomed.extend(cleared.flatten());
                }
                position = rest;
            }
            if position.is_none() {
                disk.io()?.remove_dir(&staging, &subfile_name(id))?;
            } else if id.0 <= DOOMED {
                self.doom(&staging, &subfile_name(id))?;
            }
            self.done.is_unfinished |= position.is_some();
            if position.is_none() || id.0 <= DOOMED {
                self.staged.remove(&id);
            }
        }
        Ok(())
    }

    /// Frees a name in a directory that is being removed. A subdirectory of ours is moved to staging, and its number
    /// there is returned.
    fn clear_out(&mut self, dir: &Handle, name: &OsStr) -> Result<Option<ObjectId>> {
        let Some(stat) = found(self.disk.io()?.stat_at(dir, name))? else { return Ok(None) };
        if stat.kind == member_fs::Kind::Directory && self.is_ours(dir, name, stat)? {
            return self.doom(dir, name).map(Some);
        }
        self.evict(dir, name, stat).map(|()| None)
    }

    fn put_in_name(
        &mut self,
        dir: Dir<'_>,
        name: &OsStr,
        (id, kind): (ObjectId, Kind),
        scope: Scope,
    ) -> Result<()> {
        let Some(holder) = self.holder(dir, name, !self.plan.is_dry_run)? else { return Ok(()) };
        match kind {
            Kind::Directory if self.plan.is_dry_run => {
                self.done.fixed += u64::from(self.owner(&holder, name)? != Some(id));
                Ok(())
            }
            Kind::Directory => self.put_in_dir(&holder, name, id).map(drop),
            _ => self.put_in_file(&holder, name, id, scope != Scope::Changes || !self.is_settled),
        }
    }

    /// Whether creating the new subdirectory `id` can wait until the plan reaches that directory's own names.
    /// Directories are then laid out on disk in the order of their ids, which is the order in which jobs visit them.
    fn has_own_turn(&self, parent: ObjectId, id: ObjectId) -> bool {
        let plan = self.plan;
        id > parent
            && plan.born.contains(&id)
            && plan.dirs.get(&id).is_some_and(|names| !names.is_gone)
            && plan.places.get(&id).is_some_and(|place| place.parent == parent)
    }

    /// Adds the missing names to one directory.
    fn put_in(&mut self, dir: Dir<'_>, names: &Names) -> Result<()> {
        for (name, fact) in &names.facts {
            let Some(target) = fact.target.filter(|it| !self.has_own_turn(dir.1, it.0)) else {
                continue;
            };
            self.for_name(dir.1, |it| {
                it.put_in_name(dir, OsStr::from_bytes(name), target, names.scope)
            })?;
        }
        // Replace the unfilled mark last, so that a directory is filled again if this is interrupted.
        if matches!(names.scope, Scope::Whole | Scope::LastPart)
            && self.done.unfilled.remove(&dir.1)
        {
            let mark = self.disk.stamp().mark(dir.1);
            self.unless_refused(|it| it.disk.io()?.set_record(dir.0, &mark))?;
        }
        Ok(())
    }

    fn put_in_dir(&mut self, dir: &Handle, name: &OsStr, id: ObjectId) -> Result<Handle> {
        let disk = self.disk;
        if let Some(stat) = found(disk.io()?.stat_at(dir, name))? {
            let owner = self.owner(dir, name)?;
            if stat.kind == member_fs::Kind::Directory
                && owner.map_or(!self.staged.contains(&id), |owner| owner == id)
            {
                return self.adopt(dir, name, id);
            }
            self.evict(dir, name, stat)?;
        }
        self.done.fixed += 1;
        if self.open_staged(id)?.is_some() {
            disk.io()?.rename(&self.staging()?, &subfile_name(id), dir, name)?;
            self.staged.remove(&id);
            return self.adopt(dir, name, id);
        }
        disk.io()?.make_dir(dir, name)?;
        let made = disk.io()?.open_dir(dir, name)?;
        if self.plan.born.contains(&id) {
            disk.io()?.set_record(&made, &disk.stamp().mark(id))?;
        } else {
            disk.io()?.set_record(&made, &disk.stamp().unfilled_mark(id))?;
            self.done.unfilled.insert(id);
        }
        Ok(made)
    }

    /// Opens a directory that already has the right name, and adds it to `unfilled` unless it is marked as filled.
    fn adopt(&mut self, dir: &Handle, name: &OsStr, id: ObjectId) -> Result<Handle> {
        let disk = self.disk;
        let adopted = self.disk.io()?.open_dir(dir, name)?;
        let mark = disk.io()?.record(&adopted)?;
        // Mark the directory as ours now. Names may be added before it is filled, and they could not be removed again
        // from a directory that has no mark.
        if mark.as_ref().and_then(|mark| disk.stamp().owner(mark)).is_none() {
            disk.io()?.set_record(&adopted, &disk.stamp().unfilled_mark(id))?;
        }
        if mark != Some(disk.stamp().mark(id)) {
            self.done.unfilled.insert(id);
        }
        Ok(adopted)
    }

    /// Makes `name` a hard link to the subfile of object `id`. With `looks_first`, checks what is there before trying
    /// to link, which is faster when the name probably exists.
    fn put_in_file(
        &mut self,
        dir: &Handle,
        name: &OsStr,
        id: ObjectId,
        looks_first: bool,
    ) -> Result<()> {
        let disk = self.disk;
        let subfile = subfile_name(id);
        let shelf = found(
            disk.shelf(id, if self.plan.is_dry_run { Access::Read } else { Access::Create }),
        )?;
        let Some(shelf) = shelf else { return Ok(()) };
        let link = || disk.io()?.link(&shelf, &subfile, dir, name);
        match (!looks_first).then(link) {
            Some(Err(error)) if has_errno(&error, &[Errno::EXIST, Errno::NOENT, Errno::PERM]) => {}
            Some(result) => return result,
            None => {}
        }
        let is_file = |stat: &Stat| stat.kind == member_fs::Kind::File;
        let named = found(disk.io()?.stat_at(dir, name))?;
        let own = found(disk.io()?.stat_at(&shelf, &subfile))?;
        if named.zip(own).is_some_and(|(named, own)| named.inode == own.inode) {
            return Ok(());
        }
        self.done.fixed += u64::from(named.is_none());
        if own.is_none()
            && named.is_some_and(|it| is_file(&it))
            && self.owner(dir, name)? == Some(id)
            && !self.plan.is_dry_run
        {
            // The subfile is missing from its shelf and survives only under this name, so link it back.
            self.done.fixed += 1;
            return disk.io()?.link(dir, name, &shelf, &subfile);
        }
        if let Some(stat) = named {
            self.evict(dir, name, stat)?;
        }
        if self.plan.is_dry_run {
            return Ok(());
        }
        // A subfile that holds only streamed blocks has no record yet, so give it a mark. Otherwise, if the object were
        // deleted before it got a record, nothing would prove that this name is ours.
        if !own.is_some_and(|it| is_file(&it)) || self.owner(&shelf, &subfile)?.is_none() {
            disk.io()?.set_record(&disk.writable_subfile(id)?, &disk.stamp().unfilled_mark(id))?;
        }
        link()
    }
}
