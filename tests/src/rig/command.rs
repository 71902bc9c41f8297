//! Runs the `vafs` binary and other programs, always with a deadline.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// Only there to turn a hang into a failure, so it is far above what anything takes.
fn patience() -> Duration {
    Duration::from_secs(super::sized(300, 3600))
}

/// The same, for a step of a few seconds at most.
fn brief_patience() -> Duration {
    patience() / 5
}

/// `VAFS_BIN`, or else the binary of this workspace, built once in the running profile.
pub fn binary() -> &'static Path {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| match std::env::var_os("VAFS_BIN") {
        Some(path) => std::path::absolute(path).unwrap(),
        None => build(),
    });
    &BINARY
}

fn build() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let directory = test.ancestors().nth(2).and_then(Path::file_name).unwrap();
    let profile = if directory == "debug" { "dev".as_ref() } else { directory };
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "-p", "vafs-tools", "--message-format=json-render-diagnostics"]);
    cargo.arg("--profile").arg(profile).current_dir(env!("CARGO_MANIFEST_DIR"));
    let built = run_within(&mut cargo, Duration::from_secs(3600)).ok();
    let mut messages = built.stdout.lines().flat_map(serde_json::from_str::<serde_json::Value>);
    messages.find_map(|it| it["executable"].as_str().map(PathBuf::from)).expect("the binary")
}

/// How a program ended.
#[derive(Debug)]
pub struct Ran {
    /// Its command line.
    pub command: String,
    /// Its exit code, unless a signal ended it.
    pub code: Option<i32>,
    /// What it printed.
    pub stdout: String,
    /// What it printed on stderr.
    pub stderr: String,
}

impl Ran {
    /// Asserts the exit code.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}{}", self.command, self.stdout, self.stderr);
        self
    }

    /// Asserts success.
    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Asserts that stdout or stderr holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        let said = format!("{}{}", self.stdout, self.stderr);
        assert!(said.contains(text), "{} did not say {text:?}:\n{said}", self.command);
        self
    }

    /// Its stdout as JSON.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// A program in the background, which is killed when this is dropped.
pub struct Running {
    command: String,
    child: Child,
    // Files, not pipes, which a daemon could keep open.
    outputs: [File; 2],
}

impl Running {
    /// Starts it with no input, and keeps what it prints.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let [stdout, stderr] = outputs.each_ref().map(|file| file.try_clone().unwrap());
        let child = command.stdin(Stdio::null()).stdout(stdout).stderr(stderr).spawn();
        let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { command: format!("{command:?}"), child, outputs }
    }

    /// Whether it has ended.
    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Waits until it has printed `text` on stdout, and fails the test if it ends or hangs first.
    #[track_caller]
    pub fn wait_to_say(&mut self, text: &str) {
        poll(brief_patience(), || self.has_ended() || self.printed()[0].contains(text));
        let [stdout, stderr] = self.printed();
        assert!(stdout.contains(text), "{} did not say {text:?}:\n{stdout}{stderr}", self.command);
    }

    fn printed(&self) -> [String; 2] {
        self.outputs.each_ref().map(|file| {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            // The offset is shared with the program, and must not move.
            file.read_exact_at(&mut bytes, 0).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        })
    }

    /// Waits for an end that is a few seconds away at most.
    #[track_caller]
    pub fn finish_soon(self) -> Ran {
        self.finish_within(brief_patience())
    }

    /// Waits for its end.
    #[track_caller]
    pub fn finish(self) -> Ran {
        self.finish_within(patience())
    }

    #[track_caller]
    fn finish_within(mut self, limit: Duration) -> Ran {
        let has_ended = poll(limit, || self.has_ended());
        let [stdout, stderr] = self.printed();
        assert!(has_ended, "{} hangs:\n{stdout}{stderr}", self.command);
        let code = self.child.wait().unwrap().code();
        Ran { command: self.command.clone(), code, stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        // A process that waits on a hung mount cannot die yet.
        poll(Duration::from_secs(5), || self.has_ended());
    }
}

/// Runs a program to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Ran {
    Running::start(command).finish()
}

/// The same, with a deadline of the caller's.
#[track_caller]
fn run_within(command: &mut Command, limit: Duration) -> Ran {
    Running::start(command).finish_within(limit)
}

/// Runs `vafs` with exactly these arguments.
#[track_caller]
pub fn vafs(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ran {
    run(Command::new(binary()).args(args))
}

/// Runs a script under `sh -e` in `dir`.
#[track_caller]
pub fn sh(dir: &Path, script: &str) -> Ran {
    run(Command::new("sh").args(["-ec", script]).current_dir(dir))
}

/// The same under bash, where any part of a pipe can fail it, and `$VAFS` is the binary.
#[track_caller]
pub fn bash(dir: &Path, script: &str) -> Ran {
    run(Command::new("bash")
        .args(["-eo", "pipefail", "-c", script])
        .env("VAFS", binary())
        .current_dir(dir))
}

/// Waits until a condition holds, and fails the test if it never does.
#[track_caller]
pub fn wait_until(what: &str, holds: impl FnMut() -> bool) {
    assert!(poll(patience(), holds), "waited in vain until {what}");
}

/// The same, for a condition that is a few seconds away at most.
#[track_caller]
pub fn wait_briefly_until(what: &str, holds: impl FnMut() -> bool) {
    assert!(poll(brief_patience(), holds), "waited in vain until {what}");
}

fn poll(limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    while !holds() {
        if began.elapsed() > limit {
            return false;
        }
        std::thread::sleep((began.elapsed() / 8).min(Duration::from_millis(100)));
    }
    true
}
