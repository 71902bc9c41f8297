//! Streams from an array that is changed at random, received by one of another shape that crashes.
//! The receiver always holds what the sender held at the last snapshot that it has.
//!
//! `VAFS_RUNS=20000 cargo test --release -p vafs-tests --test backup` is the long run.

use fastrand::Rng;
use std::sync::Arc;
use std::time::Duration;
use vafs::{AttrChange, Fs, Id, Kind, New, State};
use vafs_tests::sim::{
    Act, Array, Members, Model, Op, Step, Story, for_each_seed, noise, picture, picture_of, trace,
    weighted, while_cancelling,
};

const WORK: [(u32, Act); 4] =
    [(30, Act::Change), (3, Act::Forget), (2, Act::Commit), (2, Act::Snapshot)];

/// A stream, and the tree that it leads to.
type Shipment = (Vec<u8>, Arc<Model>);

/// A whole stream, and then some that each follow the one before.
fn ship(seed: u64) -> Step<Vec<Shipment>> {
    let mut story = Story::new(seed);
    let (mut shipments, mut base) = (Vec::new(), None::<String>);
    while shipments.len() < 4 {
        for _ in 0..story.rng.usize(..40) {
            story.play_any(&WORK)?;
        }
        story.trial.perform(Op::Snapshot)?;
        let snapshots = story.trial.fs().snapshots();
        let listed = snapshots.list();
        let newest = listed.last().unwrap();
        let mut stream = Vec::new();
        // The story may have deleted the base.
        let from = listed.iter().find(|it| Some(&it.id) == base.as_ref()).map(|it| &*it.name);
        if from.is_none() && base.is_some() {
            break;
        }
        let len = snapshots.send(&newest.name, from, &mut stream).unwrap();
        assert_eq!(len, stream.len() as u64);
        shipments.push((stream, story.trial.model().snapshots.last().unwrap().renumbered().into()));
        base = Some(newest.id.clone());
    }
    Ok(shipments)
}

/// Returns how many of the shipments have arrived.
fn verify(fs: &Fs, shipments: &[Shipment]) -> usize {
    let names: Vec<_> = fs.snapshots().list().into_iter().map(|it| it.name).collect();
    let present = picture(fs).unwrap().renumbered();
    let Some(last) = names.last() else {
        assert_eq!(present.objects.len(), 1, "files without a snapshot");
        return 0;
    };
    let tree = |name: &String| &shipments[name.parse::<usize>().unwrap()].1;
    assert_eq!(tree(last).difference(&present), None, "in the present tree");
    for name in &names {
        let found = picture_of(fs, name).unwrap().renumbered();
        assert_eq!(tree(name).difference(&found), None, "in snapshot {name}");
    }
    last.parse::<usize>().unwrap() + 1
}

/// Cuts a stream, flips a bit in it, or takes a piece out.
fn spoiled(rng: &mut Rng, stream: &[u8]) -> Vec<u8> {
    let (mut stream, at) = (stream.to_vec(), rng.usize(..stream.len()));
    match rng.u8(..3) {
        0 => stream.truncate(at),
        1 => stream[at] ^= 1 << rng.u8(..8),
        _ => drop(stream.drain(at..=rng.usize(at..stream.len()))),
    }
    stream
}

fn subfile_count(array: &Array) -> usize {
    let subfiles =
        array.disks[0].walk().into_iter().filter(|it| it.1.kind == member_fs::Kind::File);
    subfiles.filter(|it| it.0.starts_with(".vafs/objects")).count()
}

/// Fills the array with a file that has no name, but for about so many bytes.
fn fill(fs: &Fs, spared_bytes: u64) -> Id {
    let id = fs.make_unnamed(Id::ROOT, &New::new(Kind::File, 0o600)).unwrap().id;
    let mut end = 0;
    while let Ok(len) = fs.write(id, end, noise(end, 64 << 10)) {
        end += len as u64;
    }
    let mut change = AttrChange::default();
    change.size_bytes = Some(end.saturating_sub(spared_bytes));
    fs.set_attr(id, &change).map(|_| id).unwrap()
}

