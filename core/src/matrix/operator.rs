//! One rank's rows of a level's matrix.

use super::{Csr, CsrBuilder, Index, Starts};
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Address, Communicator, Halo, Redistribution, Serial, Words};

/// A row's couplings are weak if, at unit diagonal, they sum to less than this. So they are under a
/// Dirichlet penalty of a million times the diagonal, in any units.
pub(crate) const WEAK: f64 = 1e-3;

/// One rank's rows of a matrix.
pub struct Operator<'a> {
    /// The couplings among this rank's rows.
    pub(crate) local: Csr<'a>,
    /// The couplings to other ranks' rows. Its columns index `ghosts`.
    pub(crate) remote: Csr<'a>,
    /// Grouped by ascending rank.
    pub(crate) ghosts: Vec<Address>,
    pub(crate) halo: Halo,
    pub(crate) diagonal: Vec<f64>,
    /// Ascending rows, among them all whose couplings are [`WEAK`].
    pub(crate) maybe_weak: Vec<u32>,
    /// False for at least the columns that have no entry but their diagonal.
    pub(crate) surely_read: Vec<bool>,
}

impl<'a> Operator<'a> {
    /// The columns of `remote` index `ghosts`, which go by ascending rank. Collective.
    pub fn new(
        comm: &dyn Communicator,
        local: Csr<'a>,
        remote: Csr<'a>,
        ghosts: Vec<Address>,
    ) -> Self {
        let (mut diagonal, mut maybe_weak) = (memory::populated::<f64>(local.rows()), Vec::new());
        let mut surely_read = memory::filled(false, local.rows());
        // The entries beside the diagonal come into cache with it, and clear most rows of suspicion.
        local.visit_diagonal(|row, entry, beside| {
            let (column, value) = beside[0];
            let is_strong = |other: &f64| ((value / entry) * (value / other)).abs() > WEAK * WEAK;
            if !diagonal.get(column).is_some_and(is_strong) {
                maybe_weak.add(row as u32);
            }
            diagonal.push(entry);
            beside.into_iter().for_each(|(column, value)| surely_read[column] |= value != 0.0);
        });
        let halo = Halo::new(comm, &ghosts);
        Self { local, remote, ghosts, halo, diagonal, maybe_weak, surely_read }
    }

    /// The number of this rank's rows.
    pub fn rows(&self) -> usize {
        self.diagonal.len()
    }

    /// The matrix of a program that has one rank.
    pub(crate) fn serial(matrix: Csr<'a>) -> Self {
        Self::new(&Serial, matrix, Csr::empty(), Vec::new())
    }

    /// Whether a row has an entry off the diagonal that is not zero.
    #[inline(always)]
    pub(crate) fn is_coupled(&self, row: usize) -> bool {
        self.entries(row).any(|(column, value)| value != 0.0 && column != row)
    }

    pub(crate) fn entry_count(&self) -> usize {
        self.local.entry_count() + self.remote.entry_count()
    }

    #[inline(always)]
    pub(crate) fn row_length(&self, row: usize) -> usize {
        self.local.span(row).len() + self.remote.span(row).len()
    }

    /// A row's entries, with the ghosts numbered after the owned rows.
    #[inline(always)]
    pub(crate) fn entries(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let remote = self.remote.entries(row).map(|(ghost, value)| (self.rows() + ghost, value));
        self.local.entries(row).chain(remote)
    }

    /// `word(row)` for every column, in the numbering of [`Self::entries`].
    pub(crate) fn per_column(
        &self,
        comm: &dyn Communicator,
        word: impl Fn(usize) -> u64,
    ) -> Vec<u64> {
        let ghosts = self.halo.fetch(comm, |row, words| words.add(word(row)));
        (0..self.rows()).map(word).chain(ghosts).to_vec()
    }

    /// Like [`Self::per_column`], for real numbers.
    pub(crate) fn real_per_column(
        &self,
        comm: &dyn Communicator,
        value: impl Fn(usize) -> f64,
    ) -> Vec<f64> {
        let ghosts = self.halo.fetch_reals(comm, &value);
        (0..self.rows()).map(value).chain(ghosts).to_vec()
    }

