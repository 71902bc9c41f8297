//! Brings the plain tree on one member in line with the listings. Runs on that member's thread.
//!
//! The tree is only a picture of the namespace: files in it are hard links to their subfiles, and
//! nothing is ever looked up there. So this starts from whatever a crash or an absence left, takes
//! away wrong names, and then puts in the right ones. It removes only what it can prove is ours.

use super::question::read_header;
use crate::error::{found, has_errno, is_shortage};
use crate::format::change::NameFact;
use crate::format::header::Place;
use crate::members::Disk;
use crate::members::home::{HOME, LOST_AND_FOUND, SHADOWED, STAGING, subfile_name};
use crate::words::{Id, Kind};
use member_fs::{Access, Caching, Handle, Stat};
use rustix::io::Errno;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::io::Result;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

const MAX_OPEN_DIRS: usize = 8;

#[derive(Default)]
pub struct Plan {
    pub dirs: BTreeMap<Id, Names>,
    /// Where each directory belongs, of those above and all their ancestors.
    pub places: BTreeMap<Id, Place>,
    /// Their names are all in the plan, so one that has to be made is complete at once.
    pub born: BTreeSet<Id>,
    pub is_dry_run: bool,
}

pub struct Names {
    pub facts: BTreeMap<Box<[u8]>, NameFact>,
    /// The directory has no other names.
    pub is_whole: bool,
    pub is_gone: bool,
}

#[derive(Default)]
pub struct Arranged {
    /// The names that were wrong.
    pub fixed: u64,
    /// Directories that had to be made or adopted, and may lack names that are not in the plan.
    pub unfilled: BTreeSet<Id>,
    /// What is not ours and was left where it is.
    pub strays: Vec<PathBuf>,
}

struct Arranger<'a> {
    disk: &'a Disk,
    plan: &'a Plan,
    /// The member has missed nothing, so the checkpoint has given every subfile its record.
    is_settled: bool,
    staging: Option<Handle>,
    staged: BTreeSet<Id>,
    open: BTreeMap<Id, Handle>,
    done: Arranged,
}

/// If the member `is_settled`, no directory in its staging will be wanted later.
pub fn arrange(disk: &Disk, plan: &Plan, is_settled: bool) -> Result<Arranged> {
    // The root outlives an emptied member, and names made there would pass for somebody's files.
    disk.check()?;
    let staging = found(disk.io()?.open_dir(&disk.home, STAGING.as_ref()))?;
    let staged = staging
        .clone()
        .map(|dir| disk.numbers_in(Ok(dir)))
        .transpose()?
        .into_iter()
        .flatten()
        .map(Id)
        .collect();
    let mut it = Arranger {
        disk,
        plan,
        is_settled,
        staging,
        staged,
        open: BTreeMap::new(),
        done: Arranged::default(),
    };
    // A directory may only come within reach once its old parent has let go of it.
    let mut waiting: Vec<_> = plan
        .dirs
        .iter()
        .filter(|(_, names)| names.is_whole || names.facts.values().any(|it| it.displaces))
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
    let is_done_with = |id: &Id| {
        !plan.is_dry_run && (is_settled || plan.dirs.get(id).is_some_and(|names| names.is_gone))
    };
    it.staged.clone().into_iter().filter(is_done_with).try_for_each(|id| it.demolish(id))?;
    Ok(it.done)
}

/// A directory on the member, and its id.
type Dir<'a> = (&'a Handle, Id);

