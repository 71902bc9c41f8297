//! An array that is also reached through bind mounts, or has other filesystems mounted in it.

use crate::sandbox::Sandbox;

/// `/srv/share` shows `media` of the array at `/srv/pool`.
fn with_share(script: &str) {
    let Some(sandbox) = Sandbox::with(&[]) else { return };
    let before = r#"
        mkdir d1 d2 d3 share
        vafs mount --foreground d1..d3 --at pool &
        daemon=$!
        await vafs status
        mkdir pool/media
        touch pool/a pool/media/a pool/media/b
        mount --bind pool/media share
    "#;
    sandbox.run(&[before, script].concat()).ok();
}

#[test]
fn path_through_a_bind_mount_names_the_file_that_it_leads_to() {
    with_share(
        r#"
        names() { vafs inspect "${@:2}" | grep "inode $(stat -c %i "$1"),"; }
        names pool/media/a share/a
        names pool/media/a --at pool share/a
        names pool/media share
        names pool/a --at share pool/a
        names pool/a --at share /a
        touch single
        mount --bind pool/media/b single
        names pool/media/b single
        says 0 'done: 1 files' vafs scrub --at share share/b
        says 0 'done: 3 files' vafs scrub share
        "#,
    );
}

#[test]
fn path_in_another_array_or_filesystem_is_refused() {
    with_share(
        r#"
        mkdir e1 e2 pool/other pool/media/inner
        vafs mount e1 e2 --at other
        touch other/a pool/other/a pool/media/inner/a
        says 1 'one array at a time' vafs scrub --at pool other/a
        says 1 'one array at a time' vafs scrub pool/a other/a
        mount -t tmpfs inner share/inner
        touch share/inner/a
        says 1 'another filesystem' vafs inspect share/inner/a
        says 1 'another filesystem' vafs scrub --at pool share/inner
        "#,
    );
}

#[test]
fn command_without_at_takes_the_mount_of_the_root() {
    with_share(
        r#"
        mkdir whole
        mount --bind pool whole
        vafs unmount pool
        vafs unmount
        exits 1 findmnt /srv/whole
        findmnt /srv/share
        "#,
    );
}

#[test]
fn array_is_kept_apart_from_its_members_through_bind_mounts() {
    with_share(
        r#"
        mkdir share/new e1 e2 alias
        says 1 'inside the array itself' vafs add share/new
        says 1 'inside the array itself' vafs rebuild --replace 1 --with share/new
        [ -z "$(ls -A share/new)" ]
        vafs create e1 e2
        mount --bind e1 alias
        says 1 'lies inside the disk' vafs mount e1 e2 --at alias/mnt
        "#,
    );
}

#[test]
fn sigterm_takes_down_the_bind_mounts_too() {
    with_share(
        r#"
        mkdir pool/again
        mount --bind pool/media pool/again
        mount --bind pool share
        kill $daemon
        wait $daemon
        exits 1 grep -E ' /srv/(pool|share)' /proc/mounts
        "#,
    );
}
