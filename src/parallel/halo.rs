//! Reading rows that other ranks own: whole records during setup, vector entries in the cycle.

use super::{Address, Communicator, Forest};

/// Who reads which of this rank's rows.
pub(crate) struct Halo {
    readers: Vec<(usize, Vec<u32>)>,
}

impl Halo {
    /// Tells the owners of `ghosts`, which must be grouped by ascending rank, that we read them.
    pub fn new(comm: &dyn Communicator, ghosts: &[Address]) -> Self {
        debug_assert!(ghosts.is_sorted_by_key(|ghost| ghost.rank));
        let request = |ghosts: &[Address]| {
            (ghosts[0].rank as usize, ghosts.iter().map(|ghost| ghost.index.into()).collect())
        };
        let requests = ghosts.chunk_by(|a, b| a.rank == b.rank).map(request).collect();
        let narrow =
            |(rank, rows): (usize, Vec<u64>)| (rank, rows.iter().map(|&r| r as u32).collect());
        Self { readers: comm.exchange(requests).into_iter().map(narrow).collect() }
    }

    /// The record of each ghost, one after another. `write` appends the record of an owned row.
    pub fn fetch(
        &self,
        comm: &dyn Communicator,
        mut write: impl FnMut(usize, &mut Vec<u64>),
    ) -> Vec<u64> {
        let replies = self.readers.iter().map(|(rank, rows)| {
            let mut words = Vec::new();
            rows.iter().for_each(|&row| write(row as usize, &mut words));
            (*rank, words)
        });
        comm.exchange(replies.collect()).into_iter().flat_map(|(_, words)| words).collect()
    }

    /// A channel for vector entries to the `ghosts` that this halo was made for.
    pub fn channel(&self, comm: &dyn Communicator, ghosts: &[Address]) -> Channel {
        let mut shared: Vec<u32> =
            self.readers.iter().flat_map(|(_, rows)| rows).copied().collect();
        shared.sort_unstable();
        shared.dedup();
        let roots = self.fetch(comm, |row, words| {
            words.push(shared.partition_point(|&other| (other as usize) < row) as u64);
        });
        let leaves: Vec<_> = (ghosts.iter().zip(roots))
            .map(|(ghost, root)| Address { rank: ghost.rank, index: root as u32 })
            .collect();
        let mut per_use = Traffic::default();
        for (_, rows) in self.readers.iter().filter(|(rank, _)| *rank != comm.rank()) {
            per_use += Traffic { messages: 1, bytes: size_of::<f64>() * rows.len() };
        }
        let forest = comm.forest(shared.len(), &leaves);
        Channel { shared, forest, per_use, traffic: Traffic::default() }
    }
}

/// A count of what crossed between ranks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub messages: usize,
    pub bytes: usize,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.messages += other.messages;
        self.bytes += other.bytes;
    }
}

/// Carries vector entries from owners to ghosts, or back.
pub(crate) struct Channel {
    /// The owned rows that some rank reads.
    shared: Vec<u32>,
    forest: Box<dyn Forest>,
    per_use: Traffic,
    /// All that this rank has moved as an owner.
    pub traffic: Traffic,
}

impl Channel {
    pub fn shared_rows(&self) -> &[u32] {
        &self.shared
    }

    /// From now on, calls each owned row by its number in `numbers`.
    pub fn renumber(&mut self, numbers: &[u32]) {
        self.shared.iter_mut().for_each(|row| *row = numbers[*row as usize]);
    }

    /// Starts to send `value(row)` of each shared row to its ghosts.
    pub fn send(&mut self, value: impl Fn(usize) -> f64) {
        for (root, &row) in self.forest.buffers().0.iter_mut().zip(&self.shared) {
            *root = value(row as usize);
        }
        self.traffic += self.per_use;
        self.forest.begin(false);
    }

    /// Waits for the ghosts' values.
    pub fn receive(&mut self) -> &[f64] {
        self.forest.end(false);
        self.forest.buffers().1
    }

    /// Starts to send `value(ghost)` of each ghost to its owner.
    pub fn send_back(&mut self, value: impl Fn(usize) -> f64) {
        let (roots, leaves) = self.forest.buffers();
        roots.fill(0.0);
        leaves.iter_mut().enumerate().for_each(|(ghost, leaf)| *leaf = value(ghost));
        self.traffic += self.per_use;
        self.forest.begin(true);
    }

    /// Waits for each shared row's sum over its ghosts.
    pub fn receive_back(&mut self) -> impl Iterator<Item = (usize, f64)> {
        self.forest.end(true);
        let sums = self.forest.buffers().0.iter().copied();
        self.shared.iter().map(|&row| row as usize).zip(sums)
    }
}
