//! Reads sizes, durations and lists of disks as people type them.

use crate::control::protocol::Limit;
use crate::host::{devices, paths};
use crate::outcome::{Failure, Result, warn};
use std::path::{Path, PathBuf};
use std::time::Duration;

const MAX_RANGE: u64 = 64;

/// Parses a size such as `64k`, `64K`, `64KiB`, `1.5G` or `10 MB/s`. Every unit is a power of 1024.
pub fn size(text: &str) -> std::result::Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let rate_free = lower.strip_suffix("/s").unwrap_or(&lower);
    let (number, unit) = rate_free.split_at(
        rate_free.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(rate_free.len()),
    );
    let power = match unit.trim_start().as_bytes() {
        [] | b"b" => Some(0),
        [letter] | [letter, b'b' | b'i'] | [letter, b'i', b'b'] => {
            b"kmgtp".iter().position(|it| it == letter).map(|at| at + 1)
        }
        _ => None,
    };
    let bytes = number
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| number * 1024_f64.powi(power as i32));
    bytes
        .filter(|bytes| *bytes < 2_f64.powi(62))
        .map(|bytes| bytes as u64)
        .ok_or_else(|| "expected a size such as 64K, 256MiB or 1.5G".into())
}

/// Like `size`, for a rate or a limit. Warns about a number below 1 MiB without a unit, since the user probably forgot
/// the unit.
pub fn large_size(text: &str) -> std::result::Result<u64, String> {
    let bytes = size(text)?;
    if (1..1 << 20).contains(&bytes) && text.trim().parse::<f64>().is_ok() {
        warn(format_args!("{bytes} is taken as bytes; for more, add a unit, as in {bytes}M"));
    }
    Ok(bytes)
}

/// Parses a volume limit: a size such as `100G`, or `none`.
pub fn limit(text: &str) -> std::result::Result<Limit, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "none" => Ok(Limit::Lifted),
        lower => large_size(lower)
            .ok()
            .filter(|_| !lower.ends_with("/s"))
            .map(Limit::Bytes)
            .ok_or_else(|| "expected a size such as 500M or 1.5T, or none".into()),
    }
}

pub fn cache_size(text: &str) -> std::result::Result<u64, String> {
    size(text).and_then(|bytes| {
        if bytes >= 1 << 20 { Ok(bytes) } else { Err("the cache needs at least 1M".into()) }
    })
}

/// Parses a duration in seconds, such as `30`, `30s` or `0.5`.
pub fn seconds(text: &str) -> std::result::Result<Duration, String> {
    let number = text.trim().trim_end_matches('s').parse().ok().filter(|&seconds| seconds <= 1e6);
    number
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or_else(|| "expected a number of seconds".into())
}

/// Expands the disk arguments into paths. A range (`disk1..disk4`) or an fstab-style list (`d1:d2:d3`) is expanded
/// unless a file has exactly that name. An array's id expands to the array's members.
pub fn disks(given: &[PathBuf]) -> Result<Vec<PathBuf>> {
    if let Some(array) = devices::array_id(given) {
        return devices::check_any(array, devices::members_of(array)?.0);
    }
    let mut disks = Vec::new();
    for path in given.iter().flat_map(|path| split(path)) {
        check_can_be_member(&path)?;
        match path.to_str().and_then(range).filter(|_| paths::is_symlink(&path).is_err()) {
            Some(Ok(names)) => disks.extend(names),
            Some(Err(why)) => return Err(Failure::usage(format_args!("{path:?} {why}"))),
            None => disks.push(path),
        }
    }
    Ok(disks)
}

