//! The table of an object's earlier versions. It lies in the header while it fits there, and
//! otherwise in a layer of its own.

use super::layers::Dirtied;
use super::provenance::Provenances;
use crate::block::{BLOCK, BLOCK_BYTES, Block};
use crate::error::Result;
use crate::format::annex::{
    INLINE_TABLE_BYTES, Layer, MAX_LAYER, Version, VersionTable, decode_versions, encode_versions,
};
use crate::format::header::Xattrs;
use crate::format::usage::Usage;
use crate::members::Lane;
use crate::space::Need;
use crate::stripe::Subfiles;
use crate::stripe::blinks::Blink;
use crate::stripe::contents::Contents;
use crate::stripe::segment_key::SegmentKey;
use crate::stripe::striped::by_segment;
use rustc_hash::FxHashSet;
use rustix::io::Errno;

pub struct ObjectHistory {
    pub(in crate::stripe) table: VersionTable,
    /// The decoded table, once it has been read.
    loaded: Option<LoadedTable>,
}

struct LoadedTable {
    versions: Vec<Version>,
    /// The versions in their encoded form.
    bytes: Vec<u8>,
    /// The length of the longest version, in blocks.
    ceiling: u64,
    provenances: Provenances,
}

/// The length in blocks of the longest of these versions.
pub fn ceiling_of(versions: &[Version]) -> u64 {
    versions.iter().map(|it| it.attr.size_bytes.div_ceil(BLOCK)).max().unwrap_or(0)
}

impl LoadedTable {
    fn new(versions: Vec<Version>, bytes: Vec<u8>) -> Self {
        Self {
            ceiling: ceiling_of(&versions),
            versions,
            bytes,
            provenances: Provenances::default(),
        }
    }
}

impl ObjectHistory {
    pub fn stored(table: VersionTable) -> Box<Self> {
        Box::new(Self { table, loaded: None })
    }

    pub fn weight_bytes(&self) -> usize {
        let loaded = |it: &LoadedTable| {
            it.versions.len() * size_of::<Version>()
                + 2 * it.bytes.len()
                + it.provenances.weight_bytes()
        };
        let inline = if let VersionTable::Inline(bytes) = &self.table { bytes.len() } else { 0 };
        inline + self.loaded.as_ref().map_or(0, loaded)
    }
}

impl Contents {
    pub fn has_history(&self) -> bool {
        self.history.is_some()
    }

    pub(in crate::stripe) fn inline_table_len(&self) -> usize {
        match self.history.as_ref().map(|history| &history.table) {
            Some(VersionTable::Inline(bytes)) => bytes.len(),
            _ => 0,
        }
    }

    fn table_layer(&self) -> Option<Layer> {
        match self.history.as_ref()?.table {
            VersionTable::Spilled { layer, .. } => Some(layer),
            VersionTable::Inline(_) => None,
        }
    }

    fn loaded(&self) -> Option<&LoadedTable> {
        self.history.as_ref()?.loaded.as_ref()
    }

    pub(in crate::stripe) fn provenances(&mut self) -> Option<&mut Provenances> {
        Some(&mut self.history.as_mut()?.loaded.as_mut()?.provenances)
    }

    /// The space that the object uses only for snapshots. For a retired object, that includes its own contents.
    pub fn kept_usage(&self, is_retired: bool) -> Usage {
        let layer_blocks = self.striped.as_ref().map_or(0, |striped| striped.kept_blocks_now());
        let own_bytes = if is_retired { self.used_blocks().max(1) * BLOCK } else { 0 };
        Usage::of_history(layer_blocks, own_bytes + self.inline_table_len() as u64)
    }

    /// The earlier versions, oldest first. Reads the table if it is not loaded yet.
    pub fn versions(&mut self, subfiles: Subfiles<'_>) -> Result<&[Version]> {
        let unread = self.history.as_ref().filter(|history| history.loaded.is_none());
        let bytes = match unread.map(|history| history.table.clone()) {
            None => return Ok(self.known_versions()),
            Some(VersionTable::Inline(bytes)) => bytes,
            Some(VersionTable::Spilled { layer, len_bytes }) => {
                self.read_table(subfiles, layer, len_bytes)?
            }
        };
        let versions = decode_versions(&bytes).ok_or_else(|| subfiles.lost())?;
        if let Some(history) = &mut self.history {
            history.loaded = Some(LoadedTable::new(versions, bytes));
        }
        Ok(self.known_versions())
    }

