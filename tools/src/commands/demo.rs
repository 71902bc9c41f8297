//! `vafs demo`: shows the main features on a temporary array, by running the commands that a user would type.

use crate::host::mount_table;
use crate::outcome::{Failure, Result, say};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use vafs::{Mount, Size};

/// Directories that hold sample files on most systems.
const SOURCES: [&str; 4] = ["/usr/share/doc", "/usr/include", "/usr/bin", "/usr/lib"];
const MAX_FILES_A_SOURCE: usize = 400;
const MAX_BYTES_A_SOURCE: u64 = 24 << 20;

struct Demo {
    dir: tempfile::TempDir,
    /// The path of each sample file, and the path of its copy in the array.
    files: Vec<(PathBuf, PathBuf)>,
    is_interrupted: Arc<AtomicBool>,
}

pub fn run() -> Result<()> {
    Mount::check_fuse()?;
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, is_interrupted.clone())?;
    }
    let dir = tempfile::Builder::new()
        .prefix("vafs-demo-")
        .tempdir()
        .map_err(Failure::at(&std::env::temp_dir()))?;
    let mut sources: Vec<_> = SOURCES.iter().flat_map(|top| sample(top.as_ref())).collect();
    sources.push(std::env::current_exe()?);
    sources.sort();
    sources.dedup();
    let mount = dir.path().join("mnt");
    let files = sources
        .into_iter()
        .map(|from| (from.clone(), mount.join(from.strip_prefix("/").unwrap_or(&from))))
        .collect();
    let demo = Demo { dir, files, is_interrupted };
    let told = demo.tell();
    if mount_table::holding(&mount_table::resolve(&mount)?)?.is_some() {
        demo.vafs("unmount --at mnt")?;
    }
    told?;
    demo.dir.close()?;
    say("\nEvery byte came back each time. The scratch array is removed.");
    Ok(())
}

/// Picks readable files below `top`, up to the limits for one source.
fn sample(top: &Path) -> Vec<PathBuf> {
    let (mut dirs, mut files, mut room) = (vec![top.to_owned()], Vec::new(), MAX_BYTES_A_SOURCE);
    while let Some(dir) = dirs.pop().filter(|_| files.len() < MAX_FILES_A_SOURCE) {
        for (path, about) in dir
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|it| Some((it.path(), it.metadata().ok()?)))
        {
            if about.is_dir() {
                dirs.push(path);
            } else if about.is_file()
                && about.len() <= room
                && files.len() < MAX_FILES_A_SOURCE
                && std::fs::File::open(&path).is_ok()
            {
                room -= about.len();
                files.push(path);
            }
        }
    }
    files
}

impl Demo {
    fn tell(&self) -> Result<()> {
        let disk = |number: u8| self.dir.path().join(format!("disk{number}"));
        (1..=4).try_for_each(|number| std::fs::create_dir(disk(number)))?;
        self.step("Make four directories into one array", || self.vafs("mount disk1..disk4"))?;
        self.step("Copy real files in", || self.copy().and_then(|()| self.vafs("sync --at mnt")))?;
        self.step("Take a snapshot, delete a file, and get it back", || self.undelete())?;
        self.step("Fail disk 2, and wipe it", || {
            self.vafs("degrade --fail 2 --at mnt")?;
            Ok(std::fs::remove_dir_all(disk(2)).and_then(|()| std::fs::create_dir(disk(2)))?)
        })?;
        self.step("Read everything back without it", || self.verify())?;
        self.step("Rebuild it", || self.vafs("rebuild --at mnt"))?;
        self.step("Verify every block", || self.vafs("scrub --at mnt"))?;
        self.step("Fail disk 4, and read everything back with the rebuilt one", || {
            self.vafs("degrade --fail 4 --at mnt").and_then(|()| self.verify())
        })
    }

    fn step(&self, title: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.is_interrupted.load(Relaxed) {
            return Err(Failure::new("interrupted"));
        }
        say(format_args!("\n{title}"));
        let began = Instant::now();
        work().map(|()| say(format_args!("  ({:.2} s)", began.elapsed().as_secs_f64())))
    }

    /// Runs a `vafs` command and shows its output. Warnings are hidden, because the demo's members share a device on
    /// purpose.
    fn vafs(&self, arguments: &str) -> Result<()> {
        say(format_args!("  $ vafs {arguments}"));
        let output = Command::new(std::env::current_exe()?)
            .args(arguments.split(' '))
            .current_dir(self.dir.path())
            .output()?;
        String::from_utf8_lossy(&output.stdout)
            .lines()
            .for_each(|line| say(format_args!("  {line}")));
        if output.status.success() {
            Ok(())
        } else {
            Err(Failure::new(
                String::from_utf8_lossy(&output.stderr).trim().trim_start_matches("vafs: "),
            ))
        }
    }

    fn copy(&self) -> Result<()> {
        let mut bytes = 0;
        for (from, to) in &self.files {
            to.parent()
                .into_iter()
                .try_for_each(std::fs::create_dir_all)
                .map_err(Failure::at(to))?;
            bytes += std::fs::copy(from, to).map_err(Failure::at(to))?;
        }
        say(format_args!("  {} files, {}", self.files.len(), Size(bytes)));
        Ok(())
    }

    fn undelete(&self) -> Result<()> {
        let mount = self.dir.path().join("mnt");
        let Some((_, file)) = self.files.first() else { return Ok(()) };
        let inside = file.strip_prefix(&mount)?;
        let shown = crate::view::path(inside);
        self.vafs("snapshot create before --at mnt")?;
        say(format_args!("  $ rm mnt/{shown}"));
        std::fs::remove_file(file).map_err(Failure::at(file))?;
        self.vafs("snapshot diff before --at mnt")?;
        say(format_args!("  $ cp mnt/.snapshots/before/{shown} mnt/{shown}"));
        let kept = mount.join(".snapshots/before").join(inside);
        std::fs::copy(&kept, file).map(drop).map_err(Failure::at(&kept))
    }

    /// Compares every copy with its original. Unmounts and mounts first, so that nothing comes from a cache.
    fn verify(&self) -> Result<()> {
        self.vafs("unmount --at mnt").and_then(|()| self.vafs("mount disk1..disk4"))?;
        for (from, to) in &self.files {
            if std::fs::read(from).map_err(Failure::at(from))?
                != std::fs::read(to).map_err(Failure::at(to))?
            {
                return Err(Failure::new(format_args!("{to:?} differs from {from:?}")));
            }
        }
        say(format_args!("  all {} files equal their originals", self.files.len()));
        Ok(())
    }
}
