//! The faults that are best shown on simulated disks, one kind to a test.

mod beside;
mod caches;
mod churn;
mod costs;
mod damage;
mod devices;
mod directories;
mod jobs;
mod limits;
mod losses;
mod members;
mod power;
mod replacing;
mod reshape;
mod restores;
mod rollbacks;
mod sectors;
mod slow;
mod snapshots;
mod space;
mod upgrade;

use member_fs::sim::Disk;
use vafs::{Id, MemberState};
use vafs_tests::sim::{Array, BLOCK_BYTES, Step, Trial, assert_whole, choices, for_seeds, subfile};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// A synced miniature array with a large file, which is returned, a small one and a directory.
fn stocked(data: usize, parity: u8) -> Step<(Trial, Id)> {
    stock(Array::miniature(0, data, parity))
}

fn stock(array: Array) -> Step<(Trial, Id)> {
    let mut trial = Trial::new(array);
    let large = trial.make_file("large", 600 * KIB)?;
    trial.make_file("small", 100)?;
    trial.make(Id::ROOT, "directory", vafs::Kind::Directory)?;
    trial.sync().map(|()| (trial, large))
}

/// The member that holds a block of a file, which is found by its contents, and where.
fn find_block(trial: &Trial, file: Id, block: u64) -> (Disk, u64) {
    let expected = trial.expected(file);
    let bytes = &expected[(block * BLOCK_BYTES) as usize..][..BLOCK_BYTES as usize];
    let holder = trial.array.disks.iter().find_map(|disk| {
        let (at, _) = disk.pages(&subfile(file)).into_iter().find(|(_, page)| page == bytes)?;
        Some((disk.clone(), at))
    });
    holder.expect("a member holds the block as it is")
}

fn states(trial: &Trial) -> Vec<MemberState> {
    trial.fs().status().members.iter().map(|member| member.state).collect()
}
