//! Commands end although a daemon, a member or a mount point does not answer.
//!
//! Each test waits out its bounds side by side, so that it takes as long as the longest.

use crate::sandbox::Sandbox;

/// `beside COMMAND...` starts a check, and `all_passed` awaits those that were started.
const BESIDE: &str = r#"
    checks=()
    beside() { "$@" & checks+=($!); }
    all_passed() { for check in "${checks[@]}"; do wait $check; done; }
"#;

#[test]
fn commands_give_up_on_a_stopped_daemon_and_lazy_unmount_detaches_it() {
    let Some(sandbox) = Sandbox::with(&[]) else { return };
    let script = r#"
        mkdir d1 d2 e1 e2
        ln -s "$BINARY" umount.fuse.vafs
        vafs mount d1 d2 --at pool
        vafs mount e1 e2 --at lazy
        head -c 40M /dev/urandom > pool/file
        echo kept > lazy/file
        vafs sync pool
        daemons="$(daemon_of pool) $(daemon_of lazy)"
        gives_up() { beside says 1 'does not answer' vafs "$@"; }
        gives_up scrub --at pool --limit 1K
        gives_up status --at pool --watch
        await sh -c 'vafs status --json --at pool | grep done_bytes'

        kill -STOP $daemons
        gives_up status --at pool/
        gives_up status --at pool/below
        gives_up sync pool
        gives_up unmount pool
        gives_up scrub --at pool /file
        gives_up inspect pool/file
        beside says 1 'in use' vafs status d1 d2
        beside says 1 'in use' vafs mount d1 d2 --at other
        says 1 'already mounted' vafs mount d1 d2 --at pool/
        says 0 'is detached' ./umount.fuse.vafs -l lazy
        exits 1 grep /srv/lazy /proc/mounts
        all_passed

        kill -CONT $daemons
        vafs status --at pool
        vafs mount e1 e2 --at lazy
        grep kept lazy/file
    "#;
    sandbox.run(&[BESIDE, script].concat()).ok();
}

#[test]
fn job_is_followed_while_the_daemon_answers_but_a_container_is_not_awaited_for_ever() {
    let Some(sandbox) = Sandbox::with(&["flock"]) else { return };
    let script = r#"
        mkdir d1 d2 e1 e2
        vafs mount d1 d2 --at held
        unshare --mount sh -c 'touch entered; exec sleep 300' &
        holder=$!
        await test -e entered
        vafs mount e1 e2 --at pool
        head -c 40M /dev/urandom > pool/file
        vafs sync pool
        beside says 0 'Scrub done' vafs scrub --at pool --limit 1K

        says 1 'members are still in use' vafs unmount held
        vafs resume --at pool --limit 0
        all_passed
        kill $holder
        flock d1/.vafs/log true
    "#;
    sandbox.run(&[BESIDE, script].concat()).ok();
}

#[test]
fn member_in_a_stopped_filesystem_counts_as_absent() {
    let Some(sandbox) = Sandbox::with(&[]) else { return };
    let script = r#"
        mkdir o1 o2 d1 d2 e1 e2
        vafs mount o1 o2 --at outer
        mkdir outer/d3 outer/e3
        vafs mount d1 d2 outer/d3 --at pool
        echo kept > pool/file
        vafs unmount pool
        outer=$(daemon_of outer)

        kill -STOP $outer
        beside says 1 'does not answer' vafs mount e1 e2 outer/e3 --at new -o deadline=2
        beside says 1 'does not answer' vafs mount e1 e2 --at outer/new -o deadline=2
        says 0 'counts as absent' vafs mount d1 d2 outer/d3 --at pool -o deadline=2,wait=1
        grep kept pool/file
        exits 3 vafs status --at pool
        all_passed
        [ -z "$(find e1 e2 -mindepth 1)" ]

        kill -CONT $outer
        vafs rebuild --at pool
        vafs status --at pool
    "#;
    sandbox.run(&[BESIDE, script].concat()).ok();
}

#[test]
fn command_returns_although_a_call_is_stuck_in_the_kernel() {
    let Some(sandbox) = Sandbox::with(&["python3"]) else { return };
    std::fs::write(sandbox.srv().join("wedged_fs.py"), include_str!("wedged_fs.py")).unwrap();
    let script = r#"
        mkdir wedged d1
        python3 wedged_fs.py wedged &
        await grep /srv/wedged /proc/mounts
        beside says 1 'does not answer' vafs mount --foreground wedged/d1 wedged/d2 -o deadline=1
        beside says 1 'timed out' vafs mount wedged d1 -o deadline=1
        all_passed
    "#;
    sandbox.run(&[BESIDE, script].concat()).ok();
}
