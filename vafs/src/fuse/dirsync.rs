//! Serves the changes that `dirsync` makes durable before their reply: all but writes.

use super::MountFlags;
use super::adapter::Adapter;
use super::workers::Class;
use crate::error::Result;
use crate::types::{Attr, Id};
use std::ffi::OsString;
use std::sync::Arc;

/// A name in a directory, or with an empty name the object itself.
pub type Subject = (Id, OsString);

/// What the work of a change returns.
pub trait Done: Send + 'static {
    /// The object that it took a hold on.
    fn held(&self) -> Option<Id> {
        None
    }
}

/// An object that has got a name, or was made without one.
pub struct Made(pub(super) Attr);

impl Done for () {}
impl Done for Attr {}
impl Done for Made {
    fn held(&self) -> Option<Id> {
        Some(self.0.id)
    }
}

impl Adapter {
    pub fn change<T: Done, const N: usize>(
        self: &Arc<Self>,
        class: Class,
        subjects: [Subject; N],
        work: impl FnOnce(&Self, &[Subject; N]) -> Result<T> + Send + 'static,
        reply: impl FnOnce(&Self, Result<T>) + Send + 'static,
    ) {
        self.serve_change(class, subjects[0].0, move |it| match work(it, &subjects) {
            Ok(done) if it.flags().intersects(MountFlags::DIRSYNC | MountFlags::SYNC) => {
                it.serve(Class::Sync, move |it| match it.fs.commit_names() {
                    Ok(()) => reply(it, Ok(done)),
                    Err(error) => {
                        done.held().into_iter().for_each(|id| it.fs.forget(id, 1));
                        reply(it, Err(error));
                        it.hand_on(Class::Invalidate, move |it| it.have_forgotten(&subjects));
                    }
                })
            }
            result => reply(it, result),
        });
    }

    /// The kernel takes a change that failed for one that was not made.
    fn have_forgotten(&self, subjects: &[Subject]) {
        for (id, name) in subjects {
            self.page_cache.forget_attributes(*id);
            if !name.is_empty() {
                self.page_cache.forget_name(*id, name);
            }
        }
    }
}
