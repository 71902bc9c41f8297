//! The open array of a daemon, which a remount closes and opens again to go between `ro` and `rw`.

use crate::host::{disks, mount_table, paths};
use crate::outcome::{Failure, Result};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use vafs::{Fs, MountFlags, Options, Remounter, Status};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

const STRANDED: &str = "it could not be opened again, and serves nothing until a remount succeeds";

/// Tells the event hook of a failure.
pub type Alerter = Box<dyn Fn(&str) + Send + Sync>;

pub struct Current {
    fs: Mutex<Arc<Fs>>,
    /// The status to report while the array is closed: during a remount, or after a failed one.
    interim: Mutex<Option<Status>>,
    /// Held throughout a remount and a close.
    phase: Mutex<Phase>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Open,
    /// A remount closed the array and could not open it again. Another remount may succeed.
    Stranded,
    Closed,
}

/// What a remount needs in order to open the array again.
pub struct Reopening {
    pub remounter: Remounter,
    pub options: Options,
    /// The disks that were given to `vafs mount`, as absolute paths.
    pub disks: Vec<PathBuf>,
    pub alert: Option<Alerter>,
}

impl Current {
    pub fn new(fs: Arc<Fs>) -> Self {
        Self { fs: Mutex::new(fs), interim: Mutex::new(None), phase: Mutex::new(Phase::Open) }
    }

    pub fn fs(&self) -> Arc<Fs> {
        lock(&self.fs).clone()
    }

    pub fn status(&self) -> Status {
        let interim = lock(&self.interim);
        interim.clone().unwrap_or_else(|| self.fs().status())
    }

    pub fn close(&self) -> vafs::Result<()> {
        let mut phase = lock(&self.phase);
        *phase = Phase::Closed;
        self.fs().close()
    }

    pub fn remount(
        &self,
        how: &Reopening,
        flags: MountFlags,
        read_only: bool,
        force: bool,
    ) -> Result<()> {
        let mut phase = lock(&self.phase);
        if *phase == Phase::Closed {
            return Err(Failure::new("the array is being unmounted"));
        }
        if *phase == Phase::Open && self.status().lease_lost {
            return Err(Failure::new(
                "this host has lost the array's lease; unmount it, and mount it again",
            ));
        }
        if *phase == Phase::Stranded || self.fs().is_read_only() != read_only {
            let mut options = how.options.clone();
            (options.read_only, options.force) = (read_only, force);
            *lock(&self.interim) = Some(self.fs().status());
            let reopened = self.reopen(how, options, &mut phase);
            let stranded = (*phase == Phase::Stranded).then(|| {
                let mut status = self.fs().status();
                status.read_only = Some(STRANDED.into());
                status
            });
            *lock(&self.interim) = stranded;
            reopened?;
        }
        if let Some(why) = self.status().read_only.filter(|_| !read_only) {
            return Err(Failure::new(format_args!("the array stays read-only: {why}")));
        }
        how.remounter.set_flags(flags);
        Ok(())
    }

    /// Closes the array and opens it with `options`. It first tries all disks that answer, including any that have
    /// appeared since the mount. If that fails, it tries only the members that were in use, and then those read-only.
    fn reopen(&self, how: &Reopening, mut options: Options, phase: &mut Phase) -> Result<()> {
        let old = self.fs();
        // Keep the lease across the close, so that a standby host cannot take over in between.
        options.lease = old.lease();
        // Sync before closing. If the changes cannot be written now, the remount fails and they stay in memory.
        if !old.is_read_only() {
            old.sync()?;
        }
        paths::forget_silence();
        let mut known = old.member_paths();
        let status = old.status();
        let members = known.iter().zip(&status.members);
        let in_use: Vec<_> = members
            .filter(|(_, member)| member.total_bytes > 0)
            .map(|(path, _)| path.clone())
            .collect();
        for disk in how.disks.iter().map(|it| mount_table::resolve(it).unwrap_or(it.clone())) {
            known.extend(Some(disk).filter(|disk| !known.contains(disk)));
        }
        let mut answering = disks::answering(&known)?;

        let there = answering.iter().filter(|disk| disks::is_there(disk)).count();
        if there + usize::from(status.parity) < status.members.len() {
            return Err(Failure::new(format_args!(
                "only {there} of {} members are at their paths, too few to open the array again",
                status.members.len()
            )));
        }
        let (mut opened, mut trouble) = (None, None);
        let reopened = how.remounter.reopen(|| {
            *phase = Phase::Stranded;
            trouble = old.close().err();
            let fs = Fs::open(&answering, &options).or_else(|error| {
                tracing::warn!("going on with the members that were in use: {error}");
                answering.retain(|disk| in_use.contains(disk));
                let fs = Fs::open(&answering, &options);
                if !fs.as_ref().is_ok_and(|fs| fs.is_read_only() == options.read_only) {
                    trouble = Some(error);
                }
                options.read_only = true;
                fs.or_else(|_| Fs::open(&answering, &options))
            })?;
            Ok(opened.insert(Arc::new(fs)).clone())
        });
        if let (Ok(()), Some(fs)) = (&reopened, opened) {
            known.iter().filter(|disk| !answering.contains(disk)).for_each(|disk| fs.watch(disk));
            *lock(&self.fs) = fs;
            *phase = Phase::Open;
        }
        match (reopened, *phase) {
            (Err(error), Phase::Stranded) => {
                let message = format!("the array is closed: {STRANDED}: {error}");
                how.alert.iter().for_each(|alert| alert(&message));
                Err(Failure::new(message))
            }
            (reopened, _) => Ok(reopened.and(trouble.map_or(Ok(()), Err))?),
        }
    }
}
