//! Power cuts and kills at any call, with members lost on top: the array is always found in a
//! state that it had, no older than the last commit that returned.
//!
//! `VAFS_RUNS=100000 cargo test --release -p vafs-tests --test crash -- --nocapture` is the long run.

use std::collections::BTreeMap;
use vafs::JobKind;
use vafs_tests::sim::{Act, Step, Stopped, Story, for_each_seed, trace, weighted};

const WORK: [(u32, Act); 9] = [
    (1, Act::Volume),
    (1, Act::Policy),
    (5, Act::Snapshot),
    (1, Act::Wait),
    (24, Act::Change),
    (2, Act::Ask),
    (2, Act::Forget),
    (7, Act::Commit),
    (2, Act::Sync),
];
const JOB: [(u32, Act); 5] =
    [(1, Act::Snapshot), (8, Act::Tend), (6, Act::Change), (2, Act::Commit), (1, Act::Sync)];

/// What the array is put through before the crash. `None` is a spell of work.
type Plot = &'static [Option<Act>];

const PLOTS: [(u32, Plot); 12] = [
    (8, &[]),
    (3, &[Some(Act::Lose)]),
    (2, &[Some(Act::Remount), Some(Act::Rot)]),
    (1, &[Some(Act::Remount), Some(Act::Rot), Some(Act::Scrub)]),
    (3, &[Some(Act::Lose), None, Some(Act::Return)]),
    (1, &[Some(Act::Lose), None, Some(Act::Return), Some(Act::Tend), Some(Act::Lose)]),
    (2, &[Some(Act::Lose), None, Some(Act::Replace)]),
    (3, &[Some(Act::Reshape)]),
    (1, &[Some(Act::Reshape), Some(Act::Tend), Some(Act::Lose)]),
    (1, &[Some(Act::Reshape), Some(Act::Lose), Some(Act::Tend), None, Some(Act::Return)]),
    (1, &[Some(Act::Reshape), Some(Act::Tend), Some(Act::Cancel)]),
    (1, &[Some(Act::Lose), None, Some(Act::Mend)]),
];

/// What the array was doing when the machine stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Moment {
    Idle,
    Playing(Act),
    Replay,
    Rebuild,
    Scrub,
    Restripe,
}

struct Run {
    story: Story,
    doing: Moment,
    stops: Vec<Moment>,
}

impl Run {
    fn play(&mut self, act: Act) -> Step {
        self.doing = match self.story.job().filter(|_| act == Act::Tend) {
            Some(JobKind::Rebuild) => Moment::Rebuild,
            Some(JobKind::Scrub) => Moment::Scrub,
            Some(_) => Moment::Restripe,
            None => Moment::Playing(act),
        };
        self.story.play(act)?;
        if self.story.trial.array.machine.has_stopped() { Err(Stopped) } else { Ok(()) }
    }

    fn work(&mut self, acts: &[(u32, Act)], most: usize) -> Step {
        (0..self.story.rng.usize(..=most)).try_for_each(|_| {
            let act = weighted(&mut self.story.rng, acts);
            self.play(act)
        })
    }

    /// Sets the machine to stop: as often within the next few calls as within the next hundreds.
    fn light_fuse(&mut self) {
        let (rng, array) = (&mut self.story.rng, &self.story.trial.array);
        let reach = weighted(rng, &[(2, 4), (3, 15), (3, 40), (1, 120)]) * array.disks.len() as u64;
        let changes = rng.u64(..reach);
        trace(format_args!("the machine stops after {changes} changes"));
        array.machine.stop_after(changes);
    }

    fn until_stopped(&mut self, plot: Plot) -> Step {
        self.play(Act::Volume)?;
        self.work(&WORK, 24)?;
        let fuse_before = plot.len().saturating_sub(self.story.rng.usize(..2));
        for (index, act) in plot.iter().enumerate() {
            (index == fuse_before).then(|| self.light_fuse());
            act.map_or(Ok(()), |act| self.play(act))?;
            act.is_none().then(|| self.work(&WORK, 12)).transpose()?;
        }
        (fuse_before == plot.len()).then(|| self.light_fuse());
        let acts = if self.story.job().is_some() { &JOB[..] } else { &WORK[..] };
        self.work(acts, 60)?;
        self.play(Act::Commit)?;
        self.doing = Moment::Idle;
        Ok(())
    }

    /// Crashes and opens the array again, as often as it takes for that not to be cut short itself.
    fn crash_and_open(&mut self) {
        loop {
            self.stops.push(self.doing);
            let rng = &mut self.story.rng;
            let (loses_power, all_return, stops_again) =
                (rng.u8(..5) > 0, rng.bool(), rng.u8(..4) == 0);
            self.story.crash(loses_power);
            all_return.then(|| self.story.plug_all());
            self.story.take_some_away();
            stops_again.then(|| self.light_fuse());
            self.doing = Moment::Replay;
            if self.story.open().is_ok() && !stops_again {
                return;
            }
            if !self.story.trial.array.machine.has_stopped() {
                self.doing = Moment::Idle;
                // The fuse is still burning, so it catches what an array does first after a crash.
                _ = self.work(&JOB, 8);
            }
        }
    }
}

fn run(seed: u64) -> Step<Vec<Moment>> {
    let mut run = Run { story: Story::new(seed), doing: Moment::Idle, stops: Vec::new() };
    if run.story.rng.u8(..8) == 0 {
        run.story.limit_members();
    }
    let plot = weighted(&mut run.story.rng, &PLOTS);
    _ = run.until_stopped(plot);
    run.crash_and_open();
    run.work(&WORK, 5)?;
    let Run { mut story, stops, .. } = run;
    if story.rng.bool() {
        story.trial.close()?;
        story.plug_all();
        story.open()?;
    }
    story.play(Act::Mend)?;
    story.trial.verify_policies()?;
    story.trial.verify_scrub_is_clean()?;
    story.verify_degraded().map(|()| stops)
}

#[test]
fn a_volume_whose_rollback_was_cut_short_shows_its_earlier_root() {
    run(22912).expect("no stop was planned");
}

#[test]
fn a_crash_leaves_a_state_no_older_than_the_last_commit() {
    let runs = for_each_seed("crash", 3000, |seed| run(seed).expect("no stop was planned"));
    let mut stops = BTreeMap::<Moment, usize>::new();
    runs.iter().flatten().for_each(|moment| *stops.entry(*moment).or_default() += 1);
    println!("{} runs passed. The machine stopped in {stops:?}", runs.len());
    let acts = [Act::Commit, Act::Sync, Act::Snapshot].map(Moment::Playing);
    for moment in
        acts.into_iter().chain([Moment::Replay, Moment::Rebuild, Moment::Scrub, Moment::Restripe])
    {
        assert!(runs.len() < 2000 || stops.contains_key(&moment), "no run stopped in {moment:?}");
    }
}