fn receive(seed: u64, shipments: &[Shipment]) {
    let mut rng = Rng::with_seed(seed);
    let (data, parity) = weighted(&mut rng, &[(1, (1, 1)), (2, (2, 1)), (1, (4, 2))]);
    let is_cramped = seed % 2 == 1;
    let make = if is_cramped { Array::cramped } else { Array::miniature_of };
    let mut array = make(
        if is_cramped { Members::of_seed(seed) } else { Members::Directories },
        seed,
        data,
        parity,
    );
    array.options.cache_bytes = weighted(&mut rng, &[(1, 1 << 20), (1, 64 << 20)]);
    array.draw_timing(&mut rng);
    let mut fs = array.open().unwrap();
    while let count = verify(&fs, shipments)
        && let Some((stream, _)) = shipments.get(count)
    {
        let name = count.to_string();
        let receive = |fs: &Fs, mut stream: &[u8]| fs.snapshots().receive(&mut stream, Some(&name));
        // One that ends without a crash is whole, or says that it has changed nothing.
        let check = |fs: &Fs, result: vafs::Result<vafs::Snapshot>| {
            assert_eq!(verify(fs, shipments), count + usize::from(result.is_ok()), "{result:?}");
            assert!(result.err().is_none_or(|it| it.to_string().ends_with("nothing was changed")));
        };
        match rng.u8(..8) {
            0 => drop(receive(&fs, &spoiled(&mut rng, stream)).unwrap_err()),
            6 => {
                let delay = Duration::from_millis((1 << rng.u8(..12)) - 1);
                check(&fs, while_cancelling(&fs, delay, || receive(&fs, stream)))
            }
            7 if is_cramped => {
                let filler = fill(&fs, rng.u64(..2 * stream.len() as u64));
                check(&fs, receive(&fs, stream));
                fs.forget(filler, 1);
            }
            1..3 if is_cramped => match receive(&fs, stream) {
                // The rest does not fit.
                Err(error) => {
                    check(&fs, Err(error));
                    return assert_nothing_is_left_over(&array, &fs, &picture(&fs).unwrap());
                }
                result => check(&fs, result),
            },
            1 if let [oldest, _, ..] = &fs.snapshots().list()[..] => {
                fs.snapshots().delete(&[&oldest.name]).unwrap()
            }
            1..3 => drop(receive(&fs, stream).unwrap()),
            _ => {
                let reach = weighted(&mut rng, &[(1, 100), (2, 600), (1, 3000)]);
                array.machine.stop_after(rng.u64(..reach));
                let result = receive(&fs, stream);
                trace(format_args!("stream {count} -> {result:?}"));
                assert!(result.is_ok() || array.machine.has_stopped() || is_cramped, "{result:?}");
                array.machine.stop_after(0);
                drop(fs);
                array.machine.power_cycle();
                let mut options = array.options.clone();
                options.read_only = true;
                let found = verify(
                    &Fs::open(&array.paths()[parity.into()..], &options).unwrap(),
                    shipments,
                );
                assert!(found > count || result.is_err(), "a receive that returned was undone");
                fs = array.open().unwrap();
                fs.snapshots().finish().unwrap();
            }
        }
    }
    assert_nothing_is_left_over(&array, &fs, &shipments.last().unwrap().1);
}

fn assert_nothing_is_left_over(array: &Array, fs: &Fs, tree: &Model) {
    let names = fs.snapshots().list();
    fs.snapshots().delete(&names.iter().map(|it| &*it.name).collect::<Vec<_>>()).unwrap();
    fs.scrub(false, &[]).unwrap();
    assert_eq!(fs.wait().unwrap().lost, [""; 0]);
    assert_eq!(fs.status().state, State::Healthy);
    let objects = &tree.objects;
    let spills = objects.values().filter(|it| !it.xattrs.is_empty()).count();
    // The catalog and the map of ids stay.
    assert!(subfile_count(array) <= objects.len() + spills + 2, "something was left over");
}

#[test]
fn a_receiver_holds_what_was_sent_or_what_it_held_before() {
    for_each_seed("backup", 200, |seed| receive(seed, &ship(seed).unwrap()));
}

/// Drops, repeats, moves or alters an item, and makes the checksums of `docs/design/format.md` right again.
fn rewritten(rng: &mut Rng, mut stream: &[u8]) -> Vec<u8> {
    let mut items = Vec::new();
    while !stream.is_empty() {
        let len = u32::from_le_bytes(stream[4..8].try_into().unwrap()) as usize;
        items.push(stream[16..len - 8].to_vec());
        stream = &stream[len..];
    }
    let [one, other] = [(); 2].map(|()| rng.usize(1..items.len()));
    match rng.u8(..6) {
        0 => drop(items.remove(one)),
        1 => items.insert(other, items[one].clone()),
        2 => items.swap(one, other),
        _ => {
            let at = rng.usize(..items[one].len().min(48));
            items[one][at] ^= 1 << rng.u8(..3);
        }
    }
    let (mut stream, mut sum) = (Vec::new(), 0_u64);
    for item in items {
        let len = (item.len() as u32 + 24).to_le_bytes();
        let covered = [&b"vafT"[..], &len, &sum.to_le_bytes(), &item].concat();
        sum = crc_fast::crc64_nvme(&covered);
        stream.extend(covered.into_iter().chain(sum.to_le_bytes()));
    }
    stream
}

fn assert_links_are_right(tree: &Model) {
    let children = || tree.objects.values().flat_map(|it| it.entries.values());
    let is_dir = |id: &&Id| tree[**id].is_dir();
    for (id, object) in &tree.objects {
        let names = children().filter(|&child| child == id).count() + usize::from(*id == Id::ROOT);
        let subdirs = object.entries.values().filter(is_dir).count();
        let links = if is_dir(&id) { subdirs + 2 } else { names };
        assert!(object.facts.links as usize == links && (names == 1 || !is_dir(&id)), "{id:?}");
    }
}

#[test]
fn a_stream_with_wrong_items_and_right_checksums_is_refused_or_leaves_a_sound_tree() {
    for_each_seed("backup", 60, |seed| {
        let (shipments, mut rng) = (ship(seed).unwrap(), Rng::with_seed(seed));
        let array = Array::miniature(seed, 2, 1);
        let fs = array.open().unwrap();
        let name = || fs.snapshots().list().len().to_string();
        let receive = |mut stream: &[u8]| fs.snapshots().receive(&mut stream, Some(&name()));
        let (earlier, later) = shipments.split_at(rng.usize(..shipments.len()));
        earlier.iter().for_each(|it| drop(receive(&it.0).unwrap()));
        let before = picture(&fs).unwrap();
        for _ in 0..8 {
            let Err(error) = receive(&rewritten(&mut rng, &later[0].0)) else { break };
            assert_eq!(before.difference(&picture(&fs).unwrap()), None, "after: {error}");
        }
        let tree = picture(&fs).unwrap();
        assert_links_are_right(&tree);
        assert_nothing_is_left_over(&array, &fs, &tree);
    });
}
