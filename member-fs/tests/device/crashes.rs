//! What a power cut leaves.

use super::model::{Model, names_in, open};
use super::{MIB, Rig, read, seeds, write};
use fastrand::Rng;
use member_fs::{Access, Caching, Condition};

/// No file is given this.
const OLD_BYTE: u8 = 0xee;

/// Works until the machine stops, and returns each state since the last sync.
fn work(rig: &Rig, mut model: Model, rng: &mut Rng) -> Vec<Model> {
    let mut states = vec![model.clone()];
    rig.machine.stop_after(rng.u64(..60));
    while !rig.machine.has_stopped() {
        if rng.u8(..12) == 0 && rig.store.sync_all().is_ok() {
            states.clear();
        } else if !rig.machine.has_stopped() {
            assert!(model.step(&*rig.store, rng).is_ok() || rig.machine.has_stopped());
        }
        states.push(model.clone());
    }
    states
}

/// Leaves the free room in short gaps, so that what is freed is soon wanted again.  The file that takes the
/// rest has no name, and goes with the next crash.
fn crowd(rig: &Rig) -> member_fs::Handle {
    rig.store.sync_all().unwrap();
    let file = rig.create("crowd");
    rig.store.remove_file(&rig.store.root(), "crowd".as_ref()).unwrap();
    let len_bytes = rig.free_bytes() - MIB / 4;
    rig.store.allocate(&file, 0, len_bytes).unwrap();
    (0..len_bytes)
        .step_by(MIB as usize / 4)
        .for_each(|at| rig.store.punch(&file, at, MIB / 8).unwrap());
    rig.store.sync_all().unwrap();
    file
}

#[test]
fn a_crash_leaves_the_names_of_some_moment_and_no_bytes_but_a_file_s_own() {
    for seed in seeds(80) {
        let (mut rig, mut model, mut rng) =
            (Rig::new(seed, 64 * MIB), Model::default(), Rng::with_seed(seed));
        rig.disk.overwrite(10 * MIB, &vec![OLD_BYTE; 4 * MIB as usize]);
        for _ in 0..6 {
            let _crowd = (seed % 2 == 1).then(|| crowd(&rig));
            let states = work(&rig, model, &mut rng);
            if rng.bool() {
                // What the killed one has left unflushed must not be built on.
                rig.machine.kill();
                rig.reopen();
                rig.machine.stop_after(rng.u64(..4));
                _ = rig.store.device().unwrap().begin_audit(true);
            }
            rig.machine.power_cycle();
            assert_eq!(
                (rig.reopen(), rig.disk.faults()),
                (Condition::Ready, Some(0)),
                "seed {seed}"
            );
            let found = names_in(&*rig.store);
            model = states
                .iter()
                .rfind(|it| it.shape() == found)
                .unwrap_or_else(|| panic!("seed {seed}"))
                .clone();
            for (path, index) in model.names.iter().filter_map(|it| Some((it.0, (*it.1)?))) {
                let (file, handle) =
                    (&mut model.files[index], open(&*rig.store, path, Access::Read).unwrap());
                let is_unchanged = states.iter().all(|it| it.files.get(index) == Some(file));
                let (bytes, record) =
                    (read(&*rig.store, &handle).unwrap(), rig.store.record(&handle).unwrap());
                assert!(
                    bytes.iter().all(|&byte| byte == 0 || byte == file.byte),
                    "seed {seed}: {path:?} has strange bytes"
                );
                assert!(
                    !is_unchanged || (&bytes, &record) == (&file.bytes, &file.record),
                    "seed {seed}: {path:?} has lost some"
                );
                (file.bytes, file.record) = (bytes, record);
            }
        }
    }
}

#[test]
fn a_file_that_is_open_without_a_name_is_freed_after_a_crash() {
    let mut rig = Rig::new(0, 64 * MIB);
    let (before, file) = (rig.free_bytes(), rig.create("file"));
    write(&*rig.store, &file, 0, &vec![1; 3 * MIB as usize], Caching::Bypass).unwrap();
    rig.store.remove_file(&rig.store.root(), "file".as_ref()).unwrap();
    rig.store.sync_all().unwrap();
    assert_eq!((before - rig.free_bytes(), rig.audit().unwrap()), (3 * MIB, 0));
    rig.machine.power_cycle();
    rig.reopen();
    rig.store.sync_all().unwrap();
    assert_eq!(rig.free_bytes(), before);
}

#[test]
fn looking_at_a_store_that_has_crashed_writes_nothing() {
    let mut rig = Rig::new(2, 64 * MIB);
    rig.store.sync(&rig.create("file")).unwrap();
    rig.machine.power_cycle();
    let before = rig.disk.counters().changes;
    rig.reopen();
    assert_eq!(
        (names_in(&*rig.store).len(), rig.free_bytes() > 0, rig.disk.counters().changes),
        (1, true, before)
    );
}

#[test]
fn the_sequence_that_a_store_tells_is_found_again_after_a_power_cut() {
    let mut rig = Rig::new(0, 64 * MIB);
    rig.store.sync(&rig.create("file")).unwrap();
    for _ in 0..2 {
        rig.store.sync_all().unwrap();
        let told = rig.store.device().unwrap().sequence();
        rig.machine.power_cycle();
        rig.reopen();
        assert_eq!(rig.store.device().unwrap().sequence(), told);
    }
}
