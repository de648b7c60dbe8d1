//! Agglomerating by the boxes of a tree, as the paper does.

use super::tree_builder::TreeBuilder;
use super::{Agglomerates, Agglomerator, Boxes, Cells, Nodes, Tree, Ungrouped, pieces};
use crate::survey::Points;

/// Coarsening has stalled if it keeps this share of the rows. More would allow costlier levels.
const STALLED: f64 = 0.7;
/// With this many pieces to a box, the boxes have outgrown the shape of the domain or of the
/// coefficient, and further levels add many iterations.
const SHATTERED: f64 = 1.5;

pub(super) struct ByBoxes<'a> {
    pub trees: TreeBuilder<'a>,
    /// If given, the tree groups these and not the points.
    pub cells: Option<&'a Cells>,
}

impl Agglomerator for ByBoxes<'_> {
    fn finest(&self, level: &Ungrouped<'_, Points<'_>>) -> Option<Agglomerates> {
        let tree = self.trees.over_points(level.operator, level.nodes, level.scale, self.cells);
        self.split(level, &tree, f64::INFINITY)
    }

    fn coarse(&self, level: &Ungrouped<'_, Boxes>, tree: Option<Tree>) -> Option<Agglomerates> {
        let tree = tree.unwrap_or_else(|| self.trees.over_boxes(level.nodes));
        self.split(level, &tree, SHATTERED)
    }
}

impl ByBoxes<'_> {
    /// Splits the lowest boxes of `tree` into their strongly connected pieces.
    ///
    /// Splitting can leave so many pieces that the level hardly shrinks, or more than `most_pieces`
    /// to a box. A small level is then solved directly. A large one keeps its boxes whole.
    fn split(
        &self,
        level: &Ungrouped<'_, impl Nodes>,
        tree: &Tree,
        most_pieces: f64,
    ) -> Option<Agglomerates> {
        let Ungrouped { comm, operator, nodes, scale, functions, affordable } = *level;
        let filled = tree.boxes().filter(|members| !members.is_empty()).count();
        let active = scale.iter().filter(|&&scale| scale != 0.0).count();
        let [boxes, entries, rows] = comm.totals([filled, tree.order.len(), active]);
        if boxes == entries && !comm.any(tree.depths.len() > 1) {
            return None;
        }
        let split = |threshold| pieces::split(tree, nodes, operator, scale, threshold);
        let agglomerates = split(self.trees.settings.threshold);
        let [pieces, kept] =
            comm.totals([agglomerates.count(), agglomerates.coarse_rows(nodes, functions)]);
        let stalled = pieces > boxes && kept as f64 > STALLED * rows as f64;
        if affordable && (stalled || pieces as f64 > most_pieces * boxes as f64) {
            return None;
        }
        Some(if stalled { split(0.0) } else { agglomerates })
    }
}
