//! `vafs salvage`: copies out every file that can still be read or reconstructed. It reads the members as a mount
//! would, but works with any number of them and never writes to them.

use crate::array::Array;
use crate::block::BLOCK;
use crate::catalog::{Nesting, SNAPSHOTS_NAME};
use crate::directory::Child;
use crate::error::{Error, Result, refuse};
use crate::format::wire::is_name;
use crate::members::Purpose;
use crate::members::lease::check_not_live;
use crate::objects::{Depth, View};
use crate::options::Options;
use crate::status::Report;
use crate::types::{Attr, CAPABILITY, Kind, ObjectId, Seek, Time};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Timespec, Timestamps};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

const PIECE_BYTES: u64 = 4 << 20;
/// The directory in the copy for objects whose own directory is lost. Each is named by its id.
const UNNAMED: &str = "vafs-unnamed";
const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

/// Copies all that can be recovered from `members` into `to`, which must be empty or absent. The report lists what
/// could not be recovered.
pub fn salvage(members: &[PathBuf], to: &Path, options: &Options) -> Result<Report> {
    let array = open_remains(members, options)?;
    let result = copy_all(&array, to);
    array.members().health().release();
    result
}

/// Opens an array for reading, however many of its members are missing.
pub fn open_remains(members: &[PathBuf], options: &Options) -> Result<Array> {
    check_not_live(members, options)?;
    Array::open(members, &Options { reads_remains: true, ..options.clone() }, Purpose::Examine)
}

fn copy_all(array: &Array, to: &Path) -> Result<Report> {
    let absolute = std::path::absolute(to).map_err(Error::at(to))?;
    let real = absolute.ancestors().find_map(|path| path.canonicalize().ok()).unwrap_or_default();
    let mut disks = array.members().disks().among(array.members().attached());
    if let Some(disk) = disks.find(|disk| real.starts_with(&disk.location().path)) {
        refuse!(
            "{to:?} lies inside the member {:?}; salvage to another disk",
            disk.location().path
        );
    }
    std::fs::create_dir_all(to).map_err(Error::at(to))?;
    if to
        .read_dir()
        .map_err(Error::at(to))?
        .any(|entry| entry.is_ok_and(|it| it.file_name() != "lost+found"))
    {
        refuse!("{to:?} is not empty; salvage needs a directory of its own");
    }
    let top = File::open(to).map_err(Error::at(to))?.into();
    let mut salvage = Salvage {
        array,
        to,
        top,
        report: Report::default(),
        copied: BTreeSet::new(),
        has_lost_directory: false,
        firsts: BTreeMap::new(),
        dirs: Vec::new(),
        current: 0,
        nesting: Nesting::Enter,
    };
    let root = array.paths().root();
    salvage.tree(root, PathBuf::new())?;
    salvage.unreached_volumes()?;
    if salvage.has_lost_directory {
        salvage.unnamed()?;
    }
    if !array.members().options().skip_snapshots {
        salvage.snapshots()?;
    }
    salvage.report.lost.sort();
    fs::syncfs(&salvage.top).map_err(|errno| Error::at(to)(errno.into()))?;
    Ok(salvage.report)
}

struct Salvage<'a> {
    array: &'a Array,
    to: &'a Path,
    top: OwnedFd,
    report: Report,
    /// The objects seen so far in the tree that is being copied.
    copied: BTreeSet<ObjectId>,
    /// Where each file was first copied, as an index into `dirs` and a name, so that further names become hard links.
    /// The key is the file's id and the first commit of its version.
    firsts: BTreeMap<(ObjectId, u64), (usize, OsString)>,
    /// The directories of the copy. Each is the index of its parent (`None` for `top`) and a path relative to that
    /// parent, so that deep trees need no memory for long paths.
    dirs: Vec<(Option<usize>, PathBuf)>,
    /// The index in `dirs` of the directory that is being filled.
    current: usize,
    has_lost_directory: bool,
    /// Whether nested volumes are entered. It is `Stub` while a snapshot is copied, since snapshots leave them out.
    nesting: Nesting,
}

