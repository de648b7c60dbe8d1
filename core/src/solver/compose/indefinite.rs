//! A matrix with negative eigenvalues that its diagonal does not show.
//!
//! Unless a factor is cheaper, the preconditioner is the hierarchy of a definite neighbour, `A + σ D`.
//! MINRES then has about one outlier to deal with for each eigenvalue below `σ`.

use super::{Application, Character, Matrix, Order, Setup, factorised};
use crate::adapt::Note;
use crate::error::{Error, Fault, Result};
use crate::krylov::{ConjugateGradient, Kind, Method, System};
use crate::matrix::{Operator, OperatorBuilder, Product, noise, unit_weight};
use crate::memory::Collect;
use crate::options::Kernels;
use crate::parallel::{Address, Communicator};
use crate::survey::check_finite;

const EXPECTED_ITERATIONS: f64 = 100.0;
/// The shift is one over a power of this, up to this power. Each halving of the range takes a setup.
const SHIFT_RATIO: f64 = 4.0;
const MOST_POWER: i32 = 14;
/// A neighbour counts as definite if CG meets no negative energy in this many steps.
const TESTED_STEPS: usize = 12;

/// For a `matrix` whose ordinary setup has failed with this `error`, which stands if no shift cures it.
pub(super) fn set_up(order: Order<'_>, matrix: Matrix<'_>, error: Error) -> Result<Setup> {
    let (order, comm) = (Order { is_indefinite: false, ..order }, order.host.comm());
    matrix.with_operator(comm, None, |operator| {
        let is_saddle = |row: usize| operator.diagonal[row] == 0.0 && operator.is_coupled(row);
        if comm.any(check_finite(operator, 0).is_err() || (0..operator.rows()).any(is_saddle)) {
            return Err(error);
        }
        let weights = operator.diagonal.iter().map(|&entry| unit_weight(entry)).to_vec();
        if let Matrix::Serial(own) = matrix
            && let Some(setup) =
                factorised::set_up(order, own, &weights, |_| 0.0, Some(EXPECTED_ITERATIONS))?
        {
            return Ok(setup.remarking(Note::Indefinite { error, shift: None }));
        }
        let (mut powers, mut least) = (0..MOST_POWER + 1, None);
        while !powers.is_empty() {
            let power = (powers.start + powers.end - 1) / 2;
            let shift = SHIFT_RATIO.powi(-power);
            match of_neighbour(order, operator, shift, &weights)? {
                Some(setup) => (powers.start, least) = (power + 1, Some((setup, shift))),
                None => powers.end = power,
            }
        }
        let Some((mut setup, shift)) = least else { return Err(error) };
        let method = if setup.character.is_symmetric { Kind::Minres } else { Kind::Gmres };
        setup.character =
            Character { method, is_exact: false, is_indefinite: true, ..setup.character };
        setup.prospect.predicted = Some(EXPECTED_ITERATIONS);
        setup.prospect.may_be_repaired &= matches!(matrix, Matrix::Serial(_));
        Ok(setup.remarking(Note::Indefinite { error, shift: Some(shift) }))
    })
}

/// The setup of the neighbour with twice this `shift`, if that with the shift itself is definite. The
/// margin keeps it far from singular.
fn of_neighbour(
    order: Order<'_>,
    operator: &Operator<'_>,
    shift: f64,
    weights: &[f64],
) -> Result<Option<Setup>> {
    let comm = order.host.comm();
    let wider = neighbour(comm, operator, 2.0 * shift);
    let setup = match Setup::definite(order, Matrix::Distributed(&wider), None) {
        Err(error) if error.fault() == Fault::Values => return Ok(None),
        setup => setup?,
    };
    let mut product = Product::<1>::new(comm, &wider, Kernels::preferred());
    let first = comm.count_before(operator.rows());
    let is_active = |row: usize| f64::from(operator.is_coupled(row));
    let load = |row: usize| [is_active(row) * noise((first + row) as u32) / weights[row].sqrt()];
    let mut r = (0..operator.rows()).map(load).to_vec();
    let mut system = System::<[[f64; 1]]> {
        comm,
        operator: &mut |x, y| {
            product.apply(x, y);
            y.iter_mut().zip(x).zip(weights).for_each(|((y, x), own)| y[0] -= shift / own * x[0]);
            Ok(())
        },
        preconditioner: &mut |r, z| {
            setup.cycle(order.host, Application::default(), r.as_flattened(), z.as_flattened_mut())
        },
        weigh: None,
    };
    let mut cg = ConjugateGradient::for_symmetric(&r[..]);
    comm.checkpoint();
    for _ in 0..if setup.character.is_symmetric { TESTED_STEPS } else { 0 } {
        let [rho] = cg.precondition(&mut system, [false], &r)?.rho;
        if rho < 0.0 || cg.step(&mut system, [true], &mut r)?.alpha[0] < 0.0 {
            return Ok(None);
        }
    }
    Ok(Some(setup))
}

/// The matrix with each coupled row's diagonal made positive and raised by this `shift`. Rows whose
/// diagonals differ in sign lose their couplings. Collective.
fn neighbour(comm: &dyn Communicator, operator: &Operator<'_>, shift: f64) -> Operator<'static> {
    let (rows, mut built) = (operator.rows(), OperatorBuilder::new(comm, operator.entry_count()));
    let signs = operator.real_per_column(comm, |row| operator.diagonal[row].signum());
    for row in 0..rows {
        let is_coupled = operator.is_coupled(row);
        for (column, value) in operator.entries(row).filter(|&(j, _)| signs[j] == signs[row]) {
            let own = || Address::new(comm.rank(), column);
            let address = column.checked_sub(rows).map_or_else(own, |at| operator.ghosts[at]);
            let factor = if column == row { 1.0 + shift } else { 1.0 };
            built.push(address, if is_coupled { signs[row] * factor * value } else { value });
        }
        built.end_row();
    }
    built.finish(comm)
}
