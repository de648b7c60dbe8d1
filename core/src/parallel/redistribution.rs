//! Moving a level's rows to other ranks.

use super::{Address, Communicator, Halo};
use crate::memory::{self, Collect, Grow};
use std::collections::BTreeMap;

/// A new owner for every row. Arrivals are ordered by their old rank, then their old number.
pub(crate) struct Redistribution {
    /// The number of rows that this rank had before.
    pub old_rows: usize,
    /// Where each row that this rank now owns came from.
    pub origins: Vec<Address>,
    /// The new rows read the old ones as if they were ghosts.
    pub halo: Halo,
}

impl Redistribution {
    /// Sends each row to the rank that `new_owners` names for it.
    pub fn new(comm: &dyn Communicator, new_owners: &[u32]) -> Self {
        let mut departures = BTreeMap::<usize, Vec<u64>>::new();
        for (row, &owner) in new_owners.iter().enumerate() {
            departures.entry(owner as usize).or_default().add(row as u64);
        }
        let mut origins = Vec::new();
        for (rank, rows) in comm.exchange(departures.into_iter().to_vec()) {
            origins.add_all(rows.iter().map(|&row| Address::new(rank, row as usize)));
        }
        Self { old_rows: new_owners.len(), halo: Halo::new(comm, &origins), origins }
    }

    /// Where each old row has gone.
    pub fn destinations(&self, comm: &dyn Communicator) -> Vec<Address> {
        self.carry_back(comm, |row| Address::new(comm.rank(), row).to_word())
            .into_iter()
            .map(Address::from_word)
            .to_vec()
    }

    /// One value for each old row, as one for each new row.
    pub fn carry(&self, comm: &dyn Communicator, values: &[f64]) -> Vec<f64> {
        self.halo.fetch_reals(comm, |row| values[row])
    }

    /// `word(row)` of each new row, as one word for each old row.
    pub fn carry_back(&self, comm: &dyn Communicator, word: impl Fn(usize) -> u64) -> Vec<u64> {
        let mut rows = 0..self.origins.len();
        let reply = |origins: &[Address]| {
            (origins[0].rank as usize, rows.by_ref().take(origins.len()).map(&word).to_vec())
        };
        let replies = self.origins.chunk_by(|a, b| a.rank == b.rank).map(reply).to_vec();
        let mut words = memory::filled(0, self.old_rows);
        for ((_, rows), (_, reply)) in self.halo.readers().iter().zip(comm.exchange(replies)) {
            rows.iter().zip(reply).for_each(|(&row, word)| words[row as usize] = word);
        }
        words
    }
}
