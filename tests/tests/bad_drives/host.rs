//! Devices that the host offers in an unfit form, and the daemon's standing when memory is short.

use crate::film::Film;
use crate::{DRIVE_MIB, blank_devices, can_use_drives, script};
use std::path::Path;
use std::process::Command;
use vafs_tests::rig::{
    Array, Running, binary, can_mount, cannot_run, has_tools, run, wait_briefly_until,
};

/// A further loop device on an image, for flags of `losetup` that the rig's devices do not have.
struct Attached(String);

impl Attached {
    /// Says that the test cannot run if the kernel refuses the flags.
    fn new(image: &Path, flags: &[&str]) -> Option<Self> {
        let ran = run(Command::new("losetup").args(["--find", "--show"]).args(flags).arg(image));
        let is_attached = ran.code == Some(0)
            || cannot_run(&format!("it needs loop devices with {flags:?}: {}", ran.stderr));
        is_attached.then(|| Self(ran.stdout.trim().into()))
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        run(Command::new("losetup").args(["--detach", &self.0]));
    }
}

#[test]
fn write_protected_members_are_called_that_and_mount_read_only() {
    require!(can_use_drives());
    let mut array = Array::on_devices(&[DRIVE_MIB; 3], 1);
    let film = Film::write(&array);
    array.unmount();
    let images = [1, 2, 3].map(|number| array.device(number).image());
    let protected = images.iter().map(|image| Attached::new(image, &["--read-only"]));
    let Some(protected) = protected.collect::<Option<Vec<_>>>() else { return };
    array.members = protected.iter().map(|device| device.0.clone().into()).collect();
    array.try_mount(&[]).exits(1).says("write-protected").says("-o ro");
    array.offline(&["create", "--wipe"]).exits(1).says("write-protected");
    array.try_mount(&["-o", "ro"]).ok();
    film.assert_is_whole(&array);
    array.unmount();
}

#[test]
fn sectors_that_are_larger_than_a_block_are_refused_by_their_size() {
    require!(can_use_drives());
    let array = blank_devices(1);
    script(&array, "truncate -s 64M large.img");
    let image = array.dir().join("large.img");
    let Some(large) = Attached::new(&image, &["--sector-size", "16384"]) else { return };
    for create in [&["create"][..], &["create", "--wipe"]] {
        run(array.command(create).args(["disk1", &large.0]))
            .exits(1)
            .says("sectors of 16384 bytes");
    }
}

#[test]
fn a_partition_that_is_not_aligned_gets_a_warning() {
    require!(can_use_drives() && has_tools(&["addpart"]));
    let mut array = Array::blank(0);
    script(&array, "truncate -s 140M whole.img");
    let Some(disk) = Attached::new(&array.dir().join("whole.img"), &["--partscan"]) else { return };
    // In sectors of 512 bytes: where DOS began the first partition, and 70 MiB.
    script(&array, &format!("addpart {0} 1 63 131072; addpart {0} 2 143360 131072", disk.0));
    array.members = [1, 2].map(|number| format!("{}p{number}", disk.0).into()).into();
    require!(array.member(1).exists() || cannot_run("it needs nodes for loop partitions"));
    array.offline(&["create"]).ok().says("4 KiB border");
    array.mount();
    let status = array.status();
    let warnings = status["warnings"].as_array().unwrap().iter().flat_map(|it| it.as_str());
    let warnings: Vec<_> = warnings.filter(|it| it.contains("4 KiB border")).collect();
    assert!(matches!(warnings[..], [only] if only.contains("p1")), "{status:#}");
    array.unmount();
}

/// Containers seldom have the capability for it, so this looks at what the daemon asks for. The virtual
/// machine sees it granted.
#[test]
fn the_daemon_asks_to_withstand_low_memory_and_its_hook_does_not() {
    require!(can_mount() && has_tools(&["strace"]));
    let array = Array::mounted(2, 1);
    array.unmount();
    script(&array, r#"printf '#!/bin/sh\n: > %s/told\n' $PWD > hook; chmod +x hook"#);
    let mut command = Command::new("strace");
    command.args(["-f", "-y", "-o", "calls", "-e", "trace=prctl,write"]).arg(binary());
    command.args(["mount", "--foreground", "--on-event", "./hook", "--at"]).arg(array.mnt());
    let mut daemon = Running::start(command.args(&array.members).current_dir(array.dir()));
    daemon.wait_to_say("Mounted");
    array.degrade(&[1]);
    wait_briefly_until("the hook has run", || array.dir().join("told").exists());
    array.unmount();
    daemon.finish_soon().ok();
    let calls = std::fs::read_to_string(array.dir().join("calls")).unwrap();
    let asked =
        ["IO_FLUSHER, 1", r#"oom_score_adj>, "-1000""#, "IO_FLUSHER, 0", r#"oom_score_adj>, "0""#];
    let places =
        asked.map(|call| calls.find(call).unwrap_or_else(|| panic!("no {call} in {calls}")));
    assert!(places.is_sorted(), "{calls}");
}

#[test]
fn a_daemon_that_may_not_ask_to_be_spared_serves_all_the_same() {
    require!(can_mount() && has_tools(&["setpriv"]));
    let array = Array::mounted(2, 1);
    array.unmount();
    let daemon = array.serve("setpriv --bounding-set=-sys_resource --inh-caps=-sys_resource");
    Film::write(&array).assert_is_whole(&array);
    array.unmount();
    daemon.finish_soon().ok();
}
