//! The memory and log space that changes add to the next commit. These costs are used to limit a commit's size.

/// A header is in memory five times: in the object, in the overlay, and three times while the log entry is built.
const HEADER_COPIES: u64 = 5;

#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub memory_bytes: u64,
    pub log_bytes: u64,
}

impl std::ops::AddAssign for Cost {
    fn add_assign(&mut self, more: Self) {
        self.memory_bytes += more.memory_bytes;
        self.log_bytes += more.log_bytes;
    }
}

impl Cost {
    /// Whether most of the data is streamed, so that writing can start before the commit. Overwrites and small files go
    /// through the log, and gain nothing from an early start.
    pub fn is_mostly_streamed(&self) -> bool {
        self.log_bytes < self.memory_bytes / 8
    }

    pub fn of_header(bytes: u64) -> Self {
        Self { memory_bytes: HEADER_COPIES * bytes, log_bytes: bytes }
    }
}