    /// `L A R` for the diagonal matrices `left` and `right`. Collective.
    pub(crate) fn rescaled(
        &self,
        comm: &dyn Communicator,
        left: &[f64],
        right: &[f64],
    ) -> Operator<'_> {
        let ghosts = self.halo.fetch_reals(comm, |row| right[row]);
        let [local, remote] =
            [(&self.local, right), (&self.remote, &ghosts[..])].map(|(part, of_column)| {
                let mut values = memory::populated(part.entry_count());
                for (row, unit) in left.iter().enumerate() {
                    part.entries(row).for_each(|(j, a)| values.push(unit * a * of_column[j]));
                }
                if part.window.is_none() {
                    return Csr { values: values.into(), ..part.borrowed() };
                }
                let (rows, mut columns) = (0..self.rows(), memory::populated(values.len()));
                rows.clone()
                    .flat_map(|row| part.entries(row))
                    .for_each(|(j, _)| columns.push(j as Index));
                let starts =
                    [0].into_iter().chain(rows.map(|row| part.span(row).end as i64)).to_vec();
                Csr::new(Starts::Long(starts.into()), columns.into(), values.into())
            });
        Operator::new(comm, local, remote, self.ghosts.iter().copied().to_vec())
    }

    /// The same matrix, with its rows where `redistribution` takes them.
    pub(crate) fn redistribute(
        &self,
        comm: &dyn Communicator,
        redistribution: &Redistribution,
    ) -> Self {
        if let Some(window) = &self.local.window {
            return window.redistribute(comm, &self.local.whole(window), redistribution);
        }
        let destinations = redistribution.destinations(comm);
        let addresses = self.per_column(comm, |row| destinations[row].to_word());
        let is_here = |address: Address| address.rank as usize == comm.rank();
        let records = redistribution.halo.fetch(comm, |row, words| {
            if !is_here(destinations[row]) {
                words.add(self.row_length(row) as u64);
                self.entries(row)
                    .for_each(|(j, value)| words.add_all([addresses[j], value.to_bits()]));
            }
        });
        let staying = redistribution.origins.iter().filter(|&&origin| is_here(origin));
        let entries: usize = staying.map(|origin| self.row_length(origin.index as usize)).sum();
        let mut moved = OperatorBuilder::new(comm, entries + records.len() / 2);
        let mut words = Words(&records);
        for &origin in &redistribution.origins {
            if is_here(origin) {
                (self.entries(origin.index as usize))
                    .for_each(|(j, value)| moved.push(Address::from_word(addresses[j]), value));
            } else {
                for _ in 0..words.count() {
                    moved.push(Address::from_word(words.word()), words.real());
                }
            }
            moved.end_row();
        }
        moved.finish(comm)
    }
}

/// Builds an [`Operator`] row by row, from entries whose columns may be on any rank.
pub(crate) struct OperatorBuilder {
    rank: u32,
    local: CsrBuilder,
    remote: CsrBuilder,
    remote_columns: Vec<Address>,
}

impl OperatorBuilder {
    pub fn new(comm: &dyn Communicator, expected_entries: usize) -> Self {
        Self {
            rank: comm.rank() as u32,
            local: CsrBuilder::new(expected_entries, expected_entries),
            remote: CsrBuilder::new(0, 0),
            remote_columns: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn push(&mut self, column: Address, value: f64) {
        if column.rank == self.rank {
            self.local.push(column.index as usize, value);
        } else {
            self.remote_columns.add(column);
            self.remote.push(0, value);
        }
    }

    pub fn end_row(&mut self) {
        self.local.end_row();
        self.remote.end_row();
    }

    pub fn finish(mut self, comm: &dyn Communicator) -> Operator<'static> {
        let mut ghosts = self.remote_columns.iter().copied().to_vec();
        ghosts.sort_unstable();
        ghosts.dedup();
        for (column, address) in self.remote.columns.iter_mut().zip(self.remote_columns) {
            *column = ghosts.partition_point(|&ghost| ghost < address) as Index;
        }
        Operator::new(comm, self.local.finish(), self.remote.finish(), ghosts)
    }
}
