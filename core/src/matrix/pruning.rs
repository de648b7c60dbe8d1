//! Leaving out the zeros that a matrix stores, as it does where each point's blocks are allocated whole.

use super::{Operator, OperatorBuilder};
use crate::memory;
use crate::parallel::{Address, Communicator};

/// Which of a rank's entries are kept. Later values get the same pattern, whatever zeros they have.
pub(crate) struct Pruning {
    kept: Vec<bool>,
    count: usize,
}

impl Pruning {
    /// `None` unless most entries are zero, since fewer would not repay the copy. Collective.
    pub fn new(comm: &dyn Communicator, operator: &Operator<'_>) -> Option<Self> {
        let mut kept = memory::populated(operator.entry_count());
        values(operator).for_each(|value| kept.push(value != 0.0));
        let count = kept.iter().filter(|&&is_kept| is_kept).count();
        let [nonzeros, entries] = comm.totals([count, kept.len()]);
        (2 * nonzeros < entries).then_some(Self { kept, count })
    }

    /// Whether all that it leaves out of these values is still zero. Collective.
    pub fn fits(&self, comm: &dyn Communicator, operator: &Operator<'_>) -> bool {
        !comm
            .any(values(operator).zip(&self.kept).any(|(value, &is_kept)| !is_kept && value != 0.0))
    }

    /// Collective.
    pub fn apply(&self, comm: &dyn Communicator, operator: &Operator<'_>) -> Operator<'static> {
        let (rank, rows) = (comm.rank(), operator.rows());
        let address = |column: usize| match column.checked_sub(rows) {
            Some(ghost) => operator.ghosts[ghost],
            None => Address::new(rank, column),
        };
        let (mut pruned, mut kept) = (OperatorBuilder::new(comm, self.count), self.kept.iter());
        for row in 0..rows {
            (operator.entries(row).filter(|_| kept.next() == Some(&true)))
                .for_each(|(column, value)| pruned.push(address(column), value));
            pruned.end_row();
        }
        pruned.finish(comm)
    }
}

fn values(operator: &Operator<'_>) -> impl Iterator<Item = f64> {
    (0..operator.rows()).flat_map(|row| operator.entries(row)).map(|(_, value)| value)
}
