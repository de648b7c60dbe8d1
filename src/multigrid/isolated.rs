//! Rows that their diagonal alone solves: Dirichlet rows, constraints and penalties.
//!
//! They need no coarse space, and in one they would tie the polynomials to the boundary.

use crate::error::{Error, Result};
use crate::matrix::{DOMINANT, Operator, memory};
use crate::parallel::{Address, Channel, Communicator, Halo};

/// The finest level's rows, sorted into isolated and active ones.
pub(super) struct Classification {
    /// `|a_ii|^(-1/2)` for an active row, and zero for an isolated one.
    pub scale: Vec<f64>,
    pub isolated: Vec<u32>,
    /// The sign of the active rows' diagonal.
    pub sign: f64,
    /// The largest active diagonal entry over the smallest, on all ranks.
    pub contrast: f64,
}

/// Unless `eager`, isolates only the rows that could not be active.
pub(super) fn classify(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    eager: bool,
) -> Result<Classification> {
    let first_row = comm.count_before(operator.rows());
    let mut scale = memory::filled(1.0, operator.rows());
    let mut signs = [0.0; 2];
    comm.agree(|| {
        for row in operator.maybe_dominant.iter().map(|&row| row as usize) {
            scale[row] = f64::from(exceeds(operator, row, operator.diagonal[row].abs() / DOMINANT));
        }
        let mut counts = [0; 2];
        for (row, (&diagonal, &coupled)) in operator.diagonal.iter().zip(&scale).enumerate() {
            if !diagonal.is_finite() {
                return Err(Error::NonFiniteEntry(first_row + row));
            } else if coupled != 0.0 && diagonal == 0.0 {
                return Err(Error::ZeroDiagonal(first_row + row));
            }
            counts[0] += usize::from(coupled != 0.0 && diagonal > 0.0);
            counts[1] += usize::from(coupled != 0.0 && diagonal < 0.0);
        }
        signs = counts.map(|count| count as f64);
        Ok(())
    })?;
    comm.sum(&mut signs);
    let sign = if signs[1] > signs[0] { -1.0 } else { 1.0 };
    let (mut smallest, mut largest) = (f64::MAX, 0.0_f64);
    comm.agree(|| {
        for (row, (scale, diagonal)) in scale.iter_mut().zip(&operator.diagonal).enumerate() {
            let diagonal = sign * diagonal;
            if diagonal > 0.0 && (*scale != 0.0 || !eager) {
                *scale = diagonal.sqrt().recip();
                (smallest, largest) = (smallest.min(diagonal), largest.max(diagonal));
            } else if *scale != 0.0 {
                let row = first_row + row;
                return Err(Error::Indefinite(format!(
                    "the diagonal of row {row} differs in sign from most"
                )));
            }
        }
        Ok(())
    })?;
    let isolated =
        operator.maybe_dominant.iter().copied().filter(|&row| scale[row as usize] == 0.0).collect();
    Ok(Classification {
        scale,
        isolated,
        sign,
        contrast: comm.largest(largest) / -comm.largest(-smallest),
    })
}

/// Whether a row's off-diagonal entries sum to more than `limit`, or to NaN.
#[inline(always)]
fn exceeds(operator: &Operator<'_>, row: usize, limit: f64) -> bool {
    let mut sum = 0.0;
    let mut passes = |value: f64| {
        sum += value.abs();
        sum > limit || sum.is_nan()
    };
    operator.local.entries(row).any(|(column, value)| column != row && passes(value))
        || operator.remote.entries(row).any(|(_, value)| passes(value))
}

/// Fails with the first row that has an entry that is not finite.
pub(super) fn check_finite(comm: &dyn Communicator, operator: &Operator<'_>) -> Result<()> {
    let first_row = comm.count_before(operator.rows());
    let bad = |&row: &usize| operator.entries(row).any(|(_, value)| !value.is_finite());
    comm.agree(|| {
        (0..operator.rows())
            .find(bad)
            .map_or(Ok(()), |row| Err(Error::NonFiniteEntry(first_row + row)))
    })
}

/// The part of the preconditioner that surrounds the cycle.
#[derive(Default)]
pub(super) struct Isolated {
    /// Each isolated row, with the reciprocal of its diagonal or, for an empty row, zero.
    rows: Vec<(u32, f64)>,
    lifting: Option<Lifting>,
}

/// The columns that remain where only the rows were zeroed. Taking them to the right-hand side
/// leaves CG the symmetric system of the other rows.
struct Lifting {
    /// Row, column and value, with the ghosts of `channel` numbered after the owned rows.
    entries: Vec<(u32, u32, f64)>,
    channel: Channel,
    ghosts: Vec<f64>,
    lifted: Vec<f64>,
}

