//! Implements `Device` for a bare device: the calls that concern the device as a whole.

use super::audit::{Licence, SharedAudit};
use super::filesystem::Filesystem;
use super::geometry::{BLOCK, EXTENT, MIN_DEVICE_BYTES, RIM};
use super::label::{Found, Label, erase_labels, read_labels};
use super::lease::LeaseArea;
use super::medium::Medium;
use super::store::{Bare, Loaded, writable};
use crate::{Access, Condition, Device, Fence, Handle, Occupant, Owner, Reading, Records};
use rustix::io::Errno;
use std::io::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// Whether the first and the last extent of a device hold only zeros. Fails if either cannot be read.
fn has_blank_ends(medium: &dyn Medium) -> super::Result<bool> {
    let blocks = medium.blocks()?;
    let ends = [0..EXTENT.min(blocks), blocks.saturating_sub(EXTENT)..blocks];
    ends.into_iter().filter(|end| !end.is_empty()).try_fold(true, |is_blank, end| {
        Ok(medium.read_blocks(end)?.iter().all(|&byte| byte == 0) && is_blank)
    })
}

impl Bare {
    /// The device's label, even if another program has since put its signature on the device.
    fn any_label(&self) -> Result<Option<Label>> {
        Ok(if let Some(Found::Known(label)) = read_labels(&*self.medium)?.label {
            Some(label)
        } else {
            None
        })
    }

    fn format_with(&self, owner: Owner, keys: [u64; 2], has_twins: bool) -> Result<()> {
        let mut loaded = self.loaded.lock();
        let was_unlabelled = matches!(*loaded, Some(Loaded::Unusable(Condition::Unlabelled)));
        self.medium.hold(true)?;
        // Check again now that the device is locked: another program may have taken it since it was examined.
        // If both ends are still zeros, assume that none has, and skip a second run of `blkid`.
        let is_still_blank =
            self.was_blank.swap(false, SeqCst) && has_blank_ends(&*self.medium) == Ok(true);
        if was_unlabelled
            && !is_still_blank
            && (self.label()?.is_some() || self.medium.signature()?.is_some())
        {
            return Err(Errno::WOULDBLOCK.into());
        }
        let (device_blocks, journal_blocks) = (self.medium.blocks()?, self.medium.journal_blocks());
        if device_blocks * BLOCK < MIN_DEVICE_BYTES {
            return Err(Errno::NOSPC.into());
        }
        *loaded = Some(Loaded::Unusable(Condition::Ruined));
        let is_shared = self.medium.fence().get().is_some();
        let label = Label {
            owner,
            keys,
            device_blocks,
            journal_blocks,
            is_ruined: false,
            is_shared,
            has_twins: false,
        };
        let label = if has_twins { label.upgraded() } else { label };
        *loaded = Some(Loaded::Ready(Filesystem::format(self.medium.clone(), label)?.into()));
        Ok(())
    }
}

impl Device for Bare {
    fn serial(&self) -> Option<String> {
        self.medium.serial()
    }

    fn owner(&self) -> Result<Option<Owner>> {
        Ok(if let Some(Found::Known(label)) = self.label()? { Some(label.owner) } else { None })
    }

    fn former_owner(&self) -> Result<Option<Owner>> {
        Ok(self.any_label()?.map(|label| label.owner))
    }

    fn fingerprint(&self) -> Result<Option<u64>> {
        Ok(self.any_label()?.map(|label| label.fingerprint()))
    }

    fn objection(&self) -> Option<String> {
        self.medium.objection()
    }

    fn warning(&self) -> Option<String> {
        self.medium.warning()
    }

    fn examine(&self, access: Access) -> Result<Condition> {
        let mut loaded = self.loaded.lock();
        // Do not lock a device that has no label. Otherwise lock it and read it again, because it may have changed
        // before the lock was taken.
        let new = match self.label()? {
            None => Loaded::Unusable(Condition::Unlabelled),
            Some(_) => {
                self.medium.hold(access != Access::Read)?;
                self.load(access != Access::Read)?
            }
        };
        Ok(match loaded.insert(new) {
            Loaded::Ready(_) => Condition::Ready,
            Loaded::Unusable(condition) => *condition,
        })
    }

    fn occupant(&self) -> Result<Option<Occupant>> {
        if self.medium.is_in_use()? {
            return Ok(Some(Occupant::User));
        }
        let signature = self.medium.signature()?;
        // `blkid` can mistake an unreadable area for an empty one, so check that both ends of the device are readable.
        let is_blank = if signature.is_some() { Ok(false) } else { has_blank_ends(&*self.medium) };
        self.was_blank.store(is_blank == Ok(true), SeqCst);
        let unreadable =
            is_blank.err().map(|_| "unreadable sectors where a signature would be".into());
        Ok(signature.or(unreadable).map(Occupant::Signature))
    }

    fn format(&self, owner: Owner, keys: [u64; 2]) -> Result<()> {
        self.format_with(owner, keys, true)
    }

    fn format_as_before(&self, owner: Owner, keys: [u64; 2]) -> Result<()> {
        self.format_with(owner, keys, false)
    }

