//! Searches a whole device for subfiles that no directory leads to. Only a salvage does this.

use super::Disk;
use crate::types::ObjectId;
use member_fs::Handle;
use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use threads::Mutex;

/// The subfiles that a search of a whole device has found so far.
#[derive(Default)]
pub struct Remains(Mutex<Search>);

#[derive(Default)]
struct Search {
    position: u64,
    has_ended: bool,
    inodes: BTreeMap<ObjectId, u64>,
}

impl Disk {
    /// Whether a salvage opened this member without a readable `.vafs`. `home` and `log` are then the same placeholder.
    pub(in crate::members) fn is_homeless(&self) -> bool {
        Arc::ptr_eq(&self.home, &self.log)
    }

    /// Searches a device for a subfile that cannot be opened by its name.
    pub(in crate::members) fn search_remains(&self, id: ObjectId) -> io::Result<Option<Handle>> {
        let Some(Remains(search)) = self.remains.as_ref().filter(|_| self.is_device()) else {
            return Ok(None);
        };
        loop {
            let store = self.io()?;
            let mut search = search.lock();
            if let Some(&inode) = search.inodes.get(&id) {
                return store.open_inode(inode).map(Some);
            } else if search.has_ended {
                return Ok(None);
            }
            let (files, rest) =
                self.on_device(|it| it.records(search.position))?.unwrap_or_default();
            let own = files.iter().filter_map(|it| Some((self.stamp.owner(&it.1)?, it.0)));
            search.inodes.extend(own);
            (search.position, search.has_ended) = (rest.unwrap_or(0), rest.is_none());
        }
    }
}
