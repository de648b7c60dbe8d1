//! What is known of the unknowns: as a solver keeps it, and one thread's part of that.

use super::NullSpace;
use crate::agglomerate::Cells;
use crate::memory::{self, Collect};
use crate::multigrid::Unknowns;
use crate::survey::{Candidates, Coordinates, Points};
use std::sync::Arc;

/// The [`Unknowns`], kept for later setups.
#[derive(Default)]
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
        let select = |values: &[f64], width: usize| {
            let mut selected = memory::populated(rows.len() * width);
            rows.iter().for_each(|&row| {
                selected.extend_from_slice(&values[row as usize * width..][..width])
            });
            selected
        };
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