/// Splits `d1:d2:d3` at its colons. The name of a single missing disk may contain a colon too, so the text counts as a
/// list only if one of its parts is a directory or a device.
fn split(path: &Path) -> Vec<PathBuf> {
    let parts: Vec<_> =
        std::env::split_paths(path).filter(|it| !it.as_os_str().is_empty()).collect();
    // A path that times out is on a hung filesystem, so take it for a directory.
    let is_dir = |part: &PathBuf| paths::is_dir(part).unwrap_or_else(|it| paths::is_silence(&it));
    let has_colon = path.as_os_str().as_encoded_bytes().contains(&b':');
    let is_list = has_colon
        && paths::is_symlink(path).is_err()
        && parts.iter().any(|part| is_dir(part) || devices::is_device(part));
    if is_list { parts } else { vec![path.to_owned()] }
}

pub fn check_can_be_member(path: &Path) -> Result<()> {
    if path.starts_with("/dev")
        && paths::is_dir(path).is_ok_and(|is_dir| !is_dir)
        && !devices::is_device(path)
    {
        return Err(Failure::new(format_args!(
            "{path:?} is neither a directory nor a block device"
        )));
    }
    Ok(())
}

/// Splits a name into the text before its last number, the number, and the text after it.
fn numbered(name: &str) -> Option<(&str, &str, &str)> {
    let end = name.rfind(|c: char| c.is_ascii_digit())? + 1;
    let prefix = name[..end].trim_end_matches(|c: char| c.is_ascii_digit());
    Some((prefix, &name[prefix.len()..end], &name[end..]))
}

/// Expands a range such as `disk1..disk4`. Returns `None` if the text does not have that form, and an error if the
/// range runs backwards or is too long.
fn range(text: &str) -> Option<std::result::Result<Vec<PathBuf>, String>> {
    text.match_indices("..").find_map(|(at, _)| {
        let ((prefix, first, suffix), (short_prefix, last, last_suffix)) =
            (numbered(&text[..at])?, numbered(&text[at + 2..])?);
        // The second half may leave out the start of the first: `/srv/d1..d4`, `disk1..4`.
        if !prefix.ends_with(short_prefix)
            || suffix != last_suffix
            || short_prefix.starts_with('/') && short_prefix != prefix
        {
            return None;
        }
        let (width, numbers) = (first.len(), first.parse::<u64>().ok()?..=last.parse().ok()?);
        if numbers.is_empty() || numbers.end() - numbers.start() >= MAX_RANGE {
            return Some(Err(
                "is not a range of disks; write it from first to last, like disk1..disk4".into(),
            ));
        }
        Some(Ok(numbers.map(|number| format!("{prefix}{number:0width$}{suffix}").into()).collect()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for (text, bytes) in [
            ("64k", 65536),
            ("64K", 65536),
            ("64KiB", 65536),
            ("1.5G", 3 << 29),
            ("10 MB/s", 10 << 20),
            ("512", 512),
        ] {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "k", "-1", "1,5G", "1e3", "12x", "1..2M", "99999999P"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn ranges_are_spelled_out_and_other_paths_left_alone() {
        let spelled = |text: &str| {
            disks(&[text.into()])
                .map(|all| {
                    all.iter().map(|it| it.display().to_string()).collect::<Vec<_>>().join(" ")
                })
                .ok()
        };
        assert_eq!(spelled("disk1..disk3").unwrap(), "disk1 disk2 disk3");
        assert_eq!(spelled("../d9..../d10").unwrap(), "../d9 ../d10");
        assert_eq!(spelled("/srv/d08..d10").unwrap(), "/srv/d08 /srv/d09 /srv/d10");
        assert_eq!(spelled("/m1/x../m2/x").unwrap(), "/m1/x /m2/x");
        assert_eq!(spelled("a1/../b2").unwrap(), "a1/../b2");
        assert_eq!(spelled("/:/gone").unwrap(), "/ /gone");
        assert_eq!(spelled("/gone:1").unwrap(), "/gone:1");
        assert_eq!(spelled("/dev/null"), None);
        assert_eq!(spelled("disk4..disk1"), None);
        assert_eq!(spelled("d1..d99999999"), None);
    }
}
