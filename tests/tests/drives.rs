//! Drives that are dying and not dead: runs of bad sectors, errors that pass or take minutes, sectors torn by
//! a power cut, and slow discards, on whole and degraded arrays and under every job.
//!
//! `VAFS_RUNS=100000 VAFS_MEMBERS=devices cargo test --release -p vafs-tests --test drives` is a long run.

use std::time::Duration;
use vafs::{Id, Kind, MemberState};
use vafs_tests::sim::{Act, Chore, Step, Story, for_each_seed, trace, weighted};

const WORK: [(u32, Act); 7] = [
    (1, Act::Volume),
    (1, Act::Policy),
    (3, Act::Snapshot),
    (24, Act::Change),
    (2, Act::Ask),
    (4, Act::Commit),
    (2, Act::Sync),
];
const CHORES: [(u32, Chore); 5] = [
    (3, Chore::Scrub),
    (4, Chore::Replace),
    (2, Chore::Add),
    (2, Chore::Remove),
    (1, Chore::Raise),
];

type Plot = fn(Story) -> Step<Story>;

fn work(story: &mut Story, most: usize) -> Step {
    (0..story.rng.usize(..=most)).try_for_each(|_| story.play_any(&WORK))
}

/// A closed array with a history, of which some members may be dead.
fn stocked(seed: u64) -> Step<Story> {
    let mut story = Story::new(seed);
    story.slow_discards();
    let dir = story.trial.make(Id::ROOT, "kept", Kind::Directory)?;
    for name in ["stuffed", "striped"] {
        let file = story.trial.make(dir, name, Kind::File)?;
        let len_bytes = story.rng.u64(4096..if name == "stuffed" { 6000 } else { 300_000 });
        story.trial.write(file, 0, len_bytes)?;
    }
    work(&mut story, 25)?;
    story.play(Act::Mend)?;
    story.trial.close().map(|()| story)
}

/// Each row keeps enough good blocks, so nothing is lost and no member is failed, however many have scratches.
fn scratches_within_parity(mut story: Story) -> Step<Story> {
    story.degrade();
    story.scratch_within_parity();
    story.open_cold()?;
    story.await_members();
    if story.rng.bool() {
        story.trial.verify()?;
    }
    let chore = weighted(&mut story.rng, &CHORES);
    // On a degraded array some are refused, or wait for a rebuild.
    if story.start(chore).is_ok()
        && let Ok(report) = story.await_jobs()
    {
        assert_eq!(report.lost, [""; 0]);
    }
    story.trial.verify()?;
    let status = story.trial.fs().status();
    let is_failure = |message: &&String| message.contains("failed");
    assert_eq!(status.events.iter().map(|it| &it.message).find(is_failure), None);
    assert_eq!(status.damaged, [""; 0]);
    story.recover().map(|()| story)
}

/// Files may be unreadable for a while. Whatever runs meanwhile, they are whole once the sectors are.
fn scratches_past_parity(mut story: Story) -> Step<Story> {
    story.degrade();
    story.scratch_past_parity();
    for _ in 0..story.rng.u8(1..3) {
        let opened = story.try_to_open();
        trace(format_args!("open -> {opened:?}"));
        if opened.is_err() {
            story.trial.array.machine.kill();
            break;
        }
        if story.rng.bool() {
            story.trial.verify_right_or_failing();
        }
        let chore = weighted(&mut story.rng, &CHORES);
        let started = story.start(chore);
        trace(format_args!("-> {started:?}"));
        if chore == Chore::Replace {
            let complaint = started.err().map(|error| error.to_string()).unwrap_or_default();
            assert!(!complaint.contains("no room for the last changes"), "{complaint}");
        }
        if story.rng.u8(..4) == 0 {
            threads::sleep(Duration::from_millis(1 << story.rng.u8(..14)));
        } else {
            _ = story.await_jobs();
            story.trial.verify_right_or_failing();
        }
        let loses_power = story.rng.bool();
        story.trial.crash(loses_power);
    }
    story.mend_sectors();
    story.open_cold()?;
    story.await_members();
    story.trial.verify()?;
    story.recover().map(|()| story)
}

/// Members that the array can do without go bad anywhere, while programs write.
fn scratches_under_load(mut story: Story) -> Step<Story> {
    story.open_cold()?;
    for _ in 0..story.rng.u8(1..4) {
        story.scratch_one();
        let act = weighted(&mut story.rng, &[(2, Act::Remount), (1, Act::Scrub), (1, Act::Wait)]);
        story.play(act)?;
        work(&mut story, 15)?;
    }
    story.trial.verify()?;
    story.trial.sync()?;
    story.mend_sectors();
    story.recover().map(|()| story)
}

/// A power cut leaves a sector unreadable on each drive that was writing. That costs no member.
fn torn_sectors(mut story: Story) -> Step<Story> {
    story.open_cold()?;
    let changes = story.rng.u64(..40 * story.trial.array.disks.len() as u64);
    story.trial.array.machine.stop_after(changes);
    _ = work(&mut story, 30).and_then(|()| story.play(Act::Commit));
    story.trial.cut_power_and_tear();
    story.try_to_open().expect("a torn sector costs no mount");
    let status = story.trial.fs().status();
    assert!(status.members.iter().all(|it| it.state != MemberState::Missing), "{status:#?}");
    story.trial.crash(false);
    // Sectors that were torn in one row of several members hold what nothing else does.
    story.mend_sectors();
    story.open()?;
    story.recover().map(|()| story)
}

fn run(seed: u64) -> Step {
    let mut story = stocked(seed)?;
    let plots: [(u32, Plot); 4] = [
        (3, scratches_within_parity),
        (5, scratches_past_parity),
        (2, scratches_under_load),
        (2, torn_sectors),
    ];
    // Without twins, one sector can hide many files of a member, or all.
    let plot =
        if story.is_upgraded { weighted(&mut story.rng, &plots) } else { scratches_past_parity };
    plot(story)?.verify_degraded()
}

#[test]
fn a_restripe_gets_past_forty_sectors_that_take_minutes_each_within_two_hours() {
    run(62799).expect("no stop was planned");
}

#[test]
fn bad_sectors_cost_nothing_that_the_drives_still_determine() {
    for_each_seed("drives", 1000, |seed| run(seed).expect("no stop was planned"));
}