    fn read_table(&mut self, subfiles: Subfiles<'_>, layer: Layer, len: u64) -> Result<Vec<u8>> {
        let striped = self.striped().ok_or_else(|| subfiles.lost())?;
        let mut plan = striped.plan_layer(subfiles, layer, 0..len.div_ceil(BLOCK))?;
        let mut bytes = vec![0; len as usize];
        crate::stripe::copy_out(&plan.run(subfiles, Lane::Urgent)?, 0, &mut bytes);
        Ok(bytes)
    }

    /// Like `versions`, but never reads. Returns no versions if the table is not loaded yet.
    pub(in crate::stripe) fn known_versions(&self) -> &[Version] {
        self.loaded().map_or(&[], |loaded| &loaded.versions)
    }

    /// Only blocks below this number may have to be kept for a version before they change.
    pub(in crate::stripe) fn ceiling(&self) -> u64 {
        let is_open = self.known_versions().last().is_some_and(|newest| newest.bytes.is_none());
        self.loaded().filter(|_| is_open).map_or(0, |loaded| loaded.ceiling)
    }

    /// Loads the versions before a change. If the table is permanently lost, drops all versions so that the change can
    /// go ahead.
    pub(in crate::stripe) fn load_for_change(&mut self, subfiles: Subfiles<'_>) -> Result<()> {
        if self.history.is_none() || self.loaded().is_some() {
            return Ok(());
        }
        match subfiles.unless_lost(|| self.versions(subfiles).map(drop))? {
            Some(()) => Ok(()),
            None => self.forget_history(subfiles),
        }
    }

    /// Drops every version, without reading the table or the version layers.
    pub fn forget_history(&mut self, subfiles: Subfiles<'_>) -> Result<()> {
        let is_stuffed = self.is_stuffed();
        match self.striped() {
            Some(striped) if !is_stuffed && !striped.tree.live().is_empty() => {
                if subfiles.unless_lost(|| striped.drop_layers(subfiles))?.is_none() {
                    striped.forget_layers();
                }
            }
            _ => self.free_all_rows(subfiles)?,
        }
        self.history = None;
        Ok(())
    }

    /// Appends `version`, which describes the object as it has been until now.
    pub fn add_version(
        &mut self,
        subfiles: Subfiles<'_>,
        version: Version,
        need: Need,
    ) -> Result<()> {
        self.load_for_change(subfiles)?;
        self.edit_versions(subfiles, need, |versions| versions.push(version))
    }

    /// Saves the object's current `xattrs` in the newest version, unless that version already has its own. Call this
    /// before changing the xattrs.
    pub fn keep_xattrs(
        &mut self,
        subfiles: Subfiles<'_>,
        xattrs: &Xattrs,
        need: Need,
    ) -> Result<()> {
        self.load_for_change(subfiles)?;
        if self.known_versions().last().is_none_or(|newest| newest.xattrs.is_some()) {
            return Ok(());
        }
        self.edit_versions(subfiles, need, |versions| {
            versions.last_mut().into_iter().for_each(|newest| newest.xattrs = Some(xattrs.clone()))
        })
    }

    /// Applies `edit` to the versions, which must be loaded, and stores the new table. On an error nothing has changed.
    pub(in crate::stripe) fn edit_versions(
        &mut self,
        subfiles: Subfiles<'_>,
        need: Need,
        edit: impl FnOnce(&mut Vec<Version>),
    ) -> Result<()> {
        let mut versions = self.known_versions().to_vec();
        edit(&mut versions);
        self.store_table(subfiles, versions, self.stuffed.as_ref().map(Vec::len), need)
    }

    /// The longest table that fits in the header beside `stuffed_len` stuffed bytes. `None` means striped contents.
    fn inline_room(subfiles: Subfiles<'_>, stuffed_len: Option<usize>) -> usize {
        let most = subfiles.members().sizing().stuffed_bytes;
        INLINE_TABLE_BYTES + stuffed_len.map_or(0, |len| most.saturating_sub(len))
    }

    /// Moves the table out of the header if it would not fit beside `stuffed_len` stuffed bytes. `None` means that the
    /// contents are about to be striped.
    pub(in crate::stripe) fn make_way(
        &mut self,
        subfiles: Subfiles<'_>,
        stuffed_len: Option<usize>,
        need: Need,
    ) -> Result<()> {
        if self.inline_table_len() <= Self::inline_room(subfiles, stuffed_len) {
            return Ok(());
        }
        let versions = self.versions(subfiles)?.to_vec();
        self.store_table(subfiles, versions, stuffed_len, need)
    }

