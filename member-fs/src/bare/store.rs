//! Implements `Store` for a bare device: loads whatever the device holds, and splits each call into steps.

use super::allocator::{RESERVE_BLOCKS, Role};

use super::change::Change;
use super::contents::bytes_from;
use super::filesystem::{Filesystem, Opened, Pin};
use super::geometry::{BLOCK, Geometry, MIN_DEVICE_BYTES};
use super::inode::{Form, Inode, InodeId, MAX_FILE_BYTES, MAX_RECORD_BYTES};
use super::label::{Found, Labels, read_labels};
use super::medium::Medium;
use crate::{
    Access, Caching, Condition, Device, Extent, Handle, Location, Names, Space, Stat, Store,
};
use rangemap::RangeMap;
use rustix::io::Errno;
use std::ffi::{OsStr, OsString};
use std::io::{IoSlice, IoSliceMut, Result};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

/// An estimate of the space that a file takes besides its contents: an inode and two names.
const FILE_BYTES: u64 = 1024;

pub struct Bare {
    pub(super) medium: Arc<dyn Medium>,
    /// `None` until the device has been read.
    pub(super) loaded: threads::Mutex<Option<Loaded>>,
    /// Whether the last check for an occupant found no signature, and only zeros at both ends.
    pub(super) was_blank: AtomicBool,
    locks: parking_lot::Mutex<Vec<Weak<Open>>>,
}

#[derive(Clone)]
pub(super) enum Loaded {
    Ready(Arc<Filesystem>),
    Unusable(Condition),
}

struct Open {
    /// `None` for the top directory.
    pin: Option<Pin>,
    is_writable: bool,
    /// The bytes whose role is not the ordinary one.
    roles: parking_lot::Mutex<RangeMap<u64, Role>>,
}

impl Open {
    fn handle(pin: Option<Pin>, is_writable: bool) -> Handle {
        Arc::new(Self { pin, is_writable, roles: Default::default() })
    }

    fn expect(&self, bytes: Range<u64>, role: Role) {
        self.roles.lock().extend((!bytes.is_empty()).then_some((bytes, role)));
    }

    fn of(handle: &Handle) -> &Self {
        handle.downcast_ref().expect("a handle goes back to the store that made it")
    }
}

pub(super) fn writable(file: &Handle) -> super::Result<InodeId> {
    let open = Open::of(file);
    open.pin.as_ref().filter(|_| open.is_writable).map(|pin| pin.id).ok_or(Errno::BADF)
}

impl Change<'_> {
    fn id(&self, handle: &Handle) -> InodeId {
        Open::of(handle).pin.as_ref().map_or(self.root.top, |pin| pin.id)
    }

    fn opened(&mut self, handle: &Handle) -> super::Result<Inode> {
        self.inode(self.id(handle))?.ok_or(Errno::IO)
    }

    fn open_file(&mut self, inode: &Inode, access: Access) -> super::Result<Handle> {
        if inode.is_directory() {
            Err(Errno::ISDIR)
        } else {
            Ok(Open::handle(Some(self.pin(inode.id, Opened::ByName)), access != Access::Read))
        }
    }
}

impl Bare {
    /// Wraps a device without reading it.
    pub fn new(medium: Arc<dyn Medium>) -> Self {
        Self {
            medium,
            loaded: threads::Mutex::new(None),
            was_blank: false.into(),
            locks: Default::default(),
        }
    }

    /// Reads the labels. Reports no label if another program has taken over the device and merely left a copy intact.
    fn labels(&self) -> Result<Labels> {
        let labels = read_labels(&*self.medium)?;
        let is_taken = match labels.are_doubtful.then(|| self.medium.signature()) {
            // Probing failed, but the first label is intact. A program that took over the device would have overwritten
            // it.
            Some(Err(_)) if labels.has_first => false,
            signature => signature.transpose()?.flatten().is_some(),
        };
        Ok(Labels { label: labels.label.filter(|_| !is_taken), ..labels })
    }

