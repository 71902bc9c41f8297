//! `vafs mount`: opens the array, mounts it, and serves it until it is unmounted.
//!
//! Once the options have been parsed, every failure of the mount or the daemon is reported to the event hook.

mod allocator;
mod announce;
mod detach;
mod hook;
mod inheritance;
mod open;
mod process;
mod scope;
mod serve;
mod standby;
mod stop;

pub use detach::report_exit;
pub use inheritance::shed_inheritance;
pub use open::{CreateFlags, create, open_patiently};
pub use process::raise_file_limit;

use crate::args::mount_options::Settings;
use crate::args::{MountArgs, typed};
use crate::client;
use crate::client::remount::{Unnamed, remount};
use crate::control::runtime_dir;
use crate::host::{mount_table, paths};
use crate::outcome::{Exit, Failure, Result};
use hook::Hook;
use open::Opened;
use serve::Serving;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;
use stop::{Wake, Waker};
use vafs::Mount;

/// After a signal, how long to wait for an array that is still being opened, so as to close it cleanly. Exiting in the
/// middle of the open is safe too.
const MAX_ABANDONING: Duration = Duration::from_secs(5);
/// The shortest timeout for calls on paths. A shorter `deadline` is meant only for members that are awake and in use.
const MIN_PATH_LIMIT: Duration = Duration::from_secs(2);

/// Runs `vafs mount`. `may_create` lets it create an array if all disks are empty directories. It is false for
/// `mount.vafs`, where an empty directory means that a disk failed to mount.
pub fn mount(args: &MountArgs, may_create: bool) -> Result<Exit> {
    let mut settings = Settings::of(args)?;
    if settings.is_remount {
        return remount(args, Unnamed::Kept);
    }
    paths::set_limit(settings.options.deadline.max(settings.wait).max(MIN_PATH_LIMIT));
    if !args.foreground && !detach::is_detached() {
        return detach::start_copy().inspect_err(|failure| {
            if let Ok(Some(hook)) = start_hook(&settings, &args.at) {
                hook.finish(Some(&not_mounted(failure)));
            }
        });
    }
    allocator::tune(settings.options.cache_bytes);
    raise_file_limit();
    process::withstand_low_memory();
    process::abort_on_panic();
    detach::start_pulse();
    let (waker, wakes) = channel();
    stop::catch_signals(waker.clone())?;
    let hook = start_hook(&settings, &args.at)?;
    settings.options.listener = hook.as_ref().map(Hook::listener);

    let deadline = settings.options.deadline;
    let (result, alert) = match start(args, settings, may_create, hook.as_ref(), waker, &wakes) {
        Ok(serving) => {
            let result = serve(&serving, deadline, &wakes);
            let alert = result.as_ref().err().map(|it| format!("the daemon ended: {}", it.message));
            (result, alert)
        }
        Err(failure) => {
            let is_news = hook.is_some() && serves_these_disks(args) == Some(false);
            let alert = is_news.then(|| not_mounted(&failure));
            (Err(failure), alert)
        }
    };
    if let Some(hook) = hook {
        hook.finish(alert.as_deref());
    }
    result.map(|()| Exit::Done)
}

fn start_hook(settings: &Settings, at: &Path) -> Result<Option<Hook>> {
    let Some(program) = &settings.on_event else { return Ok(None) };
    // Start the hook even if the mount point cannot be resolved, because the hook has to report that failure too.
    let at = mount_table::resolve(at).or_else(|_| std::path::absolute(at)).unwrap_or_default();
    Hook::start(program, &at).map(Some)
}

fn not_mounted(failure: &Failure) -> String {
    format!("the array could not be mounted: {}", failure.message)
}

/// Whether the array at the mount point uses one of the given disks. Returns `None` if its daemon does not answer, and
/// `Some(false)` if nothing is mounted there or the daemon is dead.
pub fn serves_these_disks(args: &MountArgs) -> Option<bool> {
    let there = mount_table::resolve(&args.at).and_then(|at| mount_table::mounted_at(&at));
    let (Ok(Some(mounted)), Ok(disks)) = (there, typed::disks(&args.disks)) else {
        return Some(false);
    };
    if client::is_stale(&mounted) { Some(false) } else { client::uses(&mounted, &disks) }
}

fn start(
    args: &MountArgs,
    settings: Settings,
    may_create: bool,
    hook: Option<&Hook>,
    waker: Waker,
    wakes: &Receiver<Wake>,
) -> Result<Serving> {
    let wants_changes = !settings.options.read_only;
    Mount::check_fuse()?;
    let runtime = runtime_dir::make()?;
    open_on_thread(args.clone(), settings.clone(), may_create, waker.clone());
    let Opened { fs, at, given, answering } = await_opened(wakes)?;
    let fs = Arc::new(fs);
    let serving = Serving::start(fs.clone(), &at, &given, &settings, &runtime, waker, hook)
        .inspect_err(|_| _ = fs.close())?;
    announce::announce(&fs, &at, &answering);
    paths::dismiss_workers();
    scope::enter(&at, &fs.member_paths(), !may_create);
    if let Err(failure) = serving.log.report_ready() {
        _ = serving.take_down();
        _ = serving.close();
        return Err(failure);
    }
    if let Some(hook) = hook {
        process::on_panic(
            hook.last_words("the daemon crashed, and its last changes may not be written"),
        );
        if let Some(why) = fs.status().read_only.filter(|_| wants_changes) {
            hook.alerter()(&format!("the array is mounted read-only: {why}"));
        }
    }
    Ok(serving)
}

/// Opens the array on another thread, so that the main thread can react to a signal meanwhile.
fn open_on_thread(args: MountArgs, settings: Settings, may_create: bool, waker: Waker) {
    std::thread::spawn(move || {
        let opened = match settings.is_standby {
            true => standby::take_over(&args, &settings),
            false => open::open_now(&args, &settings, may_create),
        };
        _ = waker.send(Wake::Opened(opened.map(Box::new)));
    });
}

fn await_opened(wakes: &Receiver<Wake>) -> Result<Opened> {
    if let Wake::Opened(opened) = wakes.recv()? {
        return opened.map(|opened| *opened);
    }
    if let Ok(Wake::Opened(Ok(opened))) = wakes.recv_timeout(MAX_ABANDONING) {
        opened.fs.close()?;
    }
    Err(stop::interrupted())
}

fn serve(serving: &Serving, deadline: Duration, wakes: &Receiver<Wake>) -> Result<()> {
    let served = match wakes.recv()? {
        Wake::Unmounted(served) => served,
        _ => {
            let flushed = serving.flush(deadline);
            let taken_down = serving.take_down();
            flushed.and(taken_down)
        }
    };
    serving.close().and(served)?;
    serving.log.discard();
    Ok(())
}
