//! One rank's rows of a level's matrix.

use super::{Csr, CsrBuilder};
use crate::error::Result;
use crate::parallel::{Address, Communicator, Halo, Migration, Words};

/// A row is all but decoupled when its diagonal is this many times the sum of its other entries.
pub(crate) const DOMINANT: f64 = 1e5;

pub(crate) struct Operator<'a> {
    /// The couplings among this rank's rows.
    pub local: Csr<'a>,
    /// The couplings to other ranks' rows. Its columns index `ghosts`.
    pub remote: Csr<'a>,
    /// Grouped by ascending rank.
    pub ghosts: Vec<Address>,
    pub halo: Halo,
    pub diagonal: Vec<f64>,
    /// Ascending rows, among them all whose diagonal is [`DOMINANT`] times their other entries.
    pub maybe_dominant: Vec<u32>,
}

impl<'a> Operator<'a> {
    pub fn new(
        comm: &dyn Communicator,
        local: Csr<'a>,
        remote: Csr<'a>,
        ghosts: Vec<Address>,
    ) -> Self {
        let (diagonal, maybe_dominant) = local.diagonal(DOMINANT);
        Self { halo: Halo::new(comm, &ghosts), local, remote, ghosts, diagonal, maybe_dominant }
    }

    pub fn rows(&self) -> usize {
        self.diagonal.len()
    }

    pub fn entry_count(&self) -> usize {
        self.local.values.len() + self.remote.values.len()
    }

    /// A row's entries, with the ghosts numbered after the owned rows.
    pub fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let remote = self.remote.entries(row).map(|(ghost, value)| (self.rows() + ghost, value));
        self.local.entries(row).chain(remote)
    }

    /// `word(row)` for every column, in the numbering of [`Self::entries`].
    pub fn per_column(&self, comm: &dyn Communicator, word: impl Fn(usize) -> u64) -> Vec<u64> {
        let ghosts = self.halo.fetch(comm, |row, words| words.push(word(row)));
        (0..self.rows()).map(word).chain(ghosts).collect()
    }

    /// The same matrix, with its rows where `migration` takes them.
    pub fn migrate(
        &self,
        comm: &dyn Communicator,
        migration: &Migration,
    ) -> Result<Operator<'static>> {
        let addresses = self.per_column(comm, |row| migration.destinations[row].to_word());
        let records = migration.halo.fetch(comm, |row, words| {
            words.push(self.entries(row).count() as u64);
            words.extend(self.entries(row).flat_map(|(j, value)| [addresses[j], value.to_bits()]));
        });
        let (local, remote, ghosts) = comm.agree(|| {
            let (mut local, mut remote) =
                (CsrBuilder::new(records.len() / 2, records.len() / 2), CsrBuilder::new(0, 0));
            let mut remote_columns = Vec::new();
            let mut words = Words(&records);
            for _ in &migration.origins {
                for _ in 0..words.count() {
                    let (column, value) = (Address::from_word(words.word()), words.real());
                    if column.rank as usize == comm.rank() {
                        local.push(column.index as usize, value);
                    } else {
                        remote_columns.push(column);
                        remote.push(0, value);
                    }
                }
                local.end_row();
                remote.end_row();
            }
            let mut ghosts = remote_columns.clone();
            ghosts.sort_unstable();
            ghosts.dedup();
            for (column, address) in remote.columns.iter_mut().zip(remote_columns) {
                *column = ghosts.partition_point(|&ghost| ghost < address) as super::Index;
            }
            Ok((local.finish()?, remote.finish()?, ghosts))
        })?;
        Ok(Operator::new(comm, local, remote, ghosts))
    }
}
