//! Carries out the requests for volumes and policies.

use crate::control::protocol::{Limit, LimitChange, PolicyChoice, Reply, VolumeRequest};
use crate::outcome::Result;
use std::path::{Component, Path, PathBuf};
use vafs::{Fs, Policy, VolumeLimits};

impl Limit {
    fn bytes(self) -> Option<u64> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }
}

impl LimitChange {
    fn apply(self, limits: &mut VolumeLimits) {
        limits.quota_bytes = self.quota.map_or(limits.quota_bytes, Limit::bytes);
        limits.reserved_bytes =
            self.reserve.map_or(limits.reserved_bytes, |it| it.bytes().unwrap_or(0));
        limits.owner_snapshots = self.owner_snapshots.unwrap_or(limits.owner_snapshots);
        limits.owner_snapshot_bytes =
            self.owner_snapshot_size.map_or(limits.owner_snapshot_bytes, Limit::bytes);
    }
}

/// Carries out a volume request. `Create` and `Set` reply with the volume's new state.
pub fn execute(fs: &Fs, request: VolumeRequest) -> Result<Reply> {
    let path = match request {
        VolumeRequest::List => return Ok(Reply::Volumes(fs.volumes())),
        VolumeRequest::Delete { path, force } => {
            fs.delete_volume(path.as_ref(), force)?;
            return Ok(Reply::Done);
        }
        VolumeRequest::Create { path, limits: change, owner } => {
            let mut limits = VolumeLimits::default();
            change.apply(&mut limits);
            fs.create_volume(path.as_ref(), limits, owner).map(|()| path)?
        }
        VolumeRequest::Set { path, limits: change, recount } => {
            if recount {
                fs.recount_volume(path.as_ref())?;
            }
            fs.set_volume(path.as_ref(), |limits| change.apply(limits)).map(|()| path)?
        }
    };
    let names = Path::new(&path).components().filter(|it| *it != Component::CurDir);
    let path: PathBuf = [Component::RootDir].into_iter().chain(names).collect();
    Ok(Reply::Volumes(fs.volumes().into_iter().filter(|it| Path::new(&it.path) == path).collect()))
}

pub fn policy(fs: &Fs, path: &Path, set: Option<PolicyChoice>) -> Result<Reply> {
    match set {
        Some(PolicyChoice::Parity(parity)) => fs.set_policy(path, Policy::Parity(parity))?,
        Some(PolicyChoice::Mirror) => fs.set_policy(path, Policy::Mirror)?,
        Some(PolicyChoice::Inherit) => fs.set_policy(path, Policy::Inherit)?,
        None => {}
    }
    Ok(Reply::Policy(fs.policy(path)?))
}
