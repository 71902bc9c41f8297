//! A mounted array, from the mount to the release of its members.

use super::hook::Hook;
use super::process::Log;
use super::stop::{Wake, Waker};
use crate::args::mount_options::Settings;
use crate::bounded;
use crate::control::socket::{self, FINISHING};
use crate::host::mount_table::{self, Mounted};
use crate::outcome::{Failure, Result, warn};
use crate::server::reopen::{Current, Reopening};
use crate::server::{Daemon, Server};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use vafs::{Fs, Mount, MountFlags, PageCache};

/// How far the kernel reads ahead in a file. It is large enough to keep several requests in flight.
const READ_AHEAD_KIB: &str = "4096";
const MIN_FLUSH_LIMIT: Duration = Duration::from_secs(10);

pub struct Serving {
    pub log: Log,
    server: Arc<Server>,
    mounted: Mounted,
    socket: PathBuf,
    page_cache: Arc<PageCache>,
}

impl Serving {
    /// Mounts, and serves the kernel and the control socket on other threads.
    pub fn start(
        fs: Arc<Fs>,
        at: &Path,
        disks: &[PathBuf],
        settings: &Settings,
        runtime: &Path,
        waker: Waker,
        hook: Option<&Hook>,
    ) -> Result<Self> {
        let array = fs.status().array;
        let source = format!("vafs-{array:.8}");
        let disks = disks.iter().map(std::path::absolute).collect::<std::io::Result<_>>()?;
        let mount = Mount::labelled(fs.clone(), at, &source, settings.flags, &settings.labels)?;
        let mounted = mount_table::mounted_at(at)?
            .ok_or_else(|| Failure::new(format_args!("{at:?} did not become a vafs mount")))?;
        let has_device = !mounted.device.starts_with("0:");
        if settings.flags.contains(MountFlags::SYNCFS) && !has_device {
            warn(
                "no loop device can be had, so `sync` and `syncfs` do not reach the array; mount with `-o nosyncfs` to accept that and silence this warning",
            );
        }
        // Only root may set the read-ahead. Ignore a failure, since reads work without it.
        let suffix = if has_device { "-fuseblk" } else { "" };
        let read_ahead = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", mounted.device);
        _ = std::fs::write(read_ahead, READ_AHEAD_KIB);
        let (socket, listener) = socket::listen(runtime, &mounted.device)?;
        let log = Log::choose(runtime, &array);
        let page_cache = mount.page_cache();
        let daemon = Daemon {
            at: at.to_owned(),
            device: mounted.device.clone(),
            log: log.to_string(),
            page_cache: page_cache.clone(),
            reopening: Reopening {
                remounter: mount.remounter(),
                options: settings.options.clone(),
                disks,
                alert: hook.map(Hook::alerter),
            },
            fixed_options: settings.fixed.clone(),
            awaiting_exit: Default::default(),
        };
        let server = Arc::new(Server { array: Current::new(fs), daemon: Some(daemon) });
        let own_server = server.clone();
        std::thread::spawn(move || own_server.listen(listener));
        std::thread::spawn(move || {
            _ = waker.send(Wake::Unmounted(mount.serve().map_err(Failure::from)));
        });
        Ok(Self { log, server, mounted, socket, page_cache })
    }

    /// Makes the kernel write back the pages that programs changed through `mmap`. `deadline` is the members' I/O
    /// deadline.
    pub fn flush(&self, deadline: Duration) -> Result<()> {
        // Twice the deadline leaves time to give up on a member that hangs, and to finish without it.
        let limit = (2 * deadline).max(MIN_FLUSH_LIMIT);
        let page_cache = self.page_cache.clone();
        bounded::within(limit, move || page_cache.flush()).ok_or_else(|| {
            Failure::new(format_args!(
                "the last changes to mapped files could not be written within {limit:?}"
            ))
        })?;
        Ok(self.page_cache.check_written()?)
    }

    /// Detaches the mount and its bind mounts, except where something else is mounted over them.
    pub fn take_down(&self) -> Result<()> {
        let Mounted { uid, device, .. } = &self.mounted;
        let mut left = mount_table::of_device(device)?;
        // If the array's last mount is already gone, another array may have reused its device number.
        let is_of_another = |it: &PathBuf| *it != self.socket && socket::is_listened_on(it);
        if socket::find(*uid, device).iter().any(is_of_another) {
            return Ok(());
        }
        left.retain(|mounted| mounted.uid == *uid);
        // Mounts may be nested or stacked, so unmount the innermost first, and check again each time which are on top.
        left.sort_by_key(|mounted| mounted.at.iter().count());
        let is_on_top =
            |it: &Mounted| mount_table::mounted_at(&it.at).ok().flatten().as_ref() == Some(it);
        let mut result = Ok(());
        while let Some(index) = left.iter().rposition(is_on_top) {
            let unmounted = mount_table::unmount(&left.remove(index), true);
            result = result.and(unmounted);
        }
        result
    }

    /// Writes the last changes, releases the members, and tells the commands that wait for that.
    pub fn close(&self) -> Result<()> {
        let finishing = socket::renamed(&self.socket, FINISHING);
        _ = std::fs::rename(&self.socket, &finishing);
        let closed = self.server.array.close().map_err(|error| {
            Failure::new(format_args!("the last changes could not be written: {error}"))
        });
        _ = std::fs::remove_file(finishing);
        self.server.announce_exit(&closed);
        closed
    }
}
