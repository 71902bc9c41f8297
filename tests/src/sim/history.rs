//! The states that a crash may leave: the last acknowledged one, and each one since.

use super::data::BLOCK_BYTES;
use super::model::Model;
use super::op::{Noise, Op};
use std::collections::BTreeSet;
use vafs::{Allocate, Id};

/// A write up to this long is all or nothing.
const ATOMIC_WRITE_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct History {
    acknowledged: Model,
    /// With the id of what each made. The last may have been cut short, and then has none.
    since: Vec<(Op, Option<Id>)>,
    /// Every id that has been seen, which none may have again: a file handle may still hold it.
    spent_ids: BTreeSet<Id>,
}

impl History {
    /// Nothing older than `model` may be found from now on.
    pub fn acknowledge(&mut self, model: &Model) {
        self.acknowledged = model.clone();
        self.since.clear();
        self.spent_ids.extend(model.objects.keys());
    }

    pub fn push(&mut self, op: Op, made: Option<Id>) {
        assert!(made.is_none_or(|id| self.spent_ids.insert(id)), "{made:?} was used before");
        self.since.push((op, made));
    }

    /// Panics unless `found` is one of the states. An array that `only_reads` cannot finish a rollback.
    pub fn assert_contains(&self, found: &Model, only_reads: bool) {
        let mut model = self.acknowledged.clone();
        let Some(difference) = model.difference(found) else { return };
        let mut differences = vec![format!("at the last commit: {difference}")];
        for (op, made) in &self.since {
            let made = match op {
                Op::Make(place, _) => made.or(found.find(place)),
                _ => *made,
            };
            let is_new = made.is_some_and(|id| !model.objects.contains_key(&id));
            if matches!(op, Op::Make(..) | Op::MakeUnnamed(..)) && !is_new {
                break;
            }
            let mut parts = leading_parts(op);
            if let (Op::Rollback(index), true) = (op, only_reads) {
                parts.push(Op::SnapshotOf(Some(model.snapshots[*index].top.clone())));
            }
            if let (Op::DiscardLater(index), true) = (op, only_reads) {
                // Programs are shown the snapshot, which has only covers for the volumes in it.
                let has_volumes = !model.volumes.is_empty();
                if has_volumes && found.snapshots.len() == model.after(op).snapshots.len() {
                    return assert_eq!(
                        model.snapshots[*index].difference(&found.snapshots[*index]),
                        None
                    );
                }
            }
            if parts.iter().any(|part| model.after(part).difference(found).is_none()) {
                return;
            }
            model.apply(op, made);
            let Some(difference) = model.difference(found) else { return };
            differences.push(format!("after {op:?}: {difference}"));
        }
        panic!("the array is in a state that it never had\n{}", differences.join("\n"));
    }
}

/// What may be left of an operation that the library does in steps.
pub fn leading_parts(op: &Op) -> Vec<Op> {
    match *op {
        Op::Write(id, at, noise) => {
            let lens = (ATOMIC_WRITE_BYTES..noise.len).step_by(BLOCK_BYTES as usize);
            lens.map(|len| Op::Write(id, at, Noise { len, ..noise })).collect()
        }
        Op::DeleteVolume(ref path) => vec![Op::Dissolve(path.clone())],
        // The range is zeroed first, and then reserved.
        Op::Allocate(id, at, len_bytes, how) if how.contains(Allocate::ZERO_RANGE) => {
            vec![Op::Allocate(id, at, len_bytes, how | Allocate::KEEP_SIZE)]
        }
        _ => Vec::new(),
    }
}
