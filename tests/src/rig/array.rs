//! A scratch array: `disk1`, `disk2`, ... and `mnt` in one temporary directory.

use super::{
    Format, LoopDevice, LoopDisk, Ran, Running, binary, on_devices, run, scratch, sized, wait_until,
};
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::time::Duration;
use tempfile::TempDir;

/// Whether one of a process's threads has the kernel drop pages. In a daemon that was killed, that thread
/// may wait for ever for a request that nobody answers.
fn is_dropping_pages(threads: &str) -> bool {
    let stack =
        |thread: std::fs::DirEntry| std::fs::read_to_string(thread.path().join("stack")).ok();
    let mut stacks = std::fs::read_dir(threads).into_iter().flatten().flatten().filter_map(stack);
    stacks.any(|stack| stack.contains("fuse_reverse_inval_inode"))
}

/// Members, a mount point and the daemon that serves it. Members are numbered from 1.
pub struct Array {
    /// The directories that `mount` is given. A test that moves or replaces one edits this.
    pub members: Vec<PathBuf>,
    disks: Vec<LoopDisk>,
    devices: Vec<LoopDevice>,
    daemon: Mutex<Option<(Pid, OwnedFd)>>,
    dir: TempDir,
}

impl Array {
    /// Empty members, not yet an array.
    pub fn blank(count: usize) -> Self {
        let (members, disks) = (Vec::new(), Vec::new());
        let mut array =
            Self { members, disks, devices: Vec::new(), daemon: Mutex::default(), dir: scratch() };
        (0..count).for_each(|_| drop(array.new_directory()));
        array
    }

    /// A mounted array of `data + parity` directories.
    pub fn mounted(data: usize, parity: usize) -> Self {
        Self::blank(data + parity).started(parity)
    }

    /// A mounted array with one loop disk for each format and size in MiB.
    pub fn on_disks(disks: &[(Format, u64)], parity: usize) -> Self {
        let mut array = Self::blank(0);
        disks.iter().for_each(|&(format, size_mib)| drop(array.new_disk(format, size_mib)));
        array.started(parity)
    }

    /// A mounted array with one bare device of each size in MiB.
    pub fn on_devices(sizes_mib: &[u64], parity: usize) -> Self {
        let mut array = Self::blank(0);
        sizes_mib.iter().for_each(|&size_mib| drop(array.new_device(size_mib)));
        array.started(parity)
    }

    /// Appends a bare device to `members`, and returns its path. An image that is there already is used.
    pub fn new_device(&mut self, size_mib: u64) -> String {
        let path = self.unused_path();
        self.devices.push(LoopDevice::new(&path, size_mib));
        self.members.push(path.clone());
        path.display().to_string()
    }

    fn unused_path(&self) -> PathBuf {
        let mut paths = (self.members.len() + 1..).map(|it| self.dir().join(format!("disk{it}")));
        paths.find(|path| path.symlink_metadata().is_err()).unwrap()
    }

    /// A member's device.
    pub fn device(&mut self, number: usize) -> &mut LoopDevice {
        let path = &self.members[number - 1];
        self.devices.iter_mut().find(|device| device.path() == path).expect("a device")
    }

    /// Makes the members an array if they are devices, of which `mount` makes none.
    pub fn create_on_devices(&self, flags: &[&str]) {
        if on_devices() {
            self.offline(&[&["create"], flags].concat()).ok();
        }
    }

    /// Takes all that a member holds, as when its disk is swapped for a new one.
    pub fn empty(&self, number: usize) {
        let script = match self.member(number).is_dir() {
            // A daemon may be adding files meanwhile.
            true => "until find $0 -mindepth 1 -delete; do :; done",
            false => "fallocate --punch-hole --length $(stat -c %s $0.img) $0.img",
        };
        run(Command::new("sh").args(["-ec", script]).arg(self.member(number))).ok();
    }

