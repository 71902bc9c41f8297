//! Moves blocks to lower rows when they lie beyond the maximum file size of a member's filesystem.
//!
//! Rows are allocated within the limits of the members in use. But a member that returns or joins may have a lower
//! limit. Also, older versions of vafs ignored the limits, so a log that they wrote may hold blocks that fit nowhere.

use super::Array;
use crate::commit::Touch;
use crate::error::Result;
use crate::objects::Depth;
use crate::space::Need;
use crate::stripe::SegmentKey;
use crate::types::ObjectId;

impl Array {
    /// Moves the pending changes that lie beyond the members' size limit, so that a commit or checkpoint can succeed.
    /// Returns whether there were any such changes, even if moving them failed.
    pub fn fit_pending_changes(&self) -> bool {
        let ids = self.stripes.journal().reaching(self.members.disks().max_rows());
        for &id in &ids {
            if let Err(error) = self.fit_within_limit(id) {
                tracing::debug!(
                    "inode {} cannot be moved within the members' limit: {error}",
                    id.0
                );
            }
        }
        !ids.is_empty()
    }

    /// Moves an object's blocks to rows within the members' size limit. Fails with `EFBIG` if the object is too large
    /// to fit. The caller must not hold any lock.
    pub fn fit_within_limit(&self, id: ObjectId) -> Result<()> {
        let max_rows = self.members.disks().max_rows();
        let mut object = self.lock(id, Depth::Confirmed)?;
        if object.contents()?.0.striped().is_none_or(|it| it.end_row() <= max_rows) {
            return Ok(());
        }
        let transaction = self.begin(&mut [&mut object], Touch::Storage)?;
        let (contents, subfiles) = object.contents()?;
        let keys = contents.striped().map(|striped| striped.past_limit(subfiles, max_rows));
        drop(transaction);
        drop(object);
        for key in keys.transpose()?.into_iter().flatten() {
            self.closing().check()?;
            self.committer().await_batch(Need::Relief)?;
            self.move_lower(id, key)?;
        }
        Ok(())
    }

    fn move_lower(&self, id: ObjectId, key: SegmentKey) -> Result<()> {
        let mut object = self.lock(id, Depth::Confirmed)?;
        let _transaction = self.begin(&mut [&mut object], Touch::Storage)?;
        let (contents, subfiles) = object.contents()?;
        let placing = contents.placing(Need::Relief);
        let Some(striped) = contents.striped() else { return Ok(()) };
        striped.relocate(subfiles, key, self.members.staying(), placing, Default::default())
    }
}
