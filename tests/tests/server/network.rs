//! A member on a network filesystem.

use crate::sandbox::Sandbox;

#[test]
fn glusterfs_member_is_survived_and_catches_up_when_its_server_returns() {
    let Some(sandbox) = Sandbox::with(&["glusterd", "gluster", "glusterfs"]) else { return };
    let script = r#"
        serve() { glusterd --xlator-option '*.working-directory=/srv/glusterd' --pid-file /srv/glusterd.pid; }
        mkdir d1 d2 brick remote expected
        serve
        await gluster --mode=script volume create far 127.0.1.1:/srv/brick force
        gluster --mode=script volume start far
        glusterfs --volfile-server=127.0.0.1 --volfile-id=far remote
        await mkdir remote/d3

        vafs mount d1 d2 remote/d3 --at pool
        both() { for dir in expected pool; do (cd $dir && "$@"); done; }
        both mkdir old
        both sh -c 'seq 1000000 > old/large; echo small > old/small; echo gone > gone'
        vafs sync

        kill -9 $(cat glusterd.pid /run/gluster/vols/far/*.pid)
        both sh -c 'mv old new; rm gone; seq 5 900000 > added; echo more >> new/large'
        vafs sync
        exits 3 vafs status
        diff -r expected pool

        serve
        await vafs status
        vafs degrade --fail 1
        vafs unmount
        vafs mount d1 d2 remote/d3 --at pool
        diff -r expected pool
        [ "$(ls remote/d3)" = "$(ls expected)" ]
        vafs unmount
    "#;
    sandbox.run(script).ok();
}
