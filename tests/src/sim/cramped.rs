//! A [`Story`] on members that are often full, and the way out that its owner always has.

use super::{Array, Members, Noise, Op, Step, Story, weighted};
use member_fs::sim::Disk;
use rustix::io::Errno;
use vafs::{Id, InodeFlags, Kind, MemberState, New};

/// Inodes and names are promised by the byte, and a store on a device takes a block and its twin for several
/// at once: in its inodes, on the shelf and in the directory.
const STORE_SLACK_BYTES: u64 = 3 * 2 * super::BLOCK_BYTES;

impl Story {
    /// A new array on small, unequal members.
    pub fn cramped(seed: u64) -> Self {
        let mut story = Self::made_by(Array::cramped, Members::of_seed(seed), seed);
        (story.is_cramped, story.has_snapshots, story.trial.may_be_full) = (true, true, true);
        story
    }

    /// Expects success, unless the members are small and the error is about room.
    pub(super) fn unless_cramped(&self, result: vafs::Result<()>) -> Step {
        let lacks_room = |error: &vafs::Error| {
            error.errno() == Errno::NOSPC.raw_os_error() || error.to_string().contains("need")
        };
        self.trial.expect(result.or_else(|error| {
            if self.is_cramped && lacks_room(&error) { Ok(()) } else { Err(error) }
        }))
    }

    /// The file of this name in the root, made if need be, unless it cannot be written.
    pub(super) fn plain_file(&mut self, name: String) -> Step<Option<Id>> {
        let place = (Id::ROOT, name.into());
        let id = match self.trial.model.find(&place) {
            None => self.trial.perform(Op::Make(place, New::new(Kind::File, 0o644)))?,
            found => found,
        };
        let facts = |id: &Id| self.trial.model[*id].facts;
        Ok(id.filter(|id| facts(id).kind == Kind::File && facts(id).flags.is_empty()))
    }

    pub(super) fn fill(&mut self) -> Step {
        // With a new, large member that would take long.
        if self.trial.fs().capacity().free_bytes > 16 << 20 {
            return Ok(());
        }
        let Some(id) = self.plain_file("filler".into())? else { return Ok(()) };
        let len_bytes = self.trial.model[id].data.len_bytes() + self.trial.fill(id)?;
        let spared_bytes = weighted(&mut self.rng, &[(2, 0), (1, 100 << 10), (1, 600 << 10)]);
        self.trial.set_len(id, len_bytes.saturating_sub(spared_bytes))?;
        if spared_bytes > 0 || self.rng.bool() {
            return Ok(());
        }
        // Names reach into the margin that data leaves.
        for number in 0..self.rng.u8(..100) {
            let place = (Id::ROOT, format!("dir{number}").into());
            let made = self.trial.perform(Op::Make(place, New::new(Kind::Directory, 0o755)))?;
            made.into_iter().for_each(|id| self.trial.forget(id));
        }
        Ok(())
    }

    pub(super) fn scatter(&mut self) -> Step {
        let Some(id) = self.plain_file("scattered".into())? else { return Ok(()) };
        let count = self.rng.u64(10..50);
        for round in 0..2 {
            for at in (0..count).map(|number| number * (128 << 10)) {
                let len = if round == 0 { 9000 } else { 100 };
                let noise = Noise { seed: self.rng.u64(..1 << 20), len };
                self.trial.perform(Op::Write(id, at, noise))?;
            }
            if round == 0 {
                self.trial.perform(Op::Snapshot)?;
            }
        }
        Ok(())
    }

    /// A rollback that takes more room than it seems to, on an array that has little.
    pub fn roll_back_when_full(&mut self) -> Step {
        self.scatter()?;
        self.fill()?;
        let newest = self.trial.model.snapshots.iter().rposition(|it| it.top == "/");
        newest.map_or(Ok(()), |index| self.trial.perform(Op::Rollback(index)).map(drop))
    }

    pub(super) fn flood(&mut self) -> Step {
        let (most, removes) =
            (weighted(&mut self.rng, &[(1, 400), (2, 5900), (1, 20_000)]), self.rng.u8(..4) == 0);
        for number in 0..self.rng.usize(10..80) {
            let name = format!("small{number}");
            let Some(id) = self.plain_file(name.clone())? else { continue };
            let noise =
                Noise { seed: self.rng.u64(..1 << 20), len: self.rng.usize(most / 2..most) };
            self.trial.perform(if removes {
                Op::Unlink((Id::ROOT, name.into()))
            } else {
                Op::Write(id, 0, noise)
            })?;
            self.trial.forget(id);
        }
        Ok(())
    }

