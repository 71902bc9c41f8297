//! The command line. The doc comments here are the help text and the man pages.

pub mod mount_options;
pub mod typed;

use crate::control::protocol::Limit;
use clap::{Args, Parser, Subcommand};
use std::ffi::OsString;
use std::path::PathBuf;

/// A software-RAID filesystem over ordinary disks
#[derive(Parser)]
#[command(
    name = "vafs",
    version,
    max_term_width = 100,
    after_help = "\
Disks may come in any order, and disk1..disk4 is short for the four names.
Exit codes: 0 done, 1 failed or refused, 2 wrong usage, 3 degraded, 4 some data is lost."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Try vafs on a temporary array: get a deleted file back, fail a disk and rebuild it
    Demo,
    /// Create an array from blank devices or empty directories
    Create {
        #[command(flatten)]
        wipe: Wipe,
        #[command(flatten)]
        shape: ShapeArgs,
        /// For devices that several machines can reach: use a lease, so that only one mounts the array at a time
        #[arg(long)]
        shared: bool,
        /// 2 to 32 devices or empty directories. Each should be on a separate disk
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
    },
    /// Turn on or off the lease that lets several machines share the disks. Unmount the array first
    Shared {
        /// Choose on if several machines can reach the array's devices
        #[arg(value_name = "on|off", value_parser = ["on", "off"], hide_possible_values = true)]
        state: String,
        /// All of the array's disks, or the array's id
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
    },
    /// Mount an array, creating it first if every disk is an empty directory
    Mount(MountArgs),
    /// Unmount an array, and wait until all changes are saved and the disks are released
    #[command(visible_alias = "umount")]
    Unmount(Place),
    /// Wait until all earlier changes are on the disks, safe from a power cut
    Sync(Place),
    /// Show the array's health, and what to do next
    Status(StatusArgs),
    /// Show the array's history of failures, repairs and finished jobs
    Events {
        #[command(flatten)]
        target: Target,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Mark a member (one of the array's disks) as failed, and stop using it until it is rebuilt
    Degrade {
        /// The member's number, as `status` shows it
        #[arg(long, value_name = "N")]
        fail: u8,
        /// Fail the member even if the array has no redundancy left to cover for it
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        at: At,
    },
    /// Replace a member (one of the array's disks) by copying it to a new disk
    ///
    /// The old disk stays in use until the copy is complete. Whatever cannot be read from it is computed from parity.
    /// If the old disk is dead or gone, everything is computed from parity.
    Replace {
        /// The member to replace: its number, path or serial number
        #[arg(value_name = "MEMBER")]
        member: OsString,
        /// The new disk: a device or an empty directory
        #[arg(value_name = "DISK")]
        with: PathBuf,
        #[command(flatten)]
        wipe: Wipe,
        /// Skip the safety checks: accept a directory that is not a mount point or seems too small, give up an earlier
        /// replace's old disk that may hold the last copy of damaged files, or use just one side of a mirror
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
        /// If the array is not mounted: its disks, or its id
        #[arg(value_name = "ARRAY", conflicts_with = "at")]
        disks: Vec<PathBuf>,
    },
    /// Upgrade an older array to a stronger checksum and more labels. Older releases cannot mount it afterwards
    Upgrade(Target),
    /// Bring failed and stale members up to date, on their own disks or on a new one
    Rebuild {
        /// The number of the member to rebuild on a new disk
        #[arg(long, value_name = "N", requires = "with")]
        replace: Option<u8>,
        /// The new disk: a device or an empty directory
        #[arg(long, value_name = "DISK", requires = "replace")]
        with: Option<PathBuf>,
        /// First erase everything on the new device
        #[arg(long, requires = "with")]
        wipe: bool,
        /// Skip the safety checks: accept a directory that is no longer a mount point or seems too small, erase and
        /// refill a member's device that is partly unreadable, or use just one side of a mirror
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        target: Target,
    },
    /// Check all data on the disks, and repair any damage
    Scrub {
        /// Report damage, but do not repair it
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
        /// Scrub every mounted array
        #[arg(long, conflicts_with_all = ["at", "paths"])]
        all: bool,
        /// Check only these files and directories
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Add disks to the array, and spread the existing data over them (a restripe)
    Add {
        #[command(flatten)]
        wipe: Wipe,
        /// Devices or empty directories
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
    },
    /// Move all data off a member, and take it out of the array
    Remove {
        /// The member's number, as `status` shows it
        #[arg(value_name = "N")]
        number: u8,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
    },
    /// Change the parity: how many disks can fail without losing data
    Reshape {
        /// How many disks can fail without losing data
        #[arg(long, value_name = "M")]
        parity: u8,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
    },
    /// Undo a running rollback, restore or receive, or cancel a scrub, replace, remove or reshape
    Cancel(Place),
    /// Pause the running rebuild, scrub or restripe
    Pause(Place),
    /// Resume a paused job, or change its speed limit
    Resume {
        /// Limit the job to this many bytes a second, such as 50M; 0 removes the limit
        #[arg(long, value_name = "RATE", value_parser = typed::large_size)]
        limit: Option<u64>,
        /// If bad sectors have stopped a restripe, give up the unreadable blocks so that it can finish
        #[arg(long)]
        give_up: bool,
        #[command(flatten)]
        at: At,
    },
    /// Show which disks hold a file's data and parity, or which parts of a device are in use
    Inspect {
        /// A file or directory in a mounted array, or a member's device
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        at: At,
    },
    /// Take, list, compare and delete snapshots, or get files back from one
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Write a snapshot, or only its changes since an older one, to stdout for `vafs receive`
    Send {
        /// The snapshot to send
        name: String,
        /// Send only the changes since this older snapshot, which the receiving array must already have
        #[arg(long, value_name = "OLD")]
        from: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
    /// Read the output of `vafs send` from stdin, apply it, and take a snapshot of the same name
    Receive {
        /// Use this name for the received snapshot
        #[arg(long = "as", value_name = "NAME")]
        name: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
    /// Manage volumes: directories with their own quota and snapshots
    #[command(subcommand)]
    Volume(VolumeCommand),
    /// Show or set the redundancy of a directory's files. Existing files are rewritten to match
    Policy(PolicyArgs),
    /// Copy all recoverable files out of an array, without mounting it or writing to its disks
    Salvage {
        /// The disks that are left, or the array's id
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
        /// Where to put the files: an empty or new directory
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
        /// Also copy damaged files, as NAME.partial, with zeros in place of the lost parts
        #[arg(long)]
        partial: bool,
        /// Copy only the current files. By default each snapshot is copied too, into .snapshots
        #[arg(long)]
        no_snapshots: bool,
    },
    /// Print the completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a directory
    #[command(hide = true)]
    Man { dir: PathBuf },
}

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot: a read-only copy of the files as they are now, at .snapshots/NAME
    Create {
        /// The snapshot's name [default: the current time, in UTC]
        name: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
    /// List the snapshots, and how much space deleting each one alone would free
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Delete snapshots, and wait until their space is free
    Delete {
        /// The snapshots to delete
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        /// Delete nothing; show how much space deleting all of these would free
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Show the paths that were added, changed, renamed and removed
    Diff {
        /// The snapshot to compare from
        old: String,
        /// The snapshot to compare to [default: the current files]
        new: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Return all files to their state in a snapshot. The current files are first saved in a new snapshot
    Rollback {
        /// The snapshot to go back to
        name: String,
        /// Permanently discard the current files and all later snapshots. This needs almost no free space
        #[arg(long)]
        discard_later: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Get files or directories back from a snapshot. The current files are first saved in a new snapshot
    ///
    /// When you restore a directory, files that were added to it after the snapshot are kept.
    Restore {
        /// The snapshot to restore from
        name: String,
        /// The files or directories to restore, which may have been deleted. All must be in one volume
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        at: At,
    },
    /// List the different versions of a file or directory, and which snapshots have each
    Versions {
        /// The file or directory, which may have been deleted
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        at: At,
    },
    /// Protect a snapshot from being deleted
    Hold {
        /// The snapshot
        name: String,
        /// Remove the protection, so that the snapshot can be deleted
        #[arg(long)]
        release: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Show or set the schedule for taking automatic snapshots and deleting the old ones
    Auto {
        /// How many snapshots to keep, such as hourly=24,daily=30,monthly=12. The other periods are minutely, weekly
        /// and yearly. Use none to stop taking them
        #[arg(long, value_name = "RULE")]
        keep: Option<vafs::Schedule>,
        #[command(flatten)]
        scope: Scope,
    },
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Create a volume in a new or empty directory
    Create {
        /// The volume's path from the array's root, without the mount point
        path: PathBuf,
        #[command(flatten)]
        limits: LimitArgs,
        /// Make USER or USER:GROUP the owner. The owner can take snapshots with mkdir in .snapshots
        #[arg(long, value_name = "USER")]
        owner: Option<String>,
        #[command(flatten)]
        at: At,
    },
    /// Change a volume's limits
    Set {
        /// The volume's path from the array's root, without the mount point
        path: PathBuf,
        #[command(flatten)]
        limits: LimitArgs,
        /// Count the volume's usage again. Needed only after you delete a file that was lost on every disk. Writes wait
        /// during the count
        #[arg(long)]
        recount: bool,
        #[command(flatten)]
        at: At,
    },
    /// List the volumes, with their usage and limits
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        at: At,
    },
    /// Delete a volume and its directory
    Delete {
        /// The volume's path from the array's root, without the mount point
        path: PathBuf,
        /// Also delete the volume's files and snapshots
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        at: At,
    },
}

#[derive(Args)]
pub struct LimitArgs {
    /// The most space that the volume's files may use, such as 500G, or none
    #[arg(long, value_name = "SIZE", value_parser = typed::limit)]
    pub quota: Option<Limit>,
    /// Space that is set aside for this volume alone, such as 100G, or none
    #[arg(long, value_name = "SIZE", value_parser = typed::limit)]
    pub reserve: Option<Limit>,
    /// How many snapshots the volume's owner may take [for a new volume: 32]
    #[arg(long, value_name = "N")]
    pub owner_snapshots: Option<u32>,
    /// Refuse the owner new snapshots while the volume's snapshots use this much space. With none, the quota is the
    /// limit
    #[arg(long, value_name = "SIZE", value_parser = typed::limit)]
    pub owner_snapshot_size: Option<Limit>,
}

#[derive(Args)]
pub struct PolicyArgs {
    /// A directory in a mounted array. If you only want to see the policy, a file also works
    pub path: PathBuf,
    /// Let the directory's files survive the failure of this many disks
    #[arg(long, value_name = "M", group = "policy")]
    pub parity: Option<u8>,
    /// Keep a full copy of the directory's files on every disk
    #[arg(long, group = "policy")]
    pub mirror: bool,
    /// Remove the directory's own policy, so that it follows its parent directory
    #[arg(long, group = "policy")]
    pub inherit: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub job: JobArgs,
    #[command(flatten)]
    pub at: At,
}

/// The volumes that a snapshot command acts on.
#[derive(Args)]
pub struct Scope {
    /// Act on the volume at this path from the array's root [default: the root, without the other volumes]
    #[arg(long, value_name = "PATH")]
    pub volume: Option<PathBuf>,
    /// Act on every volume
    #[arg(long)]
    pub all_volumes: bool,
    #[command(flatten)]
    pub at: At,
}

#[derive(Args)]
pub struct Wipe {
    /// First erase everything on the devices. A device that is in use is still refused
    #[arg(long)]
    pub wipe: bool,
}

#[derive(Args, Default)]
pub struct At {
    /// The array's mount point; needed only if several are mounted
    #[arg(long, value_name = "DIR")]
    pub at: Option<PathBuf>,
}

#[derive(Args)]
pub struct Place {
    #[command(flatten)]
    at: At,
    /// The array's mount point; the same as --at
    #[arg(value_name = "DIR", conflicts_with = "at")]
    dir: Option<PathBuf>,
}

impl From<Place> for At {
    fn from(place: Place) -> Self {
        Self { at: place.at.at.or(place.dir) }
    }
}

#[derive(Args)]
pub struct Target {
    #[command(flatten)]
    pub at: At,
    /// If the array is not mounted: its disks, or its id
    #[arg(value_name = "DISK", conflicts_with = "at")]
    pub disks: Vec<PathBuf>,
}

#[derive(Args, Clone, Default)]
pub struct ShapeArgs {
    /// How many disks can fail without losing data [default: 1, or 2 with six or more disks]
    #[arg(long, value_name = "M")]
    pub parity: Option<u8>,
    /// How much of a file goes to one disk before the next disk is used [default: 64K]
    #[arg(long, value_name = "SIZE", value_parser = typed::size)]
    pub chunk: Option<u64>,
}

#[derive(Args, Clone, Default)]
pub struct MountArgs {
    /// The array's disks. If any of them is a device, you can give the array's id instead
    #[arg(required = true, value_name = "DISK")]
    pub disks: Vec<PathBuf>,
    /// The mount point. It is created if it does not exist
    #[arg(long, value_name = "DIR", default_value = "mnt")]
    pub at: PathBuf,
    /// Stay in the foreground, and log to stderr
    #[arg(long, short)]
    pub foreground: bool,
    /// Memory for cached data and for changes that are not yet on the disks [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = typed::cache_size)]
    pub cache: Option<u64>,
    /// Allow writing even though the missing disks may hold newer changes. With -o ro, mount even if too many disks are
    /// missing, to read what is left
    #[arg(long)]
    pub force: bool,
    /// Run this program on each event, such as a disk failure. It gets the details in VAFS_* environment variables
    #[arg(long, value_name = "PROGRAM")]
    pub on_event: Option<PathBuf>,
    /// Mount options, separated by commas: the generic ones of mount(8), such as ro, noatime, suid,
    /// dirsync and remount; and allow_other, force, nosyncfs, nodiscard, cache=SIZE,
    /// on_event=PROGRAM, deadline=SECONDS, wait=SECONDS, standby, lease=SECONDS
    #[arg(short = 'o', value_name = "OPTS")]
    pub options: Vec<String>,
    #[command(flatten)]
    pub shape: ShapeArgs,
}

#[derive(Args)]
pub struct StatusArgs {
    #[command(flatten)]
    pub target: Target,
    /// Print JSON
    #[arg(long, group = "form")]
    pub json: bool,
    /// Print metrics in Prometheus's text format; exits 0 whatever the state
    #[arg(long, group = "form")]
    pub prometheus: bool,
    /// Keep showing it, with each member's throughput
    #[arg(long, group = "form")]
    pub watch: bool,
}

#[derive(Args)]
pub struct JobArgs {
    /// Return at once and leave the job running; `vafs status` shows its progress
    #[arg(long)]
    pub background: bool,
    /// Limit the job to this many bytes a second, such as 50M
    #[arg(long, value_name = "RATE", value_parser = typed::large_size)]
    pub limit: Option<u64>,
}
