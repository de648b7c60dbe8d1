//! Grouping a level's nodes into agglomerates.
//!
//! Each way to do it is an [`Agglomerator`]: the boxes of a tree, or pairs in the matrix's graph.

mod agglomerates;
mod bisection;
mod boxes;
mod cells;
mod graph;
mod nodes;
mod packed;
mod pairing;
mod pieces;
mod rstar;
#[cfg(test)]
mod tests;
mod tree;
mod tree_builder;

pub(crate) use agglomerates::Agglomerates;
pub use cells::Cells;
pub(crate) use nodes::{Boxes, Nodes, single_rows};
pub(crate) use tree::Tree;

use crate::matrix::Operator;
use crate::parallel::Communicator;
use crate::presets::Settings;
use crate::survey::{Metric, Points};

/// One rank's share of a level that is to be agglomerated.
pub(crate) struct Ungrouped<'a, N> {
    pub comm: &'a dyn Communicator,
    pub operator: &'a Operator<'a>,
    pub nodes: &'a N,
    /// Zero for a row that is left out.
    pub scale: &'a [f64],
    /// The most coarse rows that one agglomerate can give.
    pub functions: usize,
    /// Whether the level is small enough to solve directly, should it coarsen badly.
    pub affordable: bool,
}

/// A way to agglomerate. Its methods are collective, and give `None` on every rank if the level is
/// best solved directly.
pub(crate) trait Agglomerator {
    fn finest(&self, level: &Ungrouped<'_, Points<'_>>) -> Option<Agglomerates>;
    /// `tree` is the [`Agglomerates::tree`] of the level above, unless the rows have since moved.
    fn coarse(&self, level: &Ungrouped<'_, Boxes>, tree: Option<Tree>) -> Option<Agglomerates>;
}

/// The way that `settings` ask for.
pub(crate) fn agglomerator<'a>(
    settings: &'a Settings,
    metric: Metric,
    dimension: usize,
    cells: Option<&'a Cells>,
) -> Box<dyn Agglomerator + 'a> {
    if settings.by_graph() {
        Box::new(pairing::ByGraph {
            finest: settings.pairing(true),
            coarse: settings.pairing(false),
        })
    } else {
        Box::new(boxes::ByBoxes {
            trees: tree_builder::TreeBuilder { settings, metric, dimension },
            cells,
        })
    }
}
