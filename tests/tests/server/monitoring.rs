//! Metrics, events, the hook, and that watching an array lets its disks sleep.

use std::fs;
use std::process::Command;
use std::time::Duration;
use vafs_tests::rig::{Array, MIB, Running, can_mount, has_tools, noise, sh, sized, wait_until};

const AWKWARD: &str = "a \"b\" \\ $(touch ran)\nc";

fn with_awkward_member() -> Array {
    let mut array = Array::blank(2);
    array.members.push(array.dir().join(AWKWARD));
    fs::create_dir(array.member(3)).unwrap();
    array
}

#[test]
fn promtool_accepts_the_metrics_with_quotes_and_newlines_in_a_path() {
    if !can_mount() || !has_tools(&["promtool"]) {
        return;
    }
    let array = with_awkward_member();
    array.mount();
    fs::write(array.path("file"), noise(1, 40 * MIB)).unwrap();
    array.degrade(&[3]);
    array.vafs(&["scrub", "--background", "--limit", "1K"]).ok();
    let metrics = array.vafs(&["status", "--prometheus"]).ok();
    let metrics = metrics.says(r#"a \"b\" \\ $(touch ran)\nc"} 0"#).says(r#"state="degraded"} 1"#);
    fs::write(array.dir().join("metrics"), metrics.says(r#"kind="scrub""#).stdout).unwrap();
    sh(array.dir(), "promtool check metrics < metrics").ok();
}

#[test]
fn hook_gets_each_event_in_its_environment_and_through_no_shell() {
    if !can_mount() {
        return;
    }
    let array = with_awkward_member();
    let hook = r#"printf '%s\n' '#!/bin/sh' \
        'echo "$#|$VAFS_MOUNT|$VAFS_EVENT|$VAFS_MEMBER|$VAFS_MESSAGE" >> "$0.heard"' > hook
        chmod +x hook"#;
    sh(array.dir(), hook).ok();
    array.mount();
    fs::write(array.path("file"), noise(2, MIB)).unwrap();
    array.unmount();
    let away = array.dir().join("away");
    fs::rename(array.member(3), &away).unwrap();

    array.try_mount(&["--on-event", "./hook"]).ok();
    let heard = || fs::read_to_string(array.dir().join("hook.heard")).unwrap_or_default();
    let hears = |event: &str| {
        wait_until(event, || heard().contains(&format!("0|{}|{event}", array.mnt().display())));
    };
    hears("failure|3|member 3");
    assert!(heard().contains("$(touch ran)"), "{}", heard());
    fs::rename(away, array.member(3)).unwrap();
    hears("return|3|");
    array.wait_until_healthy();
    fs::write(array.member(1).join("file"), noise(3, MIB / 2)).unwrap();
    array.vafs(&["scrub"]).ok();
    hears("repair|1|");
    hears("completion||scrub");
}

#[test]
fn event_history_survives_a_remount_and_is_read_without_one() {
    if !can_mount() {
        return;
    }
    let array = Array::mounted(2, 1);
    array.degrade(&[2]);
    array.vafs(&["rebuild"]).ok();
    array.vafs(&["scrub"]).ok();
    let events = array.vafs(&["events", "--json"]).ok().json();
    assert_eq!((&events[0]["kind"], &events[0]["member"]), (&"failure".into(), &2.into()));
    array.unmount();
    assert_eq!(array.offline(&["events", "--json"]).ok().json(), events);
    array.mount();
    assert_eq!(array.status()["events"], events);
    assert!(array.status()["last_scrub"].is_i64());
}

#[test]
fn idle_array_makes_no_call_on_a_member_while_status_is_polled() {
    if !can_mount() || !has_tools(&["strace"]) {
        return;
    }
    let array = Array::mounted(2, 1);
    fs::write(array.path("file"), noise(4, MIB)).unwrap();
    array.vafs(&["sync"]).ok();
    let (file, pid) = (array.dir().join("trace"), array.pid().as_raw_nonzero().to_string());
    let mut strace = Command::new("strace");
    let _strace = Running::start(strace.args(["-f", "-y", "-p", &pid, "-o"]).arg(&file));
    let trace = || fs::read_to_string(&file).unwrap_or_default();
    wait_until("it is traced", || array.status().is_object() && trace().contains("Status"));

    for _ in 0..sized(4, 60) {
        array.vafs(&["status"]).ok();
        array.vafs(&["status", "--prometheus"]).ok();
        std::thread::sleep(Duration::from_secs(1));
    }
    // Every call on a member names a path or a descriptor under it, in one of these two ways.
    let marks = ['<', '"'].map(|open| format!("{open}{}/disk", array.dir().display()));
    let calls = || {
        let is_on_member = |line: &&str| marks.iter().any(|mark| line.contains(mark));
        trace().lines().filter(is_on_member).collect::<Vec<_>>().join("\n")
    };
    assert_eq!(calls(), "");
    fs::write(array.path("file"), "changed").unwrap();
    wait_until("the trace shows a real change", || !calls().is_empty());
}
