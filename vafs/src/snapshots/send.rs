//! Writes a snapshot, or its difference from an older snapshot, as a send stream.

use super::Snapshots;
use super::delta::ItemSink;
use super::id_map::IdMap;
use crate::array::Array;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::Snap;
use crate::format::send_stream::{Bundled, Chain, Item};
use crate::types::ObjectId;
use rustix::io::Errno;
use std::io::Write;
use std::ops::Range;

struct StreamWriter<'a> {
    array: &'a Array,
    ids: IdMap,
    chain: Chain,
    out: &'a mut dyn Write,
}

fn unwritten(error: std::io::Error) -> Error {
    Error::Refused(format!("the stream cannot be written: {error}"))
}

impl ItemSink for StreamWriter<'_> {
    fn put(&mut self, item: Item<ObjectId>) -> Result<()> {
        let item = item.translate(|id| Ok::<_, Error>(self.ids.global(id)))?;
        self.out.write_all(&self.chain.encode(&item)).map_err(unwritten)
    }

    fn put_lost(&mut self, _: Range<u64>) -> Result<()> {
        Err(Error::Lost(ObjectId::ROOT.into()))
    }

    fn fail(&mut self, id: ObjectId, error: Error) -> Result<()> {
        if !error.is_damage() && !error.is(Errno::NOENT) {
            return Err(error);
        }
        refuse!(
            "{:?} is damaged, so the stream is cut short; restore or delete that file, and send a \
             new snapshot",
            self.array.paths().path_of(id)
        )
    }
}

impl Snapshots {
    /// Writes a snapshot as a send stream for `receive`, and returns the number of bytes written. With `from`, the send
    /// stream is incremental: it holds only the difference from that older snapshot.
    pub fn send(&self, name: &str, from: Option<&str>, out: &mut dyn Write) -> Result<u64> {
        let pin = self.pin(name)?;
        let base = from.map(|name| self.pin(name)).transpose()?;
        self.write_stream(&pin.snapshot, base.as_ref().map(|base| &base.snapshot), None, out)
    }

    pub(super) fn write_stream(
        &self,
        snapshot: &Snap,
        base: Option<&Snap>,
        bundled: Option<Bundled>,
        out: &mut dyn Write,
    ) -> Result<u64> {
        let (array, name) = (&*self.array, &snapshot.label.name);
        if let Some(base) = base.filter(|base| base.serial >= snapshot.serial) {
            refuse!(
                "snapshot {:?} is not older than {name:?}, so it cannot be its base",
                base.label.name
            );
        }
        let delta = self.delta(base.map(|base| base.commit), snapshot.commit)?;
        self.refuse_damaged(delta.lost.or(delta.unreadable.keys().next().copied()))?;
        let mut writer =
            StreamWriter { array, ids: self.load_id_map()?, chain: Chain::default(), out };
        let label = snapshot.label.clone();
        writer.put(Item::Begin { label, base: base.map(|base| base.label.clone()), bundled })?;
        delta.put_objects(array, false, &mut writer)?;
        delta.put_names(array, &mut writer)?;
        writer.put(Item::End)?;
        writer.out.flush().map_err(unwritten)?;
        Ok(writer.chain.done_bytes)
    }
}
