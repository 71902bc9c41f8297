//! Runs the `sh` blocks of the README and of the owner's guide, in order, and follows their links.
//!
//! A page keeps what only this test needs, such as making a file to restore, in a comment that
//! opens with `<!-- test`. The test runs those between the blocks.

use crate::sandbox::{Sandbox, checkout};
use std::fs;
use std::path::{Path, PathBuf};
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

# move_member FROM TO: lets the next example start from the paths that the guide promises.
move_member() {
    umount /srv/pool
    rsync -aHXS --delete --ignore-times $1/ $2/
    find $1 -mindepth 1 -delete
    sed -i "s|$1|$2|" /etc/fstab
    mount /srv/pool
}
"#;

/// The pages of the guide that this file runs. Each goes on with the array that the last one left.
const PAGES: [&str; 10] = [
    "snapshots.md",
    "ransomware.md",
    "volumes.md",
    "moving-in.md",
    "monitoring.md",
    "upgrade.md",
    "setup.md",
    "replace.md",
    "grow.md",
    "recover.md",
];

/// These need several hosts or a real boot, so `cluster.rs` and `tests/vm` run them.
const RUN_ELSEWHERE: [&str; 2] = ["hosts.md", "encryption.md"];

pub fn page(name: &str) -> String {
    fs::read_to_string(checkout().join(name)).unwrap()
}

/// The lines of a page's `sh` blocks and test comments.
fn commands(name: &str) -> String {
    let mut script = String::new();
    let mut is_inside = false;
    for line in page(name).lines() {
        match line.trim() {
            "```sh" | "<!-- test" => is_inside = true,
            "```" | "-->" => is_inside = false,
            _ if is_inside => script.extend([line, "\n"]),
            _ => {}
        }
    }
    script
}

/// The Markdown files in a folder and below it.
fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| if path.is_dir() { pages_in(&path) } else { vec![path] })
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .collect()
}

/// A page without its code blocks.
fn prose(path: &Path) -> String {
    fs::read_to_string(path).unwrap().split("```").step_by(2).collect()
}

/// The anchors that GitHub makes of a page's headings.
fn anchors(path: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|it| it.is_alphanumeric() || "-_".contains(*it)).collect()
    };
    prose(path).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn commands_of_the_manual_work() {
    let Some(sandbox) = Sandbox::with(&["dpkg", "strip", "qemu-nbd", "rsync", "systemctl"]) else {
        return;
    };
    let guide = PAGES.map(|name| format!("cd /\n{}", commands(&format!("docs/guide/{name}"))));
    let after = "cmp /usr/bin/vafs /srv/rescued/photos/sample";
    let ran = sandbox.run(&[BEFORE, &commands("README.md"), &guide.concat(), after].concat()).ok();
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

#[test]
fn every_page_of_the_guide_with_commands_is_run() {
    for path in pages_in(&checkout().join("docs/guide")) {
        let name = path.file_name().unwrap().to_str().unwrap();
        let is_run = PAGES.contains(&name) || RUN_ELSEWHERE.contains(&name);
        assert!(
            is_run || commands(&format!("docs/guide/{name}")).is_empty(),
            "nothing runs {name}"
        );
    }
}

#[test]
fn every_link_in_the_manual_leads_somewhere() {
    let mut pages = pages_in(&checkout().join("docs"));
    pages.push(checkout().join("README.md"));
    let mut broken = Vec::new();
    for page in &pages {
        let text = prose(page);
        let links = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_there = target.exists()
                && (anchor.is_empty() || anchors(&target).iter().any(|it| it == anchor));
            if !is_there {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "these links lead nowhere: {broken:#?}");
}
