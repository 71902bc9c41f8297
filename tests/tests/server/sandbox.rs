//! A throwaway server: scripts run as root in mount, process and network namespaces of their own.
//!
//! There they may install the package and edit `/etc/fstab`. The host sees none of it, and every
//! process that they start ends with them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;
use vafs_tests::rig::{Ran, binary, can_mount, has_tools, run, scratch};

pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

pub struct Sandbox(TempDir);

impl Sandbox {
    /// `None` if the machine lacks what it takes, or one of `tools`.
    pub fn with(tools: &[&str]) -> Option<Self> {
        let can_run = can_mount() && has_tools(&["unshare", "findmnt", "ip"]) && has_tools(tools);
        can_run.then(|| Self(scratch()))
    }

    /// Runs a script after the package has been installed, and asserts that it succeeds.
    #[track_caller]
    pub fn installed(tools: &[&str], script: &str) {
        if let Some(sandbox) = Self::with(&[&["dpkg", "dpkg-deb", "strip"], tools].concat()) {
            sandbox.run(&format!("install_package\n{script}")).ok();
        }
    }

    /// What scripts see as `/srv`, which is where they start.
    pub fn srv(&self) -> PathBuf {
        let srv = self.0.path().join("srv");
        fs::create_dir_all(&srv).unwrap();
        srv
    }

    /// Runs a script under `bash -ex`, with the functions of `sandbox.sh`.
    #[track_caller]
    pub fn run(&self, script: &str) -> Ran {
        let file = self.0.path().join("script");
        fs::write(&file, [include_str!("sandbox.sh"), script].concat()).unwrap();
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "--pid", "--net", "--fork", "--kill-child", "--mount-proc"]);
        unshare.env("BINARY", binary()).env("CHECKOUT", checkout()).env("SRV", self.srv());
        run(unshare.arg("bash").arg(file).env_remove("JOURNAL_STREAM").env_remove("NOTIFY_SOCKET"))
    }
}
