//! Finds the array that a command acts on, given its disks or paths inside it.

use crate::args::{At, Target, typed};
use crate::client::Client;
use crate::control::protocol::Overview;
use crate::daemon;
use crate::host::mount_info::MountInfo;
use crate::host::mount_table::{self, Mounted};
use crate::host::{disks, paths};
use crate::outcome::{Failure, Result};
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use vafs::{Error, Fs, MemberStatus, Options, Status};

/// An array that a command acts on.
pub enum Located {
    Mounted(Client),
    Disks(Vec<PathBuf>),
}

pub fn locate(target: &Target) -> Result<Located> {
    let disks = typed::disks(&target.disks)?;
    let Some(first) = disks.first() else {
        return Client::at(target.at.at.as_deref()).map(Located::Mounted);
    };
    if let Ok(first) = mount_table::resolve(first)
        && let Some(mounted) = mount_table::mounted_at(&first)?
    {
        return Ok(Located::Mounted(Client::Mounted(mounted)));
    }
    let disks = disks::answering(&disks)?;
    let user = match Fs::examine(&disks, &Options::default()) {
        Err(Error::InUse(_)) => Client::using(&disks)?,
        _ => None,
    };
    Ok(user.map_or(Located::Disks(disks), Located::Mounted))
}

pub fn overview(target: &Target) -> Result<Overview> {
    match locate(target)? {
        Located::Mounted(client) => client.overview(),
        Located::Disks(disks) => {
            Ok(Overview { status: examine(&disks)?, mounted_at: None, pid: None, log: None })
        }
    }
}

pub fn examine(disks: &[PathBuf]) -> Result<Status> {
    daemon::open_patiently(disks, || Fs::examine(disks, &Options::default()))
}

/// The number of the member that has this number, path or serial number.
pub fn member_named(status: &Status, name: &OsStr) -> Result<u8> {
    let (text, real) = (name.to_string_lossy(), mount_table::resolve(name.as_ref()).ok());
    let tests: [&dyn Fn(&MemberStatus) -> bool; 3] = [
        &|it| it.number.to_string() == text,
        &|it| real.as_deref() == Some(it.path.as_ref()),
        // Accept the end of a serial number too. The kernel puts the maker and model in front of the serial number that
        // is printed on the disk.
        &|it| {
            it.serial.as_ref().is_some_and(|serial| {
                *serial == text || text.len() >= 6 && serial.ends_with(&*text)
            })
        },
    ];
    let mut matches =
        tests.iter().map(|test| status.members.iter().filter(|it| test(it)).collect::<Vec<_>>());
    match matches.find(|members| !members.is_empty()).as_deref() {
        Some([member]) => Ok(member.number),
        Some(_) => Err(Failure::new(format_args!(
            "{name:?} fits several members; give the number that `vafs status` shows"
        ))),
        None => Err(Failure::new(format_args!(
            "no member has the number, path or serial number {name:?}; `vafs status` lists them"
        ))),
    }
}

/// Finds the array that holds the given paths, and converts them to paths from its root. A path outside all arrays is
/// taken to start at the root already, because that is how `status` names damaged files.
pub fn within(at: &At, given: &[PathBuf]) -> Result<(Client, Vec<OsString>)> {
    paths_within(at, given, true)
}

/// Like `within`, but the paths need not exist, since they may be only in snapshots.
pub fn ever_within(at: &At, given: &[PathBuf]) -> Result<(Client, Vec<OsString>)> {
    paths_within(at, given, false)
}

fn paths_within(at: &At, given: &[PathBuf], must_exist: bool) -> Result<(Client, Vec<OsString>)> {
    let info = MountInfo::read()?;
    if let Some(first) = given.first() {
        check_daemon_answers(&info, first)?;
    }
    let places = given.iter().map(|path| place(&info, path)).collect::<Result<Vec<_>>>()?;
    let mounted = match (&at.at, places.iter().flatten().next()) {
        (None, Some(place)) => place.mounted.clone(),
        (at, _) => mount_table::choose(at.as_deref())?,
    };
    if places.iter().any(Option::is_none) {
        Client::Mounted(mounted.clone()).overview()?;
    }
    let mut from_root = Vec::new();
    for (given, place) in given.iter().zip(places) {
        let inside = match place {
            None => Path::new("/").join(given),
            Some(place) if place.mounted.device == mounted.device => place.inside,
            Some(place) => {
                return Err(Failure::new(format_args!(
                    "{given:?} is in the array at {:?}, not in the one at {:?}; take one array at a time",
                    place.mounted.at, mounted.at
                )));
            }
        };
        if must_exist && is_absent(&info, &mounted, &inside)? {
            let at = &mounted.at;
            return Err(Failure::new(format_args!("the array at {at:?} has no file {given:?}")));
        }
        from_root.push(inside.strip_prefix("/").unwrap_or(&inside).into());
    }
    Ok((Client::Mounted(mounted), from_root))
}

/// The array that a path leads into, and the path from that array's root.
struct Place {
    mounted: Mounted,
    inside: PathBuf,
}

/// Fails if the path is in an array whose daemon does not answer. This notices a stopped daemon sooner than a path
/// lookup, whose timeout has to let disks spin up.
fn check_daemon_answers(info: &MountInfo, path: &Path) -> Result<()> {
    let absolute = std::path::absolute(path).map_err(Failure::at(path))?;
    let is_plain = absolute.iter().all(|name| name != "..");
    if is_plain && let Some(mounted) = info.holding(&absolute).and_then(Mounted::of) {
        Client::Mounted(mounted).overview()?;
    }
    Ok(())
}

fn place(info: &MountInfo, given: &Path) -> Result<Option<Place>> {
    let path = resolve_but_for_symlink(given)?;
    let crossed = info.crossed(&path);
    let Some(last) = crossed.last() else { return Ok(None) };
    if let Some(mounted) = Mounted::of(last) {
        return Ok(Some(Place { mounted, inside: last.inside(&path) }));
    }
    match crossed.iter().rfind(|entry| entry.vafs_uid.is_some()) {
        None => Ok(None),
        Some(array) => Err(Failure::new(format_args!(
            "{given:?} is not in the array at {:?}, but in another filesystem mounted at {:?}",
            array.at, last.at
        ))),
    }
}

/// Resolves a path, but does not follow a symlink in its last component: the user means the symlink itself.
fn resolve_but_for_symlink(given: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(given).map_err(Failure::at(given))?;
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if paths::is_symlink(&path).unwrap_or(false) => {
            Ok(mount_table::resolve(parent)?.join(name))
        }
        _ => mount_table::resolve(given),
    }
}

/// Whether a path is known not to exist, by looking through any mount of the array that shows it. If no mount shows it,
/// returns false and leaves the check to the daemon.
fn is_absent(info: &MountInfo, array: &Mounted, inside: &Path) -> Result<bool> {
    for entry in info.0.iter().filter(|entry| entry.device == array.device) {
        let Ok(rest) = inside.strip_prefix(&entry.root) else { continue };
        let path: PathBuf = entry.at.components().chain(rest.components()).collect();
        if info.holding(&path).is_some_and(|top| top.id == entry.id) {
            return match paths::is_symlink(&path) {
                Err(error) if paths::is_silence(&error) => Err(Failure::at(&path)(error)),
                result => Ok(result.is_err_and(|error| error.kind() == ErrorKind::NotFound)),
            };
        }
    }
    Ok(false)
}