    fn started(self, parity: usize) -> Self {
        self.offline(&["create", "--parity", &parity.to_string()]).ok();
        self.mount();
        self
    }

    /// Appends an empty directory to `members`, and returns its path.
    pub fn new_directory(&mut self) -> String {
        if on_devices() {
            return self.new_device(sized(4096, 65_536));
        }
        let path = self.unused_path();
        std::fs::create_dir(&path).unwrap();
        self.members.push(path.clone());
        path.display().to_string()
    }

    /// Appends an empty loop disk to `members`, and returns its path.
    pub fn new_disk(&mut self, format: Format, size_mib: u64) -> String {
        if on_devices() {
            // The ends of a device hold no files.
            return self.new_device((size_mib + 12).max(64));
        }
        let path = self.new_directory();
        self.disks.push(LoopDisk::new(path.as_ref(), format, size_mib));
        path
    }

    /// Puts an empty loop disk in the place of a member's.
    pub fn swap_disk(&mut self, number: usize, format: Format, size_mib: u64) {
        let path = self.member(number).to_owned();
        std::fs::remove_file(self.disk(number).image()).unwrap();
        self.disks.retain(|disk| disk.path() != path);
        self.disks.push(LoopDisk::new(&path, format, size_mib));
    }

    /// The temporary directory, where commands run and a test may keep other files.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// The mount point.
    pub fn mnt(&self) -> PathBuf {
        self.dir().join("mnt")
    }

    /// A path under the mount point.
    pub fn path(&self, inside: impl AsRef<Path>) -> PathBuf {
        self.mnt().join(inside)
    }

    /// A member's directory.
    pub fn member(&self, number: usize) -> &Path {
        &self.members[number - 1]
    }

    /// A member's loop disk.
    pub fn disk(&self, number: usize) -> &LoopDisk {
        self.disks.iter().find(|disk| disk.path() == self.member(number)).expect("a loop disk")
    }

