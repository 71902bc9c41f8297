//! Restores of paths that are drawn at random, with crashes and cancellations.

use crate::for_seeds;
use crate::snapshots::names;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;
use vafs_tests::sim::{Act, Model, Op, Story, picture, while_cancelling};

const WORK: [(u32, Act); 3] = [(20, Act::Change), (2, Act::Forget), (1, Act::Commit)];

/// Each object counts the names that lead to it, and a directory those of its subdirectories.
fn assert_links_are_right(tree: &Model) {
    let mut links = BTreeMap::from([(vafs::Id::ROOT, 2)]);
    for ((dir, _), id) in tree.names() {
        *links.entry(id).or_default() += 1 + u32::from(tree[id].is_dir());
        *links.entry(dir).or_default() += u32::from(tree[id].is_dir());
    }
    assert_eq!(links, tree.objects.iter().map(|(id, it)| (*id, it.facts.links)).collect());
}

fn assert_restored(top: &PathBuf, [source, before, found]: [&Model; 3]) {
    let (sources, founds) = (source.paths(), found.paths());
    let is_restored = |path: &PathBuf| path.starts_with(top) && sources.contains_key(path);
    let restored: Vec<_> = sources.iter().filter(|it| is_restored(it.0)).collect();
    let kept: Vec<_> = before
        .paths()
        .into_iter()
        .filter(|it| !is_restored(&it.0) && !top.starts_with(&it.0))
        .collect();
    let expected = restored.iter().map(|&(path, &id)| (path, &source[id]));
    // Another name of a restored file shows the same.
    let others = kept.iter().filter(|it| restored.iter().all(|own| *own.1 != it.1));
    for (path, object) in expected.chain(others.map(|(path, id)| (path, &before[*id]))) {
        let (mut object, found) = (object.clone(), &found[founds[path]]);
        (object.facts.links, object.entries) = (found.facts.links, found.entries.clone());
        assert_eq!(object.difference(found), None, "at {path:?}");
    }
    assert_links_are_right(found);
}

#[test]
fn a_restore_brings_back_all_that_it_is_asked_for_or_nothing() {
    for_seeds("simulated restore_brings", 300, |seed| {
        let mut story = Story::new(seed);
        (0..40).try_for_each(|_| story.play_any(&WORK))?;
        story.trial.perform(Op::Snapshot)?;
        (0..40).try_for_each(|_| story.play_any(&WORK))?;
        story.trial.remount()?;
        let (before, rng) = (story.trial.model().clone(), &mut story.rng);
        let source = &before.snapshots[0];
        let top =
            rng.choice(source.paths().into_keys()).filter(|_| rng.u8(..4) > 0).unwrap_or_default();
        let (fs, machine, mishap) = (story.trial.fs(), &story.trial.array.machine, rng.u8(..4));
        let restore = || fs.snapshots().restore(&names(fs)[0], std::slice::from_ref(&top));
        if mishap == 0 {
            machine.stop_after(rng.u64(..600));
        }
        let result = match mishap {
            1 => while_cancelling(fs, Duration::from_millis(1 << rng.u8(..10)), restore),
            _ => restore(),
        };
        let refusal = result.as_ref().err().map(|error| error.to_string());
        let is_excused = |text: &String| {
            text.contains("is a directory now") || mishap == 1 && text.contains("called it off")
        };
        assert!(machine.has_stopped() || refusal.iter().all(is_excused), "{refusal:?}");
        story.crash(true);
        story.trial.open_unread()?;
        let fs = story.trial.fs();
        fs.snapshots().finish().unwrap();
        let found = picture(fs).unwrap();
        assert_eq!(source.difference(&found.snapshots[0]), None);
        match &found.snapshots[1..] {
            [] => assert_eq!((before.difference(&found), result.is_ok()), (None, false)),
            [kept, ..] => {
                assert_eq!(kept.difference(&before.after(&Op::Snapshot).snapshots[1]), None);
                assert_restored(&top, [source, &before, &found]);
            }
        }
        Ok(())
    });
}
