//! The kernel's cache of file contents.
//!
//! `write` goes through it to the daemon at once, so only a shared mapping can leave dirty pages
//! there, and only of a file that is open for both reading and writing.

use crate::words::Id;
use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::sync::OnceLock;

/// The kernel's cache of one mount.
#[derive(Default)]
pub struct PageCache {
    notifier: OnceLock<Notifier>,
    mappable: Mutex<FxHashMap<Id, usize>>,
}

impl PageCache {
    pub(super) fn connect(&self, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
    }

    pub(super) fn opened(&self, id: Id) {
        *self.mappable.lock().entry(id).or_default() += 1;
    }

    pub(super) fn released(&self, id: Id) {
        let mut mappable = self.mappable.lock();
        if let Some(count) = mappable.remove(&id).filter(|&count| count > 1) {
            mappable.insert(id, count - 1);
        }
    }

    pub(super) fn may_be_dirty(&self, id: Id) -> bool {
        self.mappable.lock().contains_key(&id)
    }

    /// Invalidating a page writes it first. That takes a thread that serves requests, so none of
    /// those may call this.
    pub(super) fn flush_file(&self, id: Id) {
        self.notifier
            .get()
            .iter()
            .for_each(|notifier| _ = notifier.inval_inode(INodeNo(id.0), 0, 0));
    }

    pub(super) fn forget_attributes(&self, id: Id) {
        self.notifier
            .get()
            .iter()
            .for_each(|notifier| _ = notifier.inval_inode(INodeNo(id.0), -1, 0));
    }

    /// Has the kernel hand over all dirty pages, and waits until it has.
    pub fn flush(&self) {
        let ids: Vec<Id> = self.mappable.lock().keys().copied().collect();
        ids.into_iter().for_each(|id| self.flush_file(id));
    }
}
