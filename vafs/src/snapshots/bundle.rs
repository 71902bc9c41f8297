//! Sends and receives all volumes at once, as a *bundle*: one send stream for each volume, parents first.
//!
//! Each volume's send stream is applied completely or not at all. One whose snapshot the receiver already has is
//! skipped, so an interrupted bundle can simply be sent again.

use super::Snapshots;
use super::intent::unchanged;
use super::pins::Pin;
use super::receive::{Incoming, SOURCE_BUFFER_BYTES};
use super::tree_check::unsound;
use super::volumes::volume_path;
use crate::error::{Error, Result, refuse};
use crate::format::catalog::Maker;
use crate::format::send_stream::Bundled;
use crate::status::{Snapshot, VolumeLimits};
use crate::types::ObjectId;
use std::collections::BTreeMap;
use std::io::{BufReader, Read, Write};
use std::path::Path;

/// An error message names at most this many refused volumes.
const MAX_NAMED: usize = 10;

impl Snapshots {
    /// Pins the snapshot with this name, but refuses one that the volume's owner took. Despite its name, such a
    /// snapshot was not taken at the same instant as those of the other volumes.
    fn pin_shared(&self, name: &str) -> Result<Pin<'_>> {
        match self.pin(name)? {
            pin if pin.snapshot.maker == Maker::Owner => {
                refuse!("snapshot {name:?} was taken by the owner of its volume")
            }
            pin => Ok(pin),
        }
    }

    /// Writes every volume's snapshot called `name` as a bundle, for `receive_all_volumes`. A nested volume that has no
    /// snapshot called `from` is sent in full. Returns the paths of the volumes that were left out, because they have
    /// no snapshot called `name`, or are not in a snapshot of their parent that is sent.
    pub fn send_all_volumes(
        &self,
        name: &str,
        from: Option<&str>,
        out: &mut dyn Write,
    ) -> Result<Vec<String>> {
        let (catalog, volumes) = (self.array.catalog(), self.of_all_volumes());
        let mut parts: Vec<(&Self, Pin<'_>, Option<Pin<'_>>)> = Vec::new();
        let (mut commits, mut left_out) = (BTreeMap::new(), Vec::new());
        for it in &volumes {
            let (pin, base) =
                (it.pin_shared(name), from.map(|from| it.pin_shared(from)).transpose());
            // The receiver can only place a volume whose directory is in the parent's snapshot that is sent.
            let entry = catalog.volumes.get(&it.volume);
            let has_place =
                entry.is_some_and(|it| commits.get(&it.parent).is_some_and(|&at| at >= it.since));
            let (pin, base) = match pin {
                pin if it.volume == ObjectId::ROOT => (pin?, base?),
                Ok(pin) if has_place => (pin, base.ok().flatten()),
                _ => {
                    left_out.push(it.volume());
                    continue;
                }
            };
            commits.insert(it.volume, pin.snapshot.commit);
            parts.push((it, pin, base));
        }
        for (index, (it, pin, base)) in (0..).zip(&parts) {
            let limits = catalog.volumes.get(&it.volume).map(|it| it.limits).unwrap_or_default();
            let bundled = Bundled { index, count: parts.len() as u64, path: it.volume(), limits };
            it.write_stream(
                &pin.snapshot,
                base.as_ref().map(|it| &it.snapshot),
                Some(bundled),
                out,
            )?;
        }
        Ok(left_out)
    }

    /// Applies a bundle that `send_all_volumes` wrote, with this volume in place of the sender's root. Missing volumes
    /// are created, with the sender's quotas but no reservation. Returns the new snapshots.
    pub fn receive_all_volumes(
        &self,
        source: &mut dyn Read,
        name: Option<&str>,
    ) -> Result<Vec<Snapshot>> {
        let mut source = BufReader::with_capacity(SOURCE_BUFFER_BYTES, source);
        let (mut received, mut refused) = (Vec::new(), Vec::new());
        let result =
            self.receiving(|| self.receive_parts(&mut source, name, &mut received, &mut refused));
        let mut errors: Vec<_> = refused
            .iter()
            .take(MAX_NAMED)
            .map(|(path, error)| format!("for the volume {path:?}, {error} there"))
            .collect();
        errors.extend(
            (refused.len() > MAX_NAMED)
                .then(|| format!("{} more volumes were refused", refused.len() - MAX_NAMED)),
        );
        errors.extend(result.err().map(|error| error.to_string()));
        match received.len() {
            _ if errors.is_empty() => Ok(received),
            0 => refuse!("{}", errors.join(". ")),
            count => refuse!(
                "{}. {count} other volumes were received, and sending again passes over them",
                errors.join(". ")
            ),
        }
    }

    /// Receives the bundle's send streams in turn. If one volume is refused, the others are still received where
    /// possible, but no new volume is created inside the refused one.
    fn receive_parts(
        &self,
        source: &mut dyn Read,
        name: Option<&str>,
        received: &mut Vec<Snapshot>,
        refused: &mut Vec<(String, Error)>,
    ) -> Result<()> {
        let (mut index, mut count) = (0, 1);
        while index < count {
            let mut incoming = Incoming::begin(source)
                .map_err(|error| if index == 0 { unchanged(error) } else { error })?;
            let Some(bundled) = incoming.bundled.clone() else {
                refuse!(
                    "the stream is of one volume, and takes no --all-volumes; nothing was changed"
                );
            };
            if bundled.index != index || index > 0 && bundled.count != count {
                return Err(unsound("the volumes are out of order"));
            }
            (index, count) = (index + 1, bundled.count);
            let is_first_whole = bundled.index == 0 && incoming.base.is_none();
            let may_be_made = !refused.iter().any(|it| Path::new(&bundled.path).starts_with(&it.0));
            match self.receive_part(&mut incoming, &bundled, name, may_be_made) {
                Ok(snapshot) => received.extend(snapshot),
                Err(error) => {
                    refused.push((bundled.path, error));
                    if is_first_whole
                        || index == count
                        || incoming.is_broken
                        || self.is_cancelled()
                        || self.array.catalog_store().is_patching()
                    {
                        break;
                    }
                }
            }
            while !incoming.has_ended {
                self.array.closing().check()?;
                incoming.next_item()?;
            }
        }
        Ok(())
    }

    /// Receives one volume's send stream, and first creates the volume if it is missing. Returns `None` if the volume
    /// already has that snapshot.
    fn receive_part(
        &self,
        incoming: &mut Incoming<'_>,
        bundled: &Bundled,
        name: Option<&str>,
        may_be_made: bool,
    ) -> Result<Option<Snapshot>> {
        let path = volume_path(Path::new(&format!("{}/{}", self.volume(), bundled.path)))?;
        let it = match self.of_volume(path.as_ref()) {
            Ok(it) => it,
            Err(_) if !may_be_made => refuse!("its parent volume was refused; nothing was changed"),
            Err(_) => {
                let limits = VolumeLimits { reserved_bytes: 0, ..bundled.limits };
                self.within(self.found(&path, limits, None)?)
            }
        };
        let catalog = self.array.catalog();
        if !self
            .array
            .catalog_store()
            .listed_in(&catalog, it.volume)
            .any(|it| it.label.uuid == incoming.label.uuid)
        {
            return it.apply(incoming, name).map(Some);
        }

        Ok(None)
    }
}
