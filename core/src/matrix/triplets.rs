//! Matrices on their way to a host.

use super::Operator;
use crate::memory;
use crate::parallel::Communicator;

/// A distributed matrix, entry by entry, in global numbering. Entries may be in any rank's rows.
pub struct Triplets {
    /// The numbers of rows and columns that this rank owns.
    pub local_shape: [usize; 2],
    /// Row, column and value.
    pub entries: Vec<(usize, usize, f64)>,
}

impl Triplets {
    /// `weight(i) a_ij weight(j)` for the `rows` rows that `number` gives a local number.
    pub(crate) fn of_operator(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        rows: usize,
        number: impl Fn(usize) -> Option<usize>,
        weight: impl Fn(usize) -> f64,
    ) -> Self {
        let first = comm.count_before(rows);
        let numbers =
            operator.per_column(comm, |row| number(row).map_or(u64::MAX, |n| (first + n) as u64));
        let weights = operator.real_per_column(comm, &weight);
        let mut entries = memory::reserved(operator.entry_count());
        for row in (0..operator.rows()).filter(|&row| numbers[row] != u64::MAX) {
            let kept = operator.entries(row).filter(|&(column, _)| numbers[column] != u64::MAX);
            let scaled = |column: usize, value: f64| weight(row) * value * weights[column];
            entries.extend(
                kept.map(|(j, value)| {
                    (numbers[row] as usize, numbers[j] as usize, scaled(j, value))
                }),
            );
        }
        Self { local_shape: [rows; 2], entries }
    }
}
