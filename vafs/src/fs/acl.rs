//! POSIX ACLs in their xattr form: how they follow the mode, and how they are inherited.
//! The kernel checks access against them.

use super::New;
use crate::format::header::XattrMap;
use crate::types::{ACCESS_ACL, DEFAULT_ACL, Kind};

const VERSION: [u8; 4] = 2_u32.to_le_bytes();
const USER_OBJ: u8 = 0x01;
const GROUP_OBJ: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Entries of eight bytes: a 16-bit tag, 16 bits of permissions and an id.
pub struct Acl(Vec<[u8; 8]>);

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks() else { return None };
        let has = |tag: &u8| entries.iter().any(|entry| entry[0] == *tag);
        [USER_OBJ, GROUP_OBJ, OTHER].iter().all(has).then(|| Self(entries.to_vec()))
    }

    /// The entries that the mode's bits stand for, each with the shift of those bits.
    fn classes(&mut self) -> impl Iterator<Item = (&mut u8, u32)> {
        let lock_set = if self.0.iter().any(|entry| entry[0] == MASK) { MASK } else { GROUP_OBJ };
        self.0.iter_mut().filter_map(move |entry| {
            let shift = [(USER_OBJ, 6), (lock_set, 3), (OTHER, 0)]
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

    pub fn follow(&mut self, mode: u16) {
        for (bits, shift) in self.classes() {
            *bits = (mode >> shift & 7) as u8;
        }
    }

    /// Makes it the access ACL in `xattrs`, unless the mode says it all.
    pub fn store(&self, xattrs: &mut XattrMap) {
        match self.0.len() {
            0..=3 => xattrs.remove(ACCESS_ACL),
            _ => {
                xattrs.insert(ACCESS_ACL.into(), [&VERSION, self.0.as_flattened()].concat().into())
            }
        };
    }
}

/// The mode and xattrs of a new object in a directory that has `parent`.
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