    pub(in crate::stripe) fn store_table(
        &mut self,
        subfiles: Subfiles<'_>,
        versions: Vec<Version>,
        stuffed_len: Option<usize>,
        need: Need,
    ) -> Result<()> {
        let bytes = encode_versions(&versions);
        let table = if bytes.len() <= Self::inline_room(subfiles, stuffed_len) {
            let spilled = self.segments_of(subfiles, self.table_layer())?;
            let more_bytes = bytes.len().saturating_sub(self.inline_table_len());
            self.grow_header(subfiles, more_bytes as u64, need)?;
            spilled.into_iter().for_each(|key| self.layered(subfiles).drop_found(key));
            VersionTable::Inline(bytes.clone())
        } else {
            let layer = match self.table_layer() {
                Some(layer) => layer,
                None => self.free_layer(subfiles, &versions)?,
            };
            self.write_table(subfiles, layer, &bytes, need)?;
            VersionTable::Spilled { layer, len_bytes: bytes.len() as u64 }
        };
        let loaded = Some(LoadedTable::new(versions, bytes));
        self.history = Some(Box::new(ObjectHistory { table, loaded }));
        Ok(())
    }

    /// Writes the table to its own layer, skipping the blocks that have not changed. On an error nothing is written.
    fn write_table(
        &mut self,
        subfiles: Subfiles<'_>,
        layer: Layer,
        bytes: &[u8],
        need: Need,
    ) -> Result<()> {
        let old = self.loaded().filter(|_| self.table_layer().is_some());
        let [old, new] = [old.map_or(&[][..], |old| &old.bytes), bytes]
            .map(|bytes| bytes.chunks(BLOCK_BYTES).collect::<Vec<_>>());
        let per = subfiles.members().sizing().segment_blocks;
        let differing = |(number, blocks): (u64, std::ops::Range<usize>)| {
            let blink = |block: usize| {
                let [old, new] = [&old, &new].map(|it| it.get(number as usize * per + block));
                let blink = || new.map_or(Blink::Punched, |it| Blink::Dirty(Block::padded(it)));
                (old != new).then(|| (block, blink()))
            };
            (SegmentKey::new(layer, number), blocks.filter_map(blink).collect())
        };
        let segments = by_segment(0..old.len().max(new.len()) as u64, per as u64).map(differing);
        let segments: Vec<(SegmentKey, Dirtied)> =
            segments.filter(|it: &(_, Dirtied)| !it.1.is_empty()).collect();
        let placing = self.placing(need);
        let striped = self.layered(subfiles);
        for (key, blinks) in &segments {
            striped.prepare_put(subfiles, *key, blinks, placing)?;
        }
        for (key, blinks) in segments {
            striped.put(key, blinks);
        }
        Ok(())
    }

    /// The keys of all segments in `layers`. Only those below a lost index node are left out.
    pub(in crate::stripe) fn segments_of(
        &mut self,
        subfiles: Subfiles<'_>,
        layers: impl IntoIterator<Item = Layer>,
    ) -> Result<Vec<SegmentKey>> {
        let mut keys = Vec::new();
        let Some(striped) = self.striped() else { return Ok(keys) };
        for layer in layers {
            let mut from = 0;
            let pass_over = |error| subfiles.unless_lost::<()>(|| Err(error)).map(drop);
            while let Some(Some((number, _))) = subfiles
                .unless_lost(|| striped.tree.next_in_past(subfiles, layer, from, pass_over))?
            {
                keys.push(SegmentKey::new(layer, number));
                from = number + 1;
            }
        }
        Ok(keys)
    }

    /// Finds a layer that is empty, and that is not used by `versions`, by the stored versions or by the table itself.
    pub(in crate::stripe) fn free_layer(
        &mut self,
        subfiles: Subfiles<'_>,
        versions: &[Version],
    ) -> Result<Layer> {
        let named = versions.iter().chain(self.known_versions()).flat_map(|it| &it.layers);
        let taken: FxHashSet<Layer> = named.copied().chain(self.table_layer()).collect();
        for layer in (1..=MAX_LAYER).filter(|layer| !taken.contains(layer)) {
            if self.layered(subfiles).tree.is_vacant(subfiles, layer)? {
                return Ok(layer);
            }
        }
        Err(Errno::FBIG.into())
    }
}
