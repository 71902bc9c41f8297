//! Feeds arbitrary bytes to the parsers of the store, for the fuzz targets and a quick seeded test.
//!
//! The bytes are given valid checksums, or nothing behind that check would ever be reached.

use super::geometry::{ANCHOR, BLOCK, BLOCK_BYTES, JOURNAL, MIN_DEVICE_BYTES, RIM, ROOT};
use super::inode::{Inode, are_sound, slots};
use super::label::{Found, Label};
use super::meta::{Meta, PAYLOAD_BYTES, Role};
use super::node::{ALL_KEYS, Node};
use super::root::Root;
use crate::sim::{Backup, Machine};
use crate::{Access, Caching, Disks, Handle, Owner, Store};
use bytes::Buf;
use std::io::{IoSlice, IoSliceMut};
use std::sync::LazyLock;

const KEY: u64 = 5;
const NAMES: usize = 40;

/// Parses `bytes` as a label, a metadata block, a root, a node and inodes, and checks that what parses can be encoded
/// again without harm.
pub fn blocks(bytes: &[u8]) {
    let padded = |prefix: &[u8], len| [prefix, bytes, &[0; BLOCK_BYTES]].concat()[..len].to_vec();
    let mut sector = padded(b"vafs dev", 504);
    sector.extend(crc_fast::crc64_nvme(&sector).to_le_bytes());
    if let Some(Found::Known(label)) = Label::decode(&sector) {
        assert_eq!(Label::decode(&label.encode()), Some(Found::Known(label)));
        assert!(label.geometry().usable_blocks() > 0);
    }
    _ = Meta::decode(KEY, &padded(&[], BLOCK_BYTES));
    if let Some(root) = Root::decode(bytes) {
        assert_eq!(Root::decode(&root.encode()), Some(root));
    }
    if Node::is_sound(bytes) {
        let (first, rest) = Node::new(bytes).draft(ALL_KEYS).pieces(64);
        assert!(
            rest.iter()
                .map(|it| &it.1)
                .chain([&first])
                .all(|piece| Node::is_sound(&piece.encode()))
        );
    }
    for slot in slots(bytes).into_iter().filter(|slot| are_sound(bytes) && !slot.is_empty()) {
        assert_eq!(Inode::decode(0, slot).map(|inode| inode.encode()).as_deref(), Some(slot));
    }
}

fn open(machine: &Machine) -> std::sync::Arc<dyn Store> {
    machine.open("/device".as_ref()).expect("a device that works")
}

/// A metadata block: its byte offset on the device, the address in its header, and its contents.
type Placed = (u64, u64, Meta);

/// A sample device with tree nodes and a transaction in its journal, and a list of its metadata blocks.
static SAMPLE: LazyLock<(Backup, Vec<Placed>)> = LazyLock::new(|| {
    let machine = Machine::new(0);
    (0..2).for_each(|index| drop(machine.add_disk(format!("/{index}"), 0)));
    let (disk, store) = (machine.add_device("/device", MIN_DEVICE_BYTES), open(&machine));
    let device = store.device().expect("a device");
    device.format(Owner { array: 1, slot: 0 }, [KEY, 6]).expect("a blank device");
    work(&*store, &store.root(), 0);
    device
        .rest()
        .and_then(|()| store.make_dir(&store.root(), "last".as_ref()))
        .and_then(|()| store.sync_all())
        .expect("a sound store");
    let metas = disk.written_offsets().into_iter().filter_map(|at| {
        let (address, meta) = Meta::decode(KEY, &disk.bytes(at, BLOCK_BYTES))?;
        (at / BLOCK >= RIM || (ANCHOR..JOURNAL + 8).contains(&(at / BLOCK)) || address == ROOT)
            .then_some((at, address, meta))
    });
    (disk.backup(), metas.collect())
});

/// Makes every kind of call on the store, and ignores errors.
fn work(store: &dyn Store, dir: &Handle, round: usize) {
    let name = |index: usize| std::ffi::OsString::from(format!("{index:0100}"));
    _ = store.make_dir(dir, "dir".as_ref());
    let below = store.open_dir(dir, "dir".as_ref()).unwrap_or_else(|_| dir.clone());
    for index in 0..NAMES {
        if let Ok(file) = store.open_file(dir, &name(index % 10), Access::Create) {
            let at = (index + round) as u64 * 3 * BLOCK;
            _ = store.write(
                &file,
                if index < 8 { 9 } else { at },
                &mut [IoSlice::new(&[1; 70])],
                Caching::Keep,
            );
            _ = store.read(&file, 0, &mut [IoSliceMut::new(&mut [0; 9000])], Caching::Keep);
            _ = store.set_record(&file, &vec![2; index * 11]);
            _ = store.stat(&file).and_then(|stat| store.open_inode(stat.inode + 1));
            _ = match round {
                0 => store.allocate(&file, at + BLOCK, 1),
                _ => store.punch(&file, 0, at).and_then(|()| store.set_len(&file, at + 5)),
            };
        }
        _ = store.link(dir, &name(index % 10), &below, &name(index + round));
        if round > 0 {
            _ = store.remove_file(&below, &name(index));
            _ = store.remove_file(dir, &name(index % 10));
        }
    }
    _ = store.rename(dir, "last".as_ref(), &below, "moved".as_ref());
    _ = (
        store.list(&below),
        store.remove_dir(dir, "dir".as_ref()),
        store.space(),
        store.sync_all(),
    );
}

/// Corrupts the metadata of the sample store, and then uses and audits it. Every four bytes of input describe one
/// corruption.
pub fn store(mut bytes: &[u8]) {
    let machine = Machine::new(0);
    let (disk, mut metas) = (machine.add_device("/device", 0), SAMPLE.1.clone());
    disk.restore(&SAMPLE.0);
    while let Ok(change) = bytes.try_get_u32_le() {
        let [index, low, high, byte] = change.to_le_bytes();
        let (at, address, meta) = &mut metas[usize::from(index) % SAMPLE.1.len()];
        let mut payload = meta.payload.to_vec();
        let place = usize::from(u16::from_le_bytes([low, high])) % (payload.len() + 1);
        payload.splice(place..(place + 1).min(payload.len()), [byte]);
        payload.truncate(if meta.role == Role::Anchor { 400 } else { PAYLOAD_BYTES });
        meta.payload = payload.into();
        let mut block = [0; BLOCK_BYTES];
        meta.encode(KEY, *address, &mut block);
        disk.overwrite(*at, &block);
    }
    let store = open(&machine);
    let device = store.device().expect("a device");
    _ = device.examine(Access::Write);
    for round in 1..3 {
        work(&*store, &store.root(), round);
        if let Ok(audit) = device.begin_audit(true) {
            while matches!(device.audit(&audit), Ok(None)) {}
        }
    }
    _ = device.fill(0, 3);
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_bytes_cause_a_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        for round in 0..4000 {
            let small =
                |rng: &mut fastrand::Rng| if rng.u8(..9) == 0 { rng.u8(..) } else { rng.u8(..3) };
            super::blocks(&(0..rng.usize(..200)).map(|_| small(&mut rng)).collect::<Vec<_>>());
            if round % 10 == 0 {
                super::store(&(0..rng.usize(..24)).map(|_| rng.u8(..)).collect::<Vec<_>>());
            }
        }
    }
}
