//! Reading, during setup, the rows that other ranks own.

use super::{Address, Communicator, Envelope, Route};
use crate::memory::{self, Collect, Grow};

/// Who reads which of this rank's rows, and whose rows this rank reads as its *ghosts*.
pub(crate) struct Halo {
    readers: Vec<(usize, Vec<u32>)>,
    owners: Vec<Envelope>,
}

impl Halo {
    /// Tells the owners of `ghosts`, which must be grouped by ascending rank, that we read them.
    pub fn new(comm: &dyn Communicator, ghosts: &[Address]) -> Self {
        debug_assert!(ghosts.is_sorted_by_key(|ghost| ghost.rank));
        let request = |ghosts: &[Address]| {
            (ghosts[0].rank as usize, ghosts.iter().map(|ghost| ghost.index.into()).to_vec())
        };
        let requests = ghosts.chunk_by(|a, b| a.rank == b.rank).map(request).to_vec();
        let owners = requests.iter().map(|(rank, rows)| (*rank, rows.len())).to_vec();
        let shorten =
            |(rank, rows): (usize, Vec<u64>)| (rank, rows.iter().map(|&r| r as u32).to_vec());
        Self { readers: comm.exchange(requests).into_iter().map(shorten).to_vec(), owners }
    }

    /// Each rank that reads some of this rank's rows, and those rows.
    pub fn readers(&self) -> &[(usize, Vec<u32>)] {
        &self.readers
    }

    /// The ranks that this one reads or is read by, ascending.
    pub fn neighbours(&self) -> Vec<usize> {
        let readers = self.readers.iter().map(|reader| reader.0);
        let mut ranks = readers.chain(self.owners.iter().map(|owner| owner.0)).to_vec();
        ranks.sort_unstable();
        ranks.dedup();
        ranks
    }

    /// The record of each ghost, one after another. `write` appends the record of an owned row.
    pub fn fetch(
        &self,
        comm: &dyn Communicator,
        mut write: impl FnMut(usize, &mut Vec<u64>),
    ) -> Vec<u64> {
        let replies = self.readers.iter().map(|(rank, rows)| {
            let mut words = memory::reserved(rows.len());
            rows.iter().for_each(|&row| write(row as usize, &mut words));
            (*rank, words)
        });
        let received = comm.exchange(replies.to_vec());
        let mut all = memory::populated(received.iter().map(|message| message.1.len()).sum());
        received.into_iter().for_each(|(_, words)| all.add_all(words));
        all
    }

    /// `value(row)` for each ghost.
    pub fn fetch_reals(&self, comm: &dyn Communicator, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let words = self.fetch(comm, |row, words| words.add(value(row).to_bits()));
        words.into_iter().map(f64::from_bits).to_vec()
    }

    /// The route of vector entries to all the ghosts.
    pub fn route(&self) -> Route {
        self.partial_route(|_| true, |_| true, |row| row)
    }

    /// A route to some readers and from some owners, on which an owned row goes by its `number`.
    pub fn partial_route(
        &self,
        to_reader: impl Fn(usize) -> bool,
        from_owner: impl Fn(usize) -> bool,
        number: impl Fn(u32) -> u32,
    ) -> Route {
        let readers = self.readers.iter().filter(|reader| to_reader(reader.0));
        Route {
            shared: readers.clone().flat_map(|reader| &reader.1).map(|&row| number(row)).to_vec(),
            readers: readers.map(|(rank, rows)| (*rank, rows.len())).to_vec(),
            owners: self.owners.iter().copied().filter(|owner| from_owner(owner.0)).to_vec(),
        }
    }

    /// The `width` numbers of each ghost, from as many for each owned row.
    pub fn fetch_rows(&self, comm: &dyn Communicator, values: &[f64], width: usize) -> Vec<f64> {
        let words = self.fetch(comm, |row, words| {
            words.add_all(values[row * width..][..width].iter().map(|x| x.to_bits()));
        });
        words.into_iter().map(f64::from_bits).to_vec()
    }
}
