//! The members' filesystem refuses a name, as ZFS does with `utf8only`. strace stands in for it.

use crate::common::{assert_is_as_expected, assert_recovers, assert_takes_changes, events, thaw};
use std::path::Path;
use vafs_tests::require;
use vafs_tests::rig::{Array, can_mount, cannot_run, has_tools, sh};

const CALLS_THAT_MAKE_NAMES: &str = "linkat,mkdirat,?renameat,renameat2";

/// A wrapper under which these calls fail if they are given the name `refused`.
fn refusing(calls: &str, errno: &str) -> String {
    let strace = "strace -Dfqq --seccomp-bpf -o /dev/null -P refused";
    format!("{strace} -e trace={calls} -e inject={calls}:error={errno}")
}

fn can_trace() -> bool {
    let works = || sh(Path::new("/"), "strace -o /dev/null true").code == Some(0);
    can_mount() && has_tools(&["strace"]) && (works() || cannot_run("it needs ptrace"))
}

const MAKE: &str = "
    mkdir file directory renamed moved linked
    seq 50000 > file/refused
    mkdir -p directory/refused/below && seq 9 > directory/refused/below/child
    seq 99 > renamed/taken && mkdir moved/taken && seq 999 > moved/taken/child
    seq 9999 > linked/taken";
const GIVE: &str = "
    mv renamed/taken renamed/refused && mv moved/taken moved/refused
    ln linked/taken linked/refused
    seq 5 > directory/refused/late";
const TAKE_AWAY: &str = "
    mv file/refused file/taken && mv directory/refused directory/taken
    rm -r renamed/refused moved/refused linked/refused";

fn assert_goes_on_under(wrapper: &str) {
    let array = Array::blank(3);
    let change = |script| {
        for dir in ["expected", "mnt"] {
            sh(array.dir(), &format!("mkdir -p {dir}; cd {dir}; {script}")).ok();
        }
        array.vafs(&["sync"]).ok();
        assert_takes_changes(&array);
    };
    let daemon = array.serve(wrapper);
    change(MAKE);
    change(GIVE);
    assert_eq!(events(&array, "failure"), [""; 0]);
    assert!(!array.member(1).join("file/refused").exists(), "the name was not refused");
    array.unmount();
    daemon.finish_soon().ok();

    let _daemon = array.serve(wrapper);
    assert_is_as_expected(&array);
    array.vafs(&["scrub"]).ok().says("is healthy");
    array.degrade(&[2]);
    array.empty(2);
    array.vafs(&["rebuild"]).ok();
    change(TAKE_AWAY);
    assert_is_as_expected(&array);
    array.vafs(&["scrub"]).ok().says("is healthy");
    for member in &array.members {
        assert!(member.join("file/taken").exists());
        assert!(member.join("directory/taken/below/child").exists());
    }
}

#[test]
fn a_name_that_members_will_not_make_fails_none_of_them_and_stops_no_job() {
    require!(can_trace());
    assert_goes_on_under(&refusing(CALLS_THAT_MAKE_NAMES, "EINVAL"));
}

#[test]
fn a_name_that_members_will_not_even_look_up_fails_none_of_them_and_stops_no_job() {
    require!(can_trace());
    assert_goes_on_under(&refusing("%file", "EILSEQ"));
}

#[test]
fn an_array_whose_log_holds_a_refused_name_mounts_and_takes_changes() {
    require!(can_trace() && has_tools(&["tar", "xz"]));
    assert_recovers(&thaw("refused-name.tar.xz"), &refusing(CALLS_THAT_MAKE_NAMES, "EILSEQ"));
}
