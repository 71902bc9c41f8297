//! The steps before a mount: clearing the mount point, waiting for late disks and for a previous daemon to finish,
//! creating the array if there is none, and opening it.

use super::stop;
use crate::args::mount_options::Settings;
use crate::args::{MountArgs, ShapeArgs, typed};
use crate::client::{self, Client};
use crate::host::mount_table::{self, check_apart};
use crate::host::{devices, disks, paths};
use crate::outcome::{Failure, Result, say, tell, warn};
use crate::view;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use vafs::{Error, Fs, Options, Shape, Size, Status};

const POLL: Duration = Duration::from_millis(100);
/// How long a daemon whose mount is gone is given to write its last changes.
const MAX_FINISHING: Duration = Duration::from_secs(120);
/// How long to wait for a locked member if no daemon is seen to be finishing. The lock's holder may be about to exit.
const MAX_DYING: Duration = Duration::from_secs(5);

/// An open array, and the mount point that is ready for it.
pub struct Opened {
    pub fs: Fs,
    pub at: PathBuf,
    pub given: Vec<PathBuf>,
    /// Those of the given disks whose filesystems do not hang.
    pub answering: Vec<PathBuf>,
}

pub(super) fn given_disks(args: &MountArgs, deadline: Instant) -> Result<Vec<PathBuf>> {
    match devices::array_id(&args.disks) {
        Some(array) => await_devices(array, deadline),
        None => typed::disks(&args.disks),
    }
}

/// Does everything up to the mount itself.
pub(super) fn open_now(args: &MountArgs, settings: &Settings, may_create: bool) -> Result<Opened> {
    let deadline = Instant::now() + settings.wait;
    let given = given_disks(args, deadline)?;
    let at = mount_table::resolve(&args.at)?;
    clear_mount_point(&at)?;
    let answering = disks::answering(&given)?;
    check_disks_apart(&at, &answering)?;
    await_disks(&answering, settings.wait, deadline)?;
    // Never create an array if a disk does not answer, because that disk may not be empty.
    let may_create = may_create && answering.len() == given.len();
    let fs = with_mount_point(&at, || open(&answering, args, &settings.options, may_create))?;
    given.iter().filter(|disk| !answering.contains(disk)).for_each(|disk| fs.watch(disk));
    Ok(Opened { fs, at, given, answering })
}

fn check_disks_apart(at: &Path, disks: &[PathBuf]) -> Result<()> {
    for disk in disks {
        let real = mount_table::resolve(disk)?;
        if real == at {
            return Err(Failure::new(format_args!(
                "{disk:?} is both a disk and the mount point; name the mount point with --at alone"
            )));
        }
        check_apart(at, &real)?;
    }
    Ok(())
}

/// Takes down a mount that a killed daemon left at the mount point.
pub(super) fn clear_mount_point(at: &Path) -> Result<()> {
    while let Some(mounted) = mount_table::mounted_at(at)? {
        if !client::is_stale(&mounted) {
            return Err(Failure::new(format_args!(
                "an array is already mounted at {at:?}; `vafs unmount` it, or choose another place with --at"
            )));
        }
        warn(format_args!("clearing the mount that a killed daemon left at {at:?}"));
        mount_table::unmount(&mounted, true)?;
    }
    if paths::is_dir(at).is_ok_and(|is_dir| !is_dir) {
        return Err(Failure::new(format_args!("the mount point {at:?} is not a directory")));
    }
    Ok(())
}

/// The flags of `vafs create` that `vafs mount` does not have.
#[derive(Clone, Copy, Default)]
pub struct CreateFlags {
    pub wipes: bool,
    pub is_shared: bool,
}

