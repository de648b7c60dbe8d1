//! What the policy knows of a hierarchy.

use super::cost::{Costs, Price};
use crate::multigrid::Hierarchy;
use crate::parallel::Communicator;
use crate::presets::{Choices, Features};

#[derive(Clone, Copy, Default)]
pub(super) struct Trial {
    /// The iterations that the probe predicts, if it has run.
    pub predicted: Option<f64>,
    pub price: Price,
    pub levels: usize,
    pub ends_with_smoother: bool,
    pub is_symmetric: bool,
    pub by_graph: bool,
    /// Each component has agglomerates of its own.
    pub is_parted: bool,
    /// Its unknowns are in units of the user's near-null vector.
    pub has_units: bool,
    pub features: Features,
    pub choices: Choices,
}

impl Trial {
    /// Collective.
    pub fn new(
        comm: &dyn Communicator,
        costs: Costs,
        hierarchy: &Hierarchy,
        has_units: bool,
    ) -> Self {
        let (sizes, settings) = (hierarchy.sizes(comm), &hierarchy.settings);
        Self {
            predicted: None,
            price: costs.of_hierarchy(&sizes),
            levels: sizes.len(),
            ends_with_smoother: hierarchy.direct().is_none(),
            is_symmetric: hierarchy.is_symmetric,
            by_graph: settings.by_graph(),
            is_parted: settings.parts_components(),
            has_units,
            features: settings.features,
            choices: settings.choices,
        }
    }

    /// Whether these are boxes on a rough solid, which are only tried because they are cheap. The
    /// survey points to the graph, whose iterations grow far less with the contrast and the size.
    pub fn is_long_shot(&self) -> bool {
        self.features.rough && !self.features.tied && !self.by_graph
    }

    /// Until the probe has run, nothing says that it converges.
    pub fn iterations(&self) -> f64 {
        self.predicted.unwrap_or(f64::INFINITY)
    }
}
