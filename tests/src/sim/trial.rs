//! An array and its model side by side. Every call is made on both, and a difference panics.

use super::array::Array;
use super::history::{History, leading_parts};
use super::model::Model;
use super::objections::objections;
use super::op::{Noise, Op};
use super::picture::{picture, read_object};
use super::seeds::trace;
use member_fs::sim::Disk;
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::time::Duration;
use vafs::{Attr, AttrChange, Fs, Id, Kind, MemberState, New, Report};

/// The machine stopped, and the call failed for that reason.
#[derive(Debug)]
pub struct Stopped;

/// The result of a step that may only fail because the machine stopped.
pub type Step<T = ()> = Result<T, Stopped>;

/// An array under test. It holds objects as a kernel would.
pub struct Trial {
    /// The disks.
    pub array: Array,
    pub(super) model: Model,
    /// Whether any operation may fail with `ENOSPC`.
    pub(super) may_be_full: bool,
    /// Whether the members may refuse names, and so lack them.
    pub(super) has_limits: bool,
    /// The next rollback is called off so long after it has begun.
    pub(super) cancels_after: Option<Duration>,
    /// How many rollbacks were undone for lack of room, and how many were called off.
    pub undone: [usize; 2],
    /// Whether any may fail with `EDQUOT`.
    pub(super) has_quotas: bool,
    /// Whether a snapshot was ever asked for.
    pub(super) has_catalog: bool,
    /// How many nameless files had xattrs when the snapshots were taken, which keep those too.
    pub(super) nameless_spills: usize,
    fs: Option<Fs>,
    holds: BTreeMap<Id, u64>,
    history: History,
    writes: u64,
}

impl Drop for Trial {
    /// The array goes before its simulation. After a panic it may hang, and is left as it is.
    fn drop(&mut self) {
        let fs = self.fs.take();
        if std::thread::panicking() {
            std::mem::forget(fs);
        }
    }
}

impl Trial {
    /// Opens a new array.
    pub fn new(array: Array) -> Self {
        let fs = array.open().expect("a new array opens");
        let (model, mut history) = (picture(&fs).expect("a root directory"), History::default());
        assert_eq!(model.objects.len(), 1, "a new array is empty");
        history.acknowledge(&model);
        Self {
            array,
            model,
            fs: Some(fs),
            holds: BTreeMap::new(),
            history,
            writes: 0,
            may_be_full: false,
            has_limits: false,
            cancels_after: None,
            undone: [0; 2],
            has_quotas: false,
            has_catalog: false,
            nameless_spills: 0,
        }
    }

    /// What it should hold.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The open array.
    pub fn fs(&self) -> &Fs {
        self.fs.as_ref().expect("the array is open")
    }

    /// Panics on an error, unless the machine has stopped.
    #[track_caller]
    pub fn expect<T>(&self, result: vafs::Result<T>) -> Step<T> {
        match result {
            Ok(value) => Ok(value),
            Err(_) if self.array.machine.has_stopped() => Err(Stopped),
            Err(error) => panic!("unexpected error: {error} ({error:?})"),
        }
    }

    /// Makes sure that an object is held, by looking up each name on the way to it.
    pub fn hold(&mut self, id: Id) -> Step {
        if id != Id::ROOT && !self.holds.contains_key(&id) {
            let (dir, name) = self.model.place_of(id).expect("what is not held has a name");
            self.hold(dir)?;
            let attr = self.expect(self.fs().lookup(dir, &name))?;
            self.took_hold(id, attr);
        }
        Ok(())
    }

    pub(super) fn took_hold(&mut self, id: Id, attr: Attr) {
        assert_eq!((attr.id, attr.into()), (id, self.model[id].facts));
        *self.holds.entry(id).or_default() += 1;
    }

    /// Drops every hold on an object.
    pub fn forget(&mut self, id: Id) {
        if let Some(count) = self.holds.remove(&id) {
            trace(format_args!("forget {id:?}"));
            self.fs().forget(id, count);
            self.bury();
        }
    }

