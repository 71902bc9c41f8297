//! Blocks that are overwritten behind the store's back.

use super::model::{Model, names_in, open};
use super::{BLOCK, MIB, Rig, read, seeds};
use fastrand::Rng;
use member_fs::sim::Fault;
use member_fs::{Access, Condition, Kind};

pub fn stocked(seed: u64) -> (Rig, Model, Rng) {
    stock(Rig::new(seed, 128 * MIB), seed)
}

pub fn stock(rig: Rig, seed: u64) -> (Rig, Model, Rng) {
    let (mut model, mut rng) = (Model::default(), Rng::with_seed(seed));
    (0..400).for_each(|_| model.step(&*rig.store, &mut rng).unwrap());
    (rig, model, rng)
}

fn remove_all(rig: &Rig, dir: &member_fs::Handle) {
    for name in rig.store.list(dir).unwrap() {
        if rig.store.stat_at(dir, &name).unwrap().kind == Kind::Directory {
            remove_all(rig, &rig.store.open_dir(dir, &name).unwrap());
            rig.store.remove_dir(dir, &name).unwrap();
        } else {
            rig.store.remove_file(dir, &name).unwrap();
        }
    }
}

#[test]
fn a_bad_block_hides_some_files_and_an_audit_gets_all_their_room_back() {
    let empty_bytes = Rig::without_twins(0, 128 * MIB).free_bytes();
    let mut mended = 0;
    for seed in seeds(24) {
        let (mut rig, model, mut rng) = stock(Rig::without_twins(seed, 128 * MIB), seed);
        rig.restart();
        // The table and the bitmap, and the first extent of metadata.
        let offsets =
            rig.disk.written_offsets().into_iter().filter(|at| (8 * MIB..10 * MIB).contains(at));
        for at in rng.choose_multiple(offsets, 2) {
            if rng.bool() {
                rig.disk.overwrite(at, &[0; BLOCK as usize])
            } else {
                rig.disk.spoil(at)
            }
        }
        if rig.restart() == Condition::Ruined {
            continue;
        }
        for (path, _) in names_in(&*rig.store).into_iter().filter(|it| it.1) {
            let bytes =
                open(&*rig.store, &path, Access::Read).and_then(|it| read(&*rig.store, &it));
            let Ok(bytes) = bytes else { continue };
            let whole = &model.files[model.names[&path].unwrap()].bytes;
            assert!(
                bytes.iter().zip(whole).all(|(&byte, &right)| byte == right || byte == 0),
                "seed {seed}"
            );
        }
        mended += u64::from(rig.audit().unwrap() > 0);
        assert_eq!(rig.audit().unwrap(), 0, "seed {seed}");
        remove_all(&rig, &rig.store.root());
        rig.store.sync_all().unwrap();
        assert_eq!(rig.free_bytes(), empty_bytes, "seed {seed}");
    }
    assert!(mended > 0);
}

#[test]
fn an_audit_writes_again_what_only_the_cache_has_right() {
    let (mut rig, model, _) = stocked(1);
    rig.store.device().unwrap().rest().unwrap();
    rig.disk.overwrite(0, &vec![0xa5; 10 * MIB as usize]);
    assert!(rig.audit().unwrap() > 0);
    assert_eq!((rig.restart(), rig.audit().unwrap()), (Condition::Ready, 0));
    model.assert_is_in(&*rig.store);
}

#[test]
fn either_label_serves_and_an_audit_puts_the_other_back() {
    let (mut rig, model, _) = stocked(2);
    for at in [0, 127 * MIB, 0] {
        rig.disk.overwrite(at, &vec![0xa5; MIB as usize]);
        assert_eq!(rig.restart(), Condition::Ready);
        assert!(rig.audit().unwrap() > 0);
        assert_eq!(rig.audit().unwrap(), 0);
    }
    model.assert_is_in(&*rig.store);
}

#[test]
fn a_single_journal_that_has_lost_a_durable_transaction_ruins_the_store() {
    let mut rig = Rig::without_twins(2, 64 * MIB);
    ["a", "b"].into_iter().for_each(|name| rig.store.sync(&rig.create(name)).unwrap());
    rig.disk.overwrite(MIB + 3 * BLOCK, &[0; 512]);
    rig.machine.power_cycle();
    assert_eq!(rig.reopen(), Condition::Ruined);
    assert_eq!(rig.store.device().unwrap().owner().unwrap().map(|it| it.array), Some(7));
}

