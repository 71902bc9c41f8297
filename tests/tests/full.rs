//! Arrays on small, unequal members that are often full. Whenever a run is cut, the owner gets a writable array
//! back, and no commit takes more room on a member than was promised.
//!
//! `VAFS_RUNS=100000 cargo test --release -p vafs-tests --test full` is the long run.

use vafs_tests::sim::{Act, Step, Story, for_each_seed, weighted};

const WORK: [(u32, Act); 13] = [
    (2, Act::Scatter),
    (24, Act::Change),
    (12, Act::Snapshot),
    (3, Act::Fill),
    (3, Act::Flood),
    (2, Act::Forget),
    (2, Act::Commit),
    (1, Act::Ask),
    (1, Act::Volume),
    (1, Act::Policy),
    (1, Act::Reshape),
    (1, Act::Tend),
    (1, Act::Wait),
];

/// Returns how many rollbacks were undone for lack of room, and how many were called off.
fn run(seed: u64) -> Step<[usize; 2]> {
    let mut story = Story::cramped(seed);
    let (checks_promises, crashes) =
        weighted(&mut story.rng, &[(1, (true, false)), (1, (false, true)), (1, (false, false))]);
    if crashes {
        story.trial.array.machine.stop_after(story.rng.u64(..12_000));
    }
    let goes_back = story.rng.u8(..3) == 0;
    let played = (0..story.rng.usize(10..70)).try_for_each(|step| match checks_promises {
        _ if goes_back && step == 5 => story.roll_back_when_full(),
        true => story.play_within_promises(&WORK),
        false => story.play_any(&WORK),
    });
    if crashes {
        let loses_power = story.rng.bool();
        story.crash(loses_power);
        story.open()?;
    } else {
        played?;
        story.trial.verify()?;
        story.assert_none_overflowed();
    }
    story.escape()?;
    story.trial.remount().map(|()| story.trial.undone)
}

#[test]
fn the_owner_of_a_full_array_always_has_a_way_out() {
    let runs = for_each_seed("full", 400, |seed| run(seed).expect("no stop was planned"));
    let [full, cancelled] = [0, 1].map(|why| runs.iter().map(|it| it[why]).sum::<usize>());
    println!(
        "{} runs passed. {full} rollbacks ran out of room, and {cancelled} were called off",
        runs.len()
    );
    assert!(runs.len() < 400 || full > 0 && cancelled > 0, "no rollback was undone");
}
