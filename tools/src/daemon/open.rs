//! What comes before a mount: a clear mount point, late disks, a daemon that is still finishing,
//! and creating the array if there is none.

use crate::args::{MountArgs, ShapeArgs};
use crate::control::client::{self, Client};
use crate::mount_table::check_apart;
use crate::outcome::{Failure, Result, say, tell, warn};
use crate::{mount_table, view};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use vafs::{Error, Fs, Options, Shape, Size, Status};

const POLL: Duration = Duration::from_millis(100);
/// How long a daemon whose mount is gone is given to write its last changes.
const MAX_FINISHING: Duration = Duration::from_secs(120);
/// How long a lock is awaited if no such daemon is to be seen.
const MAX_DYING: Duration = Duration::from_secs(5);

/// Resolves the mount point, and takes down a mount that a killed daemon left there.
pub fn clear_mount_point(given: &Path, disks: &[PathBuf]) -> Result<PathBuf> {
    let at = mount_table::resolve(given)?;
    for disk in disks {
        let real = mount_table::resolve(disk)?;
        if real == at {
            return Err(Failure::new(format_args!(
                "{disk:?} is both a disk and the mount point; name the mount point with --at alone"
            )));
        }
        check_apart(&at, &real)?;
    }
    while let Some(mounted) = mount_table::holding(&at)?.filter(|mounted| mounted.at == at) {
        if !client::is_stale(&mounted) {
            return Err(Failure::new(format_args!(
                "an array is already mounted at {at:?}; `vafs unmount` it, or choose another place with --at"
            )));
        }
        warn(format_args!("clearing the mount that a killed daemon left at {at:?}"));
        mount_table::unmount(&at, true)?;
    }
    if at.exists() && !at.is_dir() {
        return Err(Failure::new(format_args!("the mount point {given:?} is not a directory")));
    }
    Ok(at)
}

pub fn create(disks: &[PathBuf], args: &ShapeArgs) -> Result<Status> {
    let (mut shape, options) = (Shape::default(), Options::default());
    (shape.parity, shape.chunk_bytes) = (args.parity, args.chunk);
    shape.check(disks.len()).map_err(Failure::usage)?;
    Fs::create(disks, &shape, &options)?;
    let status = Fs::examine(disks, &options)?;
    say(format_args!(
        "Created {} with room for {}.",
        view::shape(&status),
        Size(status.free_bytes)
    ));
    Ok(status)
}

/// Makes the mount point before `open` may create an array, and takes it back if that fails.
pub fn with_mount_point(at: &Path, open: impl FnOnce() -> Result<Fs>) -> Result<Fs> {
    let absent: Vec<_> = at.ancestors().take_while(|dir| !dir.exists()).collect();
    let cannot = |error| Failure::new(format_args!("cannot make the mount point {at:?}: {error}"));
    let opened = std::fs::create_dir_all(at).map_err(cannot).and_then(|()| open());
    if opened.is_err() {
        absent.iter().for_each(|dir| _ = std::fs::remove_dir(dir));
    } else if at.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        warn(format_args!("{at:?} holds files, which are hidden while the array is mounted"));
    }
    opened
}

pub fn await_disks(disks: &[PathBuf], wait: Duration) {
    let deadline = Instant::now() + wait;
    let late = || disks.iter().find(|disk| !disk.join(".vafs").exists());
    if let Some(disk) = (!wait.is_zero()).then(late).flatten() {
        tell(format_args!("vafs: waiting up to {wait:?} for {disk:?}"));
        while late().is_some() && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
    }
}

pub fn open(
    disks: &[PathBuf],
    args: &MountArgs,
    options: &Options,
    may_create: bool,
) -> Result<Fs> {
    if may_create && !options.read_only && Fs::are_blank(disks, options) {
        create(disks, &args.shape)?;
    } else if args.shape.parity.is_some() || args.shape.chunk.is_some() {
        warn(
            "--parity and --chunk only shape a new array; `vafs reshape` changes the parity of this one",
        );
    }
    open_patiently(disks, || Fs::open(disks, options))
}

/// After a plain `umount` or a signal, the last daemon holds the members until it has finished.
pub fn open_patiently<T>(disks: &[PathBuf], open: impl Fn() -> vafs::Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        let disk = match open() {
            Err(Error::InUse(disk)) => disk,
            result => return Ok(result?),
        };
        if let Some(Client::Mounted(mounted)) = Client::using(disks)? {
            return Err(Failure::new(format_args!(
                "{disk:?} is in use: its array is already mounted at {:?}",
                mounted.at
            )));
        }
        if began.elapsed() > if client::is_any_finishing() { MAX_FINISHING } else { MAX_DYING } {
            return Err(Error::InUse(disk).into());
        }
        std::thread::sleep(POLL);
    }
}
