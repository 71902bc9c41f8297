//! Brings the plain tree on one member in line with the listings. Runs on that member's thread.
//!
//! The tree is only a picture of the namespace: files in it are hard links to their subfiles, and
//! nothing is ever looked up there. So this starts from whatever a crash or an absence left, takes
//! away wrong names, and then puts in the right ones. It removes only what it can prove is ours.
//! A name that the member's filesystem will not take, or that a bad sector hides, is left out, and
//! nothing else comes of that.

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
/// How many names of directories that are gone one visit removes, since commits wait for it.
const MAX_DEMOLISHED: usize = 4096;
/// In staging, the numbers above this are directories that only await their removal.
const DOOMED: u64 = 1 << 62;
/// `ENOSPC` on a member with this much room is about one directory.
const AMPLE_BYTES: u64 = 1 << 20;
const AMPLE_INODES: u64 = 64;

#[derive(Default)]
pub struct NamePlan {
    pub(super) dirs: BTreeMap<ObjectId, Names>,
    /// Where each directory belongs, of those above and all their ancestors.
    pub(super) places: BTreeMap<ObjectId, Place>,
    /// Their names are all in the plan, so one that has to be made is complete at once.
    pub(super) born: BTreeSet<ObjectId>,
    pub(super) is_dry_run: bool,
}

#[derive(Default)]
pub struct Names {
    pub(super) facts: BTreeMap<Box<[u8]>, NameFact>,
    /// Names that the directory does not have, and a member may.
    pub(super) extras: BTreeSet<OsString>,
    pub(super) scope: Scope,
    pub(super) is_gone: bool,
}

/// How much of a directory its facts tell of.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Scope {
    /// What has changed.
    #[default]
    Changes,
    /// Some of its names, changed or not.
    Part,
    /// The last of those parts.
    LastPart,
    /// It has no other names.
    Whole,
}

#[derive(Default)]
pub struct Reconciled {
    /// The names that were wrong.
    pub(super) fixed: u64,
    /// Directories that had to be made or adopted, and may lack names that are not in the plan.
    pub(super) unfilled: BTreeSet<ObjectId>,
    /// What is not ours and was left where it is.
    pub(super) strays: Vec<PathBuf>,
    /// Staging holds more that is to be removed.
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

/// If the member `is_settled`, no directory in its staging will be wanted later.
pub fn reconcile(disk: &Disk, plan: &NamePlan, is_settled: bool) -> Result<Reconciled> {
    Ok(disk.unless_unreadable(|| reconcile_all(disk, plan, is_settled))?.unwrap_or_default())
}

fn reconcile_all(disk: &Disk, plan: &NamePlan, is_settled: bool) -> Result<Reconciled> {
    let mut it = Reconciler::new(disk, plan, is_settled)?;
    // A directory may only come within reach once its old parent has let go of it.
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

/// Some names of a directory of the plan from a position on, as the member has them.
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
        // The root outlives an emptied member, and names made there would pass for somebody's files.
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

    /// Does the work for one name. `None` if that fails for a reason that is not the whole disk's.
    fn unless_refused<T>(&mut self, work: impl Fn(&mut Self) -> Result<T>) -> Result<Option<T>> {
        // Names that the member takes for one and the same, as without regard to case, cause these.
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

    /// The same in a directory, which is left alone once a bad sector has been slow over one of its names.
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

    /// The directory on the member that holds a name.
    fn holder(&self, (dir, id): Dir<'_>, name: &OsStr, makes: bool) -> Result<Option<Handle>> {
        match id == ObjectId::ROOT && (name == HOME || name == LOST_AND_FOUND) {
            false => Ok(Some(dir.clone())),
            true if makes => self.disk.ensure_dir(self.disk.home(), SHADOWED.as_ref()).map(Some),
            true => found(self.disk.io()?.open_dir(self.disk.home(), SHADOWED.as_ref())),
        }
    }

    /// Opens a directory where it belongs or in staging. If `makes`, it and all above it are put
    /// where they belong first.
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

    /// One step of `reach`, from the parent if the member has that.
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

    fn displace(&mut self, dir: Dir<'_>, name: &OsStr, fact: &NameFact) -> Result<()> {
        let Some(holder) = self.holder(dir, name, false)? else { return Ok(()) };
        let Some(stat) = found(self.disk.io()?.stat_at(&holder, name))? else { return Ok(()) };
        // Whatever else is wrong with a name that stays is found when it is put in.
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
        // A copy that dropped the record still has the header. One that we cannot read is not ours.
        let file = match self.disk.io()?.open_file(dir, name, Access::Read) {
            Err(error) if is_shortage(&error) => return Err(error),
            opened => opened.ok(),
        };
        file.map_or(Ok(false), |file| has_header(self.disk, &file))
    }

    /// Frees a name. What is empty can go without proof: that is how a crash leaves our own.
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

    /// Removes a staged directory with all that is in it, or else frees its number and leaves the
    /// rest to a later visit. Subdirectories are moved up beside it, so depth costs no descriptors.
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

    /// Frees a name in a doomed directory. Returns its number in staging if it is a subdirectory.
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

    /// Whether a new subdirectory is made later, when it is filled. Directories then lie on the disk
    /// in the order of their ids, which is the one in which jobs go through them.
    fn has_own_turn(&self, parent: ObjectId, id: ObjectId) -> bool {
        let plan = self.plan;
        id > parent
            && plan.born.contains(&id)
            && plan.dirs.get(&id).is_some_and(|names| !names.is_gone)
            && plan.places.get(&id).is_some_and(|place| place.parent == parent)
    }

    fn put_in(&mut self, dir: Dir<'_>, names: &Names) -> Result<()> {
        for (name, fact) in &names.facts {
            let Some(target) = fact.target.filter(|it| !self.has_own_turn(dir.1, it.0)) else {
                continue;
            };
            self.for_name(dir.1, |it| {
                it.put_in_name(dir, OsStr::from_bytes(name), target, names.scope)
            })?;
        }
        // The plain mark comes last: a directory without it is filled again.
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

    /// Opens a directory that is in its place, and notes whether it has ever been filled.
    fn adopt(&mut self, dir: &Handle, name: &OsStr, id: ObjectId) -> Result<Handle> {
        let disk = self.disk;
        let adopted = self.disk.io()?.open_dir(dir, name)?;
        let mark = disk.io()?.record(&adopted)?;
        // Names may go in before it is filled, and could not be taken away from an unproven one.
        if mark.as_ref().and_then(|mark| disk.stamp().owner(mark)).is_none() {
            disk.io()?.set_record(&adopted, &disk.stamp().unfilled_mark(id))?;
        }
        if mark != Some(disk.stamp().mark(id)) {
            self.done.unfilled.insert(id);
        }
        Ok(adopted)
    }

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
            // The name is all that is left of the subfile.
            self.done.fixed += 1;
            return disk.io()?.link(dir, name, &shelf, &subfile);
        }
        if let Some(stat) = named {
            self.evict(dir, name, stat)?;
        }
        if self.plan.is_dry_run {
            return Ok(());
        }
        // One that holds only streamed blocks has no record yet. If the object went before it got
        // one, nothing would prove this name to be ours.
        if !own.is_some_and(|it| is_file(&it)) || self.owner(&shelf, &subfile)?.is_none() {
            disk.io()?.set_record(&disk.writable_subfile(id)?, &disk.stamp().unfilled_mark(id))?;
        }
        link()
    }
}