/// A step of the depth-first walk over the directories: down into one, or back up out of it.
enum Move {
    Enter(View, OsString),
    Leave(View),
}

impl Salvage<'_> {
    fn enter(&mut self, parent: Option<usize>, path: &Path) {
        self.current = self.dirs.len();
        self.dirs.push((parent, path.into()));
    }

    /// Opens a directory of the copy one component at a time, because its path may be longer than `PATH_MAX`.
    fn open_dir(&self, path: &Path) -> io::Result<OwnedFd> {
        path.iter().try_fold(self.top.try_clone()?, |dir, name| {
            Ok(fs::openat(dir, name, DIRECTORY, Mode::empty())?)
        })
    }

    fn lose(&mut self, path: &Path) {
        self.report.lost.push(shown(path));
    }

    /// Copies the tree below `top` into the directory `path` of the copy, which must exist already.
    fn tree(&mut self, top: View, mut path: PathBuf) -> Result<()> {
        let (to, start) = (self.to, path.clone());
        let failed = |path: &Path, error: io::Error| Error::at(&to.join(path))(error);
        let step = |dir: &OwnedFd, name: &OsStr| {
            io::Result::Ok(fs::openat(dir, name, DIRECTORY, Mode::empty())?)
        };
        let mut dir = self.open_dir(&path).map_err(|error| failed(&path, error))?;
        let (mut todo, mut done) = (Vec::new(), Vec::new());
        self.copied.insert(top.id);
        self.enter(None, &path);
        self.fill(&dir, &path, top, &mut todo)?;
        while let Some(next) = todo.pop() {
            if let Move::Enter(view, name) = &next {
                path.push(name);
                dir = step(&dir, name).map_err(|error| failed(&path, error))?;
                self.enter(Some(self.current), name.as_ref());
                todo.push(Move::Leave(*view));
                self.fill(&dir, &path, *view, &mut todo)?;
            } else {
                path.pop();
                dir = step(&dir, "..".as_ref()).map_err(|error| failed(&path, error))?;
                self.current = self.dirs[self.current].0.unwrap_or(self.current);
            }
            done.push(next);
        }
        // Set the directories' attributes last, children before parents. Filling a directory changes its times, and its
        // final mode may forbid writing to it.
        for next in done {
            let name =
                if let Move::Enter(_, name) = &next { name.as_os_str() } else { "..".as_ref() };
            let left = step(&dir, name)
                .map(|new| std::mem::replace(&mut dir, new))
                .map_err(|error| failed(&path, error))?;
            match next {
                Move::Enter(_, name) => path.push(name),
                Move::Leave(view) => {
                    self.set_attributes(&left, ".".as_ref(), view, &path);
                    path.pop();
                }
            }
        }
        self.set_attributes(&dir, ".".as_ref(), top, &start);
        Ok(())
    }

    /// Copies the entries of one directory. Subdirectories are created empty, and added to `todo`.
    fn fill(&mut self, dir: &OwnedFd, path: &Path, view: View, todo: &mut Vec<Move>) -> Result<()> {
        for children in self.array.paths().children(view) {
            let Ok(children) = children else {
                self.has_lost_directory = true;
                self.lose(path);
                return Ok(());
            };
            for Child { name, id: child, kind, .. } in children {
                let below = path.join(&name);
                let copied = match kind {
                    Kind::Directory if !self.copied.insert(child) => continue,
                    Kind::Directory => {
                        let child = self.array.catalog_store().below(view, child, self.nesting);
                        make_dir(dir, &name).map(|()| todo.push(Move::Enter(child, name)))
                    }
                    _ => self.object(dir, &below, view.of(child)),
                };
                copied.map_err(|error| Error::at(&self.to.join(below))(error))?;
            }
        }
        self.report.objects += 1;
        Ok(())
    }

    /// Copies the volumes that the walk from the root did not reach. A directory that leads to a volume may be lost, or
    /// be missing from the snapshot that is shown during an unfinished revert.
    fn unreached_volumes(&mut self) -> Result<()> {
        let catalog = self.array.catalog();
        for &volume in catalog.volumes.keys() {
            // `make_way` can fail, because that snapshot may have a file where the path needs a directory.
            let way =
                (!self.copied.contains(&volume)).then(|| self.make_way(catalog.path_of(volume)));
            match way {
                Some(Ok((path, _))) => {
                    self.tree(self.array.catalog_store().shown_now(volume), path)?
                }
                Some(Err(_)) => self.has_lost_directory = true,
                None => {}
            }
        }
        Ok(())
    }

    /// Makes the directories on a volume's path that are not there yet.
    fn make_way(&self, path: &str) -> io::Result<(PathBuf, OwnedFd)> {
        let path: PathBuf = Path::new(path).iter().filter(|it| is_name(it.as_bytes())).collect();
        let dir =
            path.iter().try_fold(self.top.try_clone()?, |dir, name| make_and_open(&dir, name))?;
        Ok((path, dir))
    }

    fn snapshots(&mut self) -> Result<()> {
        if self.array.catalog_store().is_lost() {
            self.lose(SNAPSHOTS_NAME.as_ref());
        }
        let catalog = self.array.catalog();
        let volumes: BTreeSet<ObjectId> =
            self.array.catalog_store().listed(&catalog).map(|it| it.volume).collect();
        volumes.into_iter().try_for_each(|volume| self.snapshots_of(volume))
    }

    /// Copies each snapshot of a volume, the latest first. A file that is the same in several snapshots is copied once
    /// and hard-linked.
    fn snapshots_of(&mut self, volume: ObjectId) -> Result<()> {
        let (array, catalog) = (self.array, self.array.catalog());
        let failed = Error::at(self.to);
        let (path, root) = self.make_way(catalog.path_of(volume)).map_err(&failed)?;
        let mut bin = OsString::from(SNAPSHOTS_NAME);
        while fs::statat(&root, &bin, AtFlags::SYMLINK_NOFOLLOW).is_ok() {
            bin.push("~");
        }
        let dir = make_and_open(&root, &bin).map_err(&failed)?;
        self.nesting = Nesting::Stub;
        for snapshot in array.catalog_store().listed_in(&catalog, volume).rev() {
            make_dir(&dir, snapshot.label.name.as_ref()).map_err(&failed)?;
            self.copied.clear();
            self.tree(
                View { id: volume, at: snapshot.commit },
                path.join(&bin).join(&snapshot.label.name),
            )?;
        }
        self.set_attributes(&root, ".".as_ref(), array.catalog_store().shown_now(volume), &path);
        Ok(())
    }

    /// Copies every object that no directory led to into `UNNAMED`. Directories come first, so that the files in them
    /// keep their names.
    fn unnamed(&mut self) -> Result<()> {
        let array = self.array;
        let bin = Path::new(UNNAMED);

        let failed = Error::at(self.to);
        let dir = make_dir(&self.top, bin.as_os_str())
            .and_then(|()| self.open_dir(bin))
            .map_err(&failed)?;
        let shelves = array.objects().shelves()?;
        for wants_directories in [true, false] {
            for shelf in shelves.clone() {
                for id in array.objects().ids_on(shelf)? {
                    let View { at, .. } = array.catalog_store().shown_now(id);
                    let Some(attr) = array.objects().lock_only(id).named_at(at).ok().flatten()
                    else {
                        continue;
                    };
                    let name = OsString::from(id.0.to_string());
                    let is_directory = attr.kind == Kind::Directory;
                    if self.copied.contains(&id) || is_directory != wants_directories {
                        continue;
                    } else if is_directory {
                        make_dir(&dir, &name).map_err(&failed)?;
                        self.tree(View { id, at }, bin.join(name))?;
                    } else {
                        self.enter(None, bin);
                        self.object(&dir, &bin.join(name), View { id, at }).map_err(&failed)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Makes a hard link to a file that was copied already. Returns false if the file has the most links possible.
    fn link(
        &self,
        (place, first): &(usize, OsString),
        dir: &OwnedFd,
        name: &OsStr,
    ) -> io::Result<bool> {
        let way: Vec<usize> = std::iter::successors(Some(*place), |&it| self.dirs[it].0).collect();
        let from =
            self.open_dir(&way.iter().rev().map(|&it| &self.dirs[it].1).collect::<PathBuf>())?;
        match fs::linkat(from, first, dir, name, AtFlags::empty()) {
            Err(rustix::io::Errno::MLINK) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }

    fn object(&mut self, dir: &OwnedFd, path: &Path, view: View) -> io::Result<()> {
        let View { id, at } = view;
        let name = path.file_name().unwrap_or_default();
        self.copied.insert(id);
        // The record is enough for an object without contents, even if its header is lost.
        let object = self.array.lock(id, Depth::ConfirmedOrRecord);
        let state =
            object.and_then(|mut object| Ok((object.attr_at(at)?, object.first_commit_at(at))));
        let version = (id, state.as_ref().map_or(0, |it| it.1));
        if let Some(first) = self.firsts.get(&version)
            && self.link(first, dir, name)?
        {
            return Ok(());
        }
        let attr = state.map(|it| it.0);
        let is_whole = match attr {
            Err(_) => false,
            Ok(attr) if attr.kind == Kind::File => self.file(dir, name, view, attr)?,
            Ok(attr) if attr.kind == Kind::Symlink => {
                match self.array.lock(id, Depth::Confirmed).and_then(|mut it| it.bytes()) {
                    Ok(target) => {
                        fs::symlinkat(OsStr::from_bytes(&target), dir, name).map(|()| true)?
                    }
                    Err(_) => false,
                }
            }
            Ok(attr) => fs::mknodat(
                dir,
                name,
                FileType::from_raw_mode((attr.kind as u32) << 12),
                Mode::RUSR,
                attr.device.into(),
            )
            .is_ok(),
        };
        let has_snapshots = !self.array.catalog().snapshots.is_empty();
        if is_whole && attr.is_ok_and(|attr| attr.links > 1 || has_snapshots) {
            self.firsts.insert(version, (self.current, name.into()));
        }
        if is_whole {
            self.report.objects += 1;
            self.set_attributes(dir, name, view, path);
        } else {
            self.lose(path);
        }
        Ok(())
    }

    /// Copies a file's data, and returns whether all of it was readable. An incomplete copy is deleted or, with
    /// `keep_partial`, renamed to `NAME.partial`.
    fn file(&mut self, dir: &OwnedFd, name: &OsStr, view: View, attr: Attr) -> io::Result<bool> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?);
        file.set_len(attr.size_bytes)?;
        let keeps_partial = self.array.members().options().keep_partial;
        let mut is_whole = true;
        let mut offset = 0;
        while offset < attr.size_bytes && (is_whole || keeps_partial) {
            let (start, bytes, is_intact) =
                self.piece(view, attr, offset).unwrap_or((offset, Vec::new(), false));
            file.write_all_at(&bytes, start)?;
            self.report.bytes += bytes.len() as u64;
            is_whole = is_whole && is_intact;
            offset = start + if bytes.is_empty() { PIECE_BYTES } else { bytes.len() as u64 };
        }
        if !is_whole {
            let partial = OsString::from_iter([name, ".partial".as_ref()]);
            if !keeps_partial
                || fs::renameat_with(dir, name, dir, partial, fs::RenameFlags::NOREPLACE).is_err()
            {
                fs::unlinkat(dir, name, AtFlags::empty())?;
            }
        }
        Ok(is_whole)
    }

    /// Reads the next run of data at or after `offset`. Returns its start, its bytes, and whether all were readable.
    fn piece(&self, view: View, attr: Attr, offset: u64) -> Result<(u64, Vec<u8>, bool)> {
        let mut object = self.array.lock(attr.object_id(), Depth::Confirmed)?;
        let (contents, subfiles) = object.contents()?;
        let start = contents
            .seek(subfiles, view.at, offset..attr.size_bytes, Seek::Data)?
            .unwrap_or(attr.size_bytes)
            .min(attr.size_bytes);
        let end = contents.seek(subfiles, view.at, start..start + PIECE_BYTES, Seek::Hole);
        let end = end.ok().flatten().unwrap_or(u64::MAX);
        drop(object);
        let mut bytes = vec![
            0;
            (end.max(start + BLOCK).min(start + PIECE_BYTES).min(attr.size_bytes) - start)
                as usize
        ];
        let lost = self.array.objects().read_past_losses(view, start, &mut bytes)?;
        Ok((start, bytes, lost.offsets.is_empty()))
    }

    /// Sets a copy's owner, xattrs, mode and times, as far as this user may and the target filesystem can. Xattrs that
    /// cannot be set are listed in the report.
    fn set_attributes(&mut self, dir: &OwnedFd, name: &OsStr, View { id, at }: View, place: &Path) {
        let Ok(mut object) = self.array.lock(id, Depth::ConfirmedOrRecord) else { return };
        let Ok(attr) = object.attr_at(at) else { return };
        // As in a mount, what only a snapshot has gets no privileges: no setuid, capabilities or device access.
        let is_past = attr.kind != Kind::Directory && self.nesting == Nesting::Stub;
        if is_past && matches!(attr.kind, Kind::BlockDevice | Kind::CharDevice) {
            return;
        }
        let path = Path::new(&format!("/proc/self/fd/{}", dir.as_raw_fd())).join(name);
        let uid = fs::Uid::from_raw_unchecked(attr.uid);
        let gid = fs::Gid::from_raw_unchecked(attr.gid);
        let is_owned =
            fs::chownat(dir, name, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW).is_ok();
        let xattrs = object.xattrs_at(at).map(|it| it.into_owned());
        let mut lack = xattrs.is_err().then(|| "they are lost".to_owned());
        for (key, value) in xattrs.iter().flatten().filter(|it| !is_past || **it.0 != *CAPABILITY) {
            let key = OsStr::from_bytes(key);
            if let Err(errno) = fs::lsetxattr(&path, key, value, fs::XattrFlags::empty()) {
                lack = Some(format!("the target refuses {key:?}: {errno}"));
            }
        }
        self.report.without_xattrs.extend(lack.map(|why| (shown(place), why)));
        self.copied.extend(object.spill(Depth::Record).ok().flatten().map(|spill| spill.id()));
        if attr.kind != Kind::Symlink {
            // Drop setuid and setgid if the owner could not be set, because they would grant another user's rights.
            let mode = if is_owned && !is_past { attr.mode } else { attr.mode & 0o1777 };
            _ = fs::chmodat(dir, name, Mode::from_raw_mode(mode.into()), AtFlags::empty());
        }
        let stamp = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times =
            Timestamps { last_access: stamp(attr.atime), last_modification: stamp(attr.mtime) };
        _ = fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW);
    }
}

fn shown(path: &Path) -> String {
    Path::new("/").join(path).to_string_lossy().into_owned()
}

fn make_and_open(dir: &OwnedFd, name: &OsStr) -> io::Result<OwnedFd> {
    make_dir(dir, name).and_then(|()| Ok(fs::openat(dir, name, DIRECTORY, Mode::empty())?))
}

/// Creates a directory, and accepts one that exists already, such as the target's own `lost+found`.
fn make_dir(dir: &OwnedFd, name: &OsStr) -> io::Result<()> {
    match fs::mkdirat(dir, name, Mode::RWXU) {
        Ok(()) | Err(rustix::io::Errno::EXIST) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}
