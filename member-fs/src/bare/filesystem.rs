//! The filesystem on a labelled device: how it is formatted, loaded and grown, and how the steps of a call are run.

use super::Result;
use super::budget::Budget;
use super::cache::State;
use super::change::Change;
use super::geometry::{Geometry, ROOT};
use super::inode::{Form, InodeId};
use super::journal::{self, Journal, Replayed};
use super::label::Label;
use super::medium::{Buffer, Medium};
use super::meta::Role;
use super::root::Root;
use super::twins::read_either;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use threads::{Mutex, MutexGuard, RwLock};

pub struct Filesystem {
    pub medium: Arc<dyn Medium>,
    pub is_writable: bool,
    pub journal: Mutex<Journal>,
    /// All transactions with a lower sequence number than this are on the device.
    pub sequence: AtomicU64,
    /// Whether a bad table or bitmap has been met, so that some free space may be counted as used.
    pub needs_audit: AtomicBool,
    /// Whether a cautious audit has left damage unrepaired, because repairing it would give up files.
    pub has_hidden_files: AtomicBool,
    /// Whether a copy of the label is bad, or differs from the others.
    pub has_bad_labels: AtomicBool,
    pub has_discards: AtomicBool,
    /// `State::is_near_checkpoint` as of the last change, for use without any lock.
    pub is_near_checkpoint: AtomicBool,
    /// A new memory budget that takes effect at the next step, or 0 if the budget has not changed.
    pub new_budget_bytes: AtomicU64,
    /// A write of this many blocks or more is *long*, and so is a gap that can hold one.
    pub long_write_blocks: AtomicU64,
    /// The address after the last block that was written, which is where the drive's head probably is.
    pub write_end: AtomicU64,
    /// A buffer that is reused for writes under the journal lock, because allocating one costs more than filling it.
    pub scratch: Mutex<Option<Buffer>>,
    /// Held by a step that has to wait for a commit or a write-out, until it has run. Other threads could otherwise fill
    /// each new transaction before it gets its turn.
    turnstile: Mutex<()>,
    pub state: Mutex<State>,
    /// Held for reading while a file's blocks are transferred outside the state lock. A commit takes it for writing
    /// before freed blocks are reused, so no block passes to another file during a transfer.
    pub transfers: RwLock<()>,
    /// How many writes have finished.
    pub writes: AtomicU64,
    /// How many of `writes` a flush has covered, or `None` once a flush has failed.
    pub flushed: Mutex<Option<u64>>,
    pub open_inodes: Arc<OpenInodes>,
}

/// How an inode was opened. An inode that is opened by number may be a deleted one in a freed block. Such a handle is
/// therefore read-only, and an audit does not take it as proof that the inode is alive.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Opened {
    ByName,
    ByNumber,
}

/// How many handles each inode has.
#[derive(Default)]
pub struct OpenInodes(parking_lot::Mutex<FxHashMap<(InodeId, Opened), usize>>);

impl OpenInodes {
    pub fn has(&self, id: InodeId) -> bool {
        let counts = self.0.lock();
        [Opened::ByName, Opened::ByNumber].into_iter().any(|how| counts.contains_key(&(id, how)))
    }

    pub fn by_name(&self) -> Vec<InodeId> {
        self.0.lock().keys().filter(|it| it.1 == Opened::ByName).map(|it| it.0).collect()
    }
}

/// Keeps an inode from being freed.
pub struct Pin {
    pub id: InodeId,
    how: Opened,
    among: Arc<OpenInodes>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let (mut counts, key) = (self.among.0.lock(), (self.id, self.how));
        if let Some(count @ 2..) = counts.remove(&key) {
            counts.insert(key, count - 1);
        }
    }
}

impl Change<'_> {
    pub fn pin(&mut self, id: InodeId, how: Opened) -> Pin {
        let among = self.filesystem.open_inodes.clone();
        *among.0.lock().entry((id, how)).or_default() += 1;
        self.effects.opened = (how == Opened::ByName).then_some(id);
        Pin { id, how, among }
    }
}

/// Reads the root block, from the replayed journal if that has it. Returns `None` if the root is bad.
pub fn read_root(medium: &dyn Medium, label: &Label, replayed: &Replayed) -> Result<Option<Root>> {
    let root = match replayed.logged.get(&ROOT) {
        Some(meta) => Some(meta.clone()),
        None => read_either(medium, label, ROOT)?,
    };
    Ok(root.filter(|it| it.role == Role::Root).and_then(|it| Root::decode(&it.payload)))
}

impl Filesystem {
    pub fn new(
        medium: Arc<dyn Medium>,
        is_writable: bool,
        label: Label,
        root: Root,
        replayed: Replayed,
    ) -> Self {
        let Replayed { logged, sequence, may_be_torn } = replayed;
        Self {
            medium,
            is_writable,
            journal: Mutex::new(Journal::starting_at(sequence + u64::from(may_be_torn))),
            sequence: sequence.into(),
            needs_audit: false.into(),
            has_hidden_files: false.into(),
            has_bad_labels: false.into(),
            has_discards: false.into(),
            is_near_checkpoint: false.into(),
            new_budget_bytes: 0.into(),
            write_end: 0.into(),
            long_write_blocks: super::geometry::EXTENT.into(),
            scratch: Mutex::new(None),
            turnstile: Mutex::new(()),
            state: Mutex::new(State::new(label, root, logged)),
            transfers: RwLock::new(()),
            // Start at 1 to force a first flush, because the device's previous user may have left writes unflushed.
            writes: AtomicU64::new(1),
            flushed: Mutex::new(Some(0)),
            open_inodes: Arc::default(),
        }
    }

