//! One object in memory, and the guard under which it is read and changed.

use super::charges::Charges;
use super::listing::{Child, Directory, Listing, ListingPages};
use super::{Array, Depth, Transaction};
use crate::block::{BLOCK, BLOCK_BYTES};
use crate::error::{Error, Result, require};
use crate::format::annex::{Annex, Role};
use crate::format::change::{Change, HeaderFact, NameFact};
use crate::format::header::{Header, Place, XattrMap, Xattrs};
use crate::format::record::{Link, Record};
use crate::format::terms::Terms;
use crate::format::usage::Usage;
use crate::members::space::Need;
use crate::stripe::{Borrower, Contents, Cost, OnBadBlock, PRESENT, Stripes, Subfiles};
use crate::types::{Attr, Id, Kind, Slots, Time};
use parking_lot::Mutex;
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use threads::ArcMutexGuard;

/// What a name takes in its directory on a member, generously.
const NAME_OVERHEAD_BYTES: u64 = 32;

/// It is locked with `threads::lock_arc`.
pub type Object = Arc<Mutex<ObjectState>>;

/// How much of an object is in memory, and how far it can be believed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Knowledge {
    Nothing,
    /// The record, and perhaps the header, of one member.
    Unconfirmed,
    /// Commit numbers were compared on M+1 members.
    Confirmed,
    /// It no longer exists.
    Gone,
}

pub struct ObjectState {
    pub record: Record,
    pub link: Link,
    pub knowledge: Knowledge,
    pub inner: Option<Box<Inner>>,
    /// The commit that its unsealed changes belong to.
    pub(super) batch: Option<u64>,
    /// What it took when it joined that batch.
    pub(super) usage: Usage,
    /// What it took when it was last let go of, in that batch.
    pub(super) last_usage: Usage,
    /// More than its record has changed.
    pub(super) is_essential: bool,
    pub(super) is_born: bool,
    /// A member's copy of the link is wrong.
    pub needs_relink: bool,
    /// Its header was not to be had because members gave I/O errors.
    pub is_unreadable: bool,
    /// Its record is made up, since no member had one to give.
    pub(super) is_stand_in: bool,
    pub(super) weight_bytes: u32,
    /// Its volume, once its header or its directory has told.
    pub(super) volume: Option<Id>,
    pub(super) charges: Option<Box<Charges>>,
}

/// What the header says, with the changes since.
pub struct Inner {
    pub contents: Contents,
    pub place: Option<Place>,
    pub xattrs: Xattrs,
    pub birth: Option<Time>,
    /// The spilled xattrs, once they have been read.
    pub spilled: Option<XattrMap>,
    pub listing: Option<Listing>,
    /// That of the version that was last searched, with its first commit.
    pub(super) past_listing: Option<(u64, Listing)>,
    /// In the root: the object that lists the snapshots.
    pub(super) catalog: Option<Id>,
    pub(super) has_own_policy: bool,
    /// What the array's usage has of `kept_usage`.
    counted: Usage,
    names: BTreeMap<Box<[u8]>, NameFact>,
}

impl Inner {
    fn new(
        contents: Contents,
        place: Option<Place>,
        xattrs: Xattrs,
        birth: Option<Time>,
    ) -> Box<Self> {
        Box::new(Self {
            contents,
            place,
            xattrs,
            birth,
            spilled: None,
            listing: None,
            past_listing: None,
            catalog: None,
            has_own_policy: false,
            counted: Usage::default(),
            names: BTreeMap::new(),
        })
    }
}

impl ObjectState {
    pub fn unknown(id: Id) -> Self {
        let attr = Attr::new(id, Kind::File, 0, Time::default());
        Self {
            record: Record::new(attr, 0, Slots::NONE),
            link: Link::default(),
            knowledge: Knowledge::Nothing,
            inner: None,
            batch: None,
            usage: Usage::default(),
            last_usage: Usage::default(),
            is_essential: false,
            is_born: false,
            needs_relink: false,
            is_unreadable: false,
            is_stand_in: false,
            weight_bytes: 0,
            volume: None,
            charges: None,
        }
    }

    pub fn id(&self) -> Id {
        self.record.attr.id
    }

    pub fn attr(&self) -> Attr {
        let used_blocks = self
            .inner
            .as_ref()
            .map_or(self.record.attr.used_blocks, |inner| inner.contents.used_blocks());
        Attr { used_blocks, ..self.record.attr }
    }

    /// What it takes for the sake of snapshots, as far as that is known.
    pub fn kept_usage(&self) -> Usage {
        let inner = self.inner.as_ref().filter(|_| self.knowledge != Knowledge::Gone);
        inner.map(|inner| inner.contents.kept_usage(self.record.is_retired)).unwrap_or_default()
    }

