//! The kernel's list of mounts of every kind, and which of them a path goes through.

use crate::outcome::{Failure, Result};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub struct MountInfo(pub Vec<Entry>);

pub struct Entry {
    pub id: u64,
    parent: u64,
    /// `major:minor`, the same for every bind mount of a filesystem.
    pub device: String,
    /// The directory of the filesystem that this mount shows: `/`, unless it is a bind mount of a subdirectory.
    pub root: PathBuf,
    pub at: PathBuf,
    /// The user who runs the daemon, if this is a vafs mount.
    pub vafs_uid: Option<u32>,
    /// The mount's options. For an array, the filesystem's options are included too.
    pub options: Vec<String>,
}

impl Entry {
    /// Converts a path that leads through this mount into a path from the root of its filesystem.
    pub fn inside(&self, path: &Path) -> PathBuf {
        let rest = path.strip_prefix(&self.at).unwrap_or(path);
        self.root.components().chain(rest.components()).collect()
    }
}

impl MountInfo {
    pub fn read() -> Result<Self> {
        let path = Path::new("/proc/self/mountinfo");
        Ok(Self::parse(&std::fs::read(path).map_err(Failure::at(path))?))
    }

    fn parse(text: &[u8]) -> Self {
        Self(text.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
    }

    /// The mounts that a resolved path goes through, outermost first. The last one holds the path.
    pub fn crossed(&self, path: &Path) -> Vec<&Entry> {
        let on_path: Vec<_> = self.0.iter().filter(|it| path.starts_with(&it.at)).collect();
        let is_top = |entry: &Entry| {
            entry.parent == entry.id || self.0.iter().all(|other| other.id != entry.parent)
        };
        let mut crossed: Vec<&Entry> = Vec::new();
        loop {
            let is_next = |entry: &&&Entry| match crossed.last() {
                None => is_top(entry),
                // A path starts at the process's root, even if something was mounted over that.
                Some(last) => entry.parent == last.id && entry.at != Path::new("/"),
            };
            // Of two mounts on one parent, the one nearer the root hides the other.
            match on_path.iter().filter(is_next).min_by_key(|it| it.at.as_os_str().len()) {
                Some(next) if crossed.len() < on_path.len() => crossed.push(next),
                _ => return crossed,
            }
        }
    }

    /// The mount that a resolved path ends in.
    pub fn holding(&self, path: &Path) -> Option<&Entry> {
        self.crossed(path).pop()
    }

    /// Whether an entry's mount point still leads to that mount, and not to another mounted over it.
    pub fn is_visible(&self, entry: &Entry) -> bool {
        self.holding(&entry.at).is_some_and(|top| top.id == entry.id)
    }
}

fn parse_line(line: &[u8]) -> Option<Entry> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |index: usize| str::from_utf8(fields.get(index)?).ok();
    let dash = fields.iter().position(|field| *field == b"-")?;
    let is_array = matches!(text(dash + 1), Some("fuse.vafs" | "fuseblk.vafs"));
    let lists = [text(5), text(dash + 3).filter(|_| is_array)];
    let options: Vec<_> = lists.into_iter().flatten().flat_map(|list| list.split(',')).collect();
    Some(Entry {
        id: text(0)?.parse().ok()?,
        parent: text(1)?.parse().ok()?,
        device: text(2)?.into(),
        root: unescape(fields.get(3)?),
        at: unescape(fields.get(4)?),
        vafs_uid: options.iter().find_map(|option| option.strip_prefix("user_id=")?.parse().ok()),
        options: options.into_iter().map(Into::into).collect(),
    })
}

/// Decodes a field of mountinfo or fstab, in which spaces, newlines and backslashes are octal escapes such as `\040`.
pub fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        bytes.extend(
            str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()),
        );
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_are_told_from_other_mounts_and_paths_unescaped() {
        let line = br"36 25 0:52 /a\040b /srv/my\040pool\134x rw,nosuid shared:1 - fuse.vafs d1:d2 rw,user_id=1000,group_id=0";
        let entry = parse_line(line).unwrap();
        assert_eq!((&*entry.device, entry.vafs_uid), ("0:52", Some(1000)));
        assert_eq!(entry.inside(r"/srv/my pool\x/c".as_ref()), Path::new("/a b/c"));
        let other = parse_line(b"36 25 0:52 / /srv rw - fuse.sshfs host: rw,user_id=0").unwrap();
        assert_eq!(other.vafs_uid, None);
    }

    #[test]
    fn path_ends_in_the_mount_that_is_on_top() {
        let info = MountInfo::parse(
            b"2 1 8:1 / / rw - ext4 a rw\n\
              3 2 0:3 / /srv/pool rw - tmpfs b rw\n\
              4 2 0:4 / /srv rw - tmpfs c rw\n\
              5 2 0:5 / /mnt rw - tmpfs d rw\n\
              6 5 0:6 / /mnt rw - tmpfs e rw\n\
              7 2 0:7 / / rw - tmpfs f rw",
        );
        for (path, id) in [("/srv/pool/x", 4), ("/mnt/x", 6), ("/mntx", 2)] {
            assert_eq!(info.holding(path.as_ref()).unwrap().id, id, "{path}");
        }
    }
}
