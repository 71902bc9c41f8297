//! Reads all that an open array holds into a [`Model`], through the calls that a kernel would use.

use super::data::Data;
use super::model::{Model, Object};
use std::os::unix::ffi::OsStrExt;
use vafs::{Attr, Fs, Id, Kind, Result, Snapshot, Snapshots};

/// Small, so that a listing is resumed from its offsets.
const ENTRIES_PER_CALL: usize = 3;
const BYTES_PER_CALL: usize = 128 << 10;

/// An inode number in a snapshot has the object's id in these bits.
const ID_MASK: u64 = (1 << 49) - 1;

/// The snapshots by the path of their volume, and then from the oldest.
pub fn all_snapshots(fs: &Fs) -> Vec<Snapshot> {
    fs.snapshots().of_all_volumes().iter().flat_map(Snapshots::list).collect()
}

/// Every object that has a name, now and in each snapshot. Leaves no holds behind.
pub fn picture(fs: &Fs) -> Result<Model> {
    let mut model = Model::default();
    add(fs, fs.attr(Id::ROOT)?, &mut model)?;
    for volume in fs.volumes() {
        model.found_volume(&volume.path);
    }
    for snapshot in all_snapshots(fs) {
        model.snapshots.push(picture_in(fs, &snapshot.volume, &snapshot.name)?.into());
    }
    Ok(model)
}

/// The same for one snapshot of the root.
pub fn picture_of(fs: &Fs, name: &str) -> Result<Model> {
    picture_in(fs, "/", name)
}

/// The same for one of any volume.
pub fn picture_in(fs: &Fs, volume: &str, name: &str) -> Result<Model> {
    let mut model = Model { top: volume.into(), ..Model::default() };
    let mut way = vec![fs.attr(Id::ROOT)?];
    for name in volume.split('/').filter(|it| !it.is_empty()).chain([".snapshots", name]) {
        way.push(fs.lookup(way[way.len() - 1].id, name.as_ref())?);
    }
    add(fs, way[way.len() - 1], &mut model)?;
    way[1..].iter().for_each(|attr| fs.forget(attr.id, 1));
    Ok(model)
}

fn add(fs: &Fs, attr: Attr, model: &mut Model) -> Result<()> {
    let mut object = read_object(fs, attr)?;
    let entries = object.entries.clone();
    object.entries.values_mut().for_each(|id| id.0 &= ID_MASK);
    model.objects.insert(Id(attr.id.0 & ID_MASK), object.into());
    for (name, id) in entries {
        let child = fs.lookup(attr.id, &name)?;
        assert_eq!(child.id, id, "lookup and listing disagree on {name:?} in {:?}", attr.id);
        if !model.objects.contains_key(&Id(id.0 & ID_MASK)) {
            add(fs, child, model)?;
        }
        fs.forget(id, 1);
    }
    Ok(())
}

/// One object, which the caller holds.
pub fn read_object(fs: &Fs, attr: Attr) -> Result<Object> {
    let id = attr.id;
    let attr = if attr.kind == Kind::File { fs.open_file(id)? } else { attr };
    let mut object = Object::new(attr.into());
    match attr.kind {
        Kind::File => object.data = read_data(fs, id)?,
        Kind::Symlink => object.data.write(0, fs.read_link(id)?.as_bytes()),
        Kind::Directory if attr.links > 0 => {
            let mut entries = fs.read_dir(id, 0, ENTRIES_PER_CALL)?;
            while let Some(offset) = entries.last().map(|entry| entry.offset) {
                for entry in entries {
                    assert!(object.entries.insert(entry.name, entry.id).is_none(), "listed twice");
                }
                entries = fs.read_dir(id, offset, ENTRIES_PER_CALL)?;
            }
        }
        _ => {}
    }
    assert!(object.is_dir() || attr.size_bytes == object.data.len_bytes(), "the size of {attr:?}");
    for name in fs.xattrs(id)? {
        let value = fs.xattr(id, &name)?;
        object.xattrs.insert(name, value);
    }
    Ok(object)
}

fn read_data(fs: &Fs, id: Id) -> Result<Data> {
    let (mut data, mut buffer) = (Data::default(), vec![0xa5; BYTES_PER_CALL]);
    loop {
        let len = fs.read(id, data.len_bytes(), &mut buffer)?;
        data.write(data.len_bytes(), &buffer[..len]);
        if len < buffer.len() {
            return Ok(data);
        }
    }
}
