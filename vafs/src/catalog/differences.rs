//! Finds where one object differs between two commits, from the version layers that lie between them.
//!
//! The object is locked for one step at a time, and never while a callback runs.

use crate::block::{BLOCK, BLOCK_BYTES};
use crate::error::Result;
use crate::format::listing_page::entries;
use crate::objects::{Depth, Objects, View};
use crate::types::{Kind, ObjectId, Seek};
use std::collections::BTreeMap;
use std::ops::Range;

const PIECE_BYTES: u64 = 4 << 20;

/// A byte range of a file that is either all data or all hole.
pub enum Stretch {
    Data(Range<u64>),
    Hole(Range<u64>),
}

/// The object that a name led to at the first commit, and at the second. `None` where the name did not exist.
pub type NameChange = [Option<(ObjectId, Kind)>; 2];

/// Compares objects between commits.
#[derive(Clone, Copy)]
pub struct Differences<'a> {
    objects: &'a Objects,
}

impl<'a> Differences<'a> {
    pub(super) fn of(objects: &'a Objects) -> Self {
        Self { objects }
    }

    /// Visits the bytes before `end` that were replaced between two commits, in whole blocks.
    fn each_replaced(
        &self,
        id: ObjectId,
        [one, other]: [u64; 2],
        end: u64,
        mut visit: impl FnMut(Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let mut from = 0;
        while from * BLOCK < end {
            let mut object = self.objects.lock(id, Depth::Confirmed)?;
            let (contents, subfiles) = object.contents()?;
            let blocks =
                contents.replaced_blocks(subfiles, one.min(other)..one.max(other), from)?;
            drop(object);
            let Some(last) = blocks.last() else { break };
            from = last.end;
            let bytes = blocks.iter().map(|it| it.start * BLOCK..end.min(it.end * BLOCK));
            bytes.filter(|bytes| !bytes.is_empty()).try_for_each(&mut visit)?;
        }
        Ok(())
    }

    fn each_stretch(
        &self,
        view: View,
        mut bytes: Range<u64>,
        visit: &mut impl FnMut(Stretch) -> Result<()>,
    ) -> Result<()> {
        while !bytes.is_empty() {
            self.objects.closing().check()?;
            let mut object = self.objects.lock(view.id, Depth::Confirmed)?;
            let (contents, subfiles) = object.contents()?;
            let mut next = |from: u64, what| {
                let found = contents.seek(subfiles, view.at, from..bytes.end, what);
                found.map(|found| found.unwrap_or(bytes.end).min(bytes.end))
            };
            let start = next(bytes.start, Seek::Data)?;
            let end = next(start, Seek::Hole)?;
            drop(object);
            if bytes.start < start {
                visit(Stretch::Hole(bytes.start..start))?;
            }
            if start < end {
                visit(Stretch::Data(start..end))?;
            }
            bytes.start = end;
        }
        Ok(())
    }

    /// Visits, in order, the ranges that must be written or punched to turn a file into the version `to`, assuming that
    /// the file already has the length of `to`. `from` gives the commit of the file's starting contents and its length
    /// at that commit. Without `from`, all data of `to` is visited.
    pub fn each_difference(
        &self,
        from: Option<(u64, u64)>,
        to: View,
        mut visit: impl FnMut(Stretch) -> Result<()>,
    ) -> Result<()> {
        let size_bytes = self.objects.attr_of(to)?.size_bytes;
        let mut common = 0;
        if let Some((at, old_bytes)) = from {
            common = old_bytes.next_multiple_of(BLOCK).min(size_bytes);
            self.each_replaced(to.id, [at, to.at], common, |it| {
                self.each_stretch(to, it, &mut visit)
            })?;
        }
        self.each_stretch(to, common..size_bytes, &mut |stretch| match stretch {
            Stretch::Hole(_) => Ok(()),
            data => visit(data),
        })
    }

    /// Whether a file has the same bytes at two commits. Its length must be the same at both.
    pub fn has_same_bytes(&self, from: u64, to: View) -> Result<bool> {
        let size_bytes = self.objects.attr_of(to)?.size_bytes;
        let mut is_same = true;
        self.each_replaced(to.id, [from, to.at], size_bytes, |bytes| {
            for start in bytes.clone().step_by(PIECE_BYTES as usize) {
                if is_same {
                    let piece = start..bytes.end.min(start + PIECE_BYTES);
                    let old = self.bytes_of(View { at: from, ..to }, piece.clone())?;
                    is_same = old == self.bytes_of(to, piece)?;
                }
            }
            Ok(())
        })?;
        Ok(is_same)
    }

    fn bytes_of(&self, view: View, range: Range<u64>) -> Result<Vec<u8>> {
        self.objects.closing().check()?;
        let mut bytes = vec![0; range.end.saturating_sub(range.start) as usize];
        self.objects.read_whole(view, range.start, &mut bytes).map(|()| bytes)
    }

    /// Fails unless all of an object's contents and xattrs can be read. `known` is a commit at which the object is
    /// known to be readable. Blocks shared with that version are not read again.
    pub fn check_readable(&self, view: View, known: Option<u64>) -> Result<()> {
        let size_at =
            |at| self.objects.attr_of(View { at, ..view }).map(|attr| (at, attr.size_bytes));
        self.objects.lock(view.id, Depth::Confirmed)?.xattrs_at(view.at)?;
        self.each_difference(known.map(size_at).transpose()?, view, |stretch| {
            let Stretch::Data(bytes) = stretch else { return Ok(()) };
            let piece = |start| self.bytes_of(view, start..bytes.end.min(start + PIECE_BYTES));
            bytes.clone().step_by(PIECE_BYTES as usize).try_for_each(|start| piece(start).map(drop))
        })
    }

    /// The names that differ in a directory between two commits. A commit is `None` if the directory did not exist
    /// then. A name never moves to another page of the listing, so only the pages that changed are read.
    pub fn name_changes(
        &self,
        dir: ObjectId,
        commits: [Option<u64>; 2],
    ) -> Result<BTreeMap<Box<[u8]>, NameChange>> {
        let size = |at: Option<u64>| {
            let attr = at.map(|at| self.objects.attr_of(View { id: dir, at })).transpose();
            attr.map(|attr| attr.map_or(0, |it| it.size_bytes.min((it.used_blocks + 1) * BLOCK)))
        };
        let sizes = [size(commits[0])?, size(commits[1])?];
        let mut names = BTreeMap::<Box<[u8]>, NameChange>::new();
        let mut compare = |bytes: Range<u64>| {
            for start in bytes.clone().step_by(PIECE_BYTES as usize) {
                for (side, at) in commits.iter().enumerate().filter_map(|it| Some((it.0, (*it.1)?)))
                {
                    let end = bytes.end.min(start + PIECE_BYTES).min(sizes[side]);
                    let pages = self.bytes_of(View { id: dir, at }, start..end)?;
                    for (_, entry) in pages.chunks(BLOCK_BYTES).flat_map(entries) {
                        names.entry(entry.name.into()).or_default()[side] =
                            Some((entry.id, entry.kind));
                    }
                }
            }
            Ok(())
        };
        let common = sizes[0].min(sizes[1]);
        if let [Some(from), Some(to)] = commits {
            self.each_replaced(dir, [from, to], common, &mut compare)?;
        }
        compare(common..sizes[0].max(sizes[1]))?;
        names.retain(|_, [old, new]| old != new);
        Ok(names)
    }
}
