//! A complex matrix `R + i S`, as the real one of twice the rows that has a block `[r -s; s r]` for each entry.
//!
//! Times `1 - i` it is `H + i D`, with `H = S + R` and `D = S - R`. The preconditioner is the lower
//! triangle of `[H -D; D H]`, and so takes two cycles of one real hierarchy. If `R` and `S` are semidefinite
//! and the cycles exact, all eigenvalues lie between 1 and 2, whatever the ratio of the two. However
//! poor the cycles are, they stay within 45° of the real axis.

use super::{Application, Character, Composition, Matrix, Order, Setup, factorised};
use crate::error::Result;
use crate::krylov::Kind;
use crate::matrix::{Csr, CsrBuilder, unit_weight};
use crate::memory::{self, Collect, Spare};
use crate::multigrid::Host;
use crate::solver::Source;

const EXPECTED_ITERATIONS: f64 = 15.0;

struct Rotated {
    /// For `H`. Each of `R` and `S` has been given the sign that makes its diagonal positive.
    sum: Setup,
    difference: Csr<'static>,
    /// Those two signs.
    signs: [f64; 2],
    /// One, or zero if there is no `S` to speak of. The system is then left as it is, and `D` is zero.
    turn: f64,
    weights: Vec<f64>,
    scratch: Spare<[Vec<f64>; 4]>,
}

pub(super) fn set_up(order: Order<'_>, matrix: &Csr<'_>) -> Result<Setup> {
    let rows = matrix.rows() / 2;
    let diagonal = |row: usize| [0, 1].map(|part| matrix.entry(2 * row + part, 2 * row));
    let diagonal = (0..rows).map(diagonal).to_vec();
    let weights = diagonal.iter().flat_map(|[r, s]| [unit_weight(r.hypot(*s)); 2]).to_vec();
    let is_coupled = |&row: &usize| matrix.entries(2 * row).any(|(j, a)| j / 2 != row && a != 0.0);
    let coupled = (0..rows).filter(is_coupled).to_vec();
    let [of_real, of_imaginary] = [0, 1].map(|part| {
        let mean: f64 = coupled.iter().map(|&row| diagonal[row][part] * weights[2 * row]).sum();
        if mean == 0.0 { 0.0 } else { mean.signum() }
    });
    // A part with no diagonal, as the imaginary one of a Hermitian matrix, is left to GMRES.
    let signs = [of_real, of_imaginary].map(|sign| if sign == 0.0 { 1.0 } else { sign });

    let entries = matrix.entry_count() / 4;
    let [mut sum, mut difference] = [(); 2].map(|()| CsrBuilder::new(entries, entries));
    let mut next_coupled = coupled.iter().peekable();
    for row in 0..rows {
        let (columns, values) = matrix.stored(2 * row + 1);
        let is_coupled = next_coupled.next_if_eq(&&row).is_some();
        for (&[column, _], &[s, r]) in columns.as_chunks().0.iter().zip(values.as_chunks().0) {
            // The phase of a Dirichlet row is arbitrary, and its parts must not cancel.
            let (r, s) =
                if is_coupled { (signs[0] * r, of_imaginary * s) } else { (r.hypot(s), 0.0) };
            sum.push(column as usize / 2, s + r);
            if of_imaginary != 0.0 {
                difference.push(column as usize / 2, s - r);
            }
        }
        sum.end_row();
        difference.end_row();
    }
    let sum = Setup::new(order, Source::Host(Matrix::Serial(&sum.finish())), None)?;
    // Under a damped wave the sum may be near singular where the matrix is not.
    if (sum.character.is_indefinite || order.slow_iterations > 0)
        && let Some(mut setup) = factorised::set_up(order, matrix, &weights, |_| 0.0, None)?
    {
        setup.character.is_indefinite = sum.character.is_indefinite;
        return Ok(setup);
    }
    let character =
        Character { method: Kind::Gmres, has_zeroed_rows: false, is_exact: false, ..sum.character };
    let (difference, sizes) = (difference.finish(), (2 * rows, order.threads(matrix)));
    let iterations = EXPECTED_ITERATIONS.max(sum.prospect.predicted.unwrap_or(0.0));
    let own = Rotated {
        sum,
        difference,
        signs,
        turn: of_imaginary.abs(),
        weights,
        scratch: Spare::default(),
    };
    Ok(Setup::of_composition(order, sizes, own, character, iterations))
}

impl Composition for Rotated {
    fn apply(&self, host: &dyn Host, how: Application, b: &[f64], x: &mut [f64]) -> Result<()> {
        let (b, x, [real, imaginary]) =
            (b.as_chunks::<2>().0, x.as_chunks_mut::<2>().0, self.signs);
        // With opposite signs, it is the conjugate system that has both parts positive.
        let (conjugation, turn) = (real * imaginary, self.turn);
        let room = || Ok([(); 4].map(|()| memory::filled(0.0, b.len())));
        self.scratch.lend(room, |[load, first, second, product]| {
            // The transpose takes the same steps backward, with other combinations of the two parts.
            let [to_first, to_second, to_real, to_imaginary] = match how.transposed {
                false => [
                    [real, turn * imaginary],
                    [-turn * real, imaginary],
                    [1.0, 0.0],
                    [0.0, conjugation],
                ],
                true => [
                    [0.0, conjugation],
                    [1.0, 0.0],
                    [-turn * real, real],
                    [imaginary, turn * imaginary],
                ],
            };
            let mix = |[p, q]: [f64; 2], [u, v]: [f64; 2]| p * u + q * v;
            load.iter_mut().zip(b).for_each(|(load, &b)| *load = mix(to_first, b));
            self.sum.cycle(host, how, load, first)?;
            self.difference.multiply(self.sum.threads, first, product);
            for ((load, &b), product) in load.iter_mut().zip(b).zip(&*product) {
                *load = mix(to_second, b) - product;
            }
            self.sum.cycle(host, how, load, second)?;
            for ((x, &first), &second) in x.iter_mut().zip(&*first).zip(&*second) {
                *x = [to_real, to_imaginary].map(|factors| mix(factors, [first, second]));
            }
            Ok(())
        })
    }

    fn describe(&self) -> String {
        "complex: two cycles of one real preconditioner".into()
    }

    fn parts(&self) -> Vec<(String, &Setup)> {
        vec![("the sum of the real and the imaginary part".into(), &self.sum)]
    }

    fn weights(&self) -> &[f64] {
        &self.weights
    }
}