    pub(super) fn label(&self) -> Result<Option<Found>> {
        Ok(self.labels()?.label)
    }

    pub(super) fn load(&self, is_writable: bool) -> Result<Loaded> {
        let labels = self.labels()?;
        Ok(match labels.label {
            None => Loaded::Unusable(Condition::Unlabelled),
            Some(Found::Newer) => Loaded::Unusable(Condition::Newer),
            Some(Found::Known(label)) => {
                let is_writable =
                    is_writable && (!label.is_shared || self.medium.fence().get().is_some());
                match Filesystem::load(self.medium.clone(), label, is_writable)? {
                    Some(filesystem) => {
                        filesystem.has_bad_labels.store(!labels.are_pristine, SeqCst);
                        Loaded::Ready(filesystem.into())
                    }
                    None => Loaded::Unusable(Condition::Ruined),
                }
            }
        })
    }

    fn loaded(&self) -> Result<Loaded> {
        let mut loaded = self.loaded.lock();
        match &*loaded {
            Some(loaded) => Ok(loaded.clone()),
            None => Ok(loaded.insert(self.load(false)?).clone()),
        }
    }

    pub(super) fn filesystem(&self) -> Result<Arc<Filesystem>> {
        match self.loaded()? {
            Loaded::Ready(filesystem) => Ok(filesystem),
            Loaded::Unusable(_) => Err(Errno::NODEV.into()),
        }
    }

