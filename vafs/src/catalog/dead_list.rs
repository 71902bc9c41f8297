//! Dead lists. Each snapshot has a list of the versions that ended between it and the next snapshot. So the time to
//! delete a snapshot, or to compare two, depends on how much changed and not on how large they are.
//!
//! The committer appends to a list in the commit that ends the versions, so no operation waits for the list's lock. A
//! dead list is only an index: if it is lost, a scan of all objects finds the same versions.

use super::CatalogStore;
use crate::commit::Touch;
use crate::error::{Error, Result};
use crate::format::catalog::{Ended, Snap};
use crate::objects::Depth;
use crate::space::Need;
use crate::types::ObjectId;
use rustix::io::Errno;

/// How many entries one transaction moves to another list.
const ENTRIES_A_STEP: usize = 4096;
/// This many entries take about one block, which is little enough to add even when the array is full.
const FEW_ENTRIES: usize = 512;

impl CatalogStore {
    /// Appends entries to a dead list. If there is no space for them, marks the list as incomplete instead.
    pub fn extend_dead_list(&self, id: ObjectId, entries: &[Ended]) -> Result<()> {
        let add = |entries: &[Ended], need| {
            self.committer.change(need, || {
                let mut list = self.objects.lock_index(id)?;
                let transaction = self.committer.begin(&mut [&mut list], Touch::Storage)?;
                transaction.add_to_dead_list(&mut list, entries, need)
            })
        };
        let need = if entries.len() <= FEW_ENTRIES { Need::Relief } else { Need::Revert };
        match entries.chunks(ENTRIES_A_STEP).try_for_each(|entries| add(entries, need)) {
            Err(error) if error.is(Errno::NOSPC) => add(&[Ended::ANY], Need::Relief),
            result => result,
        }
    }

    /// The committed entries of a dead list, sorted by object id. `None` if the list is damaged or incomplete.
    pub fn dead_list(&self, id: ObjectId) -> Result<Option<Vec<Ended>>> {
        let bytes = self.objects.persistently(|| self.objects.lock(id, Depth::Confirmed)?.bytes());
        let Some(mut entries) =
            self.objects.unless_damaged(bytes)?.and_then(|it| Ended::decode_all(&it))
        else {
            return Ok(None);
        };
        entries.sort_unstable();
        entries.dedup();
        Ok(Some(entries).filter(|entries| entries.first() != Some(&Ended::ANY)))
    }

    /// The entries of a snapshot's dead list. If the list is damaged or incomplete, this scans all objects and returns
    /// every version in the snapshot's volume that ended after the snapshot.
    pub fn ended_since(&self, snapshot: &Snap) -> Result<Vec<Ended>> {
        let Snap { dead_list: list, commit, volume, .. } = *snapshot;
        if let Some(entries) = self.dead_list(list)? {
            return Ok(entries);
        }
        self.committer.sync()?;
        let mut entries = Vec::new();
        for shelf in self.objects.shelves()? {
            for id in self.objects.ids_on(shelf)? {
                self.objects.closing().check()?;
                let ended = self.objects.lock(id, Depth::Confirmed).and_then(|mut object| {
                    let (contents, subfiles) = object.contents()?;
                    let is_own = contents.class().volume == volume;
                    let firsts = contents
                        .versions(subfiles)?
                        .iter()
                        .filter(|it| is_own && !it.is_join() && it.span.end > commit);
                    Ok(firsts.map(|it| Ended { id, first: it.span.start }).collect::<Vec<_>>())
                });
                if let Err(error @ Error::Unreadable(_)) = ended {
                    return Err(error);
                }
                entries.extend(self.objects.unless_damaged(ended)?.into_iter().flatten());
            }
        }
        Ok(entries)
    }
}
