//! Multiplying an operator, as it is stored, by a batch of vectors.

use super::simd::{Batch, Isa, Simd, vectorized};
use super::{Index, Operator};
use crate::memory::Prefetch;
use crate::options::Kernels;
use crate::parallel::{Channel, Communicator};

pub(crate) struct Product<'a, const N: usize> {
    pub operator: &'a Operator<'a>,
    channel: Channel<N>,
    isa: Isa,
}

impl<'a, const N: usize> Product<'a, N> {
    /// Collective.
    pub fn new(comm: &dyn Communicator, operator: &'a Operator<'a>, kernels: Kernels) -> Self {
        Self { operator, channel: operator.halo.route().open(comm), isa: Isa::widest(kernels) }
    }

    /// `y = A x`. Collective.
    pub fn apply(&mut self, x: &[[f64; N]], y: &mut [[f64; N]]) {
        let Operator { local, remote, .. } = self.operator;
        let ghosts = self.channel.gather(|row| x[row]);
        vectorized!(self.isa, f64, |simd| for (row, y) in y.iter_mut().enumerate() {
            *y = row_product(simd, local.row(row), x);
            if !ghosts.is_empty() && !remote.span(row).is_empty() {
                let more = row_product(simd, remote.row(row), ghosts);
                (0..N).for_each(|k| y[k] += more[k]);
            }
        });
    }
}

#[inline(always)]
fn row_product<const N: usize>(
    simd: impl Simd<f64>,
    (columns, values): (&[Index], &[f64]),
    x: &[[f64; N]],
) -> [f64; N] {
    Prefetch::NEAR.of(values);
    Prefetch::NEAR.of(columns);
    let ((column_groups, columns), (value_groups, values)) =
        (columns.as_chunks::<4>(), values.as_chunks::<4>());
    // Four running sums, so that the additions overlap.
    if N == 1 {
        let mut sums = [0.0; 4];
        for (columns, values) in column_groups.iter().zip(value_groups) {
            (0..4).for_each(|k| sums[k] += values[k] * x[columns[k] as usize][0]);
        }
        for (&column, value) in columns.iter().zip(values) {
            sums[0] += value * x[column as usize][0];
        }
        return [(sums[0] + sums[1]) + (sums[2] + sums[3]); N];
    }
    let mut sums = [simd.zero(); 4];
    for (columns, values) in column_groups.iter().zip(value_groups) {
        for k in 0..4 {
            sums[k] = simd.mul_add(
                simd.splat(values[k]),
                simd.load_slot(&x[columns[k] as usize]),
                sums[k],
            );
        }
    }
    for (&column, &value) in columns.iter().zip(values) {
        sums[0] = simd.mul_add(simd.splat(value), simd.load_slot(&x[column as usize]), sums[0]);
    }
    simd.end_inner(simd.add(simd.add(sums[0], sums[1]), simd.add(sums[2], sums[3])))
}
