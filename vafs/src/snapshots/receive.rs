//! Applies a send stream. Programs see no change until all of it has been read and checked. There are two steps:
//!
//! 1. *Staging* creates the new objects with their contents, but without names. All other items are written to the
//!    *spool*, a temporary file that has no name either. If anything goes wrong, these objects are destroyed like any
//!    other orphans.
//! 2. The items in the spool are applied as a patch.

use super::Snapshots;
use super::delta::ItemSink;
use super::id_map::IdMap;
use super::intent::unchanged;
use super::patch::{Pass, Patcher};
use super::patch_contents::Patchwork;
use super::pins::Pin;
use super::reclaim::HEADERS_AT_A_TIME;
use super::room_needed::{MAKE_ROOM, RoomNeeded};
use super::take::described;
use super::tree_check::{TreeCheck, unsound};
use crate::array::Array;
use crate::catalog::{NEW_INDEX, Stretch};
use crate::commit::Touch;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::{IdRun, Intent, Maker};
use crate::format::header::XattrMap;
use crate::format::send_stream::{Bundled, Chain, Flaw, GlobalId, Item, Label, STREAM_VERSION};
use crate::format::storage_class::StorageClass;
use crate::objects::{Depth, View};
use crate::space::Need;
use crate::status::Snapshot;
use crate::stripe::PRESENT;
use crate::types::{Attr, Kind, ObjectId, Size};
use std::io::{self, BufReader, Read};

const SPOOL_BUFFER_BYTES: usize = 1 << 20;
pub const SOURCE_BUFFER_BYTES: usize = 256 << 10;

fn explained(flaw: Flaw, chain: &Chain) -> Error {
    let after = Size(chain.done_bytes);
    Error::Refused(match flaw {
        Flaw::Io(error) => format!("the stream cannot be read: {error}"),
        Flaw::Foreign => {
            "this is not a stream of `vafs send`; is it compressed or encrypted?".into()
        }
        Flaw::Version(version) => format!(
            "the stream is of version {version}, and this vafs reads {STREAM_VERSION}; upgrade it"
        ),
        Flaw::Cut if chain.done_bytes == 0 => "the stream is empty, or ends as it begins".into(),
        Flaw::Cut => format!("the stream is cut short after {after}"),
        Flaw::Damaged => format!("the stream is damaged after {after}"),
    })
}

/// A send stream whose `Begin` item has been read.
pub struct Incoming<'a> {
    source: &'a mut dyn Read,
    chain: Chain,
    pub(super) label: Label,
    pub(super) base: Option<Label>,
    pub(super) bundled: Option<Bundled>,
    pub(super) has_ended: bool,
    /// Reading has failed, so the rest of the send stream cannot be read.
    pub(super) is_broken: bool,
}

impl<'a> Incoming<'a> {
    pub fn begin(mut source: &'a mut dyn Read) -> Result<Self> {
        let mut chain = Chain::default();
        match chain.read(&mut source).map_err(|flaw| explained(flaw, &chain))? {
            Item::Begin { label, base, bundled } => {
                Ok(Self { source, chain, label, base, bundled, has_ended: false, is_broken: false })
            }
            _ => Err(unsound("it has no beginning")),
        }
    }

    /// Reads the next item. It fails if data follows the `End` item, unless that is the next volume of a bundle.
    pub fn next_item(&mut self) -> Result<Item<GlobalId>> {
        let item = self.chain.read(&mut self.source).map_err(|flaw| explained(flaw, &self.chain));
        self.is_broken = item.is_err();
        let item = item?;
        self.has_ended = item == Item::End;
        let is_last =
            self.has_ended && self.bundled.as_ref().is_none_or(|it| it.index + 1 == it.count);
        if is_last && self.source.read(&mut [0]).is_ok_and(|len| len > 0) {
            refuse!("more follows the end of the stream; receive one at a time");
        }
        Ok(item)
    }
}

/// Does the first step of a receive: checks each item, creates the new objects, and writes the spool.
struct Stager<'a> {
    array: &'a Array,
    class: StorageClass,
    tree_check: TreeCheck<'a>,
    room: RoomNeeded<'a>,
    known_ids: IdMap,
    new_ids: IdMap,
    /// The object that the next `Data` items are written to, if it is new. Data for an existing object is spooled.
    filling: Option<ObjectId>,
    /// The directory of the latest `Name` items, and how many of them there have been.
    names: Option<(ObjectId, usize)>,
    spool: ObjectId,
    spool_chain: Chain,
    unspooled: Vec<u8>,
}

