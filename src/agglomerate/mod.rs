//! From points or cells to nested agglomerates.

mod bisection;
mod bounds;
mod cells;
mod components;
mod nodes;
mod packed;
mod pieces;
mod rstar;
mod survey;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use bounds::{Bounds, Point};
pub(crate) use cells::Cells;
#[cfg(feature = "petsc")]
pub(crate) use components::MAX_COMPONENTS;
pub(crate) use nodes::{Boxes, Nodes, Points};
pub(crate) use pieces::Agglomerates;
pub(crate) use survey::{Metric, survey};
pub(crate) use tree::Tree;

use crate::matrix::Operator;
use crate::options::TreeType;
use crate::presets::Settings;

/// Smoothing is weaker along other ranks. To make up for it, boxes there are this much as long.
const BORDER_LENGTH: f64 = 0.6;
const UNKNOWN_SPACING: &dyn Fn(usize) -> f64 = &|_| f64::INFINITY;

/// Builds the kind of tree that the settings ask for.
pub(crate) struct Planter<'a> {
    pub settings: &'a Settings,
    pub metric: Metric,
    /// The number of coordinates of a point.
    pub dimension: usize,
}

impl Planter<'_> {
    /// The tree of the finest level, over its active points or over their `cells`.
    pub fn over_points(
        &self,
        operator: &Operator<'_>,
        points: &Points<'_>,
        scale: &[f64],
        cells: Option<&Cells>,
    ) -> Tree {
        let size = (self.settings.agglomerate_size * points.component_count) as f64;
        let skip_leaves = self.settings.skip_leaves;
        match cells {
            Some(cells) => cells.agglomerate(points, scale, |boxes, rows_per_cell| {
                self.plant(
                    boxes.len(),
                    boxes.iter().copied().enumerate(),
                    size / rows_per_cell,
                    skip_leaves,
                    UNKNOWN_SPACING,
                )
            }),
            None => {
                let active = (0..scale.len()).filter(|&row| scale[row] != 0.0);
                self.plant(
                    scale.len(),
                    active.map(|row| (row, points.bounds(row))),
                    size,
                    skip_leaves,
                    &|row| {
                        let share =
                            if operator.remote.row(row).0.is_empty() { 1.0 } else { BORDER_LENGTH };
                        share
                            * survey::spacing(
                                operator,
                                points,
                                self.metric,
                                self.settings.dimension,
                                row,
                            )
                    },
                )
            }
        }
    }

    /// A new tree for a coarse level whose boxes have come together from several ranks.
    pub fn over_boxes(&self, boxes: &Boxes) -> Tree {
        let entries = boxes.bounds.iter().copied().enumerate();
        self.plant(boxes.count(), entries, self.settings.fan_out as f64, false, UNKNOWN_SPACING)
    }

    fn plant(
        &self,
        most_entries: usize,
        entries: impl Iterator<Item = (usize, Bounds)>,
        leaf_size: f64,
        skip_leaves: bool,
        spacing: &dyn Fn(usize) -> f64,
    ) -> Tree {
        let Settings { min_entries, fan_out, .. } = *self.settings;
        let entries = entries.map(|(index, bounds)| (index as u32, bounds));
        let tree = match self.settings.tree {
            TreeType::Bisection => {
                let centres =
                    entries.map(|(index, bounds)| (index, self.metric.apply(bounds.centre())));
                return bisection::tree(
                    most_entries,
                    centres,
                    leaf_size,
                    fan_out,
                    bisection::Terrain { dimension: self.settings.dimension, spacing },
                );
            }
            TreeType::Packed => packed::tree(entries, min_entries),
            TreeType::RStar => rstar::tree(entries, min_entries, self.dimension),
        };
        if skip_leaves { tree.without_leaves() } else { tree }
    }
}