pub fn create(disks: &[PathBuf], args: &ShapeArgs, flags: CreateFlags) -> Result<Status> {
    let CreateFlags { wipes, is_shared } = flags;
    let (mut shape, options) = (Shape::default(), Options::default());
    (shape.parity, shape.chunk_bytes, shape.shared) = (args.parity, args.chunk, is_shared);
    shape.check(disks.len()).map_err(Failure::usage)?;
    disks::check_all_answer(disks)?;
    // Check this before anything is wiped.
    if let Some(disk) = disks.iter().find(|disk| is_shared && paths::is_dir(disk).unwrap_or(false))
    {
        return Err(Failure::new(format_args!(
            "{disk:?} is a directory, and a shared array takes only bare devices"
        )));
    }
    if wipes {
        vafs::wipe(disks, &options)?;
    }
    Fs::create(disks, &shape, &options)?;
    let status = Fs::examine(disks, &options)?;
    say(format_args!(
        "Created {} with space for {}.",
        view::shape(&status),
        Size(status.free_bytes)
    ));
    if disks.iter().any(|disk| devices::is_device(disk)) {
        say(format_args!(
            "Names of devices change, so mount it by its id: vafs mount {} --at DIR",
            status.array
        ));
    }
    Ok(status)
}

/// Creates the mount point and then calls `open`, so that a bad mount point is found before an array is created. If
/// either step fails, removes the directories that it made.
fn with_mount_point(at: &Path, open: impl FnOnce() -> Result<Fs>) -> Result<Fs> {
    let is_absent = |dir: &&Path| paths::is_dir(dir).is_err_and(|it| !paths::is_silence(&it));
    let absent: Vec<_> = at.ancestors().take_while(is_absent).collect();
    let cannot = |error| Failure::new(format_args!("cannot make the mount point {at:?}: {error}"));
    let made = paths::create_dir_all(at).and_then(|()| match paths::holds_files(at) {
        Err(error) if paths::is_silence(&error) => Err(error),
        result => Ok(result.unwrap_or(false)),
    });
    let holds_files = matches!(made, Ok(true));
    let opened = made.map_err(cannot).and_then(|_| open());
    if opened.is_err() {
        absent.iter().for_each(|dir| _ = paths::remove_dir(dir));
    } else if holds_files {
        warn(format_args!("{at:?} holds files, which are hidden while the array is mounted"));
    }
    opened
}

fn await_devices(array: u128, deadline: Instant) -> Result<Vec<PathBuf>> {
    let mut has_told = false;
    loop {
        let (found, are_all) = devices::members_of(array)?;
        if are_all || Instant::now() >= deadline {
            return devices::check_any(array, found);
        }
        if !std::mem::replace(&mut has_told, true) {
            tell(format_args!("vafs: waiting for more devices of the array {array:032x}"));
        }
        stop::check()?;
        std::thread::sleep(5 * POLL);
    }
}

pub(super) fn await_disks(disks: &[PathBuf], wait: Duration, deadline: Instant) -> Result<()> {
    let late = || disks.iter().find(|disk| !disks::is_there(disk));
    if let Some(disk) = (!wait.is_zero()).then(late).flatten() {
        tell(format_args!("vafs: waiting up to {wait:?} for {disk:?}"));
        while late().is_some() && Instant::now() < deadline {
            stop::check()?;
            std::thread::sleep(POLL);
        }
    }
    stop::check()
}

fn open(disks: &[PathBuf], args: &MountArgs, options: &Options, may_create: bool) -> Result<Fs> {
    if may_create && !options.read_only && Fs::are_blank(disks, options) {
        create(disks, &args.shape, CreateFlags::default())?;
    } else if args.shape.parity.is_some() || args.shape.chunk.is_some() {
        warn(
            "--parity and --chunk only shape a new array; `vafs reshape` changes the parity of this one",
        );
    }
    open_patiently(disks, || Fs::open(disks, options))
}

/// Calls `open`, and retries for a while if a member is locked. After a plain `umount` or a signal, the previous daemon
/// holds the members until it has written its last changes.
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
        let limit = if client::is_any_finishing() { MAX_FINISHING } else { MAX_DYING };
        if began.elapsed() > limit {
            return Err(Error::InUse(disk).into());
        }
        stop::check()?;
        std::thread::sleep(POLL);
    }
}