impl Arranger<'_> {
    fn owner(&self, dir: &Handle, name: &OsStr) -> Result<Option<Id>> {
        Ok(found(self.disk.io()?.record_at(dir, name))?
            .flatten()
            .and_then(|record| self.disk.stamp.owner(&record)))
    }

    fn staging(&mut self) -> Result<Handle> {
        if self.staging.is_none() {
            self.staging = Some(self.disk.ensure_dir(&self.disk.home, STAGING.as_ref())?);
        }
        self.staging.clone().ok_or_else(|| Errno::NOENT.into())
    }

    /// The directory on the member that holds a name.
    fn holder(&self, (dir, id): Dir<'_>, name: &OsStr, makes: bool) -> Result<Option<Handle>> {
        match id == Id::ROOT && (name == HOME || name == LOST_AND_FOUND) {
            false => Ok(Some(dir.clone())),
            true if makes => self.disk.ensure_dir(&self.disk.home, SHADOWED.as_ref()).map(Some),
            true => found(self.disk.io()?.open_dir(&self.disk.home, SHADOWED.as_ref())),
        }
    }

    /// Opens a directory where it belongs or in staging. If `makes`, it and all above it are put
    /// where they belong first.
    fn reach(&mut self, id: Id, makes: bool) -> Result<Option<Handle>> {
        let (plan, mut chain, mut top) = (self.plan, Vec::new(), id);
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
            None if top == Id::ROOT => Some(self.disk.io()?.root()),
            None => self.open_staged(top)?,
        };
        for (id, place) in chain.into_iter().rev() {
            let name = OsStr::from_bytes(&place.name);
            let holder = dir
                .map(|dir| self.holder((&dir, place.parent), name, makes))
                .transpose()?
                .flatten();
            dir = match holder {
                Some(holder) if makes => Some(self.put_in_dir(&holder, name, id)?),
                Some(holder) if self.owner(&holder, name)? == Some(id) => {
                    found(self.disk.io()?.open_dir(&holder, name))?
                }
                _ => self.open_staged(id)?,
            };
            if self.open.len() >= MAX_OPEN_DIRS {
                self.open.pop_first();
            }
            self.open.extend(dir.clone().map(|dir| (id, dir)));
        }
        Ok(dir)
    }

    fn open_staged(&self, id: Id) -> Result<Option<Handle>> {
        let staging = self.staging.as_ref().filter(|_| self.staged.contains(&id));
        staging
            .map_or(Ok(None), |staging| found(self.disk.io()?.open_dir(staging, &subfile_name(id))))
    }

    fn take_away(&mut self, dir: Dir<'_>, names: &Names) -> Result<()> {
        for (name, fact) in names.facts.iter().filter(|(_, fact)| fact.displaces) {
            let name = OsStr::from_bytes(name);
            let Some(holder) = self.holder(dir, name, false)? else { continue };
            let Some(stat) = found(self.disk.io()?.stat_at(&holder, name))? else { continue };
            // Whatever else is wrong with a name that stays is found when it is put in.
            let goes = fact.target.is_none_or(|(id, _)| {
                self.owner(&holder, name).is_ok_and(|owner| owner.is_some_and(|owner| owner != id))
            });
            if goes {
                self.evict(&holder, name, stat)?;
            }
        }
        for name in if names.is_whole { self.disk.io()?.list(dir.0)? } else { Vec::new() } {
            if names.facts.contains_key(name.as_bytes()) {
                continue;
            }
            match found(self.disk.io()?.stat_at(dir.0, &name))? {
                Some(stat) if self.is_ours(dir.0, &name, stat)? => {
                    self.evict(dir.0, &name, stat)?
                }
                Some(_) => self.done.strays.push(self.path_of(dir.1).join(name)),
                None => {}
            }
        }
        Ok(())
    }

    fn path_of(&self, id: Id) -> PathBuf {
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
        if stat.kind == member_fs::Kind::Other || self.owner(dir, name)?.is_some() {
            return Ok(stat.kind != member_fs::Kind::Other);
        }
        // A copy that dropped the record still has the header. One that we cannot read is not ours.
        let file = match self.disk.io()?.open_file(dir, name, Access::Read) {
            Err(error) if is_shortage(&error) => return Err(error),
            opened => opened.ok(),
        };
        Ok(file
            .map(|file| read_header(self.disk, &file, 0, Caching::Keep))
            .transpose()?
            .flatten()
            .is_some())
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
                None => disk.io()?.remove_dir(dir, name).or_else(|_| disk.set_aside(dir, name)),
            },
            _ => disk.set_aside(dir, name),
        }
    }

    /// Removes a staged directory with all that is in it. Subdirectories are moved up beside it
    /// under spare numbers, so that depth costs no descriptors.
    fn demolish(&mut self, id: Id) -> Result<()> {
        let (disk, staging, mut doomed) = (self.disk, self.staging()?, vec![id]);
        while let Some(id) = doomed.pop() {
            let Some(dir) = self.open_staged(id)? else { continue };
            for name in disk.io()?.list(&dir)? {
                let Some(stat) = found(disk.io()?.stat_at(&dir, &name))? else { continue };
                if stat.kind == member_fs::Kind::Directory && self.is_ours(&dir, &name, stat)? {
                    let spare = Id(self.staged.last().map_or(0, |last| last.0).max(1 << 62) + 1);
                    disk.io()?.rename(&dir, &name, &staging, &subfile_name(spare))?;
                    self.staged.insert(spare);
                    doomed.push(spare);
                } else {
                    self.evict(&dir, &name, stat)?;
                }
            }
            disk.io()?.remove_dir(&staging, &subfile_name(id))?;
            self.staged.remove(&id);
        }
        Ok(())
    }

    fn put_in(&mut self, dir: Dir<'_>, names: &Names) -> Result<()> {
        for (name, (id, kind)) in names
            .facts
            .iter()
            .filter_map(|(name, fact)| Some((OsStr::from_bytes(name), fact.target?)))
        {
            let Some(holder) = self.holder(dir, name, !self.plan.is_dry_run)? else { continue };
            match kind {
                Kind::Directory if self.plan.is_dry_run => {
                    self.done.fixed += u64::from(self.owner(&holder, name)? != Some(id))
                }
                Kind::Directory => drop(self.put_in_dir(&holder, name, id)?),
                // A member that allows fewer links than the array just lacks some names.
                _ => {
                    match self.put_in_file(&holder, name, id, names.is_whole || !self.is_settled) {
                        Err(error) if has_errno(&error, &[Errno::MLINK]) => {}
                        result => result?,
                    }
                }
            }
        }
        // The plain mark comes last: a directory without it is filled again.
        if names.is_whole && self.done.unfilled.remove(&dir.1) {
            self.disk.io()?.set_record(dir.0, &self.disk.stamp.mark(dir.1))?;
        }
        Ok(())
    }

    fn put_in_dir(&mut self, dir: &Handle, name: &OsStr, id: Id) -> Result<Handle> {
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
            self.staged.remove(&id);
            disk.io()?.rename(&self.staging()?, &subfile_name(id), dir, name)?;
            return self.adopt(dir, name, id);
        }
        disk.io()?.make_dir(dir, name)?;
        let made = disk.io()?.open_dir(dir, name)?;
        if self.plan.born.contains(&id) {
            disk.io()?.set_record(&made, &disk.stamp.mark(id))?;
        } else {
            disk.io()?.set_record(&made, &disk.stamp.unfilled_mark(id))?;
            self.done.unfilled.insert(id);
        }
        Ok(made)
    }

    /// Opens a directory that is in its place, and notes whether it has ever been filled.
    fn adopt(&mut self, dir: &Handle, name: &OsStr, id: Id) -> Result<Handle> {
        let (disk, adopted) = (self.disk, self.disk.io()?.open_dir(dir, name)?);
        let mark = disk.io()?.record(&adopted)?;
        // Names may go in before it is filled, and could not be taken away from an unproven one.
        if mark.as_ref().and_then(|mark| disk.stamp.owner(mark)).is_none() {
            disk.io()?.set_record(&adopted, &disk.stamp.unfilled_mark(id))?;
        }
        if mark != Some(disk.stamp.mark(id)) {
            self.done.unfilled.insert(id);
        }
        Ok(adopted)
    }

    fn put_in_file(&mut self, dir: &Handle, name: &OsStr, id: Id, looks_first: bool) -> Result<()> {
        let (disk, subfile) = (self.disk, subfile_name(id));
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
        let (named, own) =
            (found(disk.io()?.stat_at(dir, name))?, found(disk.io()?.stat_at(&shelf, &subfile))?);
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
        named.into_iter().try_for_each(|stat| self.evict(dir, name, stat))?;
        if self.plan.is_dry_run {
            return Ok(());
        }
        // One that holds only streamed blocks has no record yet. If the object went before it got
        // one, nothing would prove this name to be ours.
        if !own.is_some_and(|it| is_file(&it)) || self.owner(&shelf, &subfile)?.is_none() {
            disk.io()?.set_record(&disk.writable_subfile(id)?, &disk.stamp.unfilled_mark(id))?;
        }
        link()
    }
}
