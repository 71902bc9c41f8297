//! Checks that enough members of an array are present, and attaches them. Writes nothing to their stores.

use super::Members;
use super::discovery::{Discovery, Finder};
use super::health::let_slow_sectors_suspend_lease;
use super::history::EventKind;
use super::lease::Ownership;
use super::superblock::{SuperblockWriter, down_after_admission};
use crate::error::{Error, Result, refuse};
use crate::format::superblock::{Standing, Superblock};
use crate::options::Options;
use crate::types::{Slot, Slots};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Why an array is being opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Serve,
    /// Like `Serve`, but also takes back the members that were failed by hand.
    Rebuild,
    /// Opens the array read-only, however few members are present.
    Examine,
}

/// Opens the array whose members are at `paths`. The `SuperblockWriter` returned is the only one that
/// the array will have.
pub fn assemble(
    paths: &[PathBuf],
    options: &Options,
    purpose: Purpose,
) -> Result<(Arc<Members>, Arc<Finder>, SuperblockWriter)> {
    let (discovery, lease) = Discovery::with_lease(paths, options, purpose)?;
    let ownership = Ownership::new(discovery.is_shared(), discovery.last_owner(), lease);
    let Discovery { mut candidates, predecessors, mut superblock, notes, options } = discovery;
    let options = &options;
    if purpose == Purpose::Serve {
        candidates.retain(|it| {
            superblock
                .members
                .get(&it.slot)
                .is_some_and(|member| member.standing != Standing::Failed)
        });
    }
    let present: Slots = candidates.iter().map(|candidate| candidate.slot).collect();
    take_back_unacted_marks(&mut superblock, present);
    let read_only = match purpose {
            Purpose::Examine if options.reads_remains => {
                Some("too few members are usable, so it serves only what is left; other files give I/O errors".into())
            }
            Purpose::Examine => Some("it is not mounted".into()),
            _ => judge(&superblock, present, &notes, options)?,
        };
    // Take in the members that have lost writes last: whether the array can do without them depends on
    // which others are attached.
    candidates.sort_by_key(|it| it.has_lost_writes(&superblock));
    let members = Arc::new(Members::new(superblock, options, read_only, ownership));
    let finder = Arc::new(Finder::new(members.clone(), paths));
    let writer = SuperblockWriter::new(members.clone(), finder.clone());
    predecessors.into_iter().try_for_each(|it| writer.attach_predecessor(it))?;
    for (slot, member) in &members.superblock().members {
        if members.superblock().predecessors.contains_key(slot) {
            finder.watch_path(&member.path);
        }
    }
    for candidate in candidates {
        writer.take_in(candidate)?;
    }
    if members.read_only().is_none() && down_after_admission(&members) > members.tolerance() {
        members.refuse_changes(TOO_STALE);
    }
    for (slot, member) in &members.superblock().members {
        if !present.has(*slot) && member.is_admitted() && purpose != Purpose::Examine {
            members.history().note(
                EventKind::Failure,
                Some(*slot),
                format!("{slot} ({:?}) is missing{}", member.path, cause(&notes, &member.path)),
            );
        }
    }
    if let Some(tenure) = members.ownership().tenure() {
        (Slots::ALL - members.attached()).iter().for_each(|slot| tenure.stop_renewing(slot));
        if let Some(former) = tenure.former.lock().take() {
            let host = &tenure.claim.host;
            members.history().note(
                EventKind::Lease,
                None,
                format!("{host:?} has taken the array over from {former:?}"),
            );
        }
    }
    let_slow_sectors_suspend_lease(&members);
    Ok((members, finder, writer))
}

/// The reason that `notes` gives for `path` being unusable, as a suffix for a message, such as `: it is empty`.
fn cause(notes: &[String], path: &Path) -> String {
    let why = notes.iter().find_map(|note| note.strip_prefix(&format!("{path:?} ")));
    why.map(|why| format!(": it {why}")).unwrap_or_default()
}

const TOO_FEW: &str = "too few members";

/// Whether `error` says that an array was not opened because too few members are present.
pub fn are_too_few(error: &Error) -> bool {
    matches!(error, Error::Refused(why) if why.starts_with(TOO_FEW))
}

pub const TOO_STALE: &str = "too many members are absent or stale, so some files may not be readable; bring the absent ones back and mount again";

/// Undoes the marking of present members as out, if the superblock update that marked them never finished.
///
/// When all disks lose power a moment apart, vafs starts to mark the first one as out and is cut off. No change was
/// acknowledged without that member, so it must not count as one of the M losses that the array tolerates.
fn take_back_unacted_marks(superblock: &mut Superblock, present: Slots) {
    for (_, member) in superblock.members.iter_mut().filter(|(slot, _)| present.has(**slot)) {
        let is_unacted = !superblock.settled && member.left_epoch + 1 >= superblock.epoch;
        if is_unacted && member.standing == Standing::Out && member.missed.is_empty() {
            member.standing = Standing::Ok;
        }
    }
}

/// Fails if too few members are present. Otherwise returns the reason why the array must be read-only, if there is one.
fn judge(
    superblock: &Superblock,
    present: Slots,
    notes: &[String],
    options: &Options,
) -> Result<Option<String>> {
    let absent = superblock.slots(|_| true) - present;
    if absent.len() > superblock.weakest_parity.into() {
        let describe = |slot: Slot| {
            let member = &superblock.members[&slot];
            let state = if member.standing == Standing::Failed {
                "was failed by hand"
            } else {
                "is missing"
            };
            format!("{slot} ({:?}) {state}", member.path)
        };
        refuse!(
            "{TOO_FEW}: {} of {} are usable and {} are needed: {}. Bring them back (`vafs \
             rebuild` takes back failed ones), look at what is left with `-o ro,force`, or copy that out with \
             `vafs salvage`",
            present.len(),
            superblock.members.len(),
            superblock.members.len() - usize::from(superblock.weakest_parity),
            absent.iter().map(describe).chain(notes.iter().cloned()).collect::<Vec<_>>().join("; ")
        );
    }
    let may_be_old = present.len() * 2 <= superblock.members.len()
        && !(absent & superblock.slots(|member| member.is_admitted())).is_empty();
    Ok(if options.read_only {
        Some(
            if may_be_old {
                "it was opened read-only, and the data may be old"
            } else {
                "it was opened read-only"
            }
            .into(),
        )
    } else if !superblock.features.allow_writing() {
        Some("it uses a feature that this vafs can read but not write".into())
    } else if may_be_old && !options.force {
        Some("the absent members may have gone on without these, so the data may be old; writing takes --force".into())
    } else {
        None
    })
}