impl Isolated {
    /// `columns_remain` says whether an active row, on any rank, may reach an isolated column.
    pub fn new(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        rows: Vec<u32>,
        columns_remain: bool,
    ) -> Result<Self> {
        let mut lifting = None;
        if columns_remain {
            check_finite(comm, operator)?;
            lifting = Lifting::new(comm, operator, &rows);
        }
        let reciprocal =
            |row: u32| Some(operator.diagonal[row as usize].recip()).filter(|r| r.is_finite());
        Ok(Self {
            rows: rows.into_iter().map(|row| (row, reciprocal(row).unwrap_or(0.0))).collect(),
            lifting,
        })
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = u32> {
        self.rows.iter().map(|&(row, _)| row)
    }

    /// Preconditions `b` into `x`, with `cycle` for the active rows.
    pub fn around(
        &mut self,
        transposed: bool,
        b: &[f64],
        x: &mut [f64],
        cycle: impl FnOnce(&[f64], &mut [f64]) -> Result<()>,
    ) -> Result<()> {
        let divide = |b: &[f64], x: &mut [f64]| {
            self.rows
                .iter()
                .for_each(|&(row, reciprocal)| x[row as usize] = reciprocal * b[row as usize]);
        };
        match &mut self.lifting {
            Some(lifting) if transposed => {
                cycle(b, x)?;
                divide(lifting.subtract_transposed(b, x), x);
            }
            Some(lifting) => {
                divide(b, x);
                cycle(lifting.subtract(b, x), x)?;
                divide(b, x);
            }
            None => {
                cycle(b, x)?;
                divide(b, x);
            }
        }
        Ok(())
    }
}

impl Lifting {
    fn new(comm: &dyn Communicator, operator: &Operator<'_>, isolated: &[u32]) -> Option<Self> {
        // A penalised row keeps its couplings, so ignoring both sides of them is what is symmetric.
        let mut zeroed = vec![false; operator.rows()];
        isolated
            .iter()
            .for_each(|&row| zeroed[row as usize] = !exceeds(operator, row as usize, 0.0));
        let zeroed = operator.per_column(comm, |row| zeroed[row].into());
        let (own, foreign) = zeroed.split_at(operator.rows());
        let ghosts: Vec<usize> = (0..foreign.len()).filter(|&ghost| foreign[ghost] != 0).collect();
        let number = |j: usize| {
            j.checked_sub(own.len())
                .map_or(j, |ghost| own.len() + ghosts.partition_point(|&g| g < ghost))
        };
        let mut entries = Vec::new();
        for row in (0..own.len()).filter(|&row| isolated.binary_search(&(row as u32)).is_err()) {
            let remaining = operator
                .entries(row)
                .filter(|&(column, value)| zeroed[column] != 0 && value != 0.0);
            entries.extend(
                remaining.map(|(column, value)| (row as u32, number(column) as u32, value)),
            );
        }
        comm.any(!entries.is_empty()).then(|| {
            let addresses: Vec<Address> =
                ghosts.iter().map(|&ghost| operator.ghosts[ghost]).collect();
            let channel = Halo::new(comm, &addresses).channel(comm, &addresses);
            Self { entries, channel, ghosts: vec![0.0; ghosts.len()], lifted: vec![0.0; own.len()] }
        })
    }

    /// `b` less the remaining columns times `x`.
    fn subtract(&mut self, b: &[f64], x: &[f64]) -> &[f64] {
        self.channel.send(|row| x[row]);
        self.lifted.copy_from_slice(b);
        let ghosts = self.channel.receive();
        for &(row, column, value) in &self.entries {
            let x = x.get(column as usize).unwrap_or_else(|| &ghosts[column as usize - x.len()]);
            self.lifted[row as usize] -= value * x;
        }
        &self.lifted
    }

    fn subtract_transposed(&mut self, b: &[f64], x: &[f64]) -> &[f64] {
        self.lifted.copy_from_slice(b);
        self.ghosts.fill(0.0);
        for &(row, column, value) in &self.entries {
            let sum = self
                .lifted
                .get_mut(column as usize)
                .unwrap_or_else(|| &mut self.ghosts[column as usize - x.len()]);
            *sum -= value * x[row as usize];
        }
        self.channel.send_back(|ghost| self.ghosts[ghost]);
        self.channel.receive_back().for_each(|(row, sum)| self.lifted[row] += sum);
        &self.lifted
    }
}
