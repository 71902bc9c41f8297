//! Serves all changes other than writes. On a mount with `dirsync` or `sync`, each change is committed before its
//! reply.

use super::MountFlags;
use super::adapter::Adapter;
use super::workers::Class;
use crate::error::Result;
use crate::types::{Attr, Id};
use std::ffi::OsString;
use std::sync::Arc;

/// What a change affects: a directory and a name in it, or an object and an empty name for the object itself.
pub type Subject = (Id, OsString);

/// The result of a successful change.
pub trait Done: Send + 'static {
    /// The object that the change took a hold on, if any. The hold has to be dropped if the commit then fails.
    fn held(&self) -> Option<Id> {
        None
    }
}

/// The attributes of an object that was just created or linked, and on which a hold was taken.
pub struct Made(pub(super) Attr);

impl Done for () {}
impl Done for Attr {}
impl Done for Made {
    fn held(&self) -> Option<Id> {
        Some(self.0.id)
    }
}

impl Adapter {
    /// Runs `work`, commits if the mount flags ask for that, and passes the result to `reply`. If the commit fails, the
    /// reply is the error, although the change stays in memory.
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

    /// Makes the kernel drop what it has cached about `subjects`, after a change whose commit failed. The kernel got an
    /// error and assumes that nothing changed, but the change was made.
    fn have_forgotten(&self, subjects: &[Subject]) {
        for (id, name) in subjects {
            self.page_cache.forget_attributes(*id);
            if !name.is_empty() {
                self.page_cache.forget_name(*id, name);
            }
        }
    }
}
