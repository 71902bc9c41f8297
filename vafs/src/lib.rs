//! A software-RAID filesystem over ordinary directories and bare devices.
//!
//! [`Fs`] is the filesystem, usable without FUSE, and [`Mount`] serves one to the kernel.
//!
//! ```no_run
//! use vafs::{Fs, Id, Kind, New, Options, Shape};
//!
//! let members = ["/srv/d1", "/srv/d2", "/srv/d3"].map(Into::into);
//! Fs::create(&members, &Shape::default(), &Options::default())?;
//! let fs = Fs::open(&members, &Options::default())?;
//! let file = fs.make(Id::ROOT, "hello".as_ref(), &New::new(Kind::File, 0o644))?;
//! fs.write(file.id, 0, b"safe from the loss of any one disk")?;
//! fs.close()?;
//! # Ok::<(), vafs::Error>(())
//! ```
//!
//! Each module uses only those after it in this list: `fuse`, `fs`, `snapshots`, `maintenance`, `array`,
//! `plain_tree`, `paths`, `catalog`, `commit`, `objects`, `directory`, `stripe`, `journal`, `space`, `volumes`,
//! `members`, `options`, `format`, `schedule`, `coder`, `closing`, `error`, `status`, `tally`, `ranges`, `block`,
//! `pages`, `types`.

mod array;
mod block;
mod catalog;
mod closing;
mod coder;
mod commit;
mod directory;
mod error;
mod format;
mod fs;
mod fuse;
mod journal;
mod maintenance;
mod members;
mod objects;
mod options;
mod pages;
mod paths;
mod plain_tree;
mod ranges;
mod schedule;
mod snapshots;
mod space;
mod status;
mod stripe;
mod tally;
mod types;
mod volumes;

pub use error::{Error, Result};
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use format::fuzzing;
pub use fs::{Allocate, AttrChange, DirEntry, Fs, New, Rename, SetXattr};
pub use fuse::{Mount, MountFlags, PageCache, Remounter};
pub use maintenance::salvage;
pub use options::{Listener, Options, Shape};
pub use schedule::Schedule;
pub use snapshots::Snapshots;
pub use status::{
    CacheStatus, Capacity, Difference, DifferenceKind, Event, Inspection, JobKind, JobStatus,
    LayoutRange, MemberState, MemberStatus, Redundancy, Report, Snapshot, State, Status, Subfile,
    Trouble, Volume, VolumeLimits,
};
pub use types::{Attr, Id, InodeFlags, Kind, Policy, Seek, Size, Time};
#[doc(hidden)]
pub use {
    members::discovery::devices::{find_members, inspect_device, wipe},
    members::lease::await_silence,
    status::{DeviceMap, PathVersion},
};
