//! `vafs status` for people: the verdict first, the next command last.

use super::next_step::next;
use super::{shape, table, text, verdict};
use crate::control::protocol::Overview;
use vafs::{Event, JobStatus, MemberStatus, Size, Status};

const BAR_CELLS: u64 = 10;
const MAX_DAMAGED: usize = 10;
const MAX_EVENTS: usize = 3;

pub(super) fn bar(done: u64, total: u64) -> String {
    let percent = (u128::from(done) * 100).checked_div(total.into()).unwrap_or(0).min(100) as u64;
    let filled = (percent * BAR_CELLS + 50) / 100;
    format!(
        "[{}{}] {percent:3}%",
        "#".repeat(filled as usize),
        "-".repeat((BAR_CELLS - filled) as usize)
    )
}

pub fn date(seconds: i64) -> String {
    let local = jiff::Timestamp::from_second(seconds)
        .map(|time| time.to_zoned(jiff::tz::TimeZone::system()));
    local
        .map_or_else(|_| seconds.to_string(), |time| time.strftime("%Y-%m-%d %H:%M:%S").to_string())
}

pub fn event(event: &Event) -> String {
    format!("{}  {:10}  {}", date(event.time), text(&event.kind), text(&event.message))
}

/// Formats the status. For `--watch`, `earlier` holds a previous status and its age in seconds, from which each
/// member's throughput is computed.
pub fn status(overview: &Overview, earlier: Option<(&Status, f64)>) -> String {
    let status = &overview.status;
    let place = overview.mounted_at.as_deref().map_or("Not mounted".into(), text);
    let figures = match earlier {
        None => ["free", "bad blocks", "I/O errors"],
        Some(_) => ["errors", "read", "written"],
    };
    let titles = ["#", "state", "used"].into_iter().chain(figures).chain(["path"]);
    let mut rows = vec![titles.map(String::from).collect()];
    rows.extend(status.members.iter().map(|member| member_row(member, earlier)));

    let mut facts = vec![(
        "space",
        format!("{} free of {}", Size(status.free_bytes), Size(status.total_bytes)),
    )];
    if status.snapshots > 0 || status.snapshot_schedule.is_some() {
        let rule =
            status.snapshot_schedule.as_ref().map(|rule| format!("; {rule}")).unwrap_or_default();
        let (count, size) = (status.snapshots, Size(status.snapshot_bytes));
        facts.push(("snapshots", format!("{count}, holding {size}{rule}")));
    }
    facts.extend(super::volumes::facts(status));
    if status.shared && !status.lease_lost {
        facts.push((
            "owner",
            status.owner.as_deref().map_or("none; the array is shared".into(), text),
        ));
    }
    facts.extend(status.job.as_ref().map(|job| ("job", progress(job))));
    facts.extend(
        status
            .restriping
            .then(|| ("old layout", format!("about {}", Size(status.old_layout_bytes)))),
    );
    let replaced = status.members.iter().filter_map(|it| Some((it.number, it.replaces.as_ref()?)));
    facts.extend(
        replaced.map(|(number, old)| {
            ("old disk", format!("{} still serves member {number}", text(old)))
        }),
    );
    facts.extend(status.upgradable.then(|| {
        ("format", "older; `vafs upgrade` gives it a stronger checksum and more labels".into())
    }));
    facts.push(("last scrub", status.last_scrub.map_or("never".into(), date)));
    facts.extend(
        status
            .read_only
            .iter()
            .filter(|_| overview.mounted_at.is_some())
            .map(|why| ("read-only", why.clone())),
    );
    facts.extend(status.damaged.iter().take(MAX_DAMAGED).map(|path| ("damaged", text(path))));
    facts.extend(
        (status.damaged.len() > MAX_DAMAGED)
            .then(|| ("damaged", "and more, which `vafs scrub` lists".into())),
    );
    facts.extend(
        status
            .events
            .iter()
            .rev()
            .take(MAX_EVENTS)
            .rev()
            .map(|it| ("event", format!("{}  {}", date(it.time), text(&it.message)))),
    );
    facts.extend(status.warnings.iter().map(|warning| ("warning", warning.clone())));
    facts.extend(overview.log.iter().map(|log| ("log", text(log))));
    let facts: Vec<_> = facts.into_iter().map(|(name, fact)| vec![name.to_owned(), fact]).collect();
    format!(
        "{place}: {}, {}.\n\n{}\n\n{}\n\nNext: {}",
        shape(status),
        verdict(status),
        table(&rows),
        table(&facts),
        next(overview)
    )
}

fn member_row(member: &MemberStatus, earlier: Option<(&Status, f64)>) -> Vec<String> {
    let state = if member.leaving {
        format!("{}, leaving", member.state)
    } else {
        member.state.to_string()
    };
    let (used, free) = match member.total_bytes {
        0 => ("-".into(), "-".into()),
        total => (
            bar(total.saturating_sub(member.free_bytes), total),
            Size(member.free_bytes).to_string(),
        ),
    };
    let figures = match earlier {
        None => [free, member.checksum_errors.to_string(), member.io_errors.to_string()],
        Some((earlier, seconds)) => {
            let then =
                earlier.members.iter().find(|it| it.number == member.number).unwrap_or(member);
            let rate = |now: u64, then: u64| {
                format!("{:>10}/s", Size((now.saturating_sub(then) as f64 / seconds) as u64))
            };
            [
                member.checksum_errors.saturating_add(member.io_errors).to_string(),
                rate(member.read_bytes, then.read_bytes),
                rate(member.written_bytes, then.written_bytes),
            ]
        }
    };
    let row = [member.number.to_string(), state, used].into_iter().chain(figures);
    row.chain([text(&member.path)]).collect()
}

fn progress(job: &JobStatus) -> String {
    let limit =
        job.limit_bytes.map(|bytes| format!(", at most {}/s", Size(bytes))).unwrap_or_default();
    let (done, total, paused) =
        (Size(job.done_bytes), Size(job.total_bytes), if job.paused { ", paused" } else { "" });
    format!(
        "{} {}  {done} of about {total}{limit}{paused}",
        job.kind,
        bar(job.done_bytes, job.total_bytes)
    )
}