#[test]
fn a_write_that_a_checkpoint_loses_fails_the_store_and_loses_nothing() {
    for writes in 1..8 {
        let (mut rig, model, _) = stocked(writes);
        rig.store.sync_all().unwrap();
        rig.disk.inject(Fault::LostWrite, None, writes);
        assert!(rig.store.device().unwrap().rest().is_err());
        rig.disk.heal();
        rig.machine.power_cycle();
        assert_eq!((rig.reopen(), rig.audit().unwrap()), (Condition::Ready, 0));
        model.assert_is_in(&*rig.store);
    }
}

#[test]
fn with_blocks_as_they_once_were_an_audit_makes_the_store_sound_or_gives_it_up() {
    for seed in seeds(24) {
        let (mut rig, mut model, mut rng) = stocked(seed);
        rig.restart();
        for _ in 0..rng.u8(1..6) {
            // The root, and all from the first table on.
            let offsets = rig
                .disk
                .written_offsets()
                .into_iter()
                .filter(|at| *at == MIB + BLOCK || (8 * MIB..10 * MIB).contains(at));
            let mut old: Vec<_> =
                offsets.map(|at| (at, rig.disk.bytes(at, BLOCK as usize))).collect();
            (0..30).for_each(|_| _ = model.step(&*rig.store, &mut rng));
            _ = rig.store.device().unwrap().rest();
            old.retain(|(at, bytes)| rig.disk.bytes(*at, bytes.len()) != *bytes);
            let count = rng.usize(1..8);
            rng.choose_multiple(old, count)
                .iter()
                .for_each(|(at, bytes)| rig.disk.overwrite(*at, bytes));
            rig.machine.power_cycle();
            rig.reopen();
        }
        if rig.audit().is_ok() {
            assert_eq!(rig.audit().unwrap(), 0, "seed {seed}");
        } else {
            rig.machine.power_cycle();
            assert_eq!(rig.reopen(), Condition::Ruined, "seed {seed}");
        }
    }
}

#[test]
fn a_sector_that_a_power_cut_tore_at_the_end_of_a_single_journal_costs_nothing() {
    let is_written = |rig: &Rig, at: u64| rig.disk.bytes(at, 512) != [0; 512];
    for past_the_end in 0..3 {
        let mut rig = Rig::without_twins(2, 64 * MIB);
        rig.store.sync(&rig.create("file")).unwrap();
        let end = (2..).map(|block| MIB + block * BLOCK).find(|&at| !is_written(&rig, at)).unwrap();
        rig.disk.spoil(end + past_the_end * BLOCK);
        rig.machine.power_cycle();
        assert_eq!(rig.reopen(), Condition::Ready);
        assert_eq!(rig.store.list(&rig.store.root()).unwrap(), ["file"]);
    }
}

#[test]
fn errors_that_pass_hide_no_file() {
    for errors in 1..8 {
        let (mut rig, model, _) = stocked(0);
        rig.restart();
        rig.disk.inject(Fault::ReadError, None, errors);
        model.names.keys().for_each(|path| _ = open(&*rig.store, path, Access::Read));
        rig.disk.heal();
        model.assert_is_in(&*rig.store);
    }
}

#[test]
fn a_device_that_is_a_little_shorter_keeps_its_files() {
    let (mut rig, model, _) = stocked(0);
    rig.restart();
    rig.disk.resize(128 * MIB - BLOCK);
    assert_eq!((rig.restart(), rig.audit().unwrap()), (Condition::Ready, 1));
    rig.disk.overwrite(0, &[0; 512]);
    rig.restart();
    model.assert_is_in(&*rig.store);
}

#[test]
fn no_checkpoint_begins_on_a_journal_that_has_lost_a_transaction() {
    for changes in 0..4 {
        let (mut rig, model, _) = stocked(2);
        rig.restart();
        rig.store.make_dir(&rig.store.root(), "lost".as_ref()).unwrap();
        // One for each copy of the journal.
        rig.disk.inject(Fault::LostWrite, None, 2);
        rig.store.sync_all().unwrap();
        rig.machine.stop_after(changes);
        assert!(rig.store.device().unwrap().rest().is_err());
        rig.machine.kill();
        assert_eq!((rig.reopen(), rig.audit().unwrap()), (Condition::Ready, 0));
        model.assert_is_in(&*rig.store);
    }
}