    /// Whether snapshots hold earlier versions of it, as far as that is known.
    pub fn has_history(&self) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.contents.has_history())
    }

    /// A change outside a transaction would never be committed.
    #[track_caller]
    fn assert_in_transaction(&self) {
        debug_assert!(self.batch.is_some(), "inode {} changes outside a transaction", self.id().0);
    }

    pub fn attr_mut(&mut self) -> &mut Attr {
        self.assert_in_transaction();
        &mut self.record.attr
    }

    pub fn take_header(&mut self, stripes: &Stripes, header: Header) {
        let subfiles =
            Subfiles { stripes, id: self.id(), link: &self.link, on_bad: OnBadBlock::Repair };
        let Annex { catalog, has_own_policy, terms, .. } = header.annex;
        let contents = Contents::stored(subfiles, &header.record, header.body, header.annex);
        let mut inner = Inner::new(contents, header.place, header.xattrs, header.birth);
        inner.catalog = catalog;
        inner.has_own_policy = has_own_policy;
        inner.counted = inner.contents.kept_usage(header.record.is_retired);
        self.inner = Some(inner);
        self.note_volume(terms.volume);
    }

    /// Fails if the header is lost. One that is unconfirmed may be old, and must not be the
    /// measure for repairs.
    pub fn parts<'a>(
        &'a mut self,
        stripes: &'a Stripes,
        on_bad: OnBadBlock,
    ) -> Result<(&'a mut Inner, Subfiles<'a>)> {
        let id = self.id();
        let on_bad = if self.is_confirmed() { on_bad } else { OnBadBlock::Ignore };
        Ok((
            self.inner.as_deref_mut().ok_or(Error::damage(id, self.is_unreadable))?,
            Subfiles { stripes, id, link: &self.link, on_bad },
        ))
    }

    fn read_all(&mut self, stripes: &Stripes, on_bad: OnBadBlock) -> Result<Vec<u8>> {
        let attr = self.attr();
        let mut bytes = Vec::new();
        let (inner, subfiles) = self.parts(stripes, on_bad)?;
        // Piece by piece, so that memory follows what is there and not what the length claims.
        while (bytes.len() as u64) < attr.size_bytes.min((attr.used_blocks + 1) * BLOCK) {
            let at = bytes.len();
            bytes.resize(attr.size_bytes.min(at as u64 + (1 << 20)) as usize, 0);
            inner.contents.read(subfiles, PRESENT, at as u64, &mut bytes[at..])?;
        }
        Ok(bytes)
    }

    fn pages<'a>(
        &'a mut self,
        stripes: &'a Stripes,
        on_bad: OnBadBlock,
    ) -> Result<(&'a mut Option<Listing>, ListingPages<'a>)> {
        let attr = self.attr();
        require(attr.kind == Kind::Directory, Errno::NOTDIR)?;

        let (Inner { contents, listing, .. }, subfiles) = self.parts(stripes, on_bad)?;
        Ok((listing, ListingPages::of(contents, subfiles, &attr, PRESENT)))
    }

    /// Up to `most` entries of a directory after an offset.
    pub fn children_in(
        &mut self,
        stripes: &Stripes,
        on_bad: OnBadBlock,
        offset: u64,
        most: usize,
    ) -> Result<Vec<Child>> {
        self.pages(stripes, on_bad)?.1.after(offset, most)
    }

    /// Whether a name has a change that is not sealed yet.
    pub(super) fn is_changing(&self, name: &[u8]) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.names.contains_key(name))
    }

    /// Hands its changes to the journal. On an error nothing has changed.
    pub(super) fn seal(&mut self, stripes: &Stripes) -> Result<()> {
        let Some(commit) = self.batch else { return Ok(()) };
        debug_assert!(
            self.knowledge != Knowledge::Nothing,
            "an object is sealed that was never loaded"
        );
        let id = self.id();
        let mut change = Change { born: self.is_born, ..Change::default() };
        let subfiles = Subfiles { stripes, id, link: &self.link, on_bad: OnBadBlock::Repair };
        if let Some(inner) = &mut self.inner {
            if self.is_essential && self.knowledge != Knowledge::Gone {
                let (body, annex) = inner.contents.seal(subfiles, &mut change, commit)?;
                self.record.attr.used_blocks = inner.contents.used_blocks();
                self.record.commit = commit;
                self.record.homes = inner.contents.homes;
                let header = Header {
                    record: self.record,
                    place: inner.place.clone(),
                    xattrs: inner.xattrs.clone(),
                    body,
                    birth: inner.birth,
                    annex: Annex {
                        catalog: inner.catalog,
                        has_own_policy: inner.has_own_policy,
                        ..annex
                    },
                };
                change.header = Some(HeaderFact {
                    bytes: header.encode(stripes.members.summer()).into(),
                    end_row: header.end_row(),
                });
            } else if let Some(striped) =
                inner.contents.striped().filter(|_| self.knowledge != Knowledge::Gone)
            {
                striped.flush_spaces(&mut change);
            }
            change.names = std::mem::take(&mut inner.names);
        }
        change.charged = self.seal_charges(&stripes.members);
        let kept = self.kept_usage();
        let counted = self.inner.as_mut().map(|inner| std::mem::replace(&mut inner.counted, kept));
        match self.knowledge {
            Knowledge::Gone => self.inner = None,
            _ => change.record = Some(self.record),
        }
        change.added = change.record.map(|record| Usage::of(&record.attr)).unwrap_or_default()
            - self.usage
            + kept
            - counted.unwrap_or_default();
        stripes.journal.seal(id, change);
        self.batch = None;
        self.is_essential = false;
        self.is_born = false;
        Ok(())
    }
}

