//! Each snapshot's list of the versions that ended between it and the next. So deleting a snapshot,
//! or comparing two, takes as long as they differ and not as long as they are large.
//!
//! The committer writes it, in the commit that ends the versions, so no operation waits for its lock.
//! It is only an index. One that is lost stands for all objects.

use super::CatalogStore;
use crate::commit::Touch;
use crate::error::{Error, Result};
use crate::format::catalog::{Ended, Snap};
use crate::objects::Depth;
use crate::space::Need;
use crate::types::ObjectId;
use rustix::io::Errno;

/// So many are moved to another list in one transaction.
const ENTRIES_A_STEP: usize = 4096;
/// These take about a block.
const FEW_ENTRIES: usize = 512;

impl CatalogStore {
    /// A list that has no room for them says that it lacks entries.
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

    /// Its entries by rising id, as far as they are committed. `None` if it lacks any.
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

    /// The same for a snapshot. If its list lacks any, this finds every version of its volume that
    /// ended after it.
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
