//! Finds out what mount(8) was asked to do but does not pass to a helper, by reading its command line and fstab.

use crate::args::mount_options::split;
use crate::host::mount_info::unescape;
use crate::host::mount_table;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

const IMPLIED: [&str; 4] = ["suid", "dev", "atime", "nostrictatime"];

/// Whether this helper was called by mount(8), and without `--all`.
pub fn is_for_one_mount() -> bool {
    command_line_of_mount().is_some_and(|command| !says_all(&command))
}

fn says_all(command: &[u8]) -> bool {
    command.split(|&byte| byte == 0).any(|word| match word {
        b"--all" => true,
        [b'-', letters @ ..] => {
            // These flags take a value, so the letters after one of them are not flags.
            letters.iter().take_while(|it| !b"-LNOTUot".contains(it)).any(|&it| it == b'a')
        }
        _ => false,
    })
}

/// Finds the options that the user wrote but mount(8) did not pass on, because they are its own defaults. vafs does not
/// default to `suid` and `dev`, so it looks for these options in fstab and on the command line.
///
/// Put the result before the options that mount(8) did pass, so that a passed `nosuid` still overrides `suid`. `source`
/// is `None` for a remount.
pub fn implied_options(source: Option<&OsStr>, at: &Path) -> Vec<String> {
    let Some(command) = command_line_of_mount() else { return Vec::new() };
    let fstab = std::fs::read("/etc/fstab").unwrap_or_default();
    let lists = in_fstab(&fstab, source, at).into_iter().chain(in_command(&command));
    lists.flat_map(split).filter(|it| IMPLIED.contains(it)).map(Into::into).collect()
}

/// Reads the command line of the mount(8) that called this helper. It is the parent process, or the grandparent if this
/// is the detached copy.
fn command_line_of_mount() -> Option<Vec<u8>> {
    let parent = |pid: &String| {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        Some(status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim().to_owned())
    };
    let is_mount = |pid: &String| {
        std::fs::read(format!("/proc/{pid}/comm")).is_ok_and(|name| name == b"mount\n")
    };
    let pid = std::iter::successors(parent(&"self".into()), parent).take(2).find(is_mount)?;
    std::fs::read(format!("/proc/{pid}/cmdline")).ok()
}

fn in_fstab<'a>(fstab: &'a [u8], source: Option<&OsStr>, at: &Path) -> Option<&'a str> {
    fstab.split(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let [disks, dir, kind, options] = [(); 4].map(|()| fields.next().unwrap_or_default());
        let is_ours = kind.ends_with(b"vafs") && !disks.starts_with(b"#");
        let has_source = source.is_none_or(|source| unescape(disks) == source);
        // mount(8) has resolved the symlinks in the mount point.
        let is_at = |dir: PathBuf| dir == at || mount_table::resolve(&dir).is_ok_and(|it| it == at);
        str::from_utf8(options).ok().filter(|_| is_ours && has_source && is_at(unescape(dir)))
    })
}

fn in_command(command: &[u8]) -> Vec<&str> {
    let mut words =
        command.split(|&byte| byte == 0).map(|it| str::from_utf8(it).unwrap_or_default());
    let mut lists = Vec::new();
    while let Some(word) = words.next() {
        let short = word.strip_prefix('-').filter(|it| !it.starts_with('-'));
        let attached = match word.strip_prefix("--options") {
            Some(rest) if rest.is_empty() => Some(rest),
            Some(rest) => rest.strip_prefix('='),
            None => short.and_then(|letters| Some(letters.split_once('o')?.1)),
        };
        lists.extend(
            attached.and_then(|list| if list.is_empty() { words.next() } else { Some(list) }),
        );
    }
    lists
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_found_in_each_form_that_mount_takes() {
        let command =
            b"mount\0-o\0a\0-vo\0b\0-oc,d\0--options=e\0--options\0f\0--options-mode\0g\0dev";
        assert_eq!(in_command(command), ["a", "b", "c,d", "e", "f"]);
    }

    #[test]
    fn all_is_told_from_a_value_with_its_letter() {
        assert!(says_all(b"mount\0-va") && says_all(b"mount\0--all"));
        assert!(!says_all(b"mount\0-onoatime\0--fake\0-t\0vafs\0a"));
    }

    #[test]
    fn only_the_line_of_this_mount_counts() {
        let fstab = b"#/a:/b /p vafs dev\n/dev/x /p ext4 dev\n/a:/b\t/my\\040p  vafs suid 0 0\n";
        assert_eq!(in_fstab(fstab, Some("/a:/b".as_ref()), "/my p".as_ref()), Some("suid"));
        assert_eq!(in_fstab(fstab, Some("/a:/b".as_ref()), "/q".as_ref()), None);
        assert_eq!(in_fstab(fstab, None, "/my p".as_ref()), Some("suid"));
        assert_eq!(in_fstab(fstab, None, "/p".as_ref()), None);
    }
}