/// A locked object. Letting go of it settles what it now costs in memory.
pub struct Locked<'a> {
    pub(super) array: &'a Array,
    pub(super) guard: ArcMutexGuard<ObjectState>,
}

impl Deref for Locked<'_> {
    type Target = ObjectState;
    fn deref(&self) -> &ObjectState {
        &self.guard
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut ObjectState {
        &mut self.guard
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.expect_space();
        let array = self.array;
        if self.batch.is_some() {
            self.guard.post_charge(&array.members);
        }
        let mut weight = 0;
        if let Some(inner) = &mut self.guard.inner {
            array.add_cost(inner.contents.take_cost());
            let spilled = inner
                .spilled
                .iter()
                .flatten()
                .map(|(name, value)| name.len() + value.len())
                .sum::<usize>();
            weight = size_of::<Inner>()
                + spilled
                + inner.listing.as_ref().map_or(0, Listing::weight_bytes)
                + inner.past_listing.as_ref().map_or(0, |past| past.1.weight_bytes());
            weight += inner.contents.slim(array.members.options.cache_bytes as usize / 16);
        }
        if let Some(heavy_bytes) = array.objects.reweigh(&mut self.guard, weight) {
            array.stripes.lend(Borrower::HeavyObjects, heavy_bytes as u64);
        }
    }
}

