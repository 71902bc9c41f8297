//! The operations that change a filesystem, as values, and how each is put to the library.

use super::data::noise;
use super::picture::all_snapshots;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use vafs::{Allocate, Attr, AttrChange, Fs, Id, InodeFlags, New, Rename, SetXattr, VolumeLimits};

/// A name in a directory.
pub type Place = (Id, OsString);

/// Random bytes, told by their seed so that an operation prints briefly.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    /// Which bytes.
    pub seed: u64,
    /// How many.
    pub len: usize,
}

impl Noise {
    /// The bytes themselves.
    pub fn bytes(self) -> &'static [u8] {
        noise(self.seed, self.len)
    }
}

/// One call that changes the filesystem.
#[derive(Clone, Debug)]
pub enum Op {
    /// Makes an object under a name.
    Make(Place, New),
    /// Makes a file without a name, as `O_TMPFILE` does.
    MakeUnnamed(Id, New),
    /// Gives an object another name.
    Link(Id, Place),
    /// Removes a name that is not a directory's.
    Unlink(Place),
    /// Removes an empty directory.
    RemoveDir(Place),
    /// Moves a name.
    Rename(Place, Place, Rename),
    /// Sets attributes, the length among them.
    SetAttr(Id, AttrChange),
    /// Sets the flags of `chattr`.
    SetFlags(Id, InodeFlags),
    /// Writes at an offset.
    Write(Id, u64, Noise),
    /// Reserves, punches or zeroes so many bytes at an offset.
    Allocate(Id, u64, u64, Allocate),
    /// Sets an extended attribute.
    SetXattr(Id, OsString, Noise, SetXattr),
    /// Removes an extended attribute.
    RemoveXattr(Id, OsString),
    /// Takes a snapshot.
    Snapshot,
    /// Deletes snapshots of one volume. They are counted by volume, and then from the oldest.
    DeleteSnapshots(BTreeSet<usize>),
    /// Goes back to a snapshot.
    Rollback(usize),
    /// The same, and keeps neither the present nor later snapshots.
    DiscardLater(usize),
    /// Takes a snapshot of the volume at a path, or of all.
    SnapshotOf(Option<String>),
    /// Makes the empty directory at a path a volume.
    MakeVolume(String, VolumeLimits),
    /// Deletes a volume that holds nothing.
    DeleteVolume(String),
    /// The first step of that, which leaves a plain directory. It is never asked for.
    Dissolve(String),
}

impl Op {
    /// The objects that a kernel would hold while it asks for this.
    pub fn subjects(&self) -> Vec<Id> {
        match *self {
            Self::Link(one, (other, _)) | Self::Rename((one, _), (other, _), _) => vec![one, other],
            Self::Make((id, _), _)
            | Self::MakeUnnamed(id, _)
            | Self::Unlink((id, _))
            | Self::RemoveDir((id, _))
            | Self::SetAttr(id, _)
            | Self::SetFlags(id, _)
            | Self::Write(id, ..)
            | Self::Allocate(id, ..)
            | Self::SetXattr(id, ..)
            | Self::RemoveXattr(id, _) => vec![id],
            Self::Snapshot
            | Self::DeleteSnapshots(_)
            | Self::Rollback(_)
            | Self::DiscardLater(_)
            | Self::SnapshotOf(_)
            | Self::MakeVolume(..)
            | Self::DeleteVolume(_)
            | Self::Dissolve(_) => Vec::new(),
        }
    }

    /// Whether it is durable when it returns, with all before it.
    pub fn is_durable(&self) -> bool {
        self.subjects().is_empty()
    }

    /// Makes the call, which the owner calls off so long after it has begun to change files.
    pub fn perform_and_cancel(&self, fs: &Fs, delay: Duration) -> vafs::Result<Option<Attr>> {
        while_cancelling(fs, delay, || self.perform(fs))
    }

    /// Makes the call. Returns the object that it took a hold on, if it took one.
    pub fn perform(&self, fs: &Fs) -> vafs::Result<Option<Attr>> {
        let (snapshots, names) = (fs.snapshots(), || all_snapshots(fs));
        match self {
            Self::Make((dir, name), new) => return fs.make(*dir, name, new).map(Some),
            Self::MakeUnnamed(dir, new) => return fs.make_unnamed(*dir, new).map(Some),
            Self::Link(id, (dir, name)) => return fs.link(*id, *dir, name).map(Some),
            Self::Unlink((dir, name)) => fs.unlink(*dir, name)?,
            Self::RemoveDir((dir, name)) => fs.remove_dir(*dir, name)?,
            Self::Rename(from, to, how) => fs.rename(from.0, &from.1, to.0, &to.1, *how)?,
            Self::SetAttr(id, change) => fs.set_attr(*id, change).map(|_| ())?,
            Self::SetFlags(id, flags) => fs.set_flags(*id, *flags)?,
            Self::Write(id, at, noise) => write_all(fs, *id, *at, noise.bytes())?,
            Self::Allocate(id, at, len_bytes, how) => fs.allocate(*id, *at, *len_bytes, *how)?,
            Self::SetXattr(id, name, value, how) => fs.set_xattr(*id, name, value.bytes(), *how)?,
            Self::RemoveXattr(id, name) => fs.remove_xattr(*id, name)?,
            Self::Snapshot => drop(snapshots.create(None)?),
            Self::DeleteSnapshots(indexes) => {
                let names = names();
                let volume = indexes.first().map_or("/", |&it| &names[it].volume);
                snapshots
                    .of_volume(volume.as_ref())?
                    .delete(&indexes.iter().map(|&it| &*names[it].name).collect::<Vec<_>>())?
            }
            Self::Rollback(index) => {
                let target = names().remove(*index);
                snapshots.of_volume(target.volume.as_ref())?.rollback(&target.name)?;
            }
            Self::DiscardLater(index) => {
                let target = names().remove(*index);
                snapshots.of_volume(target.volume.as_ref())?.discard_later(&target.name)?;
            }
            Self::SnapshotOf(Some(path)) => drop(snapshots.of_volume(path.as_ref())?.create(None)?),
            Self::SnapshotOf(None) => drop(snapshots.create_in_all_volumes(None)?),
            Self::MakeVolume(path, limits) => fs.create_volume(path.as_ref(), *limits, None)?,
            Self::DeleteVolume(path) | Self::Dissolve(path) => {
                fs.delete_volume(path.as_ref(), false)?
            }
        }
        Ok(None)
    }
}

/// Writes until all is written or the library says why not.
pub fn write_all(fs: &Fs, id: Id, mut at: u64, mut bytes: &[u8]) -> vafs::Result<()> {
    while !bytes.is_empty() {
        let len = fs.write(id, at, bytes)?;
        assert!(len > 0, "a write that takes nothing must give an error");
        (at, bytes) = (at + len as u64, &bytes[len..]);
    }
    Ok(())
}

/// Runs a rollback, a restore or a receive, and calls it off so long after it has begun to change files.
pub fn while_cancelling<T: Send>(fs: &Fs, delay: Duration, work: impl Fn() -> T + Sync) -> T {
    let has_ended = AtomicBool::new(false);
    let act = |&is_owner: &bool| {
        if !is_owner {
            return Some(work()).inspect(|_| has_ended.store(true, Relaxed));
        }
        while !fs.status().patching && !has_ended.load(Relaxed) {
            threads::sleep(Duration::from_millis(5).max(delay / 8));
        }
        threads::sleep(delay);
        _ = fs.snapshots().cancel();
        None
    };
    threads::map("actor", 2, &[false, true], act).remove(0).expect("the first has done the work")
}
