//! The hierarchy's matrices, for the user to inspect. Each level is numbered as the level above
//! made it, and the finest as the caller did.

use super::numeric::NumericSetup;
use super::smoothed::Storage;
use super::{Hierarchy, Host};
use crate::error::Result;
use crate::matrix::{NO_ROW, Operator, Triplets};
use crate::memory::{self, Collect};

impl Hierarchy {
    /// The prolongation from the level below `depth`, which must not be the coarsest.
    pub fn interpolation(&self, host: &dyn Host, depth: usize) -> Triplets {
        let (comm, level) = (host.comm(), &self.levels[depth].symbolic);
        let (layout, prolongation) =
            (&level.layout, level.prolongation().expect("the level is not the coarsest"));
        let rows = level.redistributions.first().map_or(layout.slots.len(), |moved| moved.old_rows);
        let first_row = comm.count_before(rows);
        let numbers =
            level.carry(comm, (first_row..first_row + rows).map(|row| row as f64).to_vec());
        let units = self.scaling.as_ref().filter(|_| depth == 0).map(|scaling| &scaling.right);
        let units = units.map(|units| level.carry(comm, units.iter().copied().to_vec()));
        let first_column = comm.count_before(prolongation.coarse_rows());
        let mut entries = memory::reserved(prolongation.stored());
        for agglomerate in 0..layout.agglomerate_count() {
            let (panels, columns, block) = prolongation.block(layout, agglomerate);
            for (at, values) in block.iter().enumerate() {
                let (panel, column) =
                    (panels.start + at / columns.len(), columns.start + at % columns.len());
                let values = layout.rows[panel].iter().zip(values);
                for (&row, &value) in values.filter(|&(&row, _)| row != NO_ROW) {
                    let (number, scale) =
                        (numbers[row as usize] as usize, layout.scale[row as usize]);
                    let unit = units.as_ref().map_or(1.0, |units| units[row as usize]);
                    entries.push((number, first_column + column, f64::from(value) * scale * unit));
                }
            }
        }
        Triplets { local_shape: [rows, prolongation.coarse_rows()], entries }
    }

    /// The matrix at `depth`. The cycle keeps only its smoother, so it is formed again from `finest`.
    pub fn operator(
        &self,
        host: &dyn Host,
        finest: &Operator<'_>,
        depth: usize,
    ) -> Result<Triplets> {
        let comm = host.comm();
        let numeric = NumericSetup::new(host, &self.settings, self.factor, f64::INFINITY);
        // A host restricts by the prolongation's transpose, which knows nothing of the equations' weights.
        let units = self.scaling.as_ref().filter(|_| depth > 0).map(|scaling| &scaling.right);
        let rescaled = units.map(|units| finest.rescaled(comm, units, units));
        let finest = rescaled.as_ref().unwrap_or(finest);
        let mut coarse: Option<Operator<'_>> = None;
        for (above, level) in self.levels[..depth].iter().enumerate() {
            let operator = coarse.as_ref().unwrap_or(finest);
            let moved = level.symbolic.redistribute(comm, operator);
            let operator = moved.as_ref().unwrap_or(operator);
            let pruned = level.symbolic.pruning.as_ref().map(|own| own.apply(comm, operator));
            let assembler =
                numeric.assembler(above, &level.symbolic, pruned.as_ref().unwrap_or(operator));
            coarse = assembler
                .smoother_and_galerkin_product(Storage::Double, None, None)?
                .and_then(|done| done.coarse);
        }
        let operator = coarse.as_ref().unwrap_or(finest);
        let mut matrix = Triplets::of_operator(comm, operator, operator.rows(), Some, |_| 1.0);
        if depth > 0 {
            matrix.entries.iter_mut().for_each(|entry| entry.2 /= self.factor);
        }
        Ok(matrix)
    }
}
