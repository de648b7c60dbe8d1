//! A factor of a matrix that is not definite.
//!
//! No rows are exchanged, so that its size is known beforehand. A pivot that would vanish is moved off
//! zero instead, and GMRES makes up for that: static pivoting (Li and Demmel, 1998).

use super::{Application, Character, Composition, Order, Setup, is_symmetric};
use crate::adapt::{Note, order_if_cheaper};
use crate::error::{Error, Fault, Result};
use crate::factor::{Factor, Resources, Scaled, Scratch};
use crate::krylov::Kind;
use crate::matrix::simd::Isa;
use crate::matrix::{Csr, Layout, Operator};
use crate::memory::{self, Collect, Spare};
use crate::multigrid::{Host, Phase};
use crate::options::Kernels;

/// What a zero diagonal becomes, at unit scale. A solve leaves about this share of the error, or the
/// rounding over this share, whichever is more.
pub(super) const REGULARISATION: f64 = 1e-8;

struct Factorised {
    factor: Factor,
    layout: Layout,
    weights: Vec<f64>,
    scratch: Spare<(Vec<[f64; 1]>, Scratch<1>)>,
}

/// Factorises the `matrix` with a `shift` on each row's diagonal, if that fits and costs less than this
/// many `iterations` of multigrid. Without a count, multigrid is not expected to converge. The
/// `weights` give the rows unit size.
pub(super) fn set_up(
    order: Order<'_>,
    matrix: &Csr<'_>,
    weights: &[f64],
    shift: impl Fn(usize) -> f64,
    iterations: Option<f64>,
) -> Result<Option<Setup>> {
    let (Order { host, options, .. }, rows) = (order, matrix.rows());
    let scale = weights.iter().map(|weight| weight.sqrt()).to_vec();
    let iterations = iterations.filter(|_| order.slow_iterations == 0);
    let operator = Operator::serial(matrix.borrowed());
    let Some(plan) = order_if_cheaper(host, &operator, &scale, options, iterations)? else {
        return Ok(None);
    };
    let isa = Isa::widest(options.kernels.unwrap_or_else(Kernels::preferred));
    let resources = Resources { isa, threads: order.threads(matrix), bytes: plan.most_bytes };
    let layout = Layout::one_block(scale, &plan.ordering.rows)?;
    let shifted = matrix.block(&(0..rows as u32).to_vec(), Some, Some(&shift));
    let scaled =
        Scaled { matrix: &shifted, layout: &layout, factor: 1.0, analysis: &Default::default() };
    let factor = match host.timed(Phase::Factor, || Factor::of_indefinite(scaled, resources)) {
        Err(error) if matches!(error.fault(), Fault::Memory | Fault::Range) => return Ok(None),
        Err(Error::CoarseSolver(_)) => return Ok(None),
        factor => factor?,
    };
    let character = Character {
        method: Kind::Gmres,
        is_symmetric: is_symmetric(matrix, weights),
        has_symmetric_surroundings: true,
        has_zeroed_rows: false,
        is_exact: true,
        is_indefinite: true,
        has_negative_pivot: false,
    };
    let weights = weights.iter().copied().to_vec();
    let own = Factorised { factor, layout, weights, scratch: Spare::default() };
    let mut setup = Setup::of_composition(order, (rows, resources.threads), own, character, 2.0);
    setup.prospect.price = plan.price;
    Ok(Some(setup.remarking(Note::ChoseFactor(plan.reason))))
}

impl Composition for Factorised {
    fn apply(&self, _: &dyn Host, how: Application, b: &[f64], x: &mut [f64]) -> Result<()> {
        let Layout { slots, scale, .. } = &self.layout;
        let room = || Ok((memory::filled([0.0], b.len()), Scratch::new(&self.factor)));
        self.scratch.lend(room, |(own, scratch)| {
            (0..b.len()).for_each(|row| own[slots[row] as usize] = [scale[row] * b[row]]);
            self.factor.solve(how.transposed, own, scratch);
            (0..b.len()).for_each(|row| x[row] = scale[row] * own[slots[row] as usize][0]);
            Ok(())
        })
    }

    fn describe(&self) -> String {
        let entries = self.factor.facts.entries;
        format!("a sparse factor with static pivots, of {entries} entries")
    }

    fn parts(&self) -> Vec<(String, &Setup)> {
        Vec::new()
    }

    fn weights(&self) -> &[f64] {
        &self.weights
    }
}
