//! Cell agglomeration: the tree groups cells, and each row goes to one of its cells' boxes.

use super::{Nodes, Tree};
use crate::memory::{self, Collect, Grow};
use crate::survey::{Bounds, Points};

/// The local rows of each cell.
#[derive(Clone, Debug, Default)]
pub struct Cells {
    rows: Vec<u32>,
    ends: Vec<usize>,
}

impl Cells {
    /// Adds a cell, unless it has no rows.
    pub fn push(&mut self, rows: impl Iterator<Item = usize>) {
        let start = self.rows.len();
        self.rows.add_all(rows.map(|row| row as u32));
        if self.rows.len() > start {
            self.ends.add(self.rows.len());
        }
    }

    fn cell(&self, cell: usize) -> &[u32] {
        &self.rows[if cell == 0 { 0 } else { self.ends[cell - 1] }..self.ends[cell]]
    }

    /// A tree over the rows with a non-zero `scale`, each owned by the first box that holds one of
    /// its cells. `build` builds the tree over the cells' boxes, given the mean rows per cell.
    pub(super) fn agglomerate(
        &self,
        points: &Points<'_>,
        scale: &[f64],
        build: impl FnOnce(&[Bounds], f64) -> Tree,
    ) -> Tree {
        let cells = self.covering(scale.len());
        let extent =
            |cell| Bounds::around(cells.cell(cell).iter().map(|&row| points.bounds(row as usize)));
        let boxes: Vec<Bounds> = (0..cells.ends.len()).map(extent).to_vec();
        let mut tree = build(&boxes, scale.len().max(1) as f64 / boxes.len().max(1) as f64);

        let mut free: Vec<bool> = scale.iter().map(|&scale| scale != 0.0).to_vec();
        let (mut order, mut offsets, mut extents) = (Vec::new(), vec![0], Vec::new());
        for members in tree.boxes() {
            let rows = members.iter().flat_map(|&cell| cells.cell(cell as usize));
            order.add_all(rows.filter(|&&row| std::mem::take(&mut free[row as usize])).copied());
            offsets.add(order.len() as u32);
            extents.add(Bounds::around(members.iter().map(|&cell| boxes[cell as usize])));
        }
        (tree.order, tree.depths[0], tree.extents) = (order, offsets, Some(extents));
        tree
    }

    /// These cells, and one more for each row that is in none, as when its cells are on another rank.
    fn covering(&self, rows: usize) -> Self {
        let mut covered = memory::filled(false, rows);
        self.rows.iter().for_each(|&row| covered[row as usize] = true);
        let mut cells = Self {
            rows: self.rows.iter().copied().to_vec(),
            ends: self.ends.iter().copied().to_vec(),
        };
        (0..rows).filter(|&row| !covered[row]).for_each(|row| cells.push(row..row + 1));
        cells
    }
}
