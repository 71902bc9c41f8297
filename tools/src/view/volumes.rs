//! Volumes and policies, for people.

use super::status::bar;
use super::{table, text};
use vafs::{Redundancy, Size, Status, Volume};

/// The most volumes that `status` names as nearly full, and the most that it names as having no schedule.
const MAX_NAMED: usize = 5;

pub fn volumes(list: &[Volume]) -> String {
    let size = |bytes: Option<u64>| bytes.map_or("-".into(), |bytes| Size(bytes).to_string());
    let row = |it: &Volume| {
        let limits = it.limits;
        vec![
            text(&it.path),
            size(Some(it.used_bytes)),
            size(limits.quota_bytes),
            limits.quota_bytes.map(|quota| bar(it.used_bytes, quota.max(1))).unwrap_or_default(),
            size(Some(limits.reserved_bytes).filter(|&bytes| bytes > 0)),
            match it.snapshots {
                0 => "-".into(),
                count => format!("{count}, holding {}", Size(it.snapshot_bytes)),
            },
        ]
    };
    let titles = ["path", "used", "quota", "", "reserved", "snapshots"].map(String::from).into();
    table(&[titles].into_iter().chain(list.iter().map(row)).collect::<Vec<_>>())
}

/// Describes a volume's limits: "with a quota of 1.0 TiB and 10.0 GiB reserved".
pub fn limits(Volume { limits, .. }: &Volume) -> String {
    let quota =
        limits.quota_bytes.map_or("no quota".into(), |it| format!("a quota of {}", Size(it)));
    match limits.reserved_bytes {
        0 => format!("with {quota}"),
        bytes => format!("with {quota} and {} reserved", Size(bytes)),
    }
}

/// The lines about volumes in `vafs status`, each as a title and a text.
pub(super) fn facts(status: &Status) -> Vec<(&'static str, String)> {
    let volumes = &status.volumes;
    if volumes.is_empty() {
        return Vec::new();
    }
    let sum = |each: fn(&Volume) -> Option<u64>| {
        volumes.iter().filter_map(each).fold(0, u64::saturating_add)
    };
    let mut parts =
        vec![format!("{}, holding {}", volumes.len(), Size(sum(|it| Some(it.used_bytes))))];
    let figures = [
        ("quotas of", sum(|it| it.limits.quota_bytes)),
        ("overcommitted by", status.overcommitted_bytes),
        ("unused reservations of", status.withheld_bytes),
    ];
    parts.extend(
        figures
            .iter()
            .filter(|it| it.1 > 0)
            .map(|(what, bytes)| format!("{what} {}", Size(*bytes))),
    );
    let nearly_full = volumes.iter().filter_map(|it| {
        let quota = it.limits.quota_bytes.filter(|&quota| it.used_bytes >= quota / 10 * 9)?;
        Some((
            "nearly full",
            format!("{} holds {} of {}", text(&it.path), Size(it.used_bytes), Size(quota)),
        ))
    });
    let facts = [("volumes", parts.join("; "))].into_iter().chain(nearly_full.take(MAX_NAMED));
    facts.chain(unscheduled(status).map(|paths| ("no schedule", paths))).collect()
}

/// Names the volumes that have no snapshot schedule. Returns `None` if all volumes have one, or if none has.
fn unscheduled(status: &Status) -> Option<String> {
    let others = status.volumes.iter().map(|it| (&*it.path, &it.snapshot_schedule));
    let all = [("/", &status.snapshot_schedule)].into_iter().chain(others);
    let paths: Vec<_> = all.filter(|it| it.1.is_none()).map(|it| it.0).collect();
    (1..=status.volumes.len()).contains(&paths.len()).then(|| super::some_of(&paths, MAX_NAMED))
}

/// Describes a policy and where it comes from: "parity 3, set here".
pub fn redundancy(it: &Redundancy) -> String {
    let what = match it.mirror {
        true => format!("a mirror on all {} members", u32::from(it.parity) + 1),
        false => format!("parity {}", it.parity),
    };
    let source = match (it.array_default, it.set_here) {
        (true, _) => "as for the array",
        (_, true) => "set here",
        _ => "from a directory above",
    };
    format!("{what}, {source}")
}
