//! `vafs mount`: opens the array, mounts it, and serves it until it is unmounted.

mod allocator;
mod hook;
mod open;
mod process;

use crate::args::MountArgs;
use crate::control::server::{Daemon, Server};
use crate::control::{client, runtime_dir};
use crate::mount_options::Settings;
use crate::mount_table::{self, Mounted};
use crate::outcome::{Exit, Failure, Result, say, warn};
use crate::{typed, view};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use vafs::{Fs, MemberState, Mount, Status};

pub use open::{create, open_patiently};
pub use process::raise_file_limit;

/// What the kernel reads ahead in a file. It keeps several requests under way at once.
const READ_AHEAD_KIB: &str = "4096";

/// `may_create` is false for `mount.vafs`, where empty directories are disks that did not mount.
pub fn mount(args: &MountArgs, may_create: bool) -> Result<Exit> {
    let (mut settings, disks) = (Settings::of(args)?, typed::disks(&args.disks)?);
    if !args.foreground && !process::is_detached() {
        return process::start_detached();
    }
    allocator::tune();
    process::prepare();
    Mount::check_fuse()?;
    let (at, runtime) = (open::clear_mount_point(&args.at, &disks)?, runtime_dir::make()?);
    let hook =
        settings.on_event.as_deref().map(|program| hook::Hook::start(program, &at)).transpose()?;
    settings.options.listener = hook.as_ref().map(hook::Hook::listener);
    open::await_disks(&disks, settings.wait);
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let open = || open::open(&disks, args, &settings.options, may_create);
    let fs = Arc::new(open::with_mount_point(&at, open)?);

    let mount = Mount::new(fs.clone(), &at, &source(&disks), settings.flags)?;
    let mounted = mount_table::holding(&at)?
        .ok_or_else(|| Failure::new(format_args!("{at:?} did not become a vafs mount")))?;
    // Only root may, and reads work without.
    _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device), READ_AHEAD_KIB);
    let socket =
        runtime.join(client::socket_name(&mounted.device, &std::process::id().to_string()));
    let listener = listen(&runtime, &socket)?;
    let log = process::Log::choose(&runtime, &fs.status().array);
    let daemon = Daemon {
        at: at.clone(),
        log: log.to_string(),
        page_cache: mount.page_cache(),
        awaiting_exit: Default::default(),
    };
    let server = Arc::new(Server { fs: fs.clone(), daemon: Some(daemon) });

    let (ended, end) = mpsc::channel();
    let (own_server, own_ended, page_cache) = (server.clone(), ended.clone(), mount.page_cache());
    std::thread::spawn(move || own_server.listen(listener));
    std::thread::spawn(move || own_ended.send(mount.serve().map_err(Failure::from)));
    std::thread::spawn(move || {
        signals.forever().next();
        page_cache.flush();
        ended.send(take_down(&mounted))
    });
    announce(&fs, &at, &disks);
    log.report_ready()?;

    let served = end.recv()?;
    let finishing =
        runtime.join(client::socket_name(client::FINISHING, &std::process::id().to_string()));
    _ = std::fs::rename(socket, &finishing);
    let closed = fs.close().map_err(|error| {
        Failure::new(format_args!("the last changes could not be written: {error}"))
    });
    _ = std::fs::remove_file(finishing);
    server.announce_exit(&closed);
    hook.into_iter().for_each(hook::Hook::finish);
    closed.and(served).inspect(|()| log.discard()).map(|()| Exit::Done)
}

/// The disks as fstab gives them, unless they hold something that a mount option cannot.
fn source(disks: &[PathBuf]) -> String {
    let absolute = disks
        .iter()
        .map(|disk| std::path::absolute(disk).unwrap_or_default().to_string_lossy().into_owned());
    let joined = absolute.collect::<Vec<_>>().join(":");
    let is_plain = joined.len() < 250 && joined.chars().all(view::is_plain);
    if is_plain { joined } else { "vafs".into() }
}

/// Also removes the sockets of daemons that were killed.
fn listen(runtime: &Path, socket: &Path) -> Result<UnixListener> {
    for entry in runtime.read_dir().map_err(Failure::at(runtime))?.flatten() {
        let pid = entry
            .file_name()
            .to_str()
            .and_then(|name| name.rsplit_once('-')?.1.parse::<u32>().ok());
        if pid.is_some_and(|pid| {
            pid == std::process::id() || !Path::new(&format!("/proc/{pid}")).exists()
        }) {
            _ = std::fs::remove_file(entry.path());
        }
    }
    UnixListener::bind(socket).map_err(Failure::at(socket))
}

fn take_down(mounted: &Mounted) -> Result<()> {
    let is_ours =
        mount_table::holding(&mounted.at)?.is_some_and(|now| now.device == mounted.device);
    if is_ours { mount_table::unmount(&mounted.at, true) } else { Ok(()) }
}

fn announce(fs: &Fs, at: &Path, disks: &[PathBuf]) {
    let (status, members) = (fs.status(), fs.member_paths());
    let is_member = |disk: &Path| mount_table::resolve(disk).is_ok_and(|it| members.contains(&it));
    for disk in disks.iter().filter(|disk| !is_member(disk)) {
        warn(format_args!("{disk:?} holds no member of this array, and is not used"));
    }
    warn_about(&status);
    let how = if fs.is_read_only() { " read-only" } else { "" };
    say(format_args!(
        "Mounted {}{how} at {}: {}.",
        view::shape(&status),
        view::path(at),
        view::verdict(&status)
    ));
}

fn warn_about(status: &Status) {
    status.warnings.iter().for_each(warn);
    for member in status.members.iter().filter(|member| member.state != MemberState::Ok) {
        let (number, path, state) = (member.number, view::text(&member.path), member.state);
        warn(format_args!(
            "member {number} ({path}) is {state}, and the array is {}; see `vafs status`",
            status.state
        ));
    }
    if let Some(why) = status.read_only.as_ref().filter(|why| !why.ends_with("opened read-only")) {
        warn(format_args!("the array is read-only: {why}"));
    }
}
