//! The part of the preconditioner that surrounds the cycle: the rows that the hierarchy leaves out.
//!
//! Isolated rows come first, then the active ones, then the constraints. No row reads a later one,
//! so this is block forward substitution, and CG is left with the symmetric system of the active rows.

use crate::error::Result;
use crate::matrix::Operator;
use crate::memory::{self, Collect, Grow};
use crate::parallel::{Channel, Communicator, Route};
use crate::survey::{Classification, check_finite};

/// Rows, each with the reciprocal of its diagonal or, for an empty row, zero.
type Reciprocals = Vec<(u32, f64)>;

pub(super) struct ExcludedRows {
    isolated: Reciprocals,
    /// The Dirichlet lifting: the isolated rows' columns, where only the rows were zeroed.
    lifting: Option<Couplings>,
    /// Each layer's rows and their entries, in the order in which they are solved.
    constraints: Vec<(Reciprocals, Couplings)>,
    rows: usize,
    /// To all the ghosts, if there are any couplings.
    route: Option<Route>,
}

/// What a cycle needs for those rows. It is empty unless some of them have couplings.
pub(super) struct ExcludedScratch<const N: usize> {
    /// The right-hand side, less the couplings to what is already solved.
    remainder: Vec<[f64; N]>,
    channel: Option<Channel<N>>,
}

/// A few of the matrix's entries.
struct Couplings {
    /// Row, column and value, with the ghosts numbered after the owned rows.
    entries: Vec<(u32, u32, f64)>,
}

impl ExcludedRows {
    /// `columns_remain` says whether an active row, on any rank, may reach an isolated column.
    pub fn new(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        rows: Classification,
        columns_remain: bool,
    ) -> Result<Self> {
        if columns_remain || !rows.constraints.is_empty() {
            check_finite(operator, comm.count_before(operator.rows()))?;
        }
        let reciprocals = |rows: &[u32]| {
            let reciprocal =
                |row: u32| Some(operator.diagonal[row as usize].recip()).filter(|r| r.is_finite());
            rows.iter().map(|&row| (row, reciprocal(row).unwrap_or(0.0))).to_vec()
        };
        let lifting = columns_remain.then(|| Couplings::lifting(comm, operator, &rows)).flatten();
        let constraints: Vec<_> = (rows.constraints.iter().rev())
            .map(|layer| {
                (reciprocals(layer), Couplings::new(operator, layer.iter().copied(), |_| true))
            })
            .collect();
        let is_plain = lifting.is_none() && constraints.is_empty();
        let (isolated, route) =
            (reciprocals(&rows.isolated), (!is_plain).then(|| operator.halo.route()));
        Ok(Self { isolated, lifting, constraints, rows: operator.rows(), route })
    }

    /// Collective.
    pub fn scratch<const N: usize>(&self, comm: &dyn Communicator) -> ExcludedScratch<N> {
        let remainder = memory::filled([0.0; N], self.route.as_ref().map_or(0, |_| self.rows));
        ExcludedScratch { remainder, channel: self.route.as_ref().map(|route| route.open(comm)) }
    }

    /// All of them.
    pub fn rows(&self) -> impl Iterator<Item = usize> {
        let constraints = self.constraints.iter().flat_map(|layer| &layer.0);
        self.isolated.iter().chain(constraints).map(|row| row.0 as usize)
    }

    pub fn isolated(&self) -> impl Iterator<Item = (usize, f64)> {
        self.isolated.iter().map(|&(row, reciprocal)| (row as usize, reciprocal))
    }

    /// Each layer's rows, in the order in which they are solved.
    pub fn constraints(&self) -> impl Iterator<Item = impl Iterator<Item = usize>> {
        self.constraints.iter().map(|layer| layer.0.iter().map(|row| row.0 as usize))
    }

    /// Whether other rows read the isolated ones, on any rank, and are not read by them.
    pub fn has_zeroed_rows(&self) -> bool {
        self.lifting.is_some()
    }

    /// Whether there are neither such rows nor constraints, on any rank.
    pub fn are_symmetric(&self) -> bool {
        self.route.is_none()
    }

    /// Whether `rows` leaves out the same ones.
    pub fn are(&self, rows: &Classification) -> bool {
        let same = |own: &Reciprocals, other: &[u32]| own.iter().map(|row| &row.0).eq(other);
        same(&self.isolated, &rows.isolated)
            && self.constraints.len() == rows.constraints.len()
            && self
                .constraints
                .iter()
                .zip(rows.constraints.iter().rev())
                .all(|(own, other)| same(&own.0, other))
    }

