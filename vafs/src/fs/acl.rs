//! POSIX ACLs in their xattr form: keeps them consistent with the mode, and passes them on to new objects. Checking
//! access against them is left to the kernel.

use super::New;
use crate::format::header::XattrMap;
use crate::types::{ACCESS_ACL, DEFAULT_ACL, Kind};

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const USER_OBJ: u8 = 0x01;
const GROUP_OBJ: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// A parsed ACL. Each entry has eight bytes: a 16-bit tag, 16 bits of permissions and a 32-bit user or group id.
pub struct Acl(Vec<[u8; 8]>);

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks() else { return None };
        let has = |tag: &u8| entries.iter().any(|entry| entry[0] == *tag);
        [USER_OBJ, GROUP_OBJ, OTHER].iter().all(has).then(|| Self(entries.to_vec()))
    }

    /// Yields the permissions of the three entries that correspond to the mode's owner, group and other bits, each with
    /// its shift in the mode (6, 3 or 0). The group bits correspond to the mask entry, if the ACL has one.
    fn classes(&mut self) -> impl Iterator<Item = (&mut u8, u32)> {
        let group = if self.0.iter().any(|entry| entry[0] == MASK) { MASK } else { GROUP_OBJ };
        self.0.iter_mut().filter_map(move |entry| {
            let shift = [(USER_OBJ, 6), (group, 3), (OTHER, 0)]
                .into_iter()
                .find(|class| class.0 == entry[0])?
                .1;
            Some((&mut entry[2], shift))
        })
    }

    /// `mode` with its permission bits replaced by this ACL's.
    pub fn applied_to(&mut self, mode: u16) -> u16 {
        self.classes()
            .fold(mode & !0o777, |mode, (bits, shift)| mode | u16::from(*bits & 7) << shift)
    }

    /// Updates this ACL to match the permission bits of `mode`, as `chmod` does.
    pub fn follow(&mut self, mode: u16) {
        for (bits, shift) in self.classes() {
            *bits = (mode >> shift & 7) as u8;
        }
    }

    /// Stores this ACL as the access ACL in `xattrs`. If it has only the three entries that the mode already expresses,
    /// removes the access ACL instead.
    pub fn store(&self, xattrs: &mut XattrMap) {
        match self.0.len() {
            0..=3 => xattrs.remove(ACCESS_ACL),
            _ => {
                xattrs.insert(ACCESS_ACL.into(), [&VERSION, self.0.as_flattened()].concat().into())
            }
        };
    }
}

/// Computes the mode and xattrs of a new object, given the xattrs of its parent directory. The parent's default ACL
/// applies if there is one, and otherwise the umask does.
pub fn inherit(parent: &XattrMap, new: &New) -> (u16, XattrMap) {
    let mode = new.mode & 0o7777;
    let mut xattrs = XattrMap::new();
    if new.kind == Kind::Symlink {
        return (0o777, xattrs);
    }
    let Some((bytes, mut acl)) =
        parent.get(DEFAULT_ACL).and_then(|bytes| Some((bytes, Acl::parse(bytes)?)))
    else {
        return (mode & !new.umask, xattrs);
    };
    let mode = mode & acl.applied_to(mode);
    acl.follow(mode);
    acl.store(&mut xattrs);
    if new.kind == Kind::Directory {
        xattrs.insert(DEFAULT_ACL.into(), bytes.clone());
    }
    (mode, xattrs)
}
