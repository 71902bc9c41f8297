//! Plans the changes to the members' plain trees, from committed state. Runs under the commit lock.

use super::Volume;
use super::arrange::{Names, Plan, arrange};
use crate::error::Result;
use crate::format::change::{Changes, NameFact};
use crate::journal::Shortfall;
use crate::members::Lane;
use crate::members::home::{HOME, LOST_AND_FOUND};
use crate::stripe::Mode;
use crate::words::{Id, Kind, Slot, Slots};
use std::collections::{BTreeMap, BTreeSet};

/// How many directories are filled at a time.
const MAX_FILLED: usize = 64;

/// What tidying found.
#[derive(Default)]
pub struct Tidy {
    /// How many names were wrong, by member.
    pub fixed: BTreeMap<Slot, u64>,
    pub strays: Vec<String>,
    /// The members that had no room for the names.
    pub full: Slots,
}

impl Volume {
    pub(super) fn apply_names(&self, changes: &Changes, shortfall: &mut Shortfall) -> Result<()> {
        let mut plan = Plan::default();
        for (&id, change) in changes {
            let is_gone = change.record.is_none();
            if change.born
                && change.record.is_some_and(|record| record.attr.kind == Kind::Directory)
            {
                plan.born.insert(id);
            }
            if !change.names.is_empty() {
                plan.dirs
                    .insert(id, Names { facts: change.names.clone(), is_whole: false, is_gone });
            }
        }
        if plan.dirs.is_empty() {
            return Ok(());
        }
        let ids: Vec<Id> = plan.dirs.keys().copied().collect();
        let settled =
            self.members.table().slots(|seat| !seat.needs_catch_up()) - shortfall.lack_data;
        let tidy = self.carry_out(plan, self.members.writers(), settled)?;
        tidy.full.iter().for_each(|slot| shortfall.add_names(slot, ids.iter().copied()));
        Ok(())
    }

    /// Compares whole directories with their listings on `slots`. On `swept` it also removes the
    /// directories that are still waiting for a place.
    pub fn tidy(&self, ids: &[Id], slots: Slots, swept: Slots, is_dry_run: bool) -> Result<Tidy> {
        self.carry_out(Plan { is_dry_run, ..self.whole_dirs(ids.iter().copied()) }, slots, swept)
    }

    /// Removes all that is ours from a member that has left the array.
    pub fn erase(&self, slots: Slots) -> Result<()> {
        let gone =
            |name: &str| (name.as_bytes().into(), NameFact { target: None, displaces: true });
        let names = Names {
            facts: [HOME, LOST_AND_FOUND].map(gone).into(),
            is_whole: true,
            is_gone: false,
        };
        let plan = Plan { dirs: [(Id::ROOT, names)].into(), ..Plan::default() };
        self.members
            .write_each(slots, move |disk| arrange(disk, &plan, true).and_then(|_| disk.erase()))
    }

    /// Directories that cannot be read are left out: their picture stays as it is.
    fn whole_dirs(&self, ids: impl Iterator<Item = Id>) -> Plan {
        let names = |id: Id| {
            let mut state = self.committed(id).ok().filter(|state| state.attr().links > 0)?;
            let entries = state.listing_in(&self.stripes, Mode::Unlocked).ok()?.after(0);
            let reserved = [HOME, LOST_AND_FOUND]
                .into_iter()
                .filter(|_| id == Id::ROOT)
                .map(|name| (name.as_bytes(), None));
            let targets = reserved
                .chain(entries.map(|(_, entry)| (entry.name, Some((entry.id, entry.kind)))));
            let displaces = |target: Option<(Id, Kind)>| {
                target.is_none_or(|target| target.1 == Kind::Directory)
            };
            let mut facts = BTreeMap::new();
            facts.extend(targets.map(|(name, target)| {
                (name.into(), NameFact { target, displaces: displaces(target) })
            }));
            Some((id, Names { facts, is_whole: true, is_gone: false }))
        };
        Plan { dirs: ids.filter_map(names).collect(), ..Plan::default() }
    }

    fn find_places(&self, plan: &mut Plan) {
        for (&(mut id), names) in plan.dirs.iter_mut().filter(|(_, names)| !names.is_gone) {
            let mut is_first = true;
            while id != Id::ROOT && !plan.places.contains_key(&id) {
                let Ok(state) = self.committed(id) else { break };
                let links = state.attr().links;
                // A directory that is still open after its removal has no place any more.
                names.is_gone |= is_first && links == 0;
                let Some(place) = state.inner.and_then(|inner| inner.place).filter(|_| links > 0)
                else {
                    break;
                };
                (id, is_first) = (plan.places.entry(id).or_insert(place).parent, false);
            }
        }
    }

    fn carry_out(&self, mut plan: Plan, mut slots: Slots, swept: Slots) -> Result<Tidy> {
        let (members, mut tidy) = (&self.members, Tidy::default());
        let (mut unfilled, mut filled) = (BTreeMap::<Id, Slots>::new(), BTreeSet::new());
        loop {
            self.find_places(&mut plan);
            let run = move |disk: &crate::members::Disk| {
                disk.or_spend_reserve(|| arrange(disk, &plan, swept.has(disk.stamp.slot)))
            };
            for (slot, result) in members.each(slots & members.writers(), Lane::Write, run) {
                match result {
                    Ok(Some(done)) => {
                        *tidy.fixed.entry(slot).or_default() += done.fixed;
                        tidy.strays.extend(
                            done.strays.iter().map(|path| path.to_string_lossy().into_owned()),
                        );
                        let is_due = |id: &Id| {
                            !self.awaits_catch_up(slot, *id) && filled.insert((slot, *id))
                        };
                        done.unfilled
                            .into_iter()
                            .filter(is_due)
                            .for_each(|id| *unfilled.entry(id).or_default() |= slot);
                    }
                    Ok(None) => tidy.full |= slot,
                    Err(error) if members.attached().has(slot) => return Err(error),
                    Err(_) => {}
                }
            }
            let next: Vec<_> =
                std::iter::from_fn(|| unfilled.pop_last()).take(MAX_FILLED).collect();
            if next.is_empty() {
                return Ok(tidy);
            }
            slots = next.iter().fold(Slots::NONE, |slots, it| slots | it.1);
            plan = self.whole_dirs(next.into_iter().map(|it| it.0));
        }
    }

    /// Whether catch-up will still come to this object on this member.
    fn awaits_catch_up(&self, slot: Slot, id: Id) -> bool {
        let is_passed =
            self.members.disk(slot).is_some_and(|disk| id.0 < disk.mended.lock().passed);
        !is_passed && !self.members.current_for(id).has(slot)
    }
}
