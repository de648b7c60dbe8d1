//! r3mg's own Krylov methods, on one rank's rows of a batch of `N` loads.

mod cg;
mod gmres;
mod solve;

pub(crate) use cg::ConjugateGradient;
pub(crate) use gmres::{Gmres, RESTART};
pub(crate) use solve::{Progress, solve};
pub use solve::{Report, Stopping};

use crate::error::Result;
use crate::matrix::{Operator, Product};
use crate::memory;
use crate::multigrid::{Hierarchy, Host, Workspace};

/// A matrix and its preconditioner, on the rows that are not `fixed`.
pub(crate) struct System<'a, const N: usize> {
    pub host: &'a dyn Host,
    pub hierarchy: &'a Hierarchy,
    workspace: &'a mut Workspace<N>,
    product: Product<'a, N>,
    /// Rows that are solved apart. The methods see zeros there.
    fixed: Vec<u32>,
}

impl<'a, const N: usize> System<'a, N> {
    /// Collective, as are all the methods.
    pub fn new(
        host: &'a dyn Host,
        operator: &'a Operator<'a>,
        hierarchy: &'a Hierarchy,
        workspace: &'a mut Workspace<N>,
    ) -> Self {
        let product = Product::new(host.comm(), operator, hierarchy.settings.kernels);
        Self { host, hierarchy, workspace, product, fixed: operator.dominant_rows() }
    }

    pub fn zeros(&self) -> Vec<[f64; N]> {
        memory::filled([0.0; N], self.product.operator.rows())
    }

    pub fn multiply(&mut self, x: &[[f64; N]], y: &mut [[f64; N]]) {
        self.host.poll();
        self.product.apply(x, y);
        self.clear_fixed(y);
    }

    pub fn precondition(&mut self, r: &[[f64; N]], z: &mut [[f64; N]]) -> Result<()> {
        self.hierarchy.apply(self.host, self.workspace, false, r, z).map(|()| self.clear_fixed(z))
    }

    fn clear_fixed(&self, x: &mut [[f64; N]]) {
        self.fixed.iter().for_each(|&row| x[row as usize] = [0.0; N]);
    }

    /// The dot product of each vector of `a` with its counterpart in `b`.
    pub fn dot(&self, a: &[[f64; N]], b: &[[f64; N]]) -> [f64; N] {
        // Running sums for a cache line, so that the additions overlap.
        const LINE: usize = 8;
        let ((a, a_rest), (b, b_rest)) =
            (a.as_flattened().as_chunks::<LINE>(), b.as_flattened().as_chunks::<LINE>());
        let (mut lanes, mut sums) = ([0.0; LINE], [0.0; N]);
        a.iter().zip(b).for_each(|(a, b)| (0..LINE).for_each(|k| lanes[k] += a[k] * b[k]));
        a_rest.iter().zip(b_rest).zip(&mut lanes).for_each(|((a, b), lane)| *lane += a * b);
        (0..LINE).for_each(|k| sums[k % N] += lanes[k]);
        self.host.comm().sums(sums)
    }
}

/// `y += factors x`, vector by vector.
pub(crate) fn add_scaled<const N: usize>(y: &mut [[f64; N]], factors: [f64; N], x: &[[f64; N]]) {
    y.iter_mut().zip(x).for_each(|(y, x)| (0..N).for_each(|k| y[k] += factors[k] * x[k]));
}