    fn bury(&mut self) {
        self.model
            .objects
            .retain(|id, object| object.facts.links > 0 || self.holds.contains_key(id));
    }

    /// Carries out an operation, which must fail if and as the model says. Returns what it made.
    pub fn perform(&mut self, op: Op) -> Step<Option<Id>> {
        op.subjects().into_iter().try_for_each(|id| self.hold(id))?;
        self.has_catalog |= op.is_durable();
        if matches!(op, Op::Snapshot | Op::SnapshotOf(_) | Op::Rollback(_)) {
            let spills = self
                .model
                .objects
                .values()
                .filter(|it| it.facts.links == 0 && !it.xattrs.is_empty());
            self.nameless_spills += spills.count();
        }
        let delay = self.cancels_after.take_if(|_| matches!(op, Op::Rollback(_)));
        if matches!(op, Op::Rollback(_)) && (delay.is_some() || self.may_be_full) {
            // No snapshot has what a deleted file holds now, so an undo does not bring that back.
            let nameless = self.model.objects.iter().filter(|it| it.1.facts.links == 0);
            nameless.map(|it| *it.0).collect::<Vec<_>>().into_iter().for_each(|id| self.forget(id));
        }
        let result = delay
            .map_or_else(|| op.perform(self.fs()), |delay| op.perform_and_cancel(self.fs(), delay));
        let errnos = objections(&self.model, &op);
        trace(format_args!("{op:?} -> {:?}", result.as_ref().map(|it| it.map(|attr| attr.id))));
        let attr = match result {
            Ok(attr) if errnos.is_empty() => attr,
            Ok(_) => panic!("{op:?} succeeded, but should fail with one of {errnos:?}"),
            Err(error) if self.is_excused(&error, delay.is_some()) => return Ok(None),
            Err(error) => match Errno::from_raw_os_error(error.errno()) {
                errno if errnos.contains(&errno) => return Ok(None),
                Errno::DQUOT if self.has_quotas => return self.keep_part_of(op).map(|()| None),
                Errno::NOSPC if self.may_be_full => return self.keep_part_of(op).map(|()| None),
                errno
                    if (errno == Errno::IO || op.is_durable())
                        && self.array.machine.has_stopped() =>
                {
                    errnos.is_empty().then(|| self.history.push(op, None));
                    return Err(Stopped);
                }
                _ => panic!("{op:?} failed with {error:?}, which is not among {errnos:?}"),
            },
        };
        let made = attr.map(|attr| attr.id).filter(|_| !matches!(op, Op::Link(..)));
        self.model.apply(&op, made);
        let is_durable = op.is_durable();
        self.history.push(op, made);
        attr.into_iter().for_each(|attr| self.took_hold(attr.id, attr));
        self.bury();
        if is_durable {
            self.history.acknowledge(&self.model);
        }
        Ok(made)
    }

    /// Whether a rollback says that it has changed nothing, for a reason that it may have.
    fn is_excused(&mut self, error: &vafs::Error, is_cancelled: bool) -> bool {
        let text = error.to_string();
        let [is_full, is_off] = ["ran out of room", "called it off"].map(|why| text.contains(why));
        self.undone = [self.undone[0] + usize::from(is_full), self.undone[1] + usize::from(is_off)];
        text.ends_with("nothing was changed")
            && (is_off && is_cancelled
                || self.may_be_full && (is_full || text.contains("needs about")))
    }

    /// Follows an operation that ran out of space. It changed nothing, or did a leading part.
    fn keep_part_of(&mut self, op: Op) -> Step {
        let (Op::Write(id, ..) | Op::Allocate(id, ..)) = op else { return Ok(()) };
        let found = self.fs().attr(id).and_then(|attr| read_object(self.fs(), attr));
        let found = self.expect(found).inspect_err(|_| self.history.push(op.clone(), None))?;
        let Some(difference) = self.model[id].difference(&found) else { return Ok(()) };
        let part = leading_parts(&op).into_iter().find(|part| self.model.after(part)[id] == found);
        let part = part.unwrap_or_else(|| panic!("{op:?} was refused, but left {difference}"));
        self.model.apply(&part, None);
        self.history.push(part, None);
        Ok(())
    }

