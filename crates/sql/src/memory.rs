//! The memory that a node's statements share.

use std::fmt::{self, Display};

use datafusion::execution::memory_pool::{
    FairSpillPool, GreedyMemoryPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};

use crate::error::Result;

/// Operators that can spill get a third of it between them. To spill, a sort may need as much again for a copy of its
/// keys, while another merges its runs.
#[derive(Debug)]
pub struct Pool {
    all: GreedyMemoryPool,
    spillable: FairSpillPool,
}

impl Pool {
    pub fn new(limit: usize) -> Self {
        Self { all: GreedyMemoryPool::new(limit), spillable: FairSpillPool::new(limit / 3) }
    }

    fn share_of(&self, reservation: &MemoryReservation) -> Option<&FairSpillPool> {
        reservation.consumer().can_spill().then_some(&self.spillable)
    }
}

impl Display for Pool {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.all.fmt(out)
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "sql"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.spillable.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.spillable.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.all.grow(reservation, bytes);
        self.share_of(reservation).inspect(|share| share.grow(reservation, bytes));
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.all.shrink(reservation, bytes);
        self.share_of(reservation).inspect(|share| share.shrink(reservation, bytes));
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.all.try_grow(reservation, bytes)?;
        let shared = self.share_of(reservation).map_or(Ok(()), |share| share.try_grow(reservation, bytes));
        shared.inspect_err(|_| self.all.shrink(reservation, bytes))
    }

    fn reserved(&self) -> usize {
        self.all.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.all.memory_limit()
    }
}
