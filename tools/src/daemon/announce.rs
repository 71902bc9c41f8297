//! What `vafs mount` prints once the array is mounted.

use crate::host::mount_table;
use crate::outcome::{say, warn};
use crate::view;
use std::path::{Path, PathBuf};
use vafs::{Fs, MemberState, Status};

pub fn announce(fs: &Fs, at: &Path, disks: &[PathBuf]) {
    let (status, mut members) = (fs.status(), fs.member_paths());
    members.extend(status.members.iter().filter_map(|it| it.replaces.as_ref().map(PathBuf::from)));
    let is_member = |disk: &Path| mount_table::resolve(disk).is_ok_and(|it| members.contains(&it));
    for disk in disks.iter().filter(|disk| !is_member(disk)) {
        warn(format_args!("{disk:?} holds no member of this array, and is not used"));
    }
    warn_about(&status);
    let how = if fs.is_read_only() { " read-only" } else { "" };
    say(format_args!(
        "Mounted {}{how} at {}: {}.",
        view::shape(&status),
        view::path(at),
        view::verdict(&status)
    ));
}

fn warn_about(status: &Status) {
    status.warnings.iter().for_each(warn);
    for member in status.members.iter().filter(|member| member.state != MemberState::Ok) {
        let (number, path, state) = (member.number, view::text(&member.path), member.state);
        warn(format_args!(
            "member {number} ({path}) is {state}, and the array is {}; see `vafs status`",
            status.state
        ));
    }
    if let Some(why) = status.read_only.as_ref().filter(|why| !why.ends_with("opened read-only")) {
        warn(format_args!("the array is read-only: {why}"));
    }
}
