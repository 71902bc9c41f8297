//! Tells of what was in the way on a member, and was set aside there.

use super::Volume;
use crate::members::Happening;

impl Volume {
    /// Tells of what was moved out of the way, and returns where it is now.
    pub fn report_strays(&self) -> Vec<String> {
        let mut paths = Vec::new();
        for disk in self.members.attached().iter().filter_map(|slot| self.members.disk(slot)) {
            for path in std::mem::take(&mut *disk.strays.lock())
                .iter()
                .map(|path| disk.location().path.join(path))
            {
                let message = format!(
                    "something that is not the array's was in the way, and is now {path:?}"
                );
                self.members.note(Happening::Stray, Some(disk.stamp.slot), message);
                paths.push(path.to_string_lossy().into_owned());
            }
        }
        paths
    }
}
