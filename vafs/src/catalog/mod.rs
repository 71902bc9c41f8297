//! Keeps the catalog of snapshots and volumes: in memory, and in a nameless object that the root points to.
//!
//! Each change to the catalog is committed at once, which ends the open batch. So a new snapshot is the state after
//! that batch, and every later batch keeps versions for it.

mod dead_list;
mod differences;
mod inode_number;
mod nesting;

pub(crate) use differences::{NameChange, Stretch};
pub(crate) use inode_number::{
    Inode, SNAPSHOTS_NAME, SnapshotTag, changeable, snapshots_dir, volume_of_dir,
};
pub(crate) use nesting::Nesting;

use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::commit::{Committer, LatestSnapshot, Touch, Transaction};
use crate::error::{Error, Result};
use crate::format::annex::Role;
use crate::format::catalog::{Catalog, Intent, Maker, Snap};
use crate::format::superblock::Features;
use crate::members::Members;
use crate::objects::{Depth, Locked, Objects};
use crate::space::Need;
use crate::stripe::{PRESENT, Stripes};
use crate::types::{Kind, ObjectId};
use crate::volumes::Quotas;
use differences::Differences;
use rustc_hash::FxHashSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use threads::RwLock;

/// A placeholder id for a dead list or id map in an edited catalog. Storing the catalog creates an empty object and
/// puts in its real id.
pub const NEW_INDEX: ObjectId = ObjectId(0);
const UNREADABLE: &str = "the catalog of its snapshots and volumes cannot be read, and a change could destroy what they hold; \
    bring absent members back and mount again, or copy the files out";

pub struct CatalogStore {
    members: Arc<Members>,
    stripes: Arc<Stripes>,
    quotas: Arc<Quotas>,
    objects: Arc<Objects>,
    committer: Arc<Committer>,
    catalog: RwLock<Arc<Catalog>>,
    /// The id of the object that stores the catalog.
    id: OnceLock<ObjectId>,
    is_unreadable: OnceLock<()>,
    is_patching: AtomicBool,
    ways_to_volumes: RwLock<FxHashSet<ObjectId>>,
}

/// The snapshots that are not deleted, and whose versions are therefore kept, oldest first.
pub fn shown(catalog: &Catalog) -> impl DoubleEndedIterator<Item = &Snap> + Clone {
    catalog.snapshots.iter().filter(|snapshot| !snapshot.is_deleted)
}

/// Like `shown`, for one volume.
pub fn shown_in(
    catalog: &Catalog,
    volume: ObjectId,
) -> impl DoubleEndedIterator<Item = &Snap> + Clone {
    shown(catalog).filter(move |it| it.volume == volume)
}

impl CatalogStore {
    /// Creates a store whose catalog is empty until `load` has run.
    pub fn new(
        members: Arc<Members>,
        stripes: Arc<Stripes>,
        quotas: Arc<Quotas>,
        objects: Arc<Objects>,
        committer: Arc<Committer>,
    ) -> Self {
        Self {
            members,
            stripes,
            quotas,
            objects,
            committer,
            catalog: RwLock::default(),
            id: OnceLock::new(),
            is_unreadable: OnceLock::new(),
            is_patching: false.into(),
            ways_to_volumes: RwLock::default(),
        }
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.read().clone()
    }

