//! The commands for volumes.

use crate::args::{At, LimitArgs, VolumeCommand};
use crate::client::{Client, unexpected};
use crate::control::protocol::{LimitChange, Reply, Request, VolumeRequest};
use crate::host::mount_info::MountInfo;
use crate::host::{mount_table, users};
use crate::outcome::{Failure, Result, say, tell, warn};
use crate::view;
use std::path::{Path, PathBuf};
use vafs::{Size, Volume};

impl From<LimitArgs> for LimitChange {
    fn from(LimitArgs { quota, reserve, owner_snapshots, owner_snapshot_size }: LimitArgs) -> Self {
        Self { quota, reserve, owner_snapshots, owner_snapshot_size }
    }
}

fn call(at: &At, request: VolumeRequest) -> Result<Vec<Volume>> {
    match Client::at(at.at.as_deref())?.call(Request::Volume(request))? {
        Reply::Volumes(volumes) => Ok(volumes),
        Reply::Done => Ok(Vec::new()),
        reply => unexpected(reply),
    }
}

/// Refuses a volume path that begins with the mount point. A user who types `/srv/pool/photos` means the volume
/// `photos`, and does not want `srv/pool/photos` created inside the array.
fn check_not_from_outside(at: &At, path: &Path) -> Result<()> {
    let (mounted, info) = (mount_table::choose(at.at.as_deref())?, MountInfo::read()?);
    match info
        .holding(path)
        .filter(|it| path.is_absolute() && it.device == mounted.device && it.at.parent().is_some())
    {
        Some(entry) => Err(Failure::usage(format_args!(
            "a volume's path is from the array's root, so write {:?}; to make {path:?} there, leave out its first slash",
            entry.inside(path).iter().skip(1).collect::<PathBuf>()
        ))),
        None => Ok(()),
    }
}

pub fn run(command: VolumeCommand) -> Result<()> {
    match command {
        VolumeCommand::Create { path, limits, owner, at } => {
            check_not_from_outside(&at, &path)?;
            let owner = owner.as_deref().map(users::owner).transpose()?;
            for volume in call(
                &at,
                VolumeRequest::Create { path: path.into(), limits: limits.into(), owner },
            )? {
                say(format_args!(
                    "Created volume {}, {}.",
                    view::text(&volume.path),
                    view::limits(&volume)
                ));
            }
        }
        VolumeCommand::Set { path, limits, recount, at } => {
            let limits = LimitChange::from(limits);
            if limits == LimitChange::default() && !recount {
                return Err(Failure::usage("nothing to set; give --quota or --reserve"));
            }
            for volume in call(&at, VolumeRequest::Set { path: path.into(), limits, recount })? {
                let (path, used) = (view::text(&volume.path), Size(volume.used_bytes));
                say(format_args!("Volume {path} holds {used}, {}.", view::limits(&volume)));
                if volume.limits.quota_bytes.is_some_and(|quota| quota < volume.used_bytes) {
                    warn(
                        "that is more than its quota, so nothing can be added until enough is deleted",
                    );
                }
            }
        }
        VolumeCommand::List { json, at } => match call(&at, VolumeRequest::List)? {
            list if json => say(serde_json::to_string_pretty(&list)?),
            list if list.is_empty() => {
                tell("There are no volumes; `vafs volume create` makes one.")
            }
            list => say(view::volumes(&list)),
        },
        VolumeCommand::Delete { path, force, at } => {
            call(&at, VolumeRequest::Delete { path: path.clone().into(), force })?;
            say(format_args!("Deleted volume {}.", view::path(&path)));
        }
    }
    Ok(())
}
