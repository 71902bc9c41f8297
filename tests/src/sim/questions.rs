//! The calls that only look: each is drawn at random, and its answer checked against the model.

use super::model::Object;
use super::seeds::trace;
use super::trial::{Step, Trial};
use super::workload::Workload;
use fastrand::Rng;
use rustix::io::Errno;
use vafs::{Id, Kind, Seek};

impl Trial {
    /// Asks one thing.
    pub(super) fn ask(&mut self, rng: &mut Rng) -> Step {
        let mut workload = Workload { rng, model: &self.model };
        let id = workload.pick(|object: &Object| object.facts.kind == Kind::File);
        let (place, at, len_bytes) = (workload.place(), workload.offset(id), workload.len_bytes());
        self.hold(id)?;
        match rng.u8(..8) {
            0..4 if id != Id::ROOT => self.ask_bytes(id, at, len_bytes),
            4 if id != Id::ROOT => {
                self.ask_way(id, at, if rng.bool() { Seek::Data } else { Seek::Hole })
            }
            5 => self.ask_xattr(id, &format!("user.{}", rng.u8(..3))),
            _ => self.ask_name(place),
        }
    }

    /// `None` if the call failed with one of the errnos that are allowed.
    fn unless<T>(&self, result: vafs::Result<T>, allowed: &[Errno]) -> Step<Option<T>> {
        match result {
            Err(error) if allowed.contains(&Errno::from_raw_os_error(error.errno())) => Ok(None),
            result => self.expect(result).map(Some),
        }
    }

    fn ask_bytes(&self, id: Id, at: u64, len_bytes: u64) -> Step {
        trace(format_args!("read {len_bytes} bytes of {id:?} at {at}"));
        let mut bytes = vec![0xa5; len_bytes as usize];
        let len = self.expect(self.fs().read(id, at, &mut bytes))?;
        let is_right = bytes[..len] == self.model[id].data.read(at..at + len_bytes);
        assert!(is_right, "wrong bytes in {id:?}: {len} of {len_bytes} at {at}");
        Ok(())
    }

    /// A filesystem may call a hole data, but never the reverse.
    fn ask_way(&self, id: Id, at: u64, what: Seek) -> Step {
        let data = &self.model[id].data;
        let found = self.unless(self.fs().seek(id, at, what), &[Errno::NXIO])?;
        trace(format_args!("seek {what:?} in {id:?} from {at} -> {found:?}"));
        let hole = match (what, found) {
            (Seek::Data, _) => at..found.unwrap_or(u64::MAX),
            (Seek::Hole, Some(start)) => start..(start + 1).next_multiple_of(super::BLOCK_BYTES),
            (Seek::Hole, None) => {
                assert!(at >= data.len_bytes(), "every file ends in a hole");
                return Ok(());
            }
        };
        let is_inside = |found| at < data.len_bytes() && (at..=data.len_bytes()).contains(&found);
        assert!(found.is_none_or(is_inside), "{what:?} from {at} in {id:?} is at {found:?}");
        assert!(
            data.read(hole.clone()).iter().all(|byte| *byte == 0),
            "{hole:?} of {id:?} is no hole"
        );
        Ok(())
    }

    fn ask_xattr(&self, id: Id, name: &str) -> Step {
        let name = std::ffi::OsStr::new(name);
        let found = self.unless(self.fs().xattr(id, name), &[Errno::NODATA])?;
        assert!(found.as_ref() == self.model[id].xattrs.get(name), "wrong {name:?} on {id:?}");
        Ok(())
    }

    fn ask_name(&mut self, place: (Id, std::ffi::OsString)) -> Step {
        trace(format_args!("lookup {place:?}"));
        self.hold(place.0)?;
        let result = self.fs().lookup(place.0, &place.1);
        match self.model.find(&place) {
            Some(id) => self.took_hold(id, self.expect(result)?),
            None => {
                let errnos = super::objections::objections(&self.model, &super::Op::Unlink(place));
                assert_eq!(self.unless(result, &errnos)?, None);
            }
        }
        Ok(())
    }
}