    /// Plays an act, and checks that no member has lost more room than it was promised to lose.
    pub fn play_within_promises(&mut self, acts: &[(u32, super::Act)]) -> Step {
        let sums = |story: &mut Self| {
            story.trial.sync()?;
            let (fs, status) = (story.trial.fs(), story.trial.fs().status());
            let sums = status.members.iter().map(|it| it.free_bytes + fs.promised_bytes(it.number));
            Ok((status.job.is_none() && !status.restriping).then(|| sums.collect::<Vec<_>>()))
        };
        let promised =
            |fs: &vafs::Fs| (1..=32).map(|number| fs.promised_bytes(number)).sum::<u64>();
        let promised_earlier = promised(self.trial.fs());
        // What a job is promised during that sync may reach the members only during the act.
        let before = sums(self)?.filter(|_| promised(self.trial.fs()) == promised_earlier);
        self.play_any(acts)?;
        if let Some((before, after)) = before.zip(sums(self)?) {
            let excess: Vec<_> = before
                .iter()
                .zip(&after)
                .map(|(before, after)| before.saturating_sub(*after))
                .collect();
            let slack_bytes = if self.trial.array.disks.iter().any(Disk::is_device) {
                STORE_SLACK_BYTES
            } else {
                0
            };
            assert!(
                excess.iter().all(|&bytes| bytes <= slack_bytes),
                "the members took {excess:?} bytes unpromised"
            );
        }
        Ok(())
    }

    /// No member was left without a change for lack of room.
    pub fn assert_none_overflowed(&self) {
        let status = self.trial.fs().status();
        let is_overflow = |message: &str| {
            message.contains("is full, and") || message.contains("have no room for changes")
        };
        assert!(!status.events.iter().any(|it| is_overflow(&it.message)), "{status:#?}");
        assert!(status.members.iter().all(|it| it.state != MemberState::Failed), "{status:#?}");
    }

    /// Cancels, deletes all snapshots and then all files. None of that may fail, and the array then takes a file.
    pub fn escape(&mut self) -> Step {
        self.trial.may_be_full = false;
        self.trial.expect(self.trial.fs().snapshots().cancel())?;
        // Going back to more parity takes room.
        _ = self.trial.fs().cancel();
        while let Some(top) = self.trial.model.snapshots.first().map(|it| it.top.clone()) {
            let count = self.trial.model.snapshots.partition_point(|it| it.top == top);
            self.trial.perform(Op::DeleteSnapshots((0..count).collect()))?;
        }
        let ids: Vec<Id> = self.trial.model.objects.keys().copied().collect();
        ids.iter().for_each(|&id| self.trial.forget(id));
        for id in
            self.trial.model.objects.clone().into_iter().filter(|it| !it.1.facts.flags.is_empty())
        {
            self.trial.perform(Op::SetFlags(id.0, InodeFlags::empty()))?;
        }
        for (place, id) in self.trial.model.names().collect::<Vec<_>>() {
            if !self.trial.model[id].is_dir() {
                self.trial.perform(Op::Unlink(place))?;
                self.trial.forget(id);
            }
        }
        self.write_proof()?;
        self.trial.sync()
    }

    /// Writes a file in the root. Only a reservation may refuse that, since on members this small it can hold
    /// all the room. The file must then fit once the owner has lifted the reservations.
    fn write_proof(&mut self) -> Step {
        const PROOF_BYTES: u64 = 100 << 10;
        let id = self.trial.make(Id::ROOT, "proof", Kind::File)?;
        self.trial.may_be_full = true;
        self.trial.write(id, 0, PROOF_BYTES)?;
        self.trial.may_be_full = false;
        if self.trial.model[id].data.len_bytes() == PROOF_BYTES {
            return Ok(());
        }
        let status = self.trial.fs().status();
        assert!(status.withheld_bytes > 0, "the emptied array takes no file: {status:#?}");
        for volume in status.volumes {
            let lifted =
                self.trial.fs().set_volume(volume.path.as_ref(), |it| it.reserved_bytes = 0);
            self.trial.expect(lifted)?;
        }
        self.trial.write(id, 0, PROOF_BYTES)
    }
}
