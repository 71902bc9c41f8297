//! What is known of one object in memory.

use crate::block::BLOCK;
use crate::directory::{Child, Listing, ListingPages};
use crate::error::{Error, Result, require};
use crate::format::annex::Annex;
use crate::format::change::NameFact;
use crate::format::header::{Header, Place, XattrMap, Xattrs};
use crate::format::record::{Link, Record};
use crate::format::usage::Usage;
use crate::stripe::{Contents, OnBadBlock, PRESENT, Stripes, Subfiles};
use crate::types::{Attr, Kind, ObjectId, Slots, Time};
use crate::volumes::Charges;
use parking_lot::Mutex;
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A shared handle to an object in memory. Lock it with `threads::lock_arc`.
pub type Object = Arc<Mutex<ObjectState>>;

/// How much of an object is in memory, and how far it can be believed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Knowledge {
    Nothing,
    /// The record, and perhaps the header, of one member.
    Unconfirmed,
    /// Commit numbers were compared on M+1 members.
    Confirmed,
    /// The object no longer exists.
    Gone,
}

pub struct ObjectState {
    pub(super) record: Record,
    pub(super) link: Link,
    pub(super) knowledge: Knowledge,
    pub(super) inner: Option<Box<Inner>>,
    /// The commit number of the batch that holds the object's unsealed changes, if it has any.
    pub(super) batch: Option<u64>,
    /// The space that the object used when it joined that batch, not counting what it keeps for snapshots.
    pub(super) usage: Usage,
    /// The space that the object used when it was last unlocked in that batch, counting what it keeps for snapshots.
    pub(super) last_usage: Usage,
    /// More than the record has changed, so the next seal has to write the header.
    pub(super) is_essential: bool,
    /// The changes in its batch have to be committed together with other objects' changes.
    pub(super) is_tied: bool,
    pub(super) is_born: bool,
    /// A member's copy of the link is wrong.
    pub(super) needs_relink: bool,
    /// The header could not be read because members gave I/O errors.
    pub(super) is_unreadable: bool,
    /// The record is made up, because no member had a readable one.
    pub(super) is_stand_in: bool,
    pub(super) weight_bytes: u32,
    /// The object's volume, once it is known from the header or from the object's directory.
    pub(super) volume: Option<ObjectId>,
    pub(super) charges: Charges,
}

/// The contents of the object's header, including the changes made since it was loaded.
pub(super) struct Inner {
    pub(super) contents: Contents,
    pub(super) place: Option<Place>,
    pub(super) xattrs: Xattrs,
    pub(super) birth: Option<Time>,
    /// The spilled xattrs, once they have been read.
    pub(super) spilled: Option<XattrMap>,
    pub(super) listing: Option<Listing>,
    /// The listing of the past version that was last searched, with that version's first commit.
    pub(super) past_listing: Option<(u64, Listing)>,
    /// In the root: the object that lists the snapshots.
    pub(super) catalog: Option<ObjectId>,
    pub(super) has_own_policy: bool,
    /// The value of `kept_usage` that the array's total usage currently includes.
    pub(super) counted: Usage,
    /// In a directory: the changes to names that are not sealed yet.
    pub(super) names: BTreeMap<Box<[u8]>, NameFact>,
}

impl Inner {
    pub(super) fn new(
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

    /// Drops clean segments from memory until the segments take about `most_bytes`. Returns the memory that this whole
    /// structure then takes.
    pub(super) fn slim(&mut self, most_bytes: usize) -> usize {
        let spilled: usize =
            self.spilled.iter().flatten().map(|(name, value)| name.len() + value.len()).sum();
        size_of::<Self>()
            + spilled
            + self.listing.as_ref().map_or(0, Listing::weight_bytes)
            + self.past_listing.as_ref().map_or(0, |(_, listing)| listing.weight_bytes())
            + self.contents.slim(most_bytes)
    }
}

impl ObjectState {
    pub fn unknown(id: ObjectId) -> Self {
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
            is_tied: false,
            is_born: false,
            needs_relink: false,
            is_unreadable: false,
            is_stand_in: false,
            weight_bytes: 0,
            volume: None,
            charges: Charges::default(),
        }
    }

