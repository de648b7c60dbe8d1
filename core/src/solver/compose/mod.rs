//! Preconditioners for matrices that are not real and definite, composed of ordinary ones.
//!
//! Each works on whole vectors. The hierarchies inside it are those of any other problem.

mod complex;
mod edges;
mod factorised;
mod indefinite;
mod saddle;

pub use edges::{Edges, Transfer};

use super::setup::{Character, Engine, Order};
use super::{Application, Loads, Matrix, Setup};
use crate::adapt::{Note, Prospect};
use crate::error::{Error, Fault, Result};
use crate::matrix::{Csr, SYMMETRIC, noise};
use crate::memory::Collect;
use crate::multigrid::Host;

/// Composing a preconditioner again costs about this many of its iterations.
const PRICE: f64 = 12.0;

pub(super) trait Composition: Send + Sync {
    /// `x = M b`. Collective.
    fn apply(&self, host: &dyn Host, how: Application, b: &[f64], x: &mut [f64]) -> Result<()>;
    /// A line for the view.
    fn describe(&self) -> String;
    /// The preconditioners inside, by name, with the main one first.
    fn parts(&self) -> Vec<(String, &Setup)>;
    /// The weight of each row in the norm that GMRES minimises, unless all have the same.
    fn weights(&self) -> &[f64] {
        &[]
    }
    /// As [`Setup::lifting`].
    fn lifting(&self) -> Result<Vec<(usize, f64)>> {
        Ok(Vec::new())
    }
}

impl Setup {
    /// The preconditioner that suits a `matrix` on the host. `definite` sets up the ordinary one, whose
    /// failure is the cheapest sign that another is needed.
    pub(super) fn composed(
        order: Order<'_>,
        matrix: Matrix<'_>,
        definite: impl FnOnce() -> Result<Self>,
    ) -> Result<Self> {
        let outcome = match (matrix, &order.geometry.edges) {
            (Matrix::Complex(own), _) => return complex::set_up(order, own),
            (_, Some(edges)) => return edges::set_up(order, matrix, edges),
            _ if order.is_indefinite => {
                Err(Error::Indefinite("a solve has met a direction of negative energy".into()))
            }
            _ => definite(),
        };
        let error = match outcome {
            Err(error) if order.options.adapts() => error,
            outcome => return outcome,
        };
        // The points and the components of a saddle point may fit only its definite block.
        if matches!(error.fault(), Fault::Values | Fault::Coordinates | Fault::Components)
            && let Matrix::Serial(own) = matrix
            && let Some(setup) = saddle::set_up(order, own)?
        {
            return Ok(setup);
        }
        match error.fault() {
            Fault::Values => indefinite::set_up(order, matrix, error),
            _ => Err(error),
        }
    }

    /// With a `composition` whose solves are expected to take this many `iterations`.
    fn of_composition(
        order: Order<'_>,
        (rows, threads): (usize, usize),
        composition: impl Composition + 'static,
        character: Character,
        iterations: f64,
    ) -> Self {
        let may_be_repaired = order.slow_iterations == 0 && !character.is_exact;
        let prospect = Prospect { predicted: Some(iterations), may_be_repaired, price: PRICE };
        let engine = Engine::Composed(Box::new(composition));
        Self { threads, ..Self::of(rows, engine, character, prospect) }
    }

    /// `x = M b` for one vector.
    fn cycle(&self, host: &dyn Host, how: Application, b: &[f64], x: &mut [f64]) -> Result<()> {
        self.apply(host, how, (b, Loads::ONE), (x, Loads::ONE))
    }

    fn remarking(mut self, note: Note) -> Self {
        self.remarks.insert(0, note);
        self
    }
}

/// By `gᵀ (L - U) g` for a random `g`, at the unit diagonal that these `weights` would give.
fn is_symmetric(matrix: &Csr<'_>, weights: &[f64]) -> bool {
    let g = weights.iter().zip(0..).map(|(weight, row)| weight.sqrt() * noise(row)).to_vec();
    let of_row = |i: usize| {
        g[i] * matrix.entries(i).map(|(j, a)| f64::from(i.cmp(&j) as i8) * a * g[j]).sum::<f64>()
    };
    (0..g.len()).map(of_row).sum::<f64>().abs() <= SYMMETRIC * (g.len() as f64).sqrt()
}
