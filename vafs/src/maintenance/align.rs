//! The visit that brings an unaligned object in line with its policy: it hands the policy down to
//! what the object leads to, and moves its header and segments as a restripe does.
//!
//! What it hands the policy to may become unaligned itself, and is left to the next walk.

use super::restripe::{Restriper, move_header};
use super::walk::{Head, Visitor, tolerate};
use crate::block::BLOCK;
use crate::error::{Error, Result};
use crate::namespace::{Array, Depth};
use crate::stripe::Outcome;
use crate::types::{Id, Kind};
use rustix::io::Errno;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct Aligner<'a> {
    array: &'a Array,
    restriper: Restriper<'a>,
    is_full: &'a AtomicBool,
}

impl<'a> Aligner<'a> {
    pub fn new(array: &'a Array, mut restriper: Restriper<'a>, is_full: &'a AtomicBool) -> Self {
        restriper.is_full = Some(is_full);
        Self { array, restriper, is_full }
    }

    /// One object that has no room must not hold up those that would give some back.
    fn refusal(&self, error: Error) -> Result<Outcome> {
        if !error.is(Errno::NOSPC) {
            return Err(error);
        }
        self.is_full.store(true, Relaxed);
        Ok(Outcome { is_refused: true, ..Outcome::default() })
    }

    fn align_head(&self, id: Id, head: &mut Head) -> Result<()> {
        let array = self.array;
        if !array.begin_aligning(id)? {
            return Ok(());
        }
        head.is_readable = true;
        head.outcome.bytes = BLOCK;
        let mut object = array.lock(id, Depth::Confirmed)?;
        let (kind, (contents, subfiles)) = (object.attr().kind, object.contents()?);
        let has_right_homes = contents.has_right_homes(subfiles);
        drop(object);
        if kind == Kind::Directory {
            self.hand_down(id, head)?;
        }
        tolerate(array, array.align_spill(id), &mut head.outcome)?;
        if has_right_homes { Ok(()) } else { move_header(array, id).map(drop) }
    }

    fn hand_down(&self, dir: Id, head: &mut Head) -> Result<()> {
        let array = self.array;
        for children in array.children(dir.into()) {
            let mut children = children?;
            children.retain(|child| child.id != dir);
            array.prefetch_headers(&children.iter().map(|it| it.id).collect::<Vec<_>>(), |_| true);
            for child in children {
                array.check_not_closing()?;
                let aligned = array.align_name(dir, child.name.as_bytes(), child.id);
                // The damage of a child is listed as its own.
                let mut outcome = Outcome::default();
                let has_changed = tolerate(array, aligned, &mut outcome)? == Some(true);
                head.has_children_left |= outcome.is_lost;
                let is_done = has_changed && !array.lock_only(child.id).record.is_unaligned;
                head.children_done += u64::from(is_done);
            }
        }
        Ok(())
    }
}

impl Visitor for Aligner<'_> {
    fn expect_heads(&self, ids: &[Id]) {
        self.array.prefetch_headers(ids, |_| true);
    }

    fn head(&self, id: Id) -> Result<Head> {
        let mut head = Head::default();
        let result = self.align_head(id, &mut head);
        if let Err(error) = tolerate(self.array, result, &mut head.outcome) {
            head.outcome += self.refusal(error)?;
        }
        Ok(head)
    }

    fn expect_segment(&self, id: Id, number: u64) {
        self.restriper.expect_segment(id, number);
    }

    fn segment(&self, id: Id, previous: Option<u64>, number: u64) -> Result<Outcome> {
        self.restriper.segment(id, previous, number).or_else(|error| self.refusal(error))
    }
}
