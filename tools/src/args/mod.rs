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
    /// Build a scratch array, get a deleted file back, fail a disk and rebuild
    Demo,
    /// Make an array of blank devices or empty directories
    Create {
        #[command(flatten)]
        wipe: Wipe,
        #[command(flatten)]
        shape: ShapeArgs,
        /// Several hosts can reach these devices; a lease keeps out all but one
        #[arg(long)]
        shared: bool,
        /// 2 to 32 devices or empty directories, each best on a disk of its own
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
    },
    /// Turn the lease for several hosts on or off, in an array that is not mounted
    Shared {
        /// Whether several hosts can reach its devices
        #[arg(value_name = "on|off", value_parser = ["on", "off"], hide_possible_values = true)]
        state: String,
        /// All its members, or its id
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
    },
    /// Mount an array, creating it first if every disk is an empty directory
    Mount(MountArgs),
    /// Unmount, and return once everything is durable and the disks are released
    #[command(visible_alias = "umount")]
    Unmount(Place),
    /// Return once all earlier changes are in place on the members and durable
    Sync(Place),
    /// Show how the array is, and what to do next
    Status(StatusArgs),
    /// Show the array's history of failures, repairs and finished jobs
    Events {
        #[command(flatten)]
        target: Target,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Treat a member as dead until it is rebuilt
    Degrade {
        /// The member's number, as `status` shows it
        #[arg(long, value_name = "N")]
        fail: u8,
        /// Go on even if the array cannot do without it
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        at: At,
    },
    /// Copy a member to a new disk
    ///
    /// The old disk serves until the end, and parity stands in where it cannot be read. If it is dead or
    /// gone, parity does it all.
    Replace {
        /// The member: its number, path or serial number
        #[arg(value_name = "MEMBER")]
        member: OsString,
        /// The device or empty directory that takes its place
        #[arg(value_name = "DISK")]
        with: PathBuf,
        #[command(flatten)]
        wipe: Wipe,
        /// Accept a directory that is not a mount point or seems too small, or one side of a mirror
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
        /// The members of an array that is not mounted, or its id
        #[arg(value_name = "ARRAY", conflicts_with = "at")]
        disks: Vec<PathBuf>,
    },
    /// Give an older array the new checksum and labels; older releases cannot mount it afterwards
    Upgrade(Target),
    /// Bring failed and stale members back, in place or on a new disk
    Rebuild {
        /// The member to rebuild on a new disk
        #[arg(long, value_name = "N", requires = "with")]
        replace: Option<u8>,
        /// The device or empty directory that takes its place
        #[arg(long, value_name = "DISK", requires = "replace")]
        with: Option<PathBuf>,
        /// Erase whatever that device holds first
        #[arg(long, requires = "with")]
        wipe: bool,
        /// Accept a directory that is no longer a mount point or seems too small, or one side of a mirror
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        target: Target,
    },
    /// Verify every block, record and name, and repair what is wrong
    Scrub {
        /// Report, but repair nothing
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
        /// Scrub every mounted array
        #[arg(long, conflicts_with_all = ["at", "paths"])]
        all: bool,
        /// Only these files and directories
        #[arg(value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Add members, and restripe over them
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
    /// Move everything off a member, and let it go
    Remove {
        /// The member's number, as `status` shows it
        #[arg(value_name = "N")]
        number: u8,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
    },
    /// Change the redundancy of all files
    Reshape {
        /// How many members may be lost
        #[arg(long, value_name = "M")]
        parity: u8,
        #[command(flatten)]
        job: JobArgs,
        #[command(flatten)]
        at: At,
    },
    /// Undo a rollback, restore or receive that is under way, or call off a scrub, replace, remove or reshape
    Cancel(Place),
    /// Hold the running job
    Pause(Place),
    /// Let a paused job go on, or change its limit
    Resume {
        /// Go through at most this much a second; 0 lifts the limit
        #[arg(long, value_name = "RATE", value_parser = typed::large_size)]
        limit: Option<u64>,
        /// Let a restripe that bad sectors hold up give up the blocks that it cannot read
        #[arg(long)]
        give_up: bool,
        #[command(flatten)]
        at: At,
    },
    /// Show a file's layouts and subfiles, and where its data and parity lie, or how a device is filled
    Inspect {
        /// A file or directory in a mounted array, or a member's device
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        at: At,
    },
    /// Take, list, compare and delete snapshots, or go back to one
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Write a snapshot, or its difference from an older one, to stdout
    Send {
        /// The snapshot
        name: String,
        /// An older snapshot, which the receiver has
        #[arg(long, value_name = "OLD")]
        from: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
    /// Apply a stream of `vafs send` from stdin, and take a snapshot of the same name
    Receive {
        /// Give the snapshot another name here
        #[arg(long = "as", value_name = "NAME")]
        name: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
    /// Create, limit, list and delete volumes
    #[command(subcommand)]
    Volume(VolumeCommand),
    /// Show or set the redundancy below a directory, and restripe what is there
    Policy(PolicyArgs),
    /// Copy out all that can be recovered, without FUSE and without writing to the members
    Salvage {
        /// Whatever members are left, or the array's id
        #[arg(required = true, value_name = "DISK")]
        disks: Vec<PathBuf>,
        /// An empty or new directory
        #[arg(long, value_name = "DIR")]
        to: PathBuf,
        /// Also keep what is left of damaged files, as NAME.partial with zeros for the rest
        #[arg(long)]
        partial: bool,
        /// Copy only the present files, and not each snapshot into .snapshots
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
    /// Take a snapshot, which appears read-only at .snapshots/NAME
    Create {
        /// Its name [default: the time, in UTC]
        name: Option<String>,
        #[command(flatten)]
        scope: Scope,
    },
    /// List the snapshots, each with what deleting it alone would free
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Delete snapshots, and return once their space is free
    Delete {
        /// The snapshots
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        /// Only say what deleting these together would free
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Show the paths that were added, changed, renamed and removed
    Diff {
        /// A snapshot
        old: String,
        /// Another [default: the present files]
        new: Option<String>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Make the files equal a snapshot, after taking one of the present
    Rollback {
        /// The snapshot
        name: String,
        /// Give up the present files and all later snapshots, for good; this needs no room
        #[arg(long)]
        discard_later: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Bring files or directories back from a snapshot, after taking one of the present
    ///
    /// Files that were added to a directory since stay.
    Restore {
        /// The snapshot
        name: String,
        /// Paths in one volume, which need not exist any more
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        at: At,
    },
    /// List the distinct versions of a file or directory, with the snapshots that have each
    Versions {
        /// Its path, which need not exist any more
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        at: At,
    },
    /// Keep a snapshot from being deleted
    Hold {
        /// The snapshot
        name: String,
        /// Let it be deleted again
        #[arg(long)]
        release: bool,
        #[command(flatten)]
        scope: Scope,
    },
    /// Show or set the rule by which the daemon takes snapshots and thins its own
    Auto {
        /// How many to keep, as in hourly=24,daily=30,monthly=12, or none; there are also minutely,
        /// weekly and yearly
        #[arg(long, value_name = "RULE")]
        keep: Option<vafs::Schedule>,
        #[command(flatten)]
        scope: Scope,
    },
}

#[derive(Subcommand)]
pub enum VolumeCommand {
    /// Make a volume, of a new or empty directory
    Create {
        /// Its path from the array's root
        path: PathBuf,
        #[command(flatten)]
        limits: LimitArgs,
        /// Give it to this user, as USER or USER:GROUP, who may then take snapshots by mkdir
        #[arg(long, value_name = "USER")]
        owner: Option<String>,
        #[command(flatten)]
        at: At,
    },
    /// Change a volume's limits
    Set {
        /// Its path from the array's root
        path: PathBuf,
        #[command(flatten)]
        limits: LimitArgs,
        /// Count its files anew, after deleting one that was lost on every member; changes wait meanwhile
        #[arg(long)]
        recount: bool,
        #[command(flatten)]
        at: At,
    },
    /// List the volumes, with what they hold and may hold
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        at: At,
    },
    /// Delete a volume and its directory
    Delete {
        /// Its path from the array's root
        path: PathBuf,
        /// Delete its files and snapshots with it
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        at: At,
    },
}

#[derive(Args)]
pub struct LimitArgs {
    /// The most that its files may hold, or none
    #[arg(long, value_name = "SIZE", value_parser = typed::limit)]
    pub quota: Option<Limit>,
    /// The room that nothing else may take, or none
    #[arg(long, value_name = "SIZE", value_parser = typed::limit)]
    pub reserve: Option<Limit>,
    /// How many snapshots its owner may take [at first: 32]
    #[arg(long, value_name = "N")]
    pub owner_snapshots: Option<u32>,
    /// The owner can take none while its snapshots hold this much; with none, that is the quota
    #[arg(long, value_name = "SIZE", value_parser = typed::limit)]
    pub owner_snapshot_size: Option<Limit>,
}

#[derive(Args)]
pub struct PolicyArgs {
    /// A directory in a mounted array; to show the policy, also a file
    pub path: PathBuf,
    /// Have its files outlive the loss of so many members
    #[arg(long, value_name = "M", group = "policy")]
    pub parity: Option<u8>,
    /// Keep a copy of them on every member
    #[arg(long, group = "policy")]
    pub mirror: bool,
    /// Follow the directory above again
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

/// The volumes that a command for snapshots is about.
#[derive(Args)]
pub struct Scope {
    /// The volume at this path from the array's root [default: the root, which leaves out the others]
    #[arg(long, value_name = "PATH")]
    pub volume: Option<PathBuf>,
    /// Every volume
    #[arg(long)]
    pub all_volumes: bool,
    #[command(flatten)]
    pub at: At,
}

#[derive(Args)]
pub struct Wipe {
    /// Erase whatever the devices hold first. One that is in use is refused even so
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
    /// The same as --at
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
    /// The members of an array that is not mounted, or its id
    #[arg(value_name = "DISK", conflicts_with = "at")]
    pub disks: Vec<PathBuf>,
}

#[derive(Args, Clone, Default)]
pub struct ShapeArgs {
    /// How many members may be lost [default: 1, and 2 from six disks up]
    #[arg(long, value_name = "M")]
    pub parity: Option<u8>,
    /// How much one member holds before the next one's turn [default: 64K]
    #[arg(long, value_name = "SIZE", value_parser = typed::size)]
    pub chunk: Option<u64>,
}

#[derive(Args, Clone, Default)]
pub struct MountArgs {
    /// The members, or the array's id if any of them is a device
    #[arg(required = true, value_name = "DISK")]
    pub disks: Vec<PathBuf>,
    /// The mount point, made if absent
    #[arg(long, value_name = "DIR", default_value = "mnt")]
    pub at: PathBuf,
    /// Stay in the foreground, and log to stderr
    #[arg(long, short)]
    pub foreground: bool,
    /// Memory for cached and uncommitted data [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = typed::cache_size)]
    pub cache: Option<u64>,
    /// Write although the absent members may have gone on without these; with -o ro, serve what is left of
    /// too few members
    #[arg(long)]
    pub force: bool,
    /// Run this on each event, with the details in VAFS_* environment variables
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
    /// Return at once; `vafs status` shows the progress
    #[arg(long)]
    pub background: bool,
    /// Go through at most this much a second, such as 50M
    #[arg(long, value_name = "RATE", value_parser = typed::large_size)]
    pub limit: Option<u64>,
}
