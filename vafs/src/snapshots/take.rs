//! Changes of the catalog alone: taking snapshots, holding them and marking them deleted.

use super::{Snapshots, Stale};
use crate::error::{Result, refuse};
use crate::format::catalog::{Catalog, Maker, Snap};
use crate::format::stream::{Label, is_label_name};
use crate::members::space::Need;
use crate::namespace::{
    Depth, NEW_INDEX, SLOTS, SNAPSHOTS_DIR, SNAPSHOTS_NAME, shown, slot_of, split_slot,
};
use crate::status::Snapshot;
use crate::types::{Id, MAX_NAME_BYTES};
use std::collections::BTreeSet;

const MAX_SNAPSHOTS: usize = 10_000;

/// One that its owner has made, and does not hold.
pub fn labelled(label: &Label) -> Snapshot {
    Snapshot {
        name: label.name.clone(),
        volume: "/".into(),
        time: label.time.seconds,
        id: format!("{:032x}", label.uuid),
        automatic: false,
        held: false,
    }
}

pub fn described(snapshot: &Snap) -> Snapshot {
    let automatic = snapshot.maker == Maker::Schedule;
    Snapshot { automatic, held: snapshot.is_held, ..labelled(&snapshot.label) }
}

fn is_taken(catalog: &Catalog, name: &str) -> bool {
    shown(catalog).any(|it| it.label.name == name && it.maker != Maker::Receive)
}

/// Fails unless one more snapshot can be taken under this name.
pub fn check_vacancy(catalog: &Catalog, name: &str) -> Result<()> {
    if !is_label_name(name) {
        refuse!(
            "{name:?} cannot be a snapshot's name, which is that of a directory: 1 to \
             {MAX_NAME_BYTES} bytes, with no slash or control character, and not . or .."
        );
    }
    if is_taken(catalog, name) {
        refuse!("there is a snapshot {name:?} already; delete it, or choose another name");
    }
    if catalog.snapshots.len() >= MAX_SNAPSHOTS {
        refuse!("there are {MAX_SNAPSHOTS} snapshots, which is the most; delete some first");
    }
    Ok(())
}

impl Snapshots {
    /// A label for a snapshot of this moment. Without a name it has `prefix` and the time, in UTC.
    pub(super) fn new_label(
        &self,
        catalog: &Catalog,
        name: Option<&str>,
        prefix: &str,
    ) -> Result<Label> {
        let members = &self.array.members;
        let time = members.now();
        let stamp = jiff::Timestamp::from_second(time.seconds).unwrap_or_default();
        let first = format!("{prefix}{}", stamp.strftime("%Y-%m-%d-%H%M%S"));
        let mut names = [first.clone()].into_iter().chain((2..).map(|n| format!("{first}-{n}")));
        let name = name.map(str::to_owned).or_else(|| names.find(|it| !is_taken(catalog, it)));
        let name = name.unwrap_or(first);
        check_vacancy(catalog, &name)?;
        Ok(Label {
            uuid: u128::from(members.random()) << 64 | u128::from(members.random()),
            name,
            time,
        })
    }

    /// Enters a snapshot of this commit in a catalog that is being edited.
    pub(super) fn add(
        &self,
        catalog: &mut Catalog,
        commit: u64,
        label: Label,
        maker: Maker,
    ) -> Snap {
        let mut snapshot = Snap {
            serial: catalog.last_serial + 1,
            commit,
            label,
            dead_list: NEW_INDEX,
            maker,
            is_held: false,
            is_deleted: false,
            measured: None,
        };
        if snapshot.serial >= SLOTS {
            let held = self.array.holds.all().into_iter().map(|id| split_slot(id).0);
            let taken: BTreeSet<u64> = catalog.snapshots.iter().map(slot_of).chain(held).collect();
            while taken.contains(&slot_of(&snapshot)) && (taken.len() as u64) < SLOTS {
                snapshot.serial += 1;
            }
        }
        catalog.last_serial = snapshot.serial;
        catalog.mtime = self.array.members.now();
        catalog.snapshots.push(snapshot.clone());
        snapshot
    }

    /// What the kernel has to forget once snapshots of these names have come or gone.
    pub(super) fn stale_names(&self, gone: &[String]) -> Stale {
        let mut names: Vec<_> = gone.iter().map(|name| (SNAPSHOTS_DIR, name.into())).collect();
        if self.array.holds.has(SNAPSHOTS_DIR) && self.list().is_empty() {
            names.push((Id::ROOT, SNAPSHOTS_NAME.into()));
        }
        Stale { objects: vec![SNAPSHOTS_DIR], names }
    }

    /// The snapshots, in the order in which they were taken or received.
    pub fn list(&self) -> Vec<Snapshot> {
        self.array.listed(&self.array.catalog()).map(described).collect()
    }

    /// Whether the root has an entry of its own called `.snapshots`, which hides them.
    pub fn are_covered(&self) -> bool {
        let found = self
            .array
            .lock(Id::ROOT, Depth::Confirmed)
            .and_then(|mut it| it.find(SNAPSHOTS_NAME.as_bytes()));
        matches!(found, Ok(Some(_)))
    }

    /// Takes a snapshot, named by the time if no name is given. It is durable when this returns.
    pub fn create(&self, name: Option<&str>) -> Result<Snapshot> {
        self.flush_kernel();
        let gate = self.admit()?;
        let snapshot = self.array.edit_catalog(Need::Names, |catalog, commit| {
            let label = self.new_label(catalog, name, "")?;
            Ok(described(&self.add(catalog, commit, label, Maker::Owner)))
        })?;
        drop(gate);
        self.tell_kernel(self.stale_names(&[]), true);
        Ok(snapshot)
    }

    /// Keeps a snapshot from being deleted, or lets it be again.
    pub fn hold(&self, name: &str, is_held: bool) -> Result<()> {
        self.array.edit_catalog(Need::Relief, |catalog, _| {
            let serial = self.named(catalog, name)?.serial;
            for snapshot in catalog.snapshots.iter_mut().filter(|it| it.serial == serial) {
                snapshot.is_held = is_held;
            }
            Ok(())
        })
    }

    /// Deletes all these snapshots or none, and returns once their space is free.
    pub fn delete(&self, names: &[&str]) -> Result<()> {
        let gone = self.mark_deleted(|catalog| {
            let serial = |name: &&str| match self.named(catalog, name)? {
                it if it.is_held => refuse!(
                    "snapshot {name:?} is held; `vafs snapshot hold --release` lets it be deleted"
                ),
                it if self.is_in_use(catalog, it) => {
                    refuse!("snapshot {name:?} is in use by a send, receive, diff or rollback")
                }
                it => Ok(it.serial),
            };
            names.iter().map(serial).collect()
        })?;
        self.tell_kernel(self.stale_names(&gone), true);
        self.reclaim()
    }

    /// Returns the names of those that were chosen, by their serials.
    pub(super) fn mark_deleted(
        &self,
        choose: impl Fn(&Catalog) -> Result<BTreeSet<u64>>,
    ) -> Result<Vec<String>> {
        let _removal = self.locks.removal.lock();
        if choose(&self.array.catalog())?.is_empty() {
            return Ok(Vec::new());
        }
        self.array.edit_catalog(Need::Relief, |catalog, _| {
            let serials = choose(catalog)?;
            let mut names = Vec::new();
            for snapshot in catalog.snapshots.iter_mut().filter(|it| serials.contains(&it.serial)) {
                snapshot.is_deleted = true;
                names.push(snapshot.label.name.clone());
            }
            catalog.mtime = self.array.members.now();
            Ok(names)
        })
    }
}