    pub(super) fn look<T>(
        &self,
        work: impl FnOnce(&mut Change<'_>) -> super::Result<T>,
    ) -> Result<T> {
        Ok(self.filesystem()?.look(work)?)
    }

    fn change<T>(&self, work: impl FnMut(&mut Change<'_>) -> super::Result<T>) -> Result<T> {
        Ok(self.filesystem()?.change(work)?)
    }

    fn remove(&self, dir: &Handle, name: &OsStr, is_directory: bool) -> Result<()> {
        let filesystem = self.filesystem()?;
        filesystem.change(|it| it.remove((it.id(dir), name), is_directory))?;
        Ok(filesystem.reap()?)
    }
}

impl Store for Bare {
    fn location(&self) -> &Location {
        self.medium.location()
    }

    fn drive(&self) -> u64 {
        self.medium.drive()
    }

    fn device(&self) -> Option<&dyn Device> {
        Some(self)
    }

    fn filesystem_id(&self) -> u64 {
        self.look(|it| Ok(it.state.label.fingerprint())).unwrap_or(0)
    }

    fn root(&self) -> Handle {
        Open::handle(None, false)
    }

    fn check(&self) -> Result<()> {
        self.medium.check()?;
        // Fail if the device has shrunk. The next mount would reject it, so the array must not rely on it now.
        let label = self.look(|it| Ok(it.state.label))?;
        if label.fits(self.medium.blocks()?) { Ok(()) } else { Err(Errno::NXIO.into()) }
    }

    fn space(&self) -> Result<Space> {
        let (total_blocks, free_blocks) = match self.loaded()? {
            // A device that has shrunk still reports its old size, because the array keeps planning with that size
            // after the member has failed.
            Loaded::Ready(filesystem) => {
                filesystem.grow()?;
                let growth_blocks = filesystem.growth_blocks()?;
                let (usable_blocks, free_blocks) =
                    filesystem.look(|it| Ok((it.geometry.usable_blocks(), it.free_blocks())))?;
                (usable_blocks - RESERVE_BLOCKS + growth_blocks, free_blocks + growth_blocks)
            }
            Loaded::Unusable(_) => match self.medium.blocks()? {
                blocks if blocks * BLOCK < MIN_DEVICE_BYTES => (0, 0),
                blocks => [Geometry::new(blocks).usable_blocks() - RESERVE_BLOCKS; 2].into(),
            },
        };
        let free_bytes = free_blocks * BLOCK;
        Ok(Space {
            total_bytes: total_blocks * BLOCK,
            free_bytes,
            free_inodes: free_bytes / FILE_BYTES,
        })
    }

    fn open_dir(&self, dir: &Handle, name: &OsStr) -> Result<Handle> {
        self.look(|it| match it.find((it.id(dir), name))? {
            inode if inode.is_directory() => {
                Ok(Open::handle(Some(it.pin(inode.id, Opened::ByName)), false))
            }
            _ => Err(Errno::NOTDIR),
        })
    }

    fn open_file(&self, dir: &Handle, name: &OsStr, access: Access) -> Result<Handle> {
        let open = |it: &mut Change<'_>| {
            let inode = match it.find((it.id(dir), name)) {
                Err(Errno::NOENT) if access == Access::Create => {
                    it.make((it.id(dir), name), Form::Stuffed)
                }
                found => found,
            };
            it.open_file(&inode?, access)
        };
        if access == Access::Create { self.change(open) } else { self.look(open) }
    }

    fn open_inode(&self, number: u64) -> Result<Handle> {
        self.look(|it| {
            let address = InodeId { number, generation: 0 }.address();
            let inode = if it.is_inode_block(address)? { it.inode_numbered(number)? } else { None };

            let inode = inode.filter(|inode| inode.links > 0).ok_or(Errno::STALE)?;
            if inode.is_directory() {
                Err(Errno::ISDIR)
            } else {
                Ok(Open::handle(Some(it.pin(inode.id, Opened::ByNumber)), false))
            }
        })
    }

    /// Locks only against other handles of this store. `Device::examine` keeps other processes out of the whole device.
    fn lock(&self, file: &Handle) -> Result<()> {
        let own: Arc<Open> = file.clone().downcast().map_err(|_| Errno::BADF)?;
        let (mut locks, id) =
            (self.locks.lock(), |open: &Open| open.pin.as_ref().map(|pin| pin.id));
        locks.retain(|lock| lock.strong_count() > 0);
        let clashes = |other: Arc<Open>| {
            id(&other) == id(&own)
                && !Arc::ptr_eq(&other, &own)
                && (other.is_writable || own.is_writable)
        };
        if locks.iter().filter_map(Weak::upgrade).any(clashes) {
            return Err(Errno::WOULDBLOCK.into());
        }
        locks.push(Arc::downgrade(&own));
        Ok(())
    }

    fn list(&self, dir: &Handle) -> Result<Vec<OsString>> {
        Ok(self.list_some(dir, 0, usize::MAX)?.0)
    }

    fn list_some(&self, dir: &Handle, from: u64, most: usize) -> Result<Names> {
        self.look(|it| it.list(it.id(dir), from, most.max(1)))
    }

    fn stat_at(&self, dir: &Handle, name: &OsStr) -> Result<Stat> {
        self.look(|it| Ok(it.find((it.id(dir), name))?.stat()))
    }

    fn record_at(&self, dir: &Handle, name: &OsStr) -> Result<Option<Vec<u8>>> {
        self.look(|it| Ok(it.find((it.id(dir), name))?.record))
    }

    fn make_dir(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        self.change(|it| it.make((it.id(dir), name), Form::Directory).map(drop))
    }

    fn link(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()> {
        self.change(|it| it.link((it.id(dir), name), (it.id(to_dir), to_name)))
    }

    fn rename(&self, dir: &Handle, name: &OsStr, to_dir: &Handle, to_name: &OsStr) -> Result<()> {
        self.change(|it| it.rename((it.id(dir), name), (it.id(to_dir), to_name)))
    }

    fn remove_file(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        self.remove(dir, name, false)
    }

    fn remove_dir(&self, dir: &Handle, name: &OsStr) -> Result<()> {
        self.remove(dir, name, true)
    }

    fn stat(&self, handle: &Handle) -> Result<Stat> {
        self.look(|it| Ok(it.opened(handle)?.stat()))
    }

    fn record(&self, handle: &Handle) -> Result<Option<Vec<u8>>> {
        self.look(|it| Ok(it.opened(handle)?.record))
    }

    fn set_record(&self, handle: &Handle, record: &[u8]) -> Result<()> {
        if record.len() > MAX_RECORD_BYTES {
            return Err(Errno::TOOBIG.into());
        }
        self.change(|it| it.opened(handle).and_then(|inode| it.set_record(inode, record)))
    }

    fn read(
        &self,
        file: &Handle,
        offset_bytes: u64,
        buffers: &mut [IoSliceMut<'_>],
        caching: Caching,
    ) -> Result<usize> {
        let id = Open::of(file).pin.as_ref().ok_or(Errno::ISDIR)?.id;
        Ok(self.filesystem()?.read(id, offset_bytes, buffers, caching)?)
    }

    fn extents(&self, file: &Handle, end_bytes: u64) -> Option<Vec<Extent>> {
        let extents = self.look(|it| {
            let inode = it.opened(file)?;
            if inode.form == Form::Stuffed && !inode.body.is_empty() {
                return Ok(vec![Extent {
                    bytes: 0..inode.body.len() as u64,
                    address_bytes: inode.id.address() * BLOCK,
                }]);
            }
            let stretches = it.written_stretches(inode.id, 0..end_bytes)?.into_iter();
            Ok(stretches
                .map(|it| Extent {
                    bytes: it.blocks.start * BLOCK..it.blocks.end * BLOCK,
                    address_bytes: it.address * BLOCK,
                })
                .collect())
        });
        extents.ok()
    }

    fn announce_read(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) {
        _ = self.look(|it| it.announce(it.id(file), bytes_from(offset_bytes, len_bytes)?));
    }

    fn write(
        &self,
        file: &Handle,
        offset_bytes: u64,
        buffers: &mut [IoSlice<'_>],
        caching: Caching,
    ) -> Result<()> {
        let role = |at| Open::of(file).roles.lock().get(&at).copied().unwrap_or(Role::Ordinary);
        Ok(self.filesystem()?.write(writable(file)?, offset_bytes, buffers, caching, role)?)
    }

    fn expect_kept(&self, file: &Handle, bytes: Range<u64>) {
        Open::of(file).expect(bytes, Role::Kept);
    }

    fn expect_parity(&self, file: &Handle, bytes: Range<u64>) {
        Open::of(file).expect(bytes, Role::Parity);
    }

    fn max_file_bytes(&self, _: &Handle) -> u64 {
        MAX_FILE_BYTES
    }

    fn set_len(&self, file: &Handle, len_bytes: u64) -> Result<()> {
        let (id, len_bytes) = (writable(file)?, bytes_from(0, len_bytes)?.end);
        while !self.change(|it| it.set_len(id, len_bytes))? {}
        Ok(())
    }

    fn punch(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()> {
        let (id, bytes) = (writable(file)?, bytes_from(offset_bytes, len_bytes)?);
        while !self.change(|it| it.punch(id, bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK))? {}
        Ok(())
    }

    fn allocate(&self, file: &Handle, offset_bytes: u64, len_bytes: u64) -> Result<()> {
        let (id, mut bytes) = (writable(file)?, bytes_from(offset_bytes, len_bytes)?);
        while !bytes.is_empty() {
            bytes.start = self.change(|it| it.allocate_some(id, bytes.clone()))?;
        }
        Ok(())
    }

    fn sync_data(&self, file: &Handle) -> Result<()> {
        self.sync(file)
    }

    fn sync(&self, handle: &Handle) -> Result<()> {
        let filesystem = self.filesystem()?;
        Ok(filesystem.look(|it| Ok(it.id(handle))).and_then(|id| filesystem.sync(id))?)
    }

    fn sync_all(&self) -> Result<()> {
        let filesystem = self.filesystem()?;
        Ok(filesystem.reap().and_then(|()| filesystem.commit())?)
    }
}
