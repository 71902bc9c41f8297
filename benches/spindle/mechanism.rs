//! What a request costs on a disk with one head, and which request is next.
//!
//! Costs are in bytes: a seek takes as long as transferring so many. So a lower rate slows the whole
//! disk in proportion. A write is charged when it arrives, which makes a flush free.

const MIB: u64 = 1 << 20;
/// How many requests the disk chooses among, as with SATA's queue.
pub const DEPTH: usize = 32;
/// 8 ms at 150 MiB/s. A full queue cuts that to a third.
const SEEK_BYTES: f64 = 1.2 * MIB as f64;
const DEPTH_EXPONENT: f64 = 0.32;
/// The head passes over a gap up to this long, at the speed of a transfer.
const MAX_GAP_BYTES: u64 = MIB;
/// An idle disk reads on for this far.
const READ_AHEAD_BYTES: u64 = MIB;
/// A request is taken however far it is, once so many others have been.
const PATIENCE: u32 = 64;

pub struct Request<T> {
    pub offset: u64,
    pub len: u64,
    pub is_write: bool,
    pub reply: T,
}

/// What the head did for one request.
pub struct Served<T> {
    pub request: Request<T>,
    pub cost_bytes: f64,
    /// How much of the time that the disk was idle before counts towards it.
    pub head_start_bytes: u64,
    pub is_seek: bool,
}

pub struct Mechanism<T> {
    head: u64,
    /// Each with how often it was passed over.
    queue: Vec<(Request<T>, u32)>,
}

impl<T> Mechanism<T> {
    pub fn new() -> Self {
        Self { head: 0, queue: Vec::new() }
    }

    pub fn waiting(&self) -> usize {
        self.queue.len()
    }

    pub fn push(&mut self, request: Request<T>) {
        self.queue.push((request, 0));
    }

    /// Serves the request that is nearest to the head, unless one has waited too long.
    pub fn serve(&mut self) -> Option<Served<T>> {
        let depth = self.queue.len();
        let distance = |&index: &usize| self.queue[index].0.offset.abs_diff(self.head);
        let overdue = self.queue.iter().position(|it| it.1 >= PATIENCE);
        let (request, _) = self.queue.remove(overdue.or((0..depth).min_by_key(distance))?);
        for (_, passed_over) in &mut self.queue {
            *passed_over += 1;
        }
        let gap = request.offset.checked_sub(self.head).filter(|&gap| gap <= MAX_GAP_BYTES);
        let travel = gap.map_or(SEEK_BYTES / (depth as f64).powf(DEPTH_EXPONENT), |gap| gap as f64);
        self.head = request.offset + request.len;
        Some(Served {
            cost_bytes: travel + request.len as f64,
            head_start_bytes: if gap == Some(0) && !request.is_write {
                READ_AHEAD_BYTES
            } else {
                0
            },
            is_seek: gap.is_none(),
            request,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(offset: u64) -> Request<()> {
        Request { offset, len: 4096, is_write: false, reply: () }
    }

    #[test]
    fn a_short_gap_is_passed_over_and_any_step_back_is_a_seek() {
        let mut disk = Mechanism::new();
        let costs = [0, 8192, 8192].map(|offset| {
            disk.push(read(offset));
            disk.serve().map(|it| (it.cost_bytes.round() as u64, it.is_seek))
        });
        assert_eq!(costs, [Some((4096, false)), Some((8192, false)), Some((1_262_387, true))]);
    }

    #[test]
    fn a_far_request_waits_for_near_ones_but_not_for_ever() {
        let mut disk = Mechanism::new();
        disk.push(read(1 << 30));
        let turn = (0..1000).position(|step| {
            disk.push(read(step * 4096));
            disk.serve().is_some_and(|it| it.request.offset == 1 << 30)
        });
        assert_eq!(turn, Some(64));
    }
}
