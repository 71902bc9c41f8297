//! Runs the manual: every `sh` block of the README and of the pages on snapshots, ransomware, volumes and operations, in order.

use crate::sandbox::{Sandbox, checkout};
use std::fs;
use vafs_tests::rig::{Array, can_mount, vafs};

/// Stands in for the disks, for mail, and for cargo, whose work is done by now.
const BEFORE: &str = r#"
for disk in /srv/d{1..8}; do mkdir $disk && mount --bind $disk $disk; done
printf '#!/bin/sh\necho "$@" "$(cat)" >> /srv/mail\n' > /usr/local/sbin/mail
cat > /usr/local/sbin/cargo <<'END'
#!/bin/sh
case "$*" in
    'run --release -- '*) shift 3; exec vafs "$@" ;;
    'build --release '*) install -D /run/bin/vafs target/release/vafs ;;
    'test --workspace') ;;
    *) exit 1 ;;
esac
END
chmod +x /usr/local/sbin/{mail,cargo}
sudo() { "$@"; }
export HOME=/srv/home
unset CARGO_TARGET_DIR
install -D "$BINARY" ~/.cargo/bin/vafs
cp -r /run/checkout ~ && cd ~/checkout
"#;

pub fn page(name: &str) -> String {
    fs::read_to_string(checkout().join(name)).unwrap()
}

fn commands(name: &str) -> String {
    let text = page(name);
    text.split("```sh\n").skip(1).map(|block| block.split_once("```").unwrap().0).collect()
}

#[test]
fn commands_of_the_manual_work() {
    let Some(sandbox) = Sandbox::with(&["dpkg", "strip", "qemu-nbd", "rsync", "systemctl"]) else {
        return;
    };
    let [readme, snapshots, ransomware, volumes, operations] = [
        "README.md",
        "docs/snapshots.md",
        "docs/ransomware.md",
        "docs/volumes.md",
        "docs/operations.md",
    ]
    .map(commands);
    let after = "cmp /usr/bin/vafs /srv/rescued/photos/sample";
    let ran = sandbox
        .run(
            &[BEFORE, &readme, &snapshots, &ransomware, &volumes, "cd /\n", &operations, after]
                .concat(),
        )
        .ok();
    assert!(!ran.stderr.contains("is missing"), "fstab fell behind the members:\n{}", ran.stderr);
    let mail = fs::read_to_string(sandbox.srv().join("mail")).unwrap();
    assert!(mail.contains("-s vafs: failure on /srv/pool root member 3"), "{mail}");
}

#[test]
fn commands_page_names_every_command_and_json_key() {
    if !can_mount() {
        return;
    }
    let (text, help) = (page("docs/commands.md"), vafs(["--help"]).ok().stdout);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.strip_prefix("  ")?.split(' ').next());
    let names: Vec<_> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(names.contains(&"salvage"), "{help}");
    let status = Array::mounted(2, 1).status();
    let objects = [&status, &status["members"][0], &status["cache"]];
    let keys = objects.into_iter().flat_map(|object| object.as_object().unwrap().keys());
    for word in keys.map(String::as_str).chain(names) {
        let is_named = text.contains(&format!("`{word}`")) || text.contains(&format!("`{word} "));
        assert!(is_named, "docs/commands.md lacks `{word}`");
    }
}