    /// Creates an empty store. The label is written last, so a blank device still looks blank until the store is
    /// complete.
    pub fn format(medium: Arc<dyn Medium>, label: Label) -> Result<Self> {
        let filesystem = Self::new(medium, true, label, Root::default(), Replayed::default());
        filesystem
            .change(|it| it.make_inode(Form::Directory, 0).map(|top| it.root.top = top.id))?;
        filesystem.rest()?;
        label.write(&*filesystem.medium).map(|()| filesystem)
    }

    /// Loads the store without writing to the device. Returns `None` if the store is damaged beyond use.
    pub fn load(medium: Arc<dyn Medium>, label: Label, is_writable: bool) -> Result<Option<Self>> {
        let is_whole = !label.is_ruined && label.fits(medium.blocks()?);
        let Some(replayed) = (if is_whole { journal::replay(&*medium, &label)? } else { None })
        else {
            return Ok(None);
        };
        let Some(root) = read_root(&*medium, &label, &replayed)? else { return Ok(None) };
        let filesystem = Self::new(medium, is_writable, label, root, replayed);
        let top = filesystem.look(|it| it.past_bad_blocks(|it| it.named_inode(it.root.top)))?;
        Ok(top.filter(|top| top.is_directory()).map(|_| filesystem))
    }

    pub fn state(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if self.new_budget_bytes.load(Ordering::Relaxed) > 0 {
            state.set_budget(Budget::of(self.new_budget_bytes.swap(0, Ordering::Relaxed)));
        }
        Some(state).filter(|state| !state.is_dead).ok_or(Errno::IO)
    }

    /// Runs a step that changes nothing.
    pub fn look<T>(&self, work: impl FnOnce(&mut Change<'_>) -> Result<T>) -> Result<T> {
        let mut state = self.state()?;
        let mut change = Change::new(self, &mut state);
        work(&mut change).inspect(|_| change.apply())
    }

    /// Runs a step that changes the store, after a commit or write-out if one is due. If the step runs out of space
    /// while freed blocks are waiting for a commit, commits and retries it once.
    pub fn change<T>(&self, mut work: impl FnMut(&mut Change<'_>) -> Result<T>) -> Result<T> {
        let (mut is_retry, mut turn) = (false, None);
        loop {
            let mut state = self.state()?;
            let first: fn(&Self) -> Result<()> = if !state.is_writing {
                Self::begin_writing
            } else if state.wants_commit() {
                Self::commit
            } else if state.wants_write_out() {
                Self::write_out
            } else {
                let mut change = Change::new(self, &mut state);
                match work(&mut change).inspect(|_| change.apply()) {
                    Err(Errno::NOSPC)
                        if !state.held.is_empty() && !std::mem::replace(&mut is_retry, true) =>
                    {
                        Self::commit
                    }
                    result => {
                        self.is_near_checkpoint
                            .store(state.is_near_checkpoint(), Ordering::Relaxed);
                        return result;
                    }
                }
            };
            drop(state);
            // Another thread may do the work while this one waits for its turn, so look again first. But the commit before a
            // retry is needed in any case.
            let is_due = turn.is_some() || is_retry;
            turn.get_or_insert_with(|| self.turnstile.lock());
            if is_due {
                first(self)?;
            }
        }
    }

    /// Frees the orphans that are not open.
    pub fn reap(&self) -> Result<()> {
        while self.is_writable
            && !self.state()?.root.orphans.is_empty()
            && self.change(|it| it.reap_some())?
        {}
        Ok(())
    }

    /// Makes all changes of an inode durable.
    pub fn sync(&self, id: InodeId) -> Result<()> {
        let has_changes = self.state()?.unsynced.iter().any(|it| it.contains(&id.number));
        if has_changes { self.commit() } else { self.flush() }
    }

    /// Changes the label on the device, and only then in memory.
    pub fn relabel(&self, edit: impl FnOnce(&mut Label)) -> Result<()> {
        self.journaling(|_| {
            let mut label = self.state.lock().label;
            edit(&mut label);
            let mut flushed = self.flushed.lock();
            label.write(&*self.medium).inspect_err(|_| *flushed = None)?;
            drop(flushed);
            let mut state = self.state.lock();
            (state.label, state.is_dead) = (label, label.is_ruined);
            Ok(())
        })
    }

    /// Extends the store over the rest of a device that has grown. Only the labels are written.
    pub fn grow(&self) -> Result<()> {
        let (label, is_writing) = self.state().map(|state| (state.label, state.is_writing))?;
        let blocks = self.medium.blocks()?;
        if is_writing && blocks > label.device_blocks {
            self.relabel(|label| label.device_blocks = label.device_blocks.max(blocks))?;
        }
        Ok(())
    }

    /// How many usable blocks `grow` would add.
    pub fn growth_blocks(&self) -> Result<u64> {
        let usable_blocks = self.state()?.label.geometry().usable_blocks();
        Ok(Geometry::new(self.medium.blocks()?).usable_blocks().saturating_sub(usable_blocks))
    }
}