    /// The numbers of this rank's isolated rows and constraint rows.
    pub fn counts(&self) -> [usize; 2] {
        [self.isolated.len(), self.constraints.iter().map(|layer| layer.0.len()).sum()]
    }

    /// Preconditions `b` into `x`. `cycle` solves for the active rows, and overwrites the others.
    pub fn around<const N: usize>(
        &self,
        scratch: &mut ExcludedScratch<N>,
        transposed: bool,
        b: &[[f64; N]],
        x: &mut [[f64; N]],
        cycle: impl FnOnce(&[[f64; N]], &mut [[f64; N]]) -> Result<()>,
    ) -> Result<()> {
        let Self { isolated, lifting, constraints, .. } = self;
        let ExcludedScratch { remainder, channel: Some(channel) } = scratch else {
            return cycle(b, x).map(|()| divide(isolated, b, x));
        };
        remainder.copy_from_slice(b);
        if transposed {
            for (rows, couplings) in constraints.iter().rev() {
                divide(rows, remainder, x);
                couplings.subtract_transposed(channel, x, remainder);
            }
            cycle(remainder, x)?;
            divide(isolated, remainder, x);
            lifting.iter().for_each(|lifting| lifting.subtract_transposed(channel, x, remainder));
            constraints.iter().for_each(|(rows, _)| divide(rows, remainder, x));
            divide(isolated, remainder, x);
        } else {
            divide(isolated, b, x);
            lifting.iter().for_each(|lifting| lifting.subtract(channel, x, remainder));
            cycle(remainder, x)?;
            divide(isolated, remainder, x);
            for (rows, couplings) in constraints {
                couplings.subtract(channel, x, remainder);
                divide(rows, remainder, x);
            }
        }
        Ok(())
    }
}

fn divide<const N: usize>(rows: &Reciprocals, b: &[[f64; N]], x: &mut [[f64; N]]) {
    rows.iter()
        .for_each(|&(row, reciprocal)| x[row as usize] = b[row as usize].map(|b| reciprocal * b));
}

impl Couplings {
    /// The off-diagonal entries of `rows` in the columns that are `wanted`.
    fn new(
        operator: &Operator<'_>,
        rows: impl Iterator<Item = u32>,
        wanted: impl Fn(usize) -> bool,
    ) -> Self {
        let mut entries = Vec::new();
        for row in rows {
            let kept = operator
                .entries(row as usize)
                .filter(|&(j, a)| wanted(j) && a != 0.0 && j != row as usize);
            entries.add_all(kept.map(|(column, value)| (row, column as u32, value)));
        }
        Self { entries }
    }

    /// The entries that rows other than constraints have in the columns of zeroed rows, if any rank has some. Collective.
    fn lifting(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        rows: &Classification,
    ) -> Option<Self> {
        // A penalised row keeps its couplings, so ignoring both sides of them is what is symmetric.
        let [mut zeroed, mut reads] = [false, true].map(|all| memory::filled(all, operator.rows()));
        rows.isolated
            .iter()
            .for_each(|&row| zeroed[row as usize] = !operator.is_coupled(row as usize));
        rows.constraints.iter().flatten().for_each(|&row| reads[row as usize] = false);
        let zeroed = operator.per_column(comm, |row| zeroed[row].into());
        let readers = (0..operator.rows() as u32).filter(|&row| reads[row as usize]);
        let lifting = Self::new(operator, readers, |column| zeroed[column] != 0);
        comm.any(!lifting.entries.is_empty()).then_some(lifting)
    }

    /// Takes these entries times `x` off `b`.
    fn subtract<const N: usize>(
        &self,
        channel: &mut Channel<N>,
        x: &[[f64; N]],
        b: &mut [[f64; N]],
    ) {
        let ghosts = channel.gather(|row| x[row]);
        for &(row, column, value) in &self.entries {
            let x = x.get(column as usize).unwrap_or_else(|| &ghosts[column as usize - x.len()]);
            (0..N).for_each(|k| b[row as usize][k] -= value * x[k]);
        }
    }

    fn subtract_transposed<const N: usize>(
        &self,
        channel: &mut Channel<N>,
        x: &[[f64; N]],
        b: &mut [[f64; N]],
    ) {
        let ghosts = channel.ghosts();
        ghosts.fill([0.0; N]);
        for &(row, column, value) in &self.entries {
            let sum = b
                .get_mut(column as usize)
                .unwrap_or_else(|| &mut ghosts[column as usize - x.len()]);
            (0..N).for_each(|k| sum[k] -= value * x[row as usize][k]);
        }
        channel.scatter().for_each(|(row, sum)| (0..N).for_each(|k| b[row][k] += sum[k]));
    }
}
