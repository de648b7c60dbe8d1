//! Building the kind of tree that the settings ask for.

use super::{Boxes, Cells, Nodes, Tree, bisection, packed, rstar};
use crate::matrix::Operator;
use crate::options::TreeType;
use crate::presets::Settings;
use crate::survey::{Bounds, Metric, Points, spacing};

const UNKNOWN_SPACING: &dyn Fn(usize) -> f64 = &|_| f64::INFINITY;

pub(super) struct TreeBuilder<'a> {
    pub settings: &'a Settings,
    pub metric: Metric,
    /// The number of coordinates of a point.
    pub dimension: usize,
}

impl TreeBuilder<'_> {
    /// The tree of the finest level, over its active points or over their `cells`.
    pub fn over_points(
        &self,
        operator: &Operator<'_>,
        points: &Points<'_>,
        scale: &[f64],
        cells: Option<&Cells>,
    ) -> Tree {
        let size = (self.settings.agglomerate_size * points.component_count()) as f64;
        let skip_leaves = self.settings.skip_leaves;
        match cells {
            Some(cells) => cells.agglomerate(points, scale, |boxes, rows_per_cell| {
                self.build(
                    boxes.len(),
                    boxes.iter().copied().enumerate(),
                    size / rows_per_cell,
                    skip_leaves,
                    UNKNOWN_SPACING,
                )
            }),
            None => {
                let active = (0..scale.len()).filter(|&row| scale[row] != 0.0);
                self.build(
                    scale.len(),
                    active.map(|row| (row, points.bounds(row))),
                    size,
                    skip_leaves,
                    &|row| {
                        spacing(
                            operator,
                            points,
                            self.metric,
                            self.settings.features.dimension,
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
        self.build(boxes.count(), entries, self.settings.fan_out as f64, false, UNKNOWN_SPACING)
    }

    fn build(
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
                    bisection::MeshSpacing { dimension: self.settings.features.dimension, spacing },
                );
            }
            TreeType::Packed => packed::tree(entries, min_entries),
            TreeType::RStar => rstar::tree(entries, min_entries, self.dimension),
        };
        if skip_leaves { tree.without_leaves() } else { tree }
    }
}