impl Locked<'_> {
    pub fn contents(&mut self) -> Result<(&mut Contents, Subfiles<'_>)> {
        let (inner, subfiles) = self.guard.parts(&self.array.stripes, OnBadBlock::Repair)?;
        Ok((&mut inner.contents, subfiles))
    }

    pub fn listing(&mut self) -> Result<Directory<'_>> {
        let (listing, mut pages) = self.guard.pages(&self.array.stripes, OnBadBlock::Repair)?;
        let listing = match listing {
            Some(listing) => listing,
            None => listing.insert(Listing::read(&mut pages)?),
        };
        Ok(Directory { listing, pages })
    }

    /// What a name in a directory leads to.
    pub fn find(&mut self, name: &[u8]) -> Result<Option<(Id, Kind)>> {
        match self.listing().and_then(|mut listing| listing.get(name)) {
            Err(_) if !self.is_confirmed() => self.deepen(Depth::Confirmed)?,
            found => return found,
        }
        self.listing()?.get(name)
    }

    /// Up to `most` entries of a directory after an offset.
    pub fn children(&mut self, offset: u64, most: usize) -> Result<Vec<Child>> {
        self.guard.children_in(&self.array.stripes, OnBadBlock::Repair, offset, most)
    }

    /// Tells `df` of what the changes under this hold of the lock will free.
    fn expect_space(&mut self) {
        let Some(commit) = self.batch else { return };
        let is_gone = self.knowledge == Knowledge::Gone;
        let usage =
            if is_gone { Usage::default() } else { Usage::of(&self.attr()) + self.kept_usage() };
        let before = std::mem::replace(&mut self.last_usage, usage);
        if usage.bytes() < before.bytes() {
            let members = &self.array.members;
            let room = |usage: Usage| usage.data_bytes(members.staying().len(), members.parity());
            members.expect_space(commit, room(before).saturating_sub(room(usage)));
        }
    }

    pub fn bytes(&mut self) -> Result<Vec<u8>> {
        self.guard.read_all(&self.array.stripes, OnBadBlock::Repair)
    }

    /// Adds to the end of an object's contents.
    pub fn append(&mut self, bytes: &[u8], need: Need) -> Result<()> {
        let start = self.attr().size_bytes;
        let end = start + bytes.len() as u64;
        let (contents, subfiles) = self.contents()?;
        contents.prepare(subfiles, start..end, need)?;
        contents.write(start, bytes);
        self.attr_mut().size_bytes = end;
        Ok(())
    }

    /// Does all that can fail of `set_name`.
    pub fn prepare_name(&mut self, name: &[u8], need: Need) -> Result<()> {
        let start = self.listing()?.prepare(name)? as u64 * BLOCK;
        // A patch is not held to the quota, and a name that is there already has its page.
        if need == Need::Names && start >= self.attr().size_bytes {
            self.take_quota_to_grow(1)?;
        }
        let members = &self.array.members;
        let (contents, subfiles) = self.contents()?;
        // On a device it lies in a node that may be half empty, and in that node's twin.
        members.take_space_on(
            Slots::ALL,
            4 * (name.len() as u64 + NAME_OVERHEAD_BYTES),
            0,
            contents.placing(need),
        )?;
        contents.prepare(subfiles, start..start + BLOCK, need)
    }

    /// Points a name that was prepared for at an object, or at none.
    pub fn set_name(&mut self, name: &[u8], target: Option<(Id, Kind)>, now: Time) {
        self.assert_in_transaction();
        let ObjectState { inner, record, .. } = &mut *self.guard;
        let inner = inner.as_mut().expect("`prepare_name` has loaded the header");
        let listing = inner.listing.as_mut().expect("`prepare_name` has loaded the listing");
        let (number, entries, mut displaces) = listing.set(name, target);
        let mut page = [0; BLOCK_BYTES];
        page[..entries.len()].copy_from_slice(entries);
        inner.contents.write(number as u64 * BLOCK, &page);
        displaces |= inner.names.get(name).is_some_and(|earlier| earlier.displaces);
        inner.names.insert(name.into(), NameFact { target, displaces });
        let attr = &mut record.attr;
        attr.size_bytes = attr.size_bytes.max((number as u64 + 1) * BLOCK);
        attr.mtime = now;
        attr.ctime = now;
        let bytes = name.len() as u64 + NAME_OVERHEAD_BYTES;
        self.array.add_cost(Cost { memory_bytes: 4 * bytes, log_bytes: bytes });
    }

    pub fn parent(&self) -> Id {
        self.inner
            .as_ref()
            .and_then(|inner| inner.place.as_ref())
            .map_or(Id::ROOT, |place| place.parent)
    }

    pub fn set_place(&mut self, parent: Id, name: &[u8]) {
        self.assert_in_transaction();
        let is_directory = self.record.attr.kind == Kind::Directory;
        if let Some(inner) = self.inner.as_mut().filter(|_| is_directory) {
            inner.place = Some(Place { parent, name: name.into() });
        }
    }

    /// Says that a directory hangs nowhere.
    pub fn clear_place(&mut self) {
        self.assert_in_transaction();
        if let Some(inner) = &mut self.inner {
            inner.place = None;
        }
    }

    /// Makes it an empty object, whatever it was.
    pub fn start_afresh(&mut self, transaction: &Transaction<'_>, role: Role, terms: Terms) {
        self.assert_in_transaction();
        let subfiles = Subfiles {
            stripes: &self.array.stripes,
            id: self.id(),
            link: &self.link,
            on_bad: OnBadBlock::Repair,
        };
        let mut contents =
            Contents::new(subfiles, self.record.attr.kind, (role, terms), self.is_born);
        contents.changed = if transaction.tracks_changes() { transaction.commit } else { 0 };
        self.volume = Some(terms.volume);
        let birth = self.is_born.then_some(self.record.attr.ctime);
        self.inner = Some(Inner::new(contents, None, Xattrs::Inline(XattrMap::new()), birth));
        self.knowledge = Knowledge::Confirmed;
        self.record.has_xattrs = false;
        self.is_essential = true;
        self.array.members.clear_damage(self.id());
    }

    /// Drops the pages of a directory that has no entry and no versions.
    pub fn empty_listing(&mut self) {
        self.assert_in_transaction();
        // Without versions this reads nothing, and so cannot fail.
        _ = self
            .contents()
            .and_then(|(contents, subfiles)| contents.truncate(subfiles, 0, Need::Removal));
        self.inner.iter_mut().for_each(|inner| inner.listing = None);
        self.attr_mut().size_bytes = 0;
    }

    /// Has it belong to another volume. It has no versions.
    pub fn set_volume(&mut self, volume: Id) {
        self.assert_in_transaction();
        self.volume = Some(volume);
        if let Some(inner) = &mut self.inner {
            inner.contents.terms.volume = volume;
        }
    }

    /// Ends the object. It must be part of a transaction.
    pub fn destroy(&mut self) {
        self.assert_in_transaction();
        self.knowledge = Knowledge::Gone;
    }
}
