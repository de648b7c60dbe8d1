//! The hierarchy's matrices, for the user to inspect. Each level is numbered as the level above
//! made it, and the finest as the caller did.

use super::assemble::Assembler;
use super::{Hierarchy, Host, Triplets};
use crate::error::Result;
use crate::matrix::{NO_ROW, Operator};

impl Hierarchy {
    /// The prolongation from the level below `depth`, which must not be the coarsest.
    pub fn interpolation(&self, host: &dyn Host, depth: usize) -> Triplets {
        let (comm, plan) = (host.comm(), &self.levels[depth].plan);
        let (layout, migration) = (&plan.layout, plan.migration.as_ref());
        let prolongation =
            &plan.coarsening.as_ref().expect("the level is not the coarsest").prolongation;
        let rows = migration.map_or(layout.slots.len(), |migration| migration.destinations.len());
        let first_row = comm.count_before(rows);
        let mut numbers: Vec<f64> = (first_row..first_row + rows).map(|row| row as f64).collect();
        if let Some(migration) = migration {
            numbers = migration.carry(comm, &numbers);
        }
        let first_column = comm.count_before(prolongation.coarse_rows());
        let mut entries = Vec::new();
        for agglomerate in 0..layout.agglomerate_count() {
            let (panels, columns, block) = prolongation.block(layout, agglomerate);
            for (at, values) in block.iter().enumerate() {
                let (panel, column) =
                    (panels.start + at / columns.len(), columns.start + at % columns.len());
                let values = layout.rows[panel].iter().zip(values);
                for (&row, value) in values.filter(|&(&row, _)| row != NO_ROW) {
                    let row = row as usize;
                    entries.push((
                        numbers[row] as usize,
                        first_column + column,
                        value * layout.scale[row],
                    ));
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
        let (comm, settings) = (host.comm(), &self.settings);
        let mut coarse: Option<Operator<'_>> = None;
        for (above, level) in self.levels[..depth].iter().enumerate() {
            let operator = coarse.as_ref().unwrap_or(finest);
            let moved = level.plan.migrated(comm, operator)?;
            let (operator, layout) = (moved.as_ref().unwrap_or(operator), &level.plan.layout);
            let prolongation = &level
                .plan
                .coarsening
                .as_ref()
                .expect("the level is not the coarsest")
                .prolongation;
            let factor = if above == 0 { self.factor } else { 1.0 };
            coarse = Some(
                Assembler { host, settings, operator, layout, prolongation, factor, depth: above }
                    .assemble(false, None, None)?
                    .coarse,
            );
        }
        let operator = coarse.as_ref().unwrap_or(finest);
        let mut matrix = Triplets::of_operator(comm, operator, operator.rows(), Some, |_| 1.0);
        if depth > 0 {
            matrix.entries.iter_mut().for_each(|entry| entry.2 /= self.factor);
        }
        Ok(matrix)
    }
}