    fn upgrade(&self) -> Result<()> {
        Ok(self.filesystem()?.upgrade()?)
    }

    fn open_remains(&self) -> Result<()> {
        let label = self.any_label()?.ok_or(Errno::NODEV)?;
        self.medium.hold(false)?;
        *self.loaded.lock() =
            Some(Loaded::Ready(Filesystem::load_remains(self.medium.clone(), label)?.into()));
        Ok(())
    }

    fn records(&self, from: u64) -> Result<Records> {
        Ok(self.filesystem()?.records_in(from)?)
    }

    fn has_discards(&self) -> bool {
        self.filesystem().is_ok_and(|it| it.has_discards.load(SeqCst))
    }

    fn is_near_checkpoint(&self) -> bool {
        self.filesystem().is_ok_and(|it| it.is_near_checkpoint.load(SeqCst))
    }

    fn checkpoint_early(&self) -> Result<()> {
        Ok(self.filesystem()?.checkpoint_early()?)
    }

    fn is_crowded(&self) -> Result<bool> {
        self.look(|it| it.is_crowded())
    }

    fn compact_some(&self, file: &Handle, from: u64) -> Result<Option<u64>> {
        let id = writable(file)?;
        Ok(self.filesystem()?.change(|it| it.compact_some(id, from))?)
    }

    fn reading(&self) -> Reading {
        self.medium.slow_blocks().reading()
    }

    fn discard_some(&self) -> Result<()> {
        Ok(self.filesystem()?.discard_some()?)
    }

    fn wipe(&self) -> Result<()> {
        let mut loaded = self.loaded.lock();
        self.medium.hold(true)?;
        *loaded = Some(Loaded::Unusable(Condition::Unlabelled));
        if self.medium.signature()?.is_some() {
            self.medium.erase_signatures()?;
        }
        erase_labels(&*self.medium)?;
        self.medium.forget_partitions();
        Ok(())
    }

    fn rest(&self) -> Result<()> {
        Ok(self.filesystem()?.rest()?)
    }

    fn is_shared(&self) -> Result<bool> {
        let loaded = self.loaded.lock().clone();
        match loaded {
            Some(Loaded::Ready(filesystem)) => Ok(filesystem.state()?.label.is_shared),
            _ => Ok(matches!(self.label()?, Some(Found::Known(label)) if label.is_shared)),
        }
    }

    fn set_shared(&self, is_shared: bool) -> Result<()> {
        Ok(self.filesystem()?.relabel(|label| label.is_shared = is_shared)?)
    }

    fn set_fence(&self, fence: Fence) {
        self.medium.fence().get_or_init(|| fence);
    }

    fn lease_area(&self) -> Result<LeaseArea> {
        match self.label()? {
            Some(Found::Known(label)) => {
                Ok(LeaseArea { medium: self.medium.clone(), key: label.keys[0] })
            }
            _ => Err(Errno::NODEV.into()),
        }
    }

    fn take_bad_blocks(&self) -> u64 {
        self.look(|it| Ok(std::mem::take(&mut it.state.bad_blocks))).unwrap_or(0)
    }

    fn sequence(&self) -> u64 {
        self.filesystem().map_or(0, |it| it.sequence.load(SeqCst))
    }

    fn set_memory(&self, bytes: u64) {
        self.filesystem().iter().for_each(|it| it.new_budget_bytes.store(bytes, SeqCst));
    }

    fn expect_long_writes(&self, bytes: u64) {
        let blocks = bytes / super::geometry::BLOCK;
        self.filesystem().iter().for_each(|it| it.long_write_blocks.store(blocks, SeqCst));
    }

    fn needs_audit(&self) -> bool {
        self.filesystem().is_ok_and(|it| it.needs_audit.load(SeqCst))
    }

    fn begin_audit(&self, repairs: bool) -> Result<Handle> {
        Ok(Arc::new(self.filesystem()?.begin_audit(if repairs {
            Licence::GiveUp
        } else {
            Licence::Count
        })?))
    }

    fn begin_cautious_audit(&self) -> Result<Handle> {
        Ok(Arc::new(self.filesystem()?.begin_audit(Licence::Cautious)?))
    }

    fn has_hidden_files(&self) -> bool {
        self.filesystem().is_ok_and(|it| it.has_hidden_files.load(SeqCst))
    }

    fn audit(&self, audit: &Handle) -> Result<Option<u64>> {
        Ok(self.filesystem()?.audit(audit.downcast_ref::<SharedAudit>().ok_or(Errno::BADF)?)?)
    }

    fn fill(&self, part: u64, parts: u64) -> Result<f64> {
        self.look(|it| {
            let border = |part: u64| RIM + (it.geometry.end - RIM) * part.min(parts) / parts.max(1);
            let blocks = border(part)..border(part + 1);
            if blocks.is_empty() {
                Ok(0.0)
            } else {
                Ok(it.count_used(blocks.clone())? as f64 / (blocks.end - blocks.start) as f64)
            }
        })
    }
}
