//! Finding the null space of an operator on which a solve has failed.
//!
//! Solving `A d = A y` gives back all of `y` but a null vector. So `y - d` is one, or else it is only the
//! solve's error, which has energy.

use super::iterate::Iteration;
use super::null_space::scrambled;
use super::{Action, Loads, NullSpace, Setup, Source};
use crate::error::Result;
use crate::krylov::{Progress, Stopping};
use crate::matrix::{Csr, NO_GROUP, noise, root};
use crate::memory::{self, Collect};
use crate::multigrid::Host;

/// The most null vectors that are sought on one body. A solid has six.
const MOST_VECTORS: u32 = 16;
/// Each is made by this many solves to this tolerance, each of which refines the last.
const SOLVES: usize = 2;
const TOLERANCE: f64 = 1e-7;
/// A vector is null if its energy is below this share of a random one's.
const NULL_ENERGY: f64 = 1e-14;

impl Setup {
    /// The null vectors of an operator that solves of up to this many `iterations` can find.
    pub(super) fn find_null_space(
        &self,
        host: &dyn Host,
        action: &mut Action<'_>,
        transposed: bool,
        iterations: usize,
    ) -> Result<NullSpace> {
        let bodies = match action {
            Action::Matrix(matrix) => Some(bodies(matrix)),
            Action::Device(matrix) => {
                Some(Source::Device(matrix).on_host(|own| Ok(bodies(own.local())))?)
            }
            Action::Function(_) => None,
        };
        let (mut space, mut image) =
            (NullSpace::empty(self.rows, bodies), memory::filled(0.0, self.rows));
        let how = Iteration {
            stopping: Stopping { rtol: TOLERANCE, atol: 0.0, iterations },
            transposed,
            of_solutions: None,
            of_residuals: None,
            may_be_singular: true,
            watches: false,
            patience: None,
            known_share: None,
            is_shown: false,
        };
        for seed in 0..MOST_VECTORS {
            // The first is near the constant, which is the usual answer.
            let random =
                |row: u32| f64::from(seed == 0) + noise(row.wrapping_mul(MOST_VECTORS) + seed);
            let mut y = (0..self.rows as u32).map(random).to_vec();
            for _ in 0..SOLVES {
                action.apply(self.threads, &y, &mut image)?;
                let mut d = memory::filled(0.0, self.rows);
                self.iterate(
                    host,
                    action,
                    how,
                    (&image, &mut d, Loads::ONE),
                    &mut [Progress::default()],
                )?;
                y.iter_mut().zip(d).for_each(|(y, d)| *y -= d);
                space.orthonormalise(&mut y);
            }
            let mut energies = |x: &[f64]| {
                action.apply(self.threads, x, &mut image).map(|()| space.dots(x, &image))
            };
            let (own, usual) = (energies(&y)?, energies(&scrambled(&y))?);
            if !space.add(y, |body| own[body].abs() <= NULL_ENERGY * usual[body].abs()) {
                break;
            }
        }
        Ok(space)
    }
}

/// The connected piece of the matrix's graph that each row is in, and the number of those.
fn bodies(matrix: &Csr<'_>) -> (Vec<u32>, usize) {
    let mut parents = (0..matrix.rows() as u32).to_vec();
    for row in 0..matrix.rows() {
        for (column, _) in matrix.entries(row).filter(|&(_, value)| value != 0.0) {
            let (a, b) = (root(&mut parents, row), root(&mut parents, column));
            parents[a.max(b)] = a.min(b) as u32;
        }
    }
    // A root is its body's first row, so it is numbered before the others.
    let (mut bodies, mut count) = (memory::filled(NO_GROUP, matrix.rows()), 0);
    for row in 0..matrix.rows() {
        let first = root(&mut parents, row);
        bodies[row] = if first == row { count } else { bodies[first] };
        count += u32::from(first == row);
    }
    (bodies, count as usize)
}
