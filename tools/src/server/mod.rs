//! Carries out requests on an open array, and serves them on the control socket.

pub mod reopen;
mod snapshots;
mod volumes;

use crate::control::protocol::{MAX_REQUEST_BYTES, Overview, Reply, Request};
use crate::host::devices::is_device;
use crate::host::mount_info::MountInfo;
use crate::host::mount_table::check_apart;
use crate::json_lines;
use crate::outcome::{Failure, Result};
use reopen::{Current, Reopening};
use std::ffi::OsString;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use vafs::{Fs, MountFlags, PageCache};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Server {
    pub array: Current,
    pub daemon: Option<Daemon>,
}

pub struct Daemon {
    pub at: PathBuf,
    pub device: String,
    pub log: String,
    pub page_cache: Arc<PageCache>,
    pub reopening: Reopening,
    pub fixed_options: Vec<String>,
    pub awaiting_exit: Mutex<Vec<UnixStream>>,
}

impl Server {
    pub fn execute(&self, request: Request) -> Reply {
        self.try_execute(request).unwrap_or_else(|failure| Reply::Failed(failure.message))
    }

    fn try_execute(&self, request: Request) -> Result<Reply> {
        let (fs, daemon) = (self.array.fs(), self.daemon.as_ref());
        let paths = |paths: Vec<OsString>| paths.into_iter().map(PathBuf::from).collect::<Vec<_>>();
        match request {
            Request::Status => {
                let mounted_at = daemon.map(|daemon| daemon.at.to_string_lossy().into_owned());
                let (pid, log) =
                    (daemon.map(|_| std::process::id()), daemon.map(|daemon| daemon.log.clone()));
                return Ok(Reply::Status(Box::new(Overview {
                    status: self.array.status(),
                    mounted_at,
                    pid,
                    log,
                })));
            }
            Request::Sync => {
                daemon.iter().for_each(|daemon| daemon.page_cache.flush());
                fs.sync()?;
                daemon.iter().try_for_each(|daemon| daemon.page_cache.check_written())?;
            }
            Request::Degrade { number, force } => fs.degrade(number, force)?,
            Request::Rebuild { force } => {
                return Ok(if fs.rebuild(force)? { Reply::Done } else { Reply::NothingToDo });
            }
            Request::Replace { number, with, force, wipe } => {
                let replace = if wipe { Fs::wipe_and_replace } else { Fs::replace };
                replace(&fs, number, self.apart(with.as_ref())?, force)?
            }
            Request::Scrub { dry_run, paths: only } => fs.scrub(dry_run, &paths(only))?,
            Request::Add { disks, wipe } => {
                disks.iter().try_for_each(|disk| self.apart(disk.as_ref()).map(drop))?;
                let (disks, members) = (paths(disks), fs.member_paths());
                if let Some(disk) =
                    disks.iter().find(|disk| members.contains(disk) && !is_device(disk))
                {
                    return Err(Failure::new(format_args!(
                        "{disk:?} already belongs to this array; if it is down, `vafs rebuild` brings it back"
                    )));
                }
                if wipe { fs.wipe_and_add(&disks)? } else { fs.add(&disks)? }
            }
            Request::Remove { number } => fs.remove(number)?,
            Request::Reshape { parity } => fs.reshape(parity)?,
            Request::Cancel if fs.snapshots().cancel()? => return Ok(Reply::Undone),
            Request::Cancel => {
                return Ok(fs.cancel()?.map_or(Reply::NothingToDo, Reply::Cancelled));
            }
            Request::Pause => fs.pause(),
            Request::Resume => fs.resume(),
            Request::Limit { bytes, kind: None } => fs.limit(bytes),
            Request::Limit { bytes, kind: Some(kind) } => fs.limit_job(kind, bytes),
            Request::GiveUp => fs.give_up_unreadable()?,
            Request::Upgrade => {
                return Ok(if fs.upgrade()? { Reply::Done } else { Reply::NothingToDo });
            }
            Request::Inspect { path } => return Ok(Reply::Inspection(fs.inspect(path.as_ref())?)),
            Request::InspectDevice { path } => {
                return Ok(Reply::DeviceMap(fs.inspect_device(path.as_ref())?));
            }
            Request::Remount { flags, read_only, force } => {
                let daemon = daemon.ok_or_else(|| Failure::new("the array is not mounted"))?;
                let flags = MountFlags::from_bits_truncate(flags);
                self.array.remount(&daemon.reopening, flags, read_only, force)?;
                return Ok(Reply::Remounted { fixed: daemon.fixed_options.clone() });
            }
            Request::Wait => return Ok(Reply::Report(fs.wait()?)),
            Request::Snapshot(volumes, request) => {
                return snapshots::execute(&fs, &volumes, request);
            }
            Request::Volume(request) => return volumes::execute(&fs, request),
            Request::Policy { path, set } => return volumes::policy(&fs, path.as_ref(), set),
            // `converse` handles these, because they need the connection itself.
            Request::AwaitExit
            | Request::Diff { .. }
            | Request::Send { .. }
            | Request::Receive { .. } => {}
        }
        Ok(Reply::Done)
    }