    /// Makes a file or directory.
    pub fn make(&mut self, dir: Id, name: &str, kind: Kind) -> Step<Id> {
        let made = self.perform(Op::Make((dir, name.into()), New::new(kind, 0o755)))?;
        Ok(made.expect("a free name in a directory"))
    }

    /// Makes a file of random bytes in the root.
    pub fn make_file(&mut self, name: &str, len_bytes: u64) -> Step<Id> {
        let id = self.make(Id::ROOT, name, Kind::File)?;
        self.write(id, 0, len_bytes).map(|()| id)
    }

    /// Writes random bytes, others each time.
    pub fn write(&mut self, id: Id, at: u64, len_bytes: u64) -> Step {
        const PIECE_BYTES: u64 = 1 << 20;
        (0..len_bytes).step_by(PIECE_BYTES as usize).try_for_each(|done| {
            self.writes += 1;
            let noise =
                Noise { seed: self.writes, len: PIECE_BYTES.min(len_bytes - done) as usize };
            self.perform(Op::Write(id, at + done, noise)).map(drop)
        })
    }

    /// Appends to a file until the array refuses with `ENOSPC`, and returns how much it took.
    pub fn fill(&mut self, id: Id) -> Step<u64> {
        self.hold(id)?;
        let start = self.model[id].data.len_bytes();
        loop {
            let at = self.model[id].data.len_bytes();
            let noise = Noise { seed: at, len: 256 << 10 };
            let len = match self.fs().write(id, at, noise.bytes()) {
                Err(error) if error.errno() == Errno::NOSPC.raw_os_error() => return Ok(at - start),
                result => self.expect(result)?,
            };
            let op = Op::Write(id, at, Noise { len, ..noise });
            self.model.apply(&op, None);
            self.history.push(op, None);
        }
    }

    /// Cuts or extends a file.
    pub fn set_len(&mut self, id: Id, len_bytes: u64) -> Step {
        let mut change = AttrChange::default();
        change.size_bytes = Some(len_bytes);
        self.perform(Op::SetAttr(id, change)).map(drop)
    }

    /// What a file should hold.
    pub fn expected(&self, id: Id) -> Vec<u8> {
        self.model[id].data.read(0..u64::MAX)
    }

    /// What `fsync` does.
    pub fn commit(&mut self) -> Step {
        self.acknowledge("commit", self.fs().commit())
    }

    /// Commits, and puts everything in place on the members.
    pub fn sync(&mut self) -> Step {
        self.acknowledge("sync", self.fs().sync())
    }

    /// Closes the array in good order.
    pub fn close(&mut self) -> Step {
        let result = self.fs().close();
        self.fs = None;
        self.acknowledge("close", result)
    }

    fn acknowledge(&mut self, call: &str, result: vafs::Result<()>) -> Step {
        trace(format_args!("{call} -> {result:?}"));
        self.expect(result).map(|()| self.history.acknowledge(&self.model))
    }

    /// Ends the process, and with it the power if `loses_power`.
    pub fn crash(&mut self, loses_power: bool) {
        trace(format_args!("{}", if loses_power { "power cut" } else { "kill" }));
        let machine = &self.array.machine;
        machine.stop_after(0);
        self.fs = None;
        if loses_power { machine.power_cycle() } else { machine.kill() }
    }

    /// The same, but each disk may leave a sector unreadable that it was writing.
    pub fn cut_power_and_tear(&mut self) {
        trace(format_args!("power cut that tears sectors"));
        self.array.machine.stop_after(0);
        self.fs = None;
        self.array.machine.power_cycle_and_tear();
    }

    /// Opens an array whose disks may not allow that, and reads nothing.
    pub fn try_to_open(&mut self) -> vafs::Result<()> {
        // A process does not end while it is in a call on a disk.
        self.array.disks.iter().for_each(Disk::await_idle);
        self.holds.clear();
        self.bury();
        self.array.open().map(|fs| self.fs = Some(fs))
    }