    pub fn id(&self) -> ObjectId {
        self.record.attr.object_id()
    }

    pub fn record(&self) -> &Record {
        &self.record
    }

    pub fn has_header(&self) -> bool {
        self.inner.is_some()
    }

    /// Whether the object was created in its current batch, and so has never been sealed.
    pub fn is_born(&self) -> bool {
        self.is_born
    }

    /// Whether its header is missing because members gave I/O errors.
    pub fn is_unreadable(&self) -> bool {
        self.is_unreadable
    }

    pub fn birth_time(&self) -> Option<Time> {
        self.inner.as_ref()?.birth
    }

    /// A directory's parent, and its name in that parent.
    pub fn place(&self) -> Option<&Place> {
        self.inner.as_ref()?.place.as_ref()
    }

    /// The id of the object that holds the catalog. Only the root directory has this.
    pub fn catalog_id(&self) -> Option<ObjectId> {
        self.inner.as_ref()?.catalog
    }

    pub fn attr(&self) -> Attr {
        let used_blocks = self
            .inner
            .as_ref()
            .map_or(self.record.attr.used_blocks, |inner| inner.contents.used_blocks());
        Attr { used_blocks, ..self.record.attr }
    }

    /// The space that the object uses only for snapshots. Zero if its header is not loaded.
    pub fn kept_usage(&self) -> Usage {
        let inner = self.inner.as_ref().filter(|_| self.knowledge != Knowledge::Gone);
        inner.map(|inner| inner.contents.kept_usage(self.record.is_retired)).unwrap_or_default()
    }

    /// Whether the object has earlier versions for snapshots. False if its header is not loaded.
    pub fn has_history(&self) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.contents.has_history())
    }

    pub(super) fn take_header(&mut self, stripes: &Stripes, header: Header) {
        let subfiles = stripes.subfiles(self.id(), &self.link, OnBadBlock::Repair);
        let Annex { catalog, has_own_policy, class, .. } = header.annex;
        let contents = Contents::stored(subfiles, &header.record, header.body, header.annex);
        let mut inner = Inner::new(contents, header.place, header.xattrs, header.birth);
        inner.catalog = catalog;
        inner.has_own_policy = has_own_policy;
        inner.counted = inner.contents.kept_usage(header.record.is_retired);
        self.inner = Some(inner);
        self.note_volume(class.volume);
    }

    /// Returns the loaded header and the means to read the object's subfiles. Fails if the header is lost. If the
    /// header is unconfirmed, bad blocks are not repaired: the header may be outdated, and its checksums would then
    /// make good blocks look bad.
    pub(super) fn parts<'a>(
        &'a mut self,
        stripes: &'a Stripes,
        on_bad: OnBadBlock,
    ) -> Result<(&'a mut Inner, Subfiles<'a>)> {
        let id = self.id();
        let on_bad = if self.is_confirmed() { on_bad } else { OnBadBlock::Ignore };
        Ok((
            self.inner.as_deref_mut().ok_or(Error::damage(id, self.is_unreadable))?,
            stripes.subfiles(id, &self.link, on_bad),
        ))
    }

    pub(super) fn read_all(&mut self, stripes: &Stripes, on_bad: OnBadBlock) -> Result<Vec<u8>> {
        let attr = self.attr();
        let mut bytes = Vec::new();
        let (inner, subfiles) = self.parts(stripes, on_bad)?;
        // Read piece by piece, so that a bogus length cannot allocate more memory than the stored blocks need.
        while (bytes.len() as u64) < attr.size_bytes.min((attr.used_blocks + 1) * BLOCK) {
            let at = bytes.len();
            bytes.resize(attr.size_bytes.min(at as u64 + (1 << 20)) as usize, 0);
            inner.contents.read(subfiles, PRESENT, at as u64, &mut bytes[at..])?;
        }
        Ok(bytes)
    }

    pub(super) fn pages<'a>(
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
    pub fn is_changing(&self, name: &[u8]) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.names.contains_key(name))
    }
}