    pub fn differences(&self) -> Differences<'_> {
        Differences::of(&self.objects)
    }

    pub fn is_lost(&self) -> bool {
        self.is_unreadable.get().is_some()
    }

    /// Whether a rollback or a receive has begun to change a volume.
    pub fn is_patching(&self) -> bool {
        self.is_patching.load(Relaxed)
    }

    /// The commit at which programs see a volume. This is normally `PRESENT`. During a rollback or receive, it is the
    /// commit of the snapshot that was taken before the patch began.
    pub fn present(&self, volume: ObjectId) -> u64 {
        let catalog = self.is_patching().then(|| self.catalog()).filter(|it| it.patched == volume);
        catalog.and_then(|it| it.intent.as_ref()?.before()).unwrap_or(PRESENT)
    }

    /// Whether a directory is the root of a volume or leads to one, and so has to keep its name.
    pub fn leads_to_volume(&self, id: ObjectId) -> bool {
        self.ways_to_volumes.read().contains(&id)
    }

    /// The snapshots that users can see, oldest first. This leaves out those that are deleted, not durable yet, or
    /// taken by a patch for its own use.
    pub fn listed<'a>(
        &self,
        catalog: &'a Catalog,
    ) -> impl DoubleEndedIterator<Item = &'a Snap> + Clone + use<'a> {
        let durable = self.committer.batches().durable();
        shown(catalog).filter(move |it| it.maker != Maker::Patch && it.commit <= durable)
    }

    /// Like `listed`, for one volume.
    pub fn listed_in<'a>(
        &self,
        catalog: &'a Catalog,
        volume: ObjectId,
    ) -> impl DoubleEndedIterator<Item = &'a Snap> + Clone + use<'a> {
        self.listed(catalog).filter(move |it| it.volume == volume)
    }

    fn publish_catalog(&self, catalog: Catalog) {
        let latest =
            |it: &Snap| (it.volume, LatestSnapshot { commit: it.commit, dead_list: it.dead_list });
        self.committer.batches().set_latest_snapshots(shown(&catalog).map(latest).collect());
        self.objects.note_oldest_snapshot(catalog.snapshots.first().map(|it| it.commit));
        let ways = catalog.volumes.iter().flat_map(|(id, entry)| entry.way.iter().chain([id]));
        *self.ways_to_volumes.write() = ways.copied().collect();
        self.quotas.set_volumes(&catalog.volumes);
        self.stripes.space().back_reservations();
        let is_patching = catalog.intent.as_ref().and_then(Intent::before).is_some();
        *self.catalog.write() = Arc::new(catalog);
        self.is_patching.store(is_patching, Relaxed);
    }

    /// Reads the catalog from the members. Call this before the first change that a program could see. If the catalog
    /// cannot be read, the array becomes read-only.
    pub fn load(&self) -> Result<()> {
        if !self.members.has_feature(Features::SNAPSHOTS) {
            return Ok(());
        }
        let read = || {
            let id = self.objects.lock(ObjectId::ROOT, Depth::Confirmed)?.catalog_id();
            let Some(id) = id else { return Ok(None) };
            let bytes = self.objects.lock(id, Depth::Confirmed)?.bytes()?;
            Ok::<_, Error>(Some((id, Catalog::decode(&bytes).ok_or(Error::Lost(id.into()))?)))
        };
        match read() {
            Ok(None) => {}
            Ok(Some((id, catalog))) => {
                self.id.get_or_init(|| id);
                self.publish_catalog(catalog);
                self.committer.batches().apply_latest_snapshots_now();
            }
            Err(error) if error.is_shortage() => return Err(error),
            Err(_) => {
                self.is_unreadable.get_or_init(|| ());
                self.members.refuse_changes(UNREADABLE);
            }
        }
        Ok(())
    }

    /// Changes the catalog durably. `edit` gets the number of the commit, which any snapshot that it adds must use. It
    /// runs more than once, first as a dry run. If it removes a snapshot, that snapshot's dead list is destroyed. The
    /// caller must not hold the lock of any object.
    pub fn edit_catalog<T>(
        &self,
        need: Need,
        mut edit: impl FnMut(&mut Catalog, u64) -> Result<T>,
    ) -> Result<T> {
        self.members.writable()?;
        // Dry-run the edit first, so that a refused edit does not turn on the feature flag.
        edit(&mut Catalog::clone(&self.catalog()), PRESENT)?;
        self.committer.require_feature(Features::SNAPSHOTS)?;
        let (value, committed) = self.committer.change(need, || {
            let mut commits = self.committer.lock();
            let old = self.catalog();
            let mut catalog = Catalog::clone(&old);
            let commit = self.committer.batches().open_commit();
            let value = edit(&mut catalog, commit)?;
            self.store_catalog(&old, &mut catalog, need)?;
            self.publish_catalog(catalog);
            Ok((value, commits.commit()))
        })?;
        committed.map(|()| value)
    }

    /// Changes the catalog and a directory in one commit, to turn the directory into a volume's root or back into a
    /// plain directory. `edit` changes the catalog and may only read the directory. `alter` then changes the directory.
    pub fn edit_catalog_and_dir(
        &self,
        id: ObjectId,
        need: Need,
        edit: impl Fn(&mut Catalog, &mut Locked<'_>) -> Result<()>,
        alter: impl Fn(&mut Locked<'_>),
    ) -> Result<()> {
        self.members.writable()?;
        edit(&mut Catalog::clone(&self.catalog()), &mut self.objects.lock(id, Depth::Confirmed)?)?;
        // Create the catalog first if there is none. That locks the root, which must be locked before any other
        // directory.
        if self.id.get().is_none() {
            self.edit_catalog(need, |_, _| Ok(()))?;
        }
        self.committer.require_feature(Features::VOLUMES)?;
        self.committer.change(need, || {
            let mut commits = self.committer.lock();
            let old = self.catalog();
            let mut catalog = Catalog::clone(&old);
            let mut dir = self.objects.lock(id, Depth::Confirmed)?;
            edit(&mut catalog, &mut dir)?;

            // This thread holds the commit lock, so no commit can be waiting for this transaction. It is therefore safe
            // to lock the catalog's object inside the transaction.
            let transaction = self.committer.begin(&mut [&mut dir], Touch::Storage)?;
            self.store_catalog(&old, &mut catalog, need)?;
            alter(&mut dir);
            self.publish_catalog(catalog);
            drop((transaction, dir));
            Ok(commits.commit())
        })?
    }

    /// Writes `catalog` in place of `old` in the open batch, creating and destroying dead lists as needed. On an error
    /// nothing has changed.
    fn store_catalog(&self, old: &Catalog, catalog: &mut Catalog, need: Need) -> Result<()> {
        let known = self.id.get().copied();
        let mut holder = self.objects.lock(known.unwrap_or(ObjectId::ROOT), Depth::Confirmed)?;
        let stays =
            |it: &Snap| catalog.snapshots.binary_search_by_key(&it.serial, |it| it.serial).is_ok();
        let removed = old.snapshots.iter().filter(|it| !stays(it));
        let mut removed: Vec<_> =
            removed.map(|it| self.objects.lock_index(it.dead_list)).collect::<Result<_>>()?;
        let transaction = self.committer.begin_for(need, &mut [&mut holder], Touch::Storage)?;
        for list in &mut removed {
            transaction.include(list, Touch::Record)?;
        }
        let mut made = Vec::new();
        let mut store = || {
            let lists = catalog.snapshots.iter_mut().map(|it| &mut it.dead_list);
            for id in lists.chain(&mut catalog.id_map).filter(|id| **id == NEW_INDEX) {
                *id = make_index(&transaction, &mut made)?;
            }
            if known.is_some() {
                return replace(&mut holder, &old.encode(), &catalog.encode(), need);
            }
            let id = make_index(&transaction, &mut made)?;
            made.last_mut().map_or(Ok(()), |it| replace(it, &[], &catalog.encode(), need))?;
            holder.set_catalog_id(id)?;
            self.id.get_or_init(|| id);
            Ok(())
        };
        let stored = store();
        let doomed = if stored.is_ok() { &mut removed } else { &mut made };
        doomed.iter_mut().for_each(Locked::destroy);
        stored
    }
}

fn make_index<'a>(transaction: &Transaction<'a>, made: &mut Vec<Locked<'a>>) -> Result<ObjectId> {
    let mut object = transaction.make_as(Kind::File, 0, Role::Index, Default::default())?;
    object.attr_mut().links = 1;
    let id = object.id();
    made.push(object);
    Ok(id)
}

/// Replaces an object's contents `old` with `new`, writing only the blocks that differ. On an error nothing is written.
fn replace(object: &mut Locked<'_>, old: &[u8], new: &[u8], need: Need) -> Result<()> {
    let olds = old.chunks(BLOCK_BYTES).map(Some).chain(std::iter::repeat(None));
    let blocks = (0..).step_by(BLOCK_BYTES).zip(new.chunks(BLOCK_BYTES)).zip(olds);
    let blocks: Vec<(u64, _)> =
        blocks.filter(|(new, old)| Some(new.1) != *old).map(|it| it.0).collect();
    let (contents, subfiles) = object.contents()?;
    for &(offset, _) in &blocks {
        contents.prepare(subfiles, offset..offset + BLOCK, need)?;
    }
    for (offset, bytes) in blocks {
        contents.write(offset, &Block::padded(bytes));
    }
    // A failure is harmless, because the blocks past the new end are never read.
    _ = contents.truncate(subfiles, (new.len() as u64).next_multiple_of(BLOCK), need);
    object.attr_mut().size_bytes = new.len() as u64;
    Ok(())
}
