//! The filesystem of one simulated disk: its inodes, its names and its space.
//!
//! Inode numbers are used again as soon as that is safe, as on ext4.

use super::contents::{Contents, PAGE_BYTES};
use super::limits::Limits;
use super::luck::Luck;
use super::names::{Move, Names, Place, ROOT};
use crate::{Kind, Stat};
use rustix::io::{Errno, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

#[derive(Clone, Default)]
pub(super) struct Inode {
    pub is_dir: bool,
    pub contents: Contents,
    /// The durable record, then each one written since.
    records: Vec<Option<Vec<u8>>>,
    links: u64,
    /// Alive while a handle is open.
    pin: Weak<()>,
}

impl Inode {
    fn new(is_dir: bool) -> Self {
        Self { is_dir, records: vec![None], ..Self::default() }
    }

    pub fn record(&self) -> Option<Vec<u8>> {
        self.records.last().cloned().flatten()
    }

    fn sync(&mut self) {
        self.contents.sync();
        self.records.drain(..self.records.len() - 1);
    }

    fn pages(&self) -> u64 {
        self.contents.stored_pages().len() as u64 + u64::from(self.is_dir)
    }
}

#[derive(Clone)]
pub(super) struct Volume {
    inodes: BTreeMap<u64, Inode>,
    names: Names,
    unsynced: BTreeSet<u64>,
    /// Inodes without a name whose space is still taken.
    orphans: Vec<u64>,
    /// Inodes whose space is free again, but which a power cut could bring back.
    deleted: Vec<u64>,
    free_numbers: BTreeSet<u64>,
    used_pages: u64,
    pub total_bytes: u64,
    /// What other programs keep on the disk.
    pub foreign_bytes: u64,
    pub limits: Limits,
}

impl Volume {
    pub fn new(total_bytes: u64) -> Self {
        Self {
            inodes: BTreeMap::from([(ROOT, Inode { links: 1, ..Inode::new(true) })]),
            names: Names::default(),
            unsynced: BTreeSet::new(),
            orphans: Vec::new(),
            deleted: Vec::new(),
            free_numbers: BTreeSet::new(),
            used_pages: 1,
            total_bytes,
            foreign_bytes: 0,
            limits: Limits::default(),
        }
    }

    pub fn inode(&self, number: u64) -> &Inode {
        &self.inodes[&number]
    }

    fn inode_mut(&mut self, number: u64) -> &mut Inode {
        self.inodes.get_mut(&number).expect("an inode lives while it is named or open")
    }

    /// Keeps an inode alive until the result is dropped.
    pub fn pin(&mut self, number: u64) -> Arc<()> {
        let inode = self.inode_mut(number);
        let pin = inode.pin.upgrade().unwrap_or_default();
        inode.pin = Arc::downgrade(&pin);
        pin
    }

    pub fn unpin_all(&mut self) {
        self.inodes.values_mut().for_each(|inode| inode.pin = Weak::new());
    }

    pub fn is_named(&self, number: u64) -> bool {
        self.inodes.get(&number).is_some_and(|inode| inode.links > 0)
    }

    pub fn stat(&self, number: u64) -> Stat {
        let Inode { is_dir, contents, links, .. } = self.inode(number);
        let kind = if *is_dir { Kind::Directory } else { Kind::File };
        Stat { kind, inode: number, len_bytes: contents.len_bytes(), links: *links }
    }

    pub fn find(&self, dir: u64, name: &OsStr) -> Result<u64> {
        if name == "." || name == ".." || name.as_bytes().contains(&b'/') {
            Err(Errno::INVAL)
        } else if !self.inode(dir).is_dir {
            Err(Errno::NOTDIR)
        } else {
            self.limits.check_name(name)?;
            self.names.written.get(dir, name).ok_or(Errno::NOENT)
        }
    }

    pub fn resolve(&self, path: &Path) -> Result<u64> {
        path.iter().try_fold(ROOT, |dir, name| self.find(dir, name))
    }

    pub fn list(&self, dir: u64) -> Vec<OsString> {
        self.names.written.list(dir).map(|(name, _)| name.clone()).collect()
    }

    /// Every name below the root, each directory before what it holds.
    pub fn walk(&self) -> Vec<(PathBuf, Stat)> {
        let (mut found, mut to_visit) = (Vec::new(), vec![(PathBuf::new(), ROOT)]);
        while let Some((path, dir)) = to_visit.pop() {
            for (name, inode) in self.names.written.list(dir) {
                found.push((path.join(name), self.stat(inode)));
                to_visit.extend(self.inode(inode).is_dir.then(|| (path.join(name), inode)));
            }
        }
        found
    }

    fn is_full(&self, dir: u64) -> bool {
        let (names, most) = (&self.names.written, self.limits.names_a_directory);
        let is_spared =
            || names.get(ROOT, ".vafs".as_ref()).is_none_or(|it| names.is_within(dir, it));
        most < usize::MAX && names.list(dir).count() >= most && !is_spared()
    }

    fn vacant(&self, dir: u64, name: &OsStr) -> Result<Option<Place>> {
        match self.find(dir, name) {
            Ok(_) => Err(Errno::EXIST),
            Err(Errno::NOENT) if self.is_full(dir) => Err(Errno::NOSPC),
            Err(Errno::NOENT) if self.is_named(dir) && !name.is_empty() => {
                Ok(Some((dir, name.into())))
            }
            Err(errno) => Err(errno),
        }
    }

    fn step(&mut self, number: u64, from: Option<Place>, to: Option<Place>) {
        let inode = self.inode_mut(number);
        inode.links = inode.links + u64::from(to.is_some()) - u64::from(from.is_some());
        let (is_dir, is_orphan) = (inode.is_dir, inode.links == 0);
        self.orphans.extend(is_orphan.then_some(number));
        self.names.change(Move { inode: number, is_dir, from, to });
    }

    pub fn make(&mut self, dir: u64, name: &OsStr, is_dir: bool) -> Result<u64> {
        let to = self.vacant(dir, name)?;
        self.secure(is_dir.into())?;
        let number = self.free_numbers.pop_first().unwrap_or(ROOT + self.inodes.len() as u64);
        self.inodes.insert(number, Inode::new(is_dir));
        self.used_pages += u64::from(is_dir);
        self.step(number, None, to);
        Ok(number)
    }

    pub fn link(&mut self, dir: u64, name: &OsStr, to_dir: u64, to_name: &OsStr) -> Result<()> {
        let (number, to) = (self.find(dir, name)?, self.vacant(to_dir, to_name)?);
        if self.inode(number).is_dir {
            return Err(Errno::PERM);
        }
        if self.inode(number).links >= self.limits.links {
            return Err(Errno::MLINK);
        }
        self.step(number, None, to);
        Ok(())
    }

    pub fn rename(&mut self, dir: u64, name: &OsStr, to_dir: u64, to_name: &OsStr) -> Result<()> {
        let (number, to) = (self.find(dir, name)?, self.vacant(to_dir, to_name)?);
        if self.names.written.is_within(to_dir, number) {
            return Err(Errno::INVAL);
        }
        self.step(number, Some((dir, name.into())), to);
        Ok(())
    }

    pub fn remove(&mut self, dir: u64, name: &OsStr, is_dir: bool) -> Result<()> {
        let number = self.find(dir, name)?;
        match (is_dir, self.inode(number).is_dir) {
            (false, true) => return Err(Errno::ISDIR),
            (true, false) => return Err(Errno::NOTDIR),
            _ if self.names.written.list(number).next().is_some() => return Err(Errno::NOTEMPTY),
            _ => self.step(number, Some((dir, name.into())), None),
        }
        Ok(())
    }

    pub fn set_record(&mut self, number: u64, record: Option<Vec<u8>>) {
        self.inode_mut(number).records.push(record);
        self.unsynced.insert(number);
    }

    /// Changes a file's contents, and accounts for the space.
    pub fn edit(&mut self, number: u64, edit: impl FnOnce(&mut Contents)) {
        let inode = self.inode_mut(number);
        let before = inode.pages();
        edit(&mut inode.contents);
        let after = inode.pages();
        self.used_pages = self.used_pages + after - before;
        self.unsynced.insert(number);
    }

    pub fn free_bytes(&mut self) -> u64 {
        let inodes = &self.inodes;
        for number in self.orphans.extract_if(.., |number| inodes[number].pin.strong_count() == 0) {
            self.used_pages -= inodes[&number].pages();
            self.deleted.push(number);
        }
        self.total_bytes.saturating_sub(self.foreign_bytes + self.used_pages * PAGE_BYTES)
    }

    /// Fails with `ENOSPC` unless `pages` more pages fit on the disk.
    pub fn secure(&mut self, pages: u64) -> Result<()> {
        if pages * PAGE_BYTES > self.free_bytes() { Err(Errno::NOSPC) } else { Ok(()) }
    }

    pub fn sync(&mut self, number: u64) {
        self.inode_mut(number).sync();
        if self.inode(number).is_dir {
            self.names.sync(number);
        }
    }

    /// The pages that are written but not synced, each as its inode and page number.
    pub fn unsynced_pages(&self) -> Vec<(u64, u64)> {
        let of = |(&number, inode): (&u64, &Inode)| {
            inode.contents.unsynced_pages().map(|page| (number, page)).collect::<Vec<_>>()
        };
        self.inodes.iter().flat_map(of).collect()
    }

    /// Applies `edit` to the contents of every file.
    pub fn edit_all(&mut self, edit: fn(&mut Contents)) {
        self.inodes.values_mut().for_each(|inode| edit(&mut inode.contents));
    }

    pub fn sync_all(&mut self) {
        self.names.sync_all();
        std::mem::take(&mut self.unsynced).into_iter().for_each(|at| self.inode_mut(at).sync());
        self.free_bytes();
        for number in self.deleted.drain(..) {
            self.inodes.remove(&number);
            self.free_numbers.insert(number);
        }
    }

    /// Simulates a power cut: keeps what is durable, and a random part of the rest.
    pub fn crash(&mut self, mut luck: Luck) {
        let links = self.names.crash(&mut luck);
        let nameless = self.inodes.extract_if(.., |number, _| !links.contains_key(number));
        self.free_numbers.extend(nameless.map(|(number, _)| number));
        for (number, inode) in &mut self.inodes {
            inode.links = links[number];
            inode.contents.crash(&mut luck);
            let odds = luck.odds();
            while inode.records.len() > 1 && !luck.survives(odds) {
                inode.records.pop();
            }
            inode.sync();
        }
        self.used_pages = self.inodes.values().map(Inode::pages).sum();
        (self.unsynced, self.orphans, self.deleted) = Default::default();
    }
}