/// Creates an orphan with these xattrs, and with the kind and length that `attr` gives.
pub fn stage(
    array: &Array,
    class: StorageClass,
    attr: &Attr,
    xattrs: &XattrMap,
) -> Result<ObjectId> {
    array.change(Need::Data, || {
        let transaction = array.begin(&mut [], Touch::Visible)?;
        let mut object = transaction.make(attr.kind, 0, class)?;
        transaction
            .set_xattrs(&mut object, None, xattrs.clone(), Need::Data)
            .inspect_err(|_| object.destroy())?;
        if matches!(attr.kind, Kind::File | Kind::Symlink) {
            object.attr_mut().size_bytes = attr.size_bytes;
        }
        Ok(object.id())
    })
}

impl Stager<'_> {
    fn local(&self, global: GlobalId) -> Result<ObjectId> {
        if let Some(id) = self.new_ids.received(global).next() {
            return Ok(id);
        }
        for id in self.known_ids.candidates(global) {
            if self.tree_check.knows(id)? {
                return Ok(id);
            }
        }
        Err(unsound("it names an object that is not there"))
    }

    fn take(&mut self, mut item: Item<GlobalId>) -> Result<()> {
        let array = self.array;
        array.closing().check()?;
        if let Item::Object { id, is_new: true, attr, xattrs } = &mut item {
            if *id == GlobalId::ROOT || self.new_ids.received(*id).next().is_some() {
                return Err(unsound("an object comes twice"));
            }
            let ObjectId(local) = stage(array, self.class, attr, &std::mem::take(xattrs))?;
            self.new_ids.add(IdRun { local: local..local + 1, first: *id });
        }
        let item = item.translate(|global| self.local(global))?;
        self.tree_check.check(&item)?;
        self.count_names(&item)?;
        match (&item, self.filling) {
            (Item::Data { offset_bytes, bytes }, Some(id)) => {
                return Patchwork { id, offset_bytes: *offset_bytes, bytes, source: None }
                    .write(array, Need::Data);
            }
            (Item::Hole(_), Some(_)) => return Ok(()),
            (Item::Data { offset_bytes, bytes }, None) => self
                .room
                .add_stretch(Stretch::Data(*offset_bytes..offset_bytes + bytes.len() as u64)),
            (Item::Hole(bytes), None) => self.room.add_stretch(Stretch::Hole(bytes.clone())),
            (&Item::Object { id, is_new, attr, ref xattrs }, _) => {
                self.filling = is_new.then_some(id);
                if !is_new {
                    self.room.add_object(
                        &array.objects().attr_of(id.into())?,
                        attr.size_bytes,
                        xattrs,
                    );
                }
            }
            (Item::Gone(_), _) => self.room.add_versions(1),
            _ => {}
        }
        self.spool(item)
    }

    /// Adds `Name` items to the space estimate, one directory at a time. A directory's names are consecutive.
    fn count_names(&mut self, item: &Item<ObjectId>) -> Result<()> {
        let dir = if let Item::Name { dir, .. } = item { Some(*dir) } else { None };
        if let Some((done, count)) = self.names.take_if(|it| Some(it.0) != dir) {
            self.room.add_names(&self.array.objects().attr_of(done.into())?, count);
        }
        if let Some(dir) = dir {
            self.names.get_or_insert((dir, 0)).1 += 1;
        }
        Ok(())
    }

    fn spool(&mut self, item: Item<ObjectId>) -> Result<()> {
        let is_last = item == Item::End;
        let item = item.translate(|ObjectId(id)| Ok::<_, Error>(GlobalId { array: 0, id }))?;
        self.unspooled.extend(self.spool_chain.encode(&item));
        if self.unspooled.len() < SPOOL_BUFFER_BYTES && !is_last {
            return Ok(());
        }
        let array = self.array;
        let piece_bytes = array.committer().write_piece_bytes(64 << 10) as usize;
        std::mem::take(&mut self.unspooled).chunks(piece_bytes).try_for_each(|piece| {
            array.change(Need::Data, || {
                let mut spool = array.lock(self.spool, Depth::Confirmed)?;
                let _transaction = array.begin(&mut [&mut spool], Touch::Visible)?;
                spool.append(piece, Need::Data)
            })
        })
    }
}

