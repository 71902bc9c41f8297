//! What the commands say, and what they refuse.

use serde_json::{Value, json};
use vafs_tests::rig::{Array, MIB, bash, can_mount};

fn list(array: &Array) -> Vec<Value> {
    array.vafs(&["snapshot", "list", "--json"]).ok().json().as_array().unwrap().clone()
}

fn names(array: &Array) -> Vec<String> {
    list(array).iter().map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn diff_names_what_was_added_changed_renamed_and_removed() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    bash(
        &array.mnt(),
        "mkdir -p a/b gone; touch a/b/moved gone/file same chmod; echo 1 | tee edited > saved",
    )
    .ok();
    array.vafs(&["snapshot", "create", "old"]).ok();
    let changes = "mv a/b c; rm -r gone; echo 2 > edited; chmod 600 chmod; cat same; mkdir new
        touch new/$'\\e[2J'; echo 2 > draft; mv draft saved; ln same a/link";
    bash(&array.mnt(), changes).ok();
    let expected = "added    /a/link\nrenamed  /a/b -> /c\nchanged  /chmod\nchanged  /edited\nremoved  /gone\n\
        removed  /gone/file\nadded    /new\nadded    /new/\\u{1b}[2J\nremoved  /saved\nadded    /saved\n";
    assert_eq!(array.vafs(&["snapshot", "diff", "old"]).ok().stdout, expected);
    array.vafs(&["snapshot", "create", "new"]).ok();
    array.vafs(&["snapshot", "rollback", "old"]).ok();
    assert_eq!(array.vafs(&["snapshot", "diff", "old", "new"]).ok().stdout, expected);
    assert_eq!(array.vafs(&["snapshot", "diff", "old"]).ok().stdout, "");
    let back = array.vafs(&["snapshot", "diff", "new", "old", "--json"]).ok().json();
    assert_eq!(back[0], json!({"change": "renamed", "path": "/a/b", "old_path": "/c"}));
}

#[test]
fn list_and_status_say_what_snapshots_hold() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    let script =
        "take() { $VAFS snapshot create $1 --at .; }; fill() { head -c $2M /dev/urandom > $1; }
        fill shared 5; fill own 3; take one; fill own 2; take two; rm shared own; take three";
    bash(&array.mnt(), script).ok();
    let mib = |bytes: &Value| (bytes.as_u64().unwrap() + MIB / 2) / MIB;
    let unique = || list(&array).iter().map(|it| mib(&it["unique_bytes"])).collect::<Vec<_>>();
    assert_eq!(unique(), [3, 2, 0]);
    assert_eq!(list(&array)[0]["volume"], "/");
    array.remount();
    assert_eq!((mib(&array.status()["snapshot_bytes"]), unique()), (10, vec![3, 2, 0]));
    array.vafs(&["status"]).ok().says("3, holding 10.0 MiB");
    array.vafs(&["status", "--prometheus"]).ok().says("vafs_snapshot_bytes{");
    array.vafs(&["snapshot", "delete", "one"]).ok();
    assert_eq!((mib(&array.status()["snapshot_bytes"]), unique()), (7, vec![7, 0]));
}

#[test]
fn mistakes_are_refused_with_their_cause_and_change_nothing() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    for name in ["", "..", "a/b", "line\nbreak", &"n".repeat(256)] {
        array.vafs(&["snapshot", "create", name]).exits(1).says("cannot be a snapshot's name");
    }
    for name in ["one", "two"] {
        array.vafs(&["snapshot", "create", name]).ok();
    }
    array.vafs(&["snapshot", "create", "one"]).exits(1).says("already");
    for command in ["delete", "diff", "rollback", "hold"] {
        array.vafs(&["snapshot", command, "none"]).exits(1).says("no snapshot \"none\"");
    }
    array.vafs(&["snapshot", "auto", "--keep", "dayly=3"]).exits(2).says("daily");
    array.vafs(&["send", "one", "--from", "two"]).exits(1).says("not older");
    array.vafs(&["snapshot", "hold", "two"]).ok();
    array.remount();
    array.vafs(&["snapshot", "delete", "one", "two"]).exits(1).says("is held");
    assert_eq!(names(&array), ["one", "two"]);
    array.vafs(&["snapshot", "hold", "two", "--release"]).ok();
    array.vafs(&["snapshot", "delete", "one", "two"]).ok();
    assert_eq!(names(&array), [""; 0]);
}

#[test]
fn a_schedule_takes_one_at_once_and_stays_with_the_array() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    array.vafs(&["snapshot", "auto", "--keep", "monthly=12,yearly=2"]).ok();
    array.remount();
    array.vafs(&["snapshot", "auto"]).ok().says("monthly=12,yearly=2");
    assert!(names(&array)[0].starts_with("auto-2") && list(&array)[0]["automatic"] == true);
    array.vafs(&["snapshot", "auto", "--keep", "none"]).ok();
    assert_eq!(array.status()["snapshot_schedule"], Value::Null);
    assert!(!names(&array).is_empty());
}

#[test]
fn volumes_that_a_schedule_or_a_rollback_leaves_out_are_named() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    array.vafs(&["volume", "create", "anna", "--quota", "500"]).ok().says("taken as bytes");
    array
        .vafs(&["snapshot", "auto", "--keep", "yearly=2"])
        .ok()
        .says("leaves out the volume /anna");
    array.vafs(&["status"]).ok().says("no schedule  /anna");
    array.vafs(&["snapshot", "create", "--all-volumes", "good"]).ok();
    array.vafs(&["snapshot", "rollback", "good"]).ok().says("leaves out the volume /anna");
    array.vafs(&["snapshot", "auto", "--all-volumes", "--keep", "yearly=2"]).ok();
    assert!(!array.vafs(&["status"]).ok().stdout.contains("no schedule"));
    array.vafs(&["snapshot", "hold", "--volume", "anna", "good"]).ok();
    array.vafs(&["snapshot", "delete", "--all-volumes", "good"]).exits(1).says("\"/anna\" is held");
    assert!(names(&array).contains(&"good".into()));
}

#[test]
fn a_diff_of_many_pieces_is_whole_in_both_forms() {
    require!(can_mount());
    let array = Array::mounted(2, 1);
    array.vafs(&["snapshot", "create", "old"]).ok();
    assert_eq!(array.vafs(&["snapshot", "diff", "old", "--json"]).ok().json(), json!([]));
    let name = "d".repeat(250);
    bash(&array.mnt(), &format!("mkdir -p $(printf '{name}/%.0s' {{1..100}})")).ok();
    let paths = || (1..=100).map(|depth| format!("/{name}").repeat(depth));
    let lines: String = paths().map(|path| format!("added    {path}\n")).collect();
    assert!(array.vafs(&["snapshot", "diff", "old"]).ok().stdout == lines);
    let objects = paths().map(|path| json!({"change": "added", "path": path, "old_path": null}));
    assert!(
        array.vafs(&["snapshot", "diff", "old", "--json"]).ok().json()
            == objects.collect::<Value>()
    );
}
