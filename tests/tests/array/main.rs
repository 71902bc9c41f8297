//! Arrays on real mounts, driven through the `vafs` binary: what an owner does to them, and what
//! disks do. `VAFS_FULL=1` selects full sizes, and `--nocapture` shows what was measured.

#[macro_use]
extern crate vafs_tests;

mod load;
mod members;
mod sample;
mod steering;
mod stream;

mod costs;
mod damage;
mod degraded;
mod dying;
mod jobs;
mod moves;
mod power;
mod refusals;
mod reshape;
mod salvage;
mod space;
