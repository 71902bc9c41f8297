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
    pub(super) record: Record,
    pub(super) link: Link,
    pub(super) knowledge: Knowledge,
    pub(super) inner: Option<Box<Inner>>,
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
    pub(super) needs_relink: bool,
    /// Its header was not to be had because members gave I/O errors.
    pub(super) is_unreadable: bool,
    /// Its record is made up, since no member had one to give.
    pub(super) is_stand_in: bool,
    pub(super) weight_bytes: u32,
    /// Its volume, once its header or its directory has told.
    pub(super) volume: Option<ObjectId>,
    pub(super) charges: Charges,
}

/// What the header says, with the changes since.
pub(super) struct Inner {
    pub(super) contents: Contents,
    pub(super) place: Option<Place>,
    pub(super) xattrs: Xattrs,
    pub(super) birth: Option<Time>,
    /// The spilled xattrs, once they have been read.
    pub(super) spilled: Option<XattrMap>,
    pub(super) listing: Option<Listing>,
    /// That of the version that was last searched, with its first commit.
    pub(super) past_listing: Option<(u64, Listing)>,
    /// In the root: the object that lists the snapshots.
    pub(super) catalog: Option<ObjectId>,
    pub(super) has_own_policy: bool,
    /// What the array's usage has of `kept_usage`.
    pub(super) counted: Usage,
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

    /// Drops clean segments until they take about `most_bytes`. Returns the memory that all of it takes then.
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

    /// Whether it was made in the batch that it is in.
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

    /// Of a directory: its parent, and its name there.
    pub fn place(&self) -> Option<&Place> {
        self.inner.as_ref()?.place.as_ref()
    }

    /// Of the root directory: the object that holds the catalog.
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

    /// What it takes for the sake of snapshots, as far as that is known.
    pub fn kept_usage(&self) -> Usage {
        let inner = self.inner.as_ref().filter(|_| self.knowledge != Knowledge::Gone);
        inner.map(|inner| inner.contents.kept_usage(self.record.is_retired)).unwrap_or_default()
    }

    /// Whether snapshots hold earlier versions of it, as far as that is known.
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

    /// Fails if the header is lost. One that is unconfirmed may be old, and must not be the
    /// measure for repairs.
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
        // Piece by piece, so that memory follows what is there and not what the length claims.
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
