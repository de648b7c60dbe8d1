//! Moving a level's rows to other ranks.

use super::{Address, Channel, Communicator, Halo};
use std::collections::BTreeMap;

/// A new owner for every row. Arrivals are ordered by their old rank, then their old number.
pub(crate) struct Migration {
    /// Where each row that this rank now owns came from.
    pub origins: Vec<Address>,
    /// Where each row that this rank used to own went.
    pub destinations: Vec<Address>,
    /// The new rows read the old ones as if they were ghosts.
    pub halo: Halo,
    pub channel: Channel,
}

impl Migration {
    /// Sends each row to the rank that `new_owners` names for it.
    pub fn new(comm: &dyn Communicator, new_owners: &[u32]) -> Self {
        let mut departures = BTreeMap::<usize, Vec<u64>>::new();
        for (row, &owner) in new_owners.iter().enumerate() {
            departures.entry(owner as usize).or_default().push(row as u64);
        }
        let mut origins = Vec::new();
        for (rank, rows) in comm.exchange(departures.into_iter().collect()) {
            origins.extend(rows.iter().map(|&row| Address::new(rank, row as usize)));
        }
        let halo = Halo::new(comm, &origins);
        let mut channel = halo.channel(comm, &origins);
        channel.send_back(|row| row as f64);
        let destinations = (channel.receive_back())
            .map(|(row, index)| Address { rank: new_owners[row], index: index as u32 })
            .collect();
        channel.traffic = Default::default();
        Self { origins, destinations, halo, channel }
    }

    /// One value for each old row, as one for each new row.
    pub fn carry(&self, comm: &dyn Communicator, values: &[f64]) -> Vec<f64> {
        let words = self.halo.fetch(comm, |row, words| words.push(values[row].to_bits()));
        words.into_iter().map(f64::from_bits).collect()
    }
}