    /// `vafs ARGS`, ready to run in the temporary directory.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(binary());
        command.args(args).current_dir(self.dir());
        command
    }

    /// Runs `vafs ARGS --at MNT`.
    #[track_caller]
    pub fn vafs(&self, args: &[&str]) -> Ran {
        let ran = run(self.command(args).arg("--at").arg(self.mnt()));
        if args.first() == Some(&"mount") && ran.code == Some(0) {
            self.adopt_daemon();
        }
        ran
    }

    #[track_caller]
    fn adopt_daemon(&self) {
        let pid = self.status()["pid"].as_i64().and_then(|pid| Pid::from_raw(pid as i32));
        let pid = pid.expect("the daemon's pid");
        // A descriptor, since the number may be another process's by the time it is used.
        let daemon = pidfd_open(pid, PidfdFlags::empty()).unwrap();
        *self.daemon.lock().unwrap() = Some((pid, daemon));
    }

    /// Mounts it in the foreground, and returns the daemon. `wrapper` is empty, or the words of a
    /// command that runs another, such as `prlimit --nofile=99`.
    #[track_caller]
    pub fn serve(&self, wrapper: &str) -> Running {
        let mut command = Command::new("env");
        command.args(wrapper.split_whitespace()).arg(binary()).current_dir(self.dir());
        command.args(["mount", "--foreground", "--at"]).arg(self.mnt()).args(&self.members);
        let mut daemon = Running::start(&mut command);
        daemon.wait_to_say("Mounted");
        self.adopt_daemon();
        daemon
    }

    /// Sends the daemon SIGTERM, unless it has ended.
    pub fn terminate(&self) {
        let daemon = self.daemon.lock().unwrap();
        _ = pidfd_send_signal(&daemon.as_ref().expect("a daemon").1, Signal::TERM);
    }

    /// Runs `vafs ARGS MEMBERS...`.
    #[track_caller]
    pub fn offline(&self, args: &[&str]) -> Ran {
        run(self.command(args).args(&self.members))
    }

    /// Runs `vafs mount FLAGS MEMBERS... --at MNT`, whatever comes of it.
    #[track_caller]
    pub fn try_mount(&self, flags: &[&str]) -> Ran {
        let members: Vec<_> = self.members.iter().map(|it| it.to_str().unwrap()).collect();
        self.vafs(&[&["mount"], flags, &members].concat())
    }

    /// Mounts it.
    #[track_caller]
    pub fn mount(&self) {
        self.try_mount(&[]).ok();
    }

    /// Unmounts it cleanly.
    #[track_caller]
    pub fn unmount(&self) {
        // A process that another test is starting holds this one's open files for a moment.
        let attempts = (0..50).map(|attempt| {
            std::thread::sleep(Duration::from_millis(attempt * 10));
            self.vafs(&["unmount"])
        });
        let mut attempts = attempts.skip_while(|ran| ran.stderr.contains("is in use"));
        attempts.next().expect("the mount stays in use").ok();
    }

    /// Unmounts and mounts it, which empties every cache but the members' own.
    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// The daemon's process id.
    pub fn pid(&self) -> Pid {
        self.daemon.lock().unwrap().as_ref().expect("a daemon").0
    }

    /// Kills the daemon and waits until it is dead. Its stale mount stays.
    pub fn kill(&self) {
        let (pid, daemon) = self.daemon.lock().unwrap().take().expect("a daemon");
        pidfd_send_signal(daemon, Signal::KILL).unwrap();
        let threads = format!("/proc/{}/task", pid.as_raw_nonzero());
        wait_until("the daemon is dead", || {
            let state = std::fs::read_to_string(format!("{threads}/../stat")).unwrap_or_default();
            let count = std::fs::read_dir(&threads).map_or(0, Iterator::count);
            let is_zombie = state.contains(") Z");
            if is_zombie && count > 1 && is_dropping_pages(&threads) {
                self.abort_requests();
            }
            count == 0 || (count == 1 && is_zombie)
        });
    }

    /// Has the kernel fail the mount's requests, as the next `vafs mount` would. The mount stays, since it is held.
    fn abort_requests(&self) {
        let _held =
            rustix::fs::open(self.mnt(), rustix::fs::OFlags::PATH, rustix::fs::Mode::empty());
        _ = unmount(self.mnt(), UnmountFlags::FORCE);
    }

    /// `vafs status --json`.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.vafs(&["status", "--json"]).json()
    }

    /// The sum of one of the members' counters, such as `calls`.
    pub fn total(&self, key: &str) -> u64 {
        let status = self.status();
        status["members"].as_array().unwrap().iter().map(|it| it[key].as_u64().unwrap()).sum()
    }

    /// Fails members by `vafs degrade`.
    #[track_caller]
    pub fn degrade(&self, numbers: &[usize]) {
        for number in numbers {
            self.vafs(&["degrade", "--fail", &number.to_string()]).ok();
        }
    }

    /// Waits until it is healthy and no job runs.
    #[track_caller]
    pub fn wait_until_healthy(&self) {
        wait_until("the array is healthy", || {
            let status = self.status();
            status["state"] == "healthy" && status["job"].is_null()
        });
    }

    /// Asserts that it is healthy, and that a scrub finds nothing to repair or report.
    #[track_caller]
    pub fn assert_clean(&self) {
        let scrub = self.vafs(&["scrub"]).ok().says(", 0 repaired").says("is healthy");
        assert!(!scrub.stdout.contains("stray:"), "{}", scrub.stdout);
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        self.disks.iter().for_each(LoopDisk::unstick);
        if let Some((_, daemon)) = self.daemon.get_mut().ok().and_then(Option::take) {
            _ = pidfd_send_signal(daemon, Signal::KILL);
        }
        while unmount(self.mnt(), UnmountFlags::DETACH).is_ok() {}
    }
}