    /// Returns `disk`, or fails if it overlaps the array's own mount. An array must not become its own member.
    fn apart<'a>(&self, disk: &'a Path) -> Result<&'a Path> {
        let Some(daemon) = &self.daemon else { return Ok(disk) };
        let info = MountInfo::read()?;
        if let Some(own) = info.crossed(disk).iter().find(|entry| entry.device == daemon.device) {
            return Err(Failure::new(format_args!(
                "{disk:?} lies inside the array itself, by way of {:?}; keep the two apart",
                own.at
            )));
        }
        check_apart(&daemon.at, disk)?;
        Ok(disk)
    }

    /// Accepts connections until the process exits, and serves each on its own thread. Only root and the daemon's own
    /// user are served.
    pub fn listen(self: Arc<Self>, listener: UnixListener) {
        for stream in listener.incoming() {
            let Ok(stream) = stream.inspect_err(|_| std::thread::sleep(Duration::from_millis(100)))
            else {
                continue;
            };
            let peer = rustix::net::sockopt::socket_peercred(&stream);
            if peer.is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid()) {
                let server = self.clone();
                _ = std::thread::Builder::new()
                    .name("control".into())
                    .spawn(move || server.converse(stream));
            }
        }
    }

    fn converse(&self, stream: UnixStream) -> std::io::Result<()> {
        stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
        let request = json_lines::receive(&stream, MAX_REQUEST_BYTES);
        if let (Ok(Request::AwaitExit), Some(daemon)) = (&request, &self.daemon) {
            daemon
                .awaiting_exit
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .push(stream.try_clone()?);
        }
        let garbled = |error| {
            Reply::Failed(format!(
                "the daemon did not understand ({error}); is it another version of vafs?"
            ))
        };
        let reply = match request {
            Ok(Request::Send { volumes, name, from }) => {
                snapshots::send(&self.array.fs(), &stream, &volumes, &name, from.as_deref())?
            }
            Ok(Request::Diff { volumes, old, new, json }) => {
                snapshots::diff(&self.array.fs(), &stream, &volumes, (&old, new.as_deref()), json)?
            }
            Ok(Request::Receive { volumes, name }) => {
                snapshots::receive(&self.array.fs(), &stream, &volumes, name.as_deref())?
            }
            request => request.map_or_else(garbled, |request| self.execute(request)),
        };
        json_lines::send(&stream, &reply)
    }

    pub fn announce_exit(&self, result: &Result<()>) {
        let reply = result
            .as_ref()
            .map_or_else(|failure| Reply::Failed(failure.message.clone()), |()| Reply::Done);
        if let Some(daemon) = &self.daemon {
            let streams = daemon.awaiting_exit.lock().unwrap_or_else(PoisonError::into_inner);
            streams.iter().for_each(|stream| _ = json_lines::send(stream, &reply));
        }
    }
}