    /// Opens an array that had all its changes acknowledged, and leaves its cache empty.
    pub fn open_unread(&mut self) -> Step {
        let mut opened = self.try_to_open();
        // A member that was closed during a slow call stays locked until just after that call has ended.
        if matches!(opened, Err(vafs::Error::InUse(_)))
            && self.array.disks.iter().any(Disk::has_been_slow)
        {
            threads::sleep(std::time::Duration::from_secs(1));
            opened = self.try_to_open();
        }
        self.expect(opened)?;
        Ok(())
    }

    /// Opens the array, which must be in a state that it had since the last acknowledgement.
    /// The model goes on from that state.
    pub fn open(&mut self) -> Step {
        self.open_unread()?;
        let read_only = self.fs().status().read_only;
        trace(format_args!("open, read-only: {read_only:?}"));
        // With every member dead it could not read the catalog, and says so.
        if self.array.machine.has_stopped()
            && read_only.as_ref().is_some_and(|why| why.contains("catalog"))
        {
            return Err(Stopped);
        }
        self.expect(self.fs().snapshots().finish())?;
        let found = self.expect(picture(self.fs()))?;
        let earlier = std::mem::replace(&mut self.model, found);

        self.model.recall_covers(&earlier);
        self.history.assert_contains(&self.model, read_only.is_some());
        // An array that writes nothing has not decided, and may yet be found in another state.
        if read_only.is_none() && !self.array.machine.has_stopped() {
            self.history.acknowledge(&self.model);
            self.verify_quota_counts()?;
        }
        Ok(())
    }

    /// Closes and opens the array, so that all that is read next comes from the members.
    pub fn remount(&mut self) -> Step {
        self.close().and_then(|()| self.open())
    }

    /// Reads everything, and compares it with the model.
    pub fn verify(&self) -> Step {
        trace(format_args!("verify"));
        let difference = self.model.difference(&self.expect(picture(self.fs()))?);
        assert_eq!(difference, None);
        for (id, object) in self.model.objects.iter().filter(|(_, object)| object.facts.links == 0)
        {
            let found = self.fs().attr(*id).and_then(|attr| read_object(self.fs(), attr));
            assert_eq!(object.difference(&self.expect(found)?), None, "in the nameless {id:?}");
        }
        self.verify_quota_counts()
    }

    /// Verifies with only the members that are not at these indexes, and writes nothing.
    /// The array must be closed.
    pub fn verify_without(&self, absent: &[usize]) {
        trace(format_args!("verify without the disks at {absent:?}"));
        let (mut options, paths) = (self.array.options.clone(), self.array.paths());
        options.read_only = true;
        let present = (0..paths.len()).filter(|index| !absent.contains(index));
        let paths: Vec<_> = present.map(|index| paths[index].clone()).collect();
        self.array.disks.iter().for_each(Disk::await_idle);
        self.array.disks.iter().for_each(Disk::drop_caches);
        let found = Fs::open(&paths, &options).and_then(|fs| picture(&fs));
        let found =
            found.unwrap_or_else(|error| panic!("without the disks at {absent:?}: {error}"));
        self.history.assert_contains(&found, true);
    }

    /// Runs jobs, those that start by themselves included, until none is left.
    pub fn finish_jobs(&self) -> Step<Report> {
        // A member that has failed is left alone for a moment.
        if self.fs().status().members.iter().any(|it| it.state == MemberState::Failed) {
            threads::sleep(Duration::from_secs(2));
        }
        self.fs().tend();
        let report = self.expect(self.fs().wait())?;
        trace(format_args!("jobs done: {report:?}"));
        if self.array.machine.has_stopped() {
            return Err(Stopped);
        }
        assert_eq!(report.lost, [""; 0], "a job lost files");
        Ok(report)
    }

    /// Scrubs everything, and returns how much was, or in a dry run would be, repaired.
    pub fn scrub(&self, is_dry_run: bool) -> Step<u64> {
        self.expect(self.fs().scrub(is_dry_run, &[]))?;
        Ok(self.finish_jobs()?.repaired)
    }
}
