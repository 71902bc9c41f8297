//! Finds users and groups by name, as `chown` does.

use crate::outcome::{Failure, Result};
use nix::unistd::{Group, Uid, User};

fn number(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&id| id != u32::MAX)
}

/// `USER` or `USER:GROUP`, each a name or a number. The group is by default the user's own, and for a
/// number that is nobody's the same number.
pub fn owner(text: &str) -> Result<(u32, u32)> {
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let by_number = || number(user).and_then(|uid| User::from_uid(Uid::from_raw(uid)).ok()?);
    let found = User::from_name(user).ok().flatten().or_else(by_number);
    let ids =
        found.map(|it| (it.uid.as_raw(), it.gid.as_raw())).or(number(user).map(|id| (id, id)));
    let (uid, gid) = ids.ok_or_else(|| Failure::new(format_args!("there is no user {user:?}")))?;
    if group.is_empty() {
        return Ok((uid, gid));
    }
    let gid = Group::from_name(group).ok().flatten().map(|it| it.gid.as_raw()).or(number(group));
    Ok((uid, gid.ok_or_else(|| Failure::new(format_args!("there is no group {group:?}")))?))
}
