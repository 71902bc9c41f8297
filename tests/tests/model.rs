//! Random operations on the library, against a filesystem in memory, while members come and go.

use vafs_tests::sim::{Act, Step, Story, for_each_seed};

const WORK: [(u32, Act); 10] = [
    (15, Act::Volume),
    (10, Act::Policy),
    (50, Act::Snapshot),
    (20, Act::Wait),
    (600, Act::Change),
    (200, Act::Ask),
    (60, Act::Forget),
    (60, Act::Commit),
    (30, Act::Sync),
    (10, Act::Remount),
];

const MISHAPS: [(u32, Act); 10] = [
    (4, Act::Cancel),
    (80, Act::Tend),
    (14, Act::Lose),
    (14, Act::Return),
    (5, Act::Replace),
    (5, Act::Rot),
    (4, Act::Scrub),
    (14, Act::Reshape),
    (8, Act::Dare),
    (14, Act::Mend),
];

fn tell(mut story: Story, acts: &[(u32, Act)]) -> Step {
    for _ in 0..4 {
        (0..100).try_for_each(|_| story.play_any(acts))?;
        story.trial.verify()?;
    }
    story.play(Act::Mend)?;
    story.trial.verify_policies()?;
    story.trial.verify_scrub_is_clean()?;
    story.verify_degraded()
}

#[test]
fn a_healthy_array_behaves_like_the_model() {
    for_each_seed("model healthy", 100, |seed| tell(Story::new(seed), &WORK).unwrap());
}

#[test]
fn an_array_behaves_like_the_model_through_failures_repairs_and_reshaping() {
    let acts = [&WORK[..], &MISHAPS[..]].concat();
    for_each_seed("model failures", 200, |seed| tell(Story::new(seed), &acts).unwrap());
}

#[test]
fn an_array_behaves_like_the_model_on_members_that_refuse_names() {
    let acts = [&WORK[..], &MISHAPS[..]].concat();
    for_each_seed("model refuse", 100, |seed| {
        let mut story = Story::new(seed);
        story.limit_members();
        tell(story, &acts).unwrap();
    });
}
