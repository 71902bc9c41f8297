//! Each snapshot's list of the versions that ended between it and the next. So deleting a snapshot,
//! or comparing two, takes as long as they differ and not as long as they are large.
//!
//! The committer writes it, in the commit that ends the versions, so no operation waits for its lock.
//! It is only an index. One that is lost stands for all objects.

use super::{Array, Depth, Locked, Touch, Transaction};
use crate::error::{Error, Result};
use crate::format::annex::Role;
use crate::format::catalog::{Ended, Snap};
use crate::members::space::Need;
use crate::types::{Id, Kind};
use rustix::io::Errno;

/// So many are moved to another list in one transaction.
const ENTRIES_A_STEP: usize = 4096;
/// These take about a block.
const FEW_ENTRIES: usize = 512;

impl Array {
    /// Locks one of the array's own objects, whatever is left of it.
    pub(super) fn lock_index(&self, id: Id) -> Result<Locked<'_>> {
        let mut object = self.lock_only(id);
        match object.deepen(Depth::Confirmed) {
            Err(error) if error.is_damage() || error.is(Errno::NOENT) => {
                self.members.writable()?;
                object.stand_in(Kind::File);
            }
            result => result?,
        }
        Ok(object)
    }

    /// Adds the versions that the closed batch has ended to their lists, as part of that batch.
    pub(super) fn list_ended(&self) -> Result<()> {
        let lists: Vec<Id> = self.batches.state.lock().closed.ended.keys().copied().collect();
        lists.into_iter().try_for_each(|id| self.list_ended_in(id))
    }

    fn list_ended_in(&self, id: Id) -> Result<()> {
        let mut list = self.lock_index(id)?;
        let mut pending = self.batches.state.lock();
        let bytes = Ended::encode_all(&pending.closed.ended[&id]);
        pending.closed.transactions += 1;
        let transaction = self.transaction_in(&pending.closed);
        // What a job has done to it in the open batch depends on nothing there, and comes along.
        if list.batch == Some(pending.open.commit) {
            list.batch = Some(transaction.commit);
            pending.closed.objects.push(threads::ArcMutexGuard::mutex(&list.guard).clone());
        }
        drop(pending);
        transaction.include(&mut list, Touch::Storage)?;
        self.add_to_list(&transaction, &mut list, &bytes, Need::Relief)?;
        self.batches.state.lock().closed.ended.remove(&id);
        Ok(())
    }

    fn add_to_list(
        &self,
        transaction: &Transaction<'_>,
        list: &mut Locked<'_>,
        bytes: &[u8],
        need: Need,
    ) -> Result<()> {
        match list.append(bytes, need) {
            Err(error) if error.is_damage() => {
                self.members.writable()?;
                list.start_afresh(transaction, Role::Index, Default::default());
                list.attr_mut().size_bytes = 0;
                list.append(&Ended::encode_all(&[Ended::ANY]), Need::Relief)
            }
            result => result,
        }
    }

    /// A list that has no room for them says that it lacks entries.
    pub fn extend_dead_list(&self, id: Id, entries: &[Ended]) -> Result<()> {
        let add = |entries: &[Ended], need| {
            self.change(need, || {
                let mut list = self.lock_index(id)?;
                let transaction = self.begin(&mut [&mut list], Touch::Storage)?;
                self.add_to_list(&transaction, &mut list, &Ended::encode_all(entries), need)
            })
        };
        let need = if entries.len() <= FEW_ENTRIES { Need::Relief } else { Need::Revert };
        match entries.chunks(ENTRIES_A_STEP).try_for_each(|entries| add(entries, need)) {
            Err(error) if error.is(Errno::NOSPC) => add(&[Ended::ANY], Need::Relief),
            result => result,
        }
    }

    /// Its entries by rising id, as far as they are committed. `None` if it lacks any.
    pub fn dead_list(&self, id: Id) -> Result<Option<Vec<Ended>>> {
        let bytes = self.persistently(|| self.lock(id, Depth::Confirmed)?.bytes());
        let Some(mut entries) = self.unless_damaged(bytes)?.and_then(|it| Ended::decode_all(&it))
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
        self.sync()?;
        let mut entries = Vec::new();
        for shelf in self.shelves()? {
            for id in self.ids_on(shelf)? {
                self.check_not_closing()?;
                let ended = self.lock(id, Depth::Confirmed).and_then(|mut object| {
                    let (contents, subfiles) = object.contents()?;
                    let is_own = contents.terms.volume == volume;
                    let firsts = contents
                        .versions(subfiles)?
                        .iter()
                        .filter(|it| is_own && !it.is_join() && it.span.end > commit);
                    Ok(firsts.map(|it| Ended { id, first: it.span.start }).collect::<Vec<_>>())
                });
                if let Err(error @ Error::Unreadable(_)) = ended {
                    return Err(error);
                }
                entries.extend(self.unless_damaged(ended)?.into_iter().flatten());
            }
        }
        Ok(entries)
    }
}