struct SpoolReader<'a> {
    array: &'a Array,
    view: View,
    bytes: std::ops::Range<u64>,
}

impl Read for SpoolReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = (self.bytes.end - self.bytes.start).min(buffer.len() as u64) as usize;
        let read =
            || self.array.objects().read_whole(self.view, self.bytes.start, &mut buffer[..len]);
        self.array.objects().persistently(read).map_err(io::Error::other)?;
        self.bytes.start += len as u64;
        Ok(len)
    }
}

impl Snapshots {
    /// Applies a send stream from `send`, and takes a snapshot that equals the one that was sent. The snapshot keeps
    /// its name unless `name` gives another. If the send stream is refused, nothing has changed.
    ///
    /// A full send stream needs an empty volume. An incremental one needs its base snapshot to be here, and the files
    /// to be unchanged since that snapshot.
    pub fn receive(&self, source: &mut dyn Read, name: Option<&str>) -> Result<Snapshot> {
        let mut source = BufReader::with_capacity(SOURCE_BUFFER_BYTES, source);
        self.receiving(|| {
   let mut incoming = Incoming::begin(&mut source).map_err(unchanged)?;
   if incoming.bundled.is_some() { refuse!("the stream is of all volumes, and takes `vafs receive --all-volumes`; nothing was changed"); }
   self.apply(&mut incoming, name)
 })
    }

