//! The last line of `vafs status`: what the owner should do next.

use crate::control::protocol::Overview;
use vafs::{MemberState, MemberStatus, Status, Time, Trouble};

const SCRUB_DUE_SECONDS: i64 = 45 * 86_400;

pub fn next(overview: &Overview) -> String {
    let status = &overview.status;
    for_members(overview)
        .or_else(|| trouble(status).map(|it| for_trouble(it).to_owned()))
        .unwrap_or_else(|| for_upkeep(status))
}

/// The step for a lease, a member or a job that needs the owner, or for an array that is not mounted.
fn for_members(overview: &Overview) -> Option<String> {
    let (status, is_mounted) = (&overview.status, overview.mounted_at.is_some());
    let disks = if is_mounted { "" } else { " DISK..." };
    let down: Vec<_> =
        status.members.iter().filter(|member| member.state != MemberState::Ok).collect();
    let away = down.iter().find(|member| {
        matches!(member.state, MemberState::Failed | MemberState::Missing) && !member.leaving
    });
    Some(match (&status.job, away) {
        _ if status.lease_lost => "`vafs unmount`, and mount it again or with `-o standby`".into(),
        _ if status.owner.is_some() && !is_mounted => {
            "run this on the host that owns the array, or take over with `vafs mount DISK... -o standby`".into()
        }
        // A stopped array takes no member back, so only `for_trouble` has advice: to mount it again.
        _ if status.trouble == Some(Trouble::Stopped) => return None,
        (Some(job), _) if job.paused => "`vafs resume`".into(),
        (_, Some(_)) if down.len() > status.parity.into() => format!(
            "bring members back and run `vafs rebuild{disks}`; if they are dead, `vafs salvage \
             DISK... --to DIR`"
        ),
        _ if !down.is_empty() && is_mounted && status.read_only.is_some() => {
            "unmount, and mount again with all members; if the absent ones are dead, mount with \
             --force and `vafs replace N DISK`"
                .into()
        }
        (_, Some(MemberStatus { number, .. })) => format!(
            "`vafs rebuild{disks}` if member {number} works, or else `vafs replace {number} \
             NEW{disks}`"
        ),
        (Some(job), None) => format!("let the {} end; `vafs status --watch` follows it", job.kind),
        (None, None) if !down.is_empty() => format!("`vafs rebuild{disks}`"),
        (None, None) if !is_mounted => {
            format!("`vafs mount {} --at DIR`", super::disks(status).join(" "))
        }
        (None, None) => return None,
    })
}

/// A daemon that has been running since before an upgrade may not report its trouble. Older keys then tell most of it.
fn trouble(status: &Status) -> Option<Trouble> {
    status
        .trouble
        .or(status.patching.then_some(Trouble::Patching))
        .or((!status.damaged.is_empty()).then_some(Trouble::Damaged))
        .or(status.restriping.then_some(Trouble::Restriping))
}

/// The step for work that is stuck, or for damage.
fn for_trouble(trouble: Trouble) -> &'static str {
    match trouble {
        Trouble::Stopped => "`vafs unmount`, and mount it again with all members",
        Trouble::Unwritten => {
            "free some space on the members, or delete the files that were written last"
        }
        Trouble::Reverting => {
            "let that end; if it has stopped for lack of space, free some on the members"
        }
        Trouble::Patching => {
            "let the rollback, restore or receive end, or undo it with `vafs cancel`"
        }
        Trouble::Damaged => {
            "`vafs scrub`, since bad sectors may read again; restore or delete the files that stay \
             damaged"
        }
        Trouble::DamagedInSnapshots => {
            "`vafs scrub`, since bad sectors may read again; if files stay damaged, delete the snapshots \
             that hold them, which `vafs snapshot versions PATH` lists"
        }
        Trouble::HiddenSubfiles => "see to the warning about bad sectors",
        Trouble::Restriping => {
            "free some space, so that the restripe can go on; `vafs cancel` calls off a remove or a \
             reshape"
        }
        Trouble::PolicyUnmet => "see to the warning about a policy",
        _ => "see to the warnings",
    }
}

fn for_upkeep(status: &Status) -> String {
    let is_old = |time: i64| Time::now().seconds.saturating_sub(time) > SCRUB_DUE_SECONDS;
    if status.free_bytes < status.total_bytes / 100 {
        let what = if status.snapshots > 0 { "snapshots and files" } else { "files" };
        let lower = match status.withheld_bytes {
            0 => "",
            _ => "lower a reservation with `vafs volume set --reserve`, ",
        };
        format!("the array is full; delete {what}, {lower}or `vafs add` a disk")
    } else if status.last_scrub.is_none_or(is_old) {
        match status.members.iter().find(|it| it.checksum_errors > 0 || it.io_errors > 0) {
            Some(MemberStatus { number, .. }) => format!(
                "`vafs scrub`, since member {number} has had errors; replace it if they keep rising"
            ),
            None => "nothing; run `vafs scrub` about once a month".into(),
        }
    } else {
        "nothing".into()
    }
}
