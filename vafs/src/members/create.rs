//! Creates a new array on empty directories and blank devices.

use super::discovery::devices::note_serial;
use super::discovery::outsiders::ask;
use super::discovery::probe::{check_apart, claim};
use super::home::SUPERBLOCKS;
use super::initialise::{initialise_all, new_member};
use super::lease::check_is_device;
use crate::block::BLOCK;
use crate::error::Result;
use crate::format::header::MAX_STUFFED_BYTES;
use crate::format::node::{MAX_FANOUT, MAX_SEGMENT_BLOCKS};
use crate::format::superblock::{Features, Sizing, Standing, Superblock};
use crate::options::{Options, Shape};
use crate::types::{ObjectId, Slot};
use member_fs::{Access, Caching};
use std::io::IoSlice;
use std::path::PathBuf;

const DEFAULT_CHUNK_BYTES: u64 = 64 << 10;
/// An earlier release that writes to the array keeps parity on one member for at least this many groups (2 MiB). See
/// `Sizing::turn_groups_for_new_data` for this release.
const MIN_TURN_GROUPS: usize = 512;

/// Initialises the members of a new array and writes their superblocks. The root directory is made later, when the
/// array is first opened.
pub fn create(paths: &[PathBuf], shape: &Shape, options: &Options) -> Result<()> {
    shape.check(paths.len())?;
    let parity = shape.parity.unwrap_or(if paths.len() >= 6 { 2 } else { 1 });
    check_apart(paths, options)?;
    // Check the paths in parallel, because `blkid` makes many seeks on each device.
    let claims = threads::map("claim", paths.len(), paths, |path| claim(path, options));
    let stores = claims.into_iter().collect::<Result<Vec<_>>>()?;
    if shape.shared {
        stores.iter().try_for_each(|store| check_is_device(&**store))?;
    }
    let sizes = stores.iter().map(|store| ask(store, options, |store| store.space()));
    let smallest =
        sizes.map(|space| Ok(space?.total_bytes)).collect::<Result<Vec<_>>>()?.into_iter().min();
    let mut random = options.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
    let slots = (0..).map(Slot).zip(&stores);
    let mut superblock = first_superblock(shape, parity, smallest.unwrap_or(0), &mut random);
    for (slot, store) in slots.clone() {
        superblock.members.insert(slot, new_member(store.location(), random.u64(..), Standing::Ok));
        note_serial(&mut superblock, slot, &**store);
    }
    let initialised = initialise_all(
        slots.clone().map(|(slot, store)| (slot, store.clone())),
        &superblock,
        options,
    )?;
    for ((slot, _), (store, home, _)) in slots.zip(&initialised) {
        let bytes = superblock.encode(slot);
        let home = home.clone();
        ask(store, options, move |store| {
            SUPERBLOCKS.into_iter().try_for_each(|name| {
                let file = store.open_file(&home, name.as_ref(), Access::Write)?;
                store.write(&file, 0, &mut [IoSlice::new(&bytes)], Caching::Keep)?;
                store.sync_data(&file)
            })
        })?;
    }
    Ok(())
}

/// The superblock of a new array, without its members.
fn first_superblock(
    shape: &Shape,
    parity: u8,
    smallest_bytes: u64,
    random: &mut fastrand::Rng,
) -> Superblock {
    Superblock {
        features: Features {
            incompatible: if shape.unupgraded { 0 } else { Features::UPGRADED },
            ..Features::default()
        },
        log_outsiders: Default::default(),
        predecessors: Default::default(),
        array: u128::from(random.u64(..)) << 64 | u128::from(random.u64(..)),
        epoch: 0,
        settled: true,
        sizing: sizing(shape, smallest_bytes),
        log_nonce: random.u64(..),
        log_place: Default::default(),
        checkpoint: 0,
        next_id: ObjectId::ROOT.0,
        usage: Default::default(),
        balances: Default::default(),
        policy_pending: Default::default(),
        sequences: Default::default(),
        parity,
        weakest_parity: parity,
        generation: 0,
        restripe: None,
        scrub: None,
        last_scrub: None,
        orphans: Default::default(),
        damaged: Default::default(),
        events: Vec::new(),
        members: Default::default(),
        sizes_bytes: Default::default(),
        origins: Default::default(),
        serials: Default::default(),
        former_parity: None,
        more_damaged: Default::default(),
        id_limit: 0,
    }
}

/// The superblock of an array that has no disks, for unit tests.
#[cfg(test)]
pub fn example_superblock(members: u8, parity: u8) -> Superblock {
    let mut superblock =
        first_superblock(&Shape::default(), parity, 1 << 30, &mut fastrand::Rng::with_seed(0));
    let location = member_fs::Location { path: PathBuf::new(), device: 0, is_mount_point: true };
    superblock.members =
        (0..members).map(|it| (Slot(it), new_member(&location, it.into(), Standing::Ok))).collect();
    superblock
}

fn sizing(shape: &Shape, smallest_bytes: u64) -> Sizing {
    if shape.miniature {
        return Sizing {
            chunk_blocks: 2,
            turn_groups: 2,
            segment_blocks: 32,
            fanout: 3,
            stuffed_bytes: 6000,
            log_blocks: 256,
        };
    }
    let chunk_bytes = shape.chunk_bytes.unwrap_or(DEFAULT_CHUNK_BYTES);
    let chunk_blocks = (chunk_bytes / BLOCK) as usize;
    Sizing {
        chunk_blocks,
        turn_groups: chunk_blocks.max(MIN_TURN_GROUPS),
        segment_blocks: MAX_SEGMENT_BLOCKS as usize,
        fanout: MAX_FANOUT as usize,
        stuffed_bytes: MAX_STUFFED_BYTES,
        log_blocks: ((smallest_bytes / 64).clamp(1 << 20, 32 << 20) / BLOCK) as usize,
    }
}
