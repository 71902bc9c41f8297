//! The status in Prometheus's text format.

use crate::control::protocol::Overview;
use vafs::{MemberState, MemberStatus, State, Volume};

type Reading = fn(&MemberStatus) -> u64;
type VolumeReading = fn(&Volume) -> Option<u64>;

struct Metrics {
    lines: Vec<String>,
    /// The labels that every sample has.
    common: String,
}

/// Formats one label, with a leading comma. Prometheus has escapes only for backslashes, quotes and newlines, so other
/// control characters are first replaced by Rust's escapes.
fn label(name: &str, value: &str) -> String {
    let plain: String = value
        .chars()
        .map(|c| if c.is_control() && c != '\n' { c.escape_debug().to_string() } else { c.into() })
        .collect();
    format!(",{name}=\"{}\"", plain.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

impl Metrics {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.lines
            .extend([format!("# HELP vafs_{name} {help}"), format!("# TYPE vafs_{name} {kind}")]);
        self.lines.extend(
            samples
                .into_iter()
                .map(|(labels, value)| format!("vafs_{name}{{{}{labels}}} {value}", self.common)),
        );
    }
}

pub fn prometheus(overview: &Overview) -> String {
    let status = &overview.status;
    let common = label("array", &status.array)
        + &label("mount", overview.mounted_at.as_deref().unwrap_or_default());
    let mut metrics = Metrics { lines: Vec::new(), common: common[1..].into() };
    let states = [State::Healthy, State::Degraded, State::Failed];
    metrics.family(
        "state",
        "1 for the state that the array is in.",
        states.map(|it| (label("state", &it.to_string()), (it == status.state).into())),
    );
    for (name, help, value) in [
        (
            "parity",
            "How many members the array is configured to be able to lose.",
            status.parity.into(),
        ),
        ("can_lose", "How many more members may fail.", status.can_lose.into()),
        (
            "lease_lost",
            "1 if this host has lost the lease of a shared array.",
            status.lease_lost.into(),
        ),
        ("size_bytes", "The data that the array can hold.", status.total_bytes),
        ("free_bytes", "The data that can still be written.", status.free_bytes),
        ("old_layout_bytes", "The data that awaits a restripe.", status.old_layout_bytes),
        ("snapshots", "How many snapshots the array has.", status.snapshots),
        ("snapshot_bytes", "The data that only snapshots hold.", status.snapshot_bytes),
        (
            "volumes",
            "How many volumes the array has besides its root.",
            status.volumes.len() as u64,
        ),
        (
            "overcommitted_bytes",
            "By how much the unused quotas exceed the available space.",
            status.overcommitted_bytes,
        ),
        (
            "withheld_bytes",
            "The space that is reserved for volumes and not used yet.",
            status.withheld_bytes,
        ),
        ("damaged_files", "The files that could not be repaired.", status.damaged.len() as u64),
        (
            "last_scrub_timestamp_seconds",
            "When the last scrub ended, or 0.",
            status.last_scrub.unwrap_or(0) as u64,
        ),
        ("cache_hits_total", "Blocks found in the cache.", status.cache.hits),
        ("cache_misses_total", "Blocks not found in the cache.", status.cache.misses),
        (
            "reconstructed_blocks_total",
            "Blocks computed from parity.",
            status.cache.reconstructed_blocks,
        ),
    ] {
        metrics.family(name, help, [(String::new(), value)]);
    }
    let job = || status.job.iter().map(|job| (label("kind", &job.kind.to_string()), job));
    metrics.family(
        "job_done_bytes",
        "What the running job has done.",
        job().map(|(labels, job)| (labels, job.done_bytes)),
    );
    metrics.family(
        "job_size_bytes",
        "What the running job has to do in all.",
        job().map(|(labels, job)| (labels, job.total_bytes)),
    );
    let by_member: [(&str, &str, Reading); 7] = [
        ("member_ok", "1 if the member is in use and up to date.", |it| {
            (it.state == MemberState::Ok).into()
        }),
        ("member_size_bytes", "The size of the member's filesystem.", |it| it.total_bytes),
        ("member_free_bytes", "What is free on the member's filesystem.", |it| it.free_bytes),
        ("member_checksum_errors_total", "What was found wrong on the member.", |it| {
            it.checksum_errors
        }),
        ("member_io_errors_total", "The calls that the member failed.", |it| it.io_errors),
        ("member_read_bytes_total", "What was read from the member.", |it| it.read_bytes),
        ("member_written_bytes_total", "What was written to the member.", |it| it.written_bytes),
    ];
    for (name, help, value) in by_member {
        let sample = |it: &MemberStatus| {
            (label("member", &it.number.to_string()) + &label("path", &it.path), value(it))
        };
        metrics.family(name, help, status.members.iter().map(sample));
    }
    let by_volume: [(&str, &str, VolumeReading); 5] = [
        ("volume_used_bytes", "What the volume's quota counts.", |it| Some(it.used_bytes)),
        ("volume_quota_bytes", "The volume's quota, if it has one.", |it| it.limits.quota_bytes),
        ("volume_reserved_bytes", "The volume's reservation.", |it| Some(it.limits.reserved_bytes)),
        ("volume_snapshots", "How many snapshots the volume has.", |it| Some(it.snapshots)),
        ("volume_snapshot_bytes", "The data that only the volume's snapshots hold.", |it| {
            Some(it.snapshot_bytes)
        }),
    ];
    for (name, help, value) in by_volume {
        let sample = |it: &Volume| Some((label("volume", &it.path), value(it)?));
        metrics.family(name, help, status.volumes.iter().filter_map(sample));
    }
    metrics.lines.join("\n")
}
