//! What is known of the unknowns: as a solver keeps it, and one thread's part of that.

use super::{Edges, NullSpace};
use crate::agglomerate::Cells;
use crate::error::{Error, Result};
use crate::matrix::Csr;
use crate::memory::{self, Collect};
use crate::multigrid::Unknowns;
use crate::survey::{Candidates, Coordinates, Points};
use std::sync::Arc;

/// The [`Unknowns`], kept for later setups.
#[derive(Clone, Default)]
pub struct KeptGeometry {
    /// The dimension of the points, and their coordinates.
    pub points: Option<(usize, Arc<Vec<f64>>)>,
    /// Where they are from, for the view.
    pub source: Option<&'static str>,
    /// As in [`Unknowns`].
    pub components: Option<Vec<u8>>,
    /// Likewise.
    pub block_size: usize,
    /// Likewise.
    pub cells: Option<Cells>,
    /// Likewise.
    pub near_null: Option<Candidates>,
    /// Likewise.
    pub keep_points: bool,
    /// For edge elements. The points are then those of the nodes.
    pub edges: Option<Edges>,
    /// The user's approximate Schur complement, for a saddle point.
    pub(crate) schur: Option<Arc<Csr<'static>>>,
    /// The thread of each row, for studies of partitions. Without them, r3mg divides the rows.
    pub(crate) owners: Option<Vec<u32>>,
    /// The vectors that r3mg is to keep out of loads and solutions, where no host does that.
    pub(crate) null_space: Option<NullSpace>,
}

impl KeptGeometry {
    pub(crate) fn unknowns(&self) -> Unknowns<'_> {
        Unknowns {
            coordinates: self
                .points
                .as_ref()
                .map(|(dimension, values)| Coordinates { dimension: *dimension, values }),
            components: self.components.as_deref(),
            block_size: self.block_size,
            cells: self.cells.as_ref(),
            near_null: self.near_null.as_ref(),
            keep_points: self.keep_points,
        }
    }

    /// What is known of the `rows` in each of two blocks of `matrix`. Points that are not one for each
    /// of its rows are taken for the first block's.
    pub(super) fn split(&self, matrix: &Csr<'_>, rows: &[Vec<u32>; 2]) -> Result<[Self; 2]> {
        let all = matrix.rows();
        if let Some(given) = self.components.as_ref().map(Vec::len).filter(|&given| given != all) {
            return Err(Error::Components(format!(
                "got {given} components for {all} rows: give one per row"
            )));
        }
        let component = |row: usize| match &self.components {
            Some(components) => components[row],
            None => (row % self.block_size) as u8,
        };
        Ok([0, 1].map(|block| {
            let rows = &rows[block];
            let points = self.points.as_ref().and_then(|(dimension, values)| match values.len() {
                length if length == all * dimension => {
                    Some((*dimension, Arc::new(select(values, *dimension, rows))))
                }
                _ => (block == 0).then(|| (*dimension, values.clone())),
            });
            let components = (self.components.is_some() || self.block_size > 1).then(|| {
                // They are numbered anew, without those of the other block.
                let present =
                    rows.iter().fold(0_u64, |all, &row| all | 1 << component(row as usize));
                let number = |own: u8| (present & ((1 << own) - 1)).count_ones() as u8;
                rows.iter().map(|&row| number(component(row as usize))).to_vec()
            });
            let near_null = self.near_null.as_ref().filter(|_| block == 0);
            let near_null = near_null
                .map(|all| Candidates { values: select(&all.values, all.count, rows), ..*all });
            Self { points, source: self.source, components, near_null, ..Self::default() }
        }))
    }
}

/// These `rows` of a table of this `width`.
fn select(values: &[f64], width: usize, rows: &[u32]) -> Vec<f64> {
    let mut selected = memory::populated(rows.len() * width);
    rows.iter()
        .for_each(|&row| selected.extend_from_slice(&values[row as usize * width..][..width]));
    selected
}

/// What is known of one thread's unknowns.
pub(super) struct Selection {
    dimension: usize,
    coordinates: Vec<f64>,
    components: Option<Vec<u8>>,
    near_null: Option<Candidates>,
}

impl Selection {
    pub fn new(points: &Points<'_>, near_null: Option<&Candidates>, rows: &[u32]) -> Self {
        let select = |values: &[f64], width: usize| select(values, width, rows);
        let is_known = !points.components.is_empty() || points.coordinates.is_empty();
        Self {
            dimension: points.dimension,
            coordinates: select(&points.coordinates, points.coordinates.len() / points.rows),
            components: is_known
                .then(|| rows.iter().map(|&row| points.component(row as usize)).to_vec()),
            near_null: near_null
                .map(|all| Candidates { values: select(&all.values, all.count), ..*all }),
        }
    }

    pub fn within<'a>(&'a self, whole: Unknowns<'a>) -> Unknowns<'a> {
        Unknowns {
            coordinates: whole
                .coordinates
                .map(|_| Coordinates { dimension: self.dimension, values: &self.coordinates }),
            components: self.components.as_deref(),
            near_null: self.near_null.as_ref(),
            ..whole
        }
    }
}
