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
//! Each module uses only those after it in this list: `fuse`, `fs`, `snapshots`, `maintenance`, `namespace`,
//! `stripe`, `journal`, `members`, `options`, `format`, `schedule`, `coder`, `error`, `status`, `ranges`,
//! `block`, `pages`, `types`.

mod block;
mod coder;
mod error;
mod format;
mod fs;
mod fuse;
mod journal;
mod maintenance;
mod members;
mod namespace;
mod options;
mod pages;
mod ranges;
mod schedule;
mod snapshots;
mod status;
mod stripe;
mod types;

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
    Volume, VolumeLimits,
};
pub use types::{Attr, Id, InodeFlags, Kind, Policy, Seek, Size, Time};
#[doc(hidden)]
pub use {
    members::devices::{find_members, inspect_device, wipe},
    members::lease::await_silence,
    status::{DeviceMap, PathVersion},
};