    /// Runs a receive, and then frees the space of the hidden snapshots that it used.
    pub(super) fn receiving<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // The receive has succeeded even if freeing the space fails, and that is retried later.
        self.with_patch_turn(work).inspect(|_| _ = self.reclaim())
    }

    /// Stages one send stream and applies it. The caller must hold the `patching` lock.
    pub(super) fn apply(
        &self,
        incoming: &mut Incoming<'_>,
        name: Option<&str>,
    ) -> Result<Snapshot> {
        let taken = self.take_in(incoming, name).map_err(|error| {
            if self.array.catalog_store().is_patching() { error } else { unchanged(error) }
        });
        let ending = self.carry_out(None, true);
        let (label, ending, catalog) = (taken?, ending?, self.array.catalog());
        self.check_patched(&ending, ["receive", "the stream is received", MAKE_ROOM])?;
        let snapshot = self
            .array
            .catalog_store()
            .listed_in(&catalog, self.volume)
            .find(|it| it.label.uuid == label.uuid);
        let Some(snapshot) = snapshot else {
            refuse!("the stream is received, and its snapshot was deleted since")
        };
        Ok(described(&catalog, snapshot))
    }

    /// Reads and stages a send stream to its end, and records the intent to apply it.
    fn take_in(&self, incoming: &mut Incoming<'_>, name: Option<&str>) -> Result<Label> {
        let array = &*self.array;
        let mut label = incoming.label.clone();
        label.name = name.map_or(label.name, str::to_owned);
        let base = self.find_base(&label, incoming.base.take())?;
        let at = base.as_ref().map(|base| base.snapshot.commit);
        self.flush_kernel();
        self.check_target(base.as_ref())?;
        array.catalog_store().edit_catalog(Need::Names, |catalog, _| {
            catalog.id_map.get_or_insert(NEW_INDEX);
            catalog.intent = Some(Intent::Sweep);
            Ok(())
        })?;
        let mut spool_chain = Chain::default();
        let class = array.objects().class_of(self.volume)?;
        let begin = Item::Begin { label: label.clone(), base: None, bundled: None };
        let mut stager = Stager {
            array,
            class,
            tree_check: TreeCheck::new(array, self.volume, at),
            room: RoomNeeded::new(array),
            known_ids: self.load_id_map()?,
            new_ids: IdMap::default(),
            filling: None,
            names: None,
            spool: stage(
                array,
                class,
                &Attr::new(ObjectId(0), Kind::File, 0, label.time),
                &XattrMap::new(),
            )?,
            unspooled: spool_chain.encode(&begin),
            spool_chain,
        };
        loop {
            let item = incoming.next_item()?;
            let is_last = item == Item::End;
            stager.take(item)?;
            if is_last {
                break;
            }
        }
        self.flush_kernel();
        let _frozen = self.freeze();
        self.check_target(base.as_ref())?;
        stager.room.check("receive", self.volume, MAKE_ROOM)?;
        self.extend_id_map(&stager.new_ids)?;
        array.catalog_store().edit_catalog(Need::Names, |catalog, before| {
            self.check_vacancy(catalog, &label.name)?;
            catalog.patched = self.volume;
            self.add(catalog, before, label.clone(), Maker::Patch);
            catalog.intent =
                Some(Intent::Receive { before, spool: stager.spool, label: label.clone() });
            Ok(())
        })?;
        Ok(label)
    }

    /// Checks that the incoming snapshot can be added, and pins the base snapshot if the send stream has one.
    fn find_base(&self, label: &Label, base: Option<Label>) -> Result<Option<Pin<'_>>> {
        let catalog = self.array.catalog();
        if let Some(same) = self
            .array
            .catalog_store()
            .listed_in(&catalog, self.volume)
            .find(|it| it.label.uuid == label.uuid)
        {
            refuse!("the stream's snapshot is here already, as {:?}", same.label.name);
        }
        self.check_vacancy(&catalog, &label.name)?;
        let Some(Label { uuid, name, .. }) = base else { return Ok(None) };
        let pin = self.pin_chosen(|catalog| {
            let mut listed = self.array.catalog_store().listed_in(catalog, self.volume);
            match listed.clone().find(|it| it.label.uuid == uuid) {
                Some(base) => Ok(base.clone()),
                None if listed.any(|it| it.label.name == name) => refuse!(
                    "the stream follows the snapshot {name:?}, and the one of that name here is another"
                ),
                None => refuse!("the stream follows the snapshot {name:?}, which is not here; receive that first"),
            }
        });
        pin.map(Some)
    }

    /// Fails unless the present tree equals the base snapshot or, without a base, is empty.
    fn check_target(&self, base: Option<&Pin<'_>>) -> Result<()> {
        let Some(Pin { snapshot: base, .. }) = base else {
            if !self.array.lock(self.volume, Depth::Confirmed)?.children(0, 1)?.is_empty() {
                refuse!("a whole stream needs an empty target, and this one has files");
            }
            return Ok(());
        };
        let delta = self.delta(Some(base.commit), PRESENT)?;
        self.refuse_damaged(delta.lost)?;
        if !self.is_void(&delta)? {
            refuse!(
                "files here have changed since the stream's base {:?}; `vafs snapshot diff` shows \
                 how, and `vafs snapshot rollback` undoes that",
                base.label.name
            );
        }
        Ok(())
    }

    pub(super) fn replay_spool(&self, spool: ObjectId, patcher: &mut Patcher<'_>) -> Result<()> {
        let array = &*self.array;
        let bytes = 0..array.objects().attr_of(spool.into())?.size_bytes;
        let reader = SpoolReader { array, view: spool.into(), bytes };
        let mut source = BufReader::with_capacity(4 * SPOOL_BUFFER_BYTES, reader);
        let mut chain = Chain::default();
        let mut upcoming = Vec::new();
        loop {
            let item = chain.read(&mut source).map_err(|flaw| match flaw {
                Flaw::Io(error) => error.downcast().unwrap_or(Error::Lost(spool.into())),
                _ => Error::Lost(spool.into()),
            })?;
            let item = item.translate(|global| Ok::<_, Error>(ObjectId(global.id)))?;
            let is_last = item == Item::End;
            let is_long = match &item {
                Item::Object { xattrs, .. } => {
                    xattrs.values().map(|it| it.len()).sum::<usize>() > 4096 || xattrs.len() > 16
                }
                item => matches!(item, Item::Data { .. }),
            };
            upcoming.push(item);
            if is_last || is_long || upcoming.len() >= HEADERS_AT_A_TIME {
                let id = |item: &Item<ObjectId>| {
                    if let Item::Object { id, .. } = item { Some(*id) } else { None }
                };
                let ids: Vec<_> = upcoming
                    .iter()
                    .filter_map(id)
                    .filter(|_| patcher.pass == Pass::Objects)
                    .collect();
                array.objects().prefetch_headers(&ids, |_| true);
                upcoming.drain(..).try_for_each(|item| patcher.put(item))?;
            }
            if is_last {
                return Ok(());
            }
        }
    }
}
