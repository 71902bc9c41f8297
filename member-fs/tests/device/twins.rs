//! No one sector, and no partition table, costs a store anything but the bytes of a file in it.

use super::damage::{stock, stocked};
use super::model::open;
use super::{BLOCK, MIB, OWNER, Rig};

use member_fs::{Access, Condition};
use rustix::io::Errno;

/// The labels, the anchor, the root, the journal, the bitmaps and the first extent of metadata.
fn own_blocks(rig: &Rig) -> Vec<u64> {
    let is_used = |at: &u64| rig.disk.bytes(*at, BLOCK as usize) != [0; BLOCK as usize];
    rig.disk.written_offsets().into_iter().filter(|&at| at < 10 * MIB).filter(is_used).collect()
}

#[test]
fn every_file_outlives_any_one_bad_block_of_the_store_itself() {
    let (mut rig, model, _) = stocked(2);
    rig.store.sync_all().unwrap();
    let backup = rig.disk.backup();
    let blocks = own_blocks(&rig);
    assert!(blocks.len() > 40, "{}", blocks.len());
    for at in blocks {
        rig.machine.power_cycle();
        rig.disk.mend_sectors();
        rig.disk.restore(&backup);
        rig.disk.spoil(at);
        assert_eq!(rig.reopen(), Condition::Ready, "block {}", at / BLOCK);
        model.assert_is_in(&*rig.store);
        rig.finish_audit(rig.device().begin_cautious_audit().unwrap()).unwrap();
        assert!(!rig.device().has_hidden_files(), "block {}", at / BLOCK);
        assert_eq!((rig.restart(), rig.audit().unwrap()), (Condition::Ready, 0));
    }
}

#[test]
fn an_upgrade_and_an_audit_give_an_old_store_its_twins() {
    let (mut rig, model, _) = stock(Rig::without_twins(1, 128 * MIB), 1);
    rig.device().upgrade().unwrap();
    rig.finish_audit(rig.device().begin_cautious_audit().unwrap()).unwrap();
    assert_eq!((rig.restart(), rig.audit().unwrap()), (Condition::Ready, 0));
    for at in [0, MIB, MIB + BLOCK, 9 * MIB] {
        rig.disk.spoil(at);
    }
    rig.machine.power_cycle();
    assert_eq!(rig.reopen(), Condition::Ready);
    model.assert_is_in(&*rig.store);
}

#[test]
fn what_an_unreadable_block_hides_is_an_error_and_a_cautious_audit_keeps_it() {
    let (mut rig, model, _) = stock(Rig::without_twins(0, 128 * MIB), 0);
    rig.restart();
    let free_bytes = rig.free_bytes();
    let mut hidden = 0;
    for at in own_blocks(&rig).into_iter().filter(|&at| at > 9 * MIB).step_by(3) {
        rig.disk.spoil(at);
        rig.restart();
        for error in model.names.keys().filter_map(|it| open(&*rig.store, it, Access::Read).err()) {
            assert_ne!(Errno::from_io_error(&error), Some(Errno::NOENT));
            hidden += u64::from(Errno::from_io_error(&error) == Some(Errno::IO));
        }
        rig.finish_audit(rig.device().begin_cautious_audit().unwrap()).unwrap();
        rig.disk.mend_sectors();
        rig.restart();
        model.assert_is_in(&*rig.store);
        assert_eq!(rig.free_bytes(), free_bytes);
    }
    assert!(hidden > 0);
}

#[test]
fn a_store_is_found_with_both_ends_erased_and_on_a_larger_disk() {
    let (mut rig, model, _) = stocked(0);
    rig.restart();
    rig.disk.resize(200 * MIB);
    for at in [0, 127 * MIB] {
        rig.disk.overwrite(at, &vec![0; MIB as usize]);
    }
    rig.machine.power_cycle();
    assert_eq!(rig.reopen(), Condition::Ready);
    assert_eq!(rig.device().owner().unwrap(), Some(OWNER));
    model.assert_is_in(&*rig.store);
}

#[test]
fn a_device_whose_labels_cannot_be_read_is_not_blank() {
    let rig = Rig::without_twins(0, 64 * MIB);
    rig.disk.spoil(0);
    rig.disk.spoil(64 * MIB - BLOCK);
    rig.machine.power_cycle();
    let store = member_fs::Disks::open(&rig.machine, &rig.disk.path()).unwrap();
    assert!(store.device().unwrap().examine(Access::Read).is_err());
}

#[test]
fn the_records_of_a_ruined_store_are_found_without_its_directories() {
    let mut rig = Rig::without_twins(0, 64 * MIB);
    rig.store.set_record(&rig.create("file"), b"record").unwrap();
    rig.restart();
    rig.disk.spoil(MIB);
    rig.disk.spoil(MIB + BLOCK);
    rig.machine.power_cycle();
    assert_eq!(rig.reopen(), Condition::Ruined);
    rig.device().open_remains().unwrap();
    let (mut records, mut position) = (Vec::new(), Some(0));
    while let Some(from) = position {
        let (some, rest) = rig.device().records(from).unwrap();
        records.extend(some.into_iter().map(|it| it.1));
        position = rest;
    }
    assert_eq!(records, [b"record"]);
}
