//! The event hook hears when the whole array is down, read-only or left with changes unwritten.

use crate::sandbox::Sandbox;

#[test]
fn hook_has_heard_of_a_failed_mount_when_the_command_returns() {
    let Some(sandbox) = Sandbox::with(&[]) else { return };
    let script = r#"
        make_hook
        heard() { grep "^failure||/srv/$1|the array could not be mounted: .*$2" heard; : > heard; }
        mkdir d1 d2 d3 e1 e2
        vafs create d1 d2 d3
        ln -s "$BINARY" mount.vafs

        exits 1 ./mount.vafs d1:gone2:gone3 pool -o nofail,wait=0,on_event=./hook
        heard pool 'too few members'
        exits 1 vafs mount d1 d2 /dev/null --at pool --on-event ./hook
        heard pool 'nor a block device'
        exits 1 vafs mount --foreground d1..d3 --at hook --on-event ./hook
        heard hook 'not a directory'

        vafs mount d1..d3 --at pool
        says 1 'already mounted' vafs mount d1..d3 --at pool --on-event ./hook
        exits 2 vafs mount d1..d3 --at other --on-event ./hook -o fast
        [ ! -s heard ]
        exits 1 vafs mount d1..d3 --at other --on-event ./hook
        heard other 'is in use'
        exits 1 vafs mount e1 e2 --at pool --on-event ./hook
        heard pool 'already mounted'
    "#;
    sandbox.run(script).ok();
}

#[test]
fn hook_hears_of_a_read_only_mount_unless_it_was_asked_for() {
    let Some(sandbox) = Sandbox::with(&[]) else { return };
    let script = r#"
        make_hook
        mount_half() {
            vafs mount --foreground d1 --on-event ./hook "$@" &
            await mountpoint mnt
            await vafs unmount
            wait $!
        }
        mkdir d1 d2
        vafs create d1 d2
        mount_half -o ro
        exits 1 grep '^failure||' heard
        mount_half
        grep '^failure||/srv/mnt|the array is mounted read-only: .*--force' heard
    "#;
    sandbox.run(script).ok();
}

#[test]
fn file_size_limit_does_not_kill_the_daemon_and_the_hook_hears_what_it_could_not_write() {
    let Some(sandbox) = Sandbox::with(&["prlimit"]) else { return };
    let script = r#"
        make_hook
        mkdir d1 d2
        vafs mount --foreground d1 d2 --on-event ./hook &> log &
        await vafs status
        : > mnt/file
        prlimit --pid $! --fsize=1:
        echo accepted > mnt/file
        kill $!
        exits 1 wait $!
        grep '^failure||/srv/mnt|.*last changes could not be written' heard
    "#;
    sandbox.run(script).ok();
}

#[test]
fn signal_or_kill_during_start_up_ends_the_mount_and_the_hook_hears() {
    let Some(sandbox) = Sandbox::with(&["pgrep"]) else { return };
    let script = r#"
        make_hook
        mkdir d1 d2 d3
        vafs create d1 d2 d3
        start() {
            : > said
            vafs mount d1 d2 late -o wait=1000 --on-event ./hook 2> said &
            await grep waiting said
        }
        start
        kill $!
        exits 1 wait $!
        grep '^failure||.*a signal stopped the mount' heard
        start
        kill -KILL "$(pgrep -P $!)"
        exits 1 wait $!
        grep '^failure||.*SIGKILL' heard
        [ ! -e mnt ]
    "#;
    sandbox.run(script).ok();
}
