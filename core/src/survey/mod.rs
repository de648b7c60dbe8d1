//! What kind of problem this is: which rows need a hierarchy, where they lie, and how the matrix
//! behaves among them.

mod blocks;
mod bounds;
mod candidates;
mod components;
mod dominance;
mod embedding;
mod equations;
mod landmarks;
mod metric;
mod points;
mod rigid_body;
mod roughness;
mod rows;
mod smoothing;
mod stencil;
mod ties;

use blocks::components_of_matrix;
pub(crate) use blocks::repeated_share;
pub(crate) use bounds::{Bounds, Point};
pub use candidates::{Candidates, MOST_VECTORS};
pub(crate) use dominance::{Constants, smoother_suffices};
pub(crate) use embedding::make_up_coordinates;
pub(crate) use equations::equation_weights;
pub(crate) use metric::{Metric, spacing};
pub(crate) use points::Points;
pub use points::{Coordinates, MAX_COMPONENTS};
pub use rigid_body::rigid_body_points;
pub(crate) use roughness::is_rough;
pub(crate) use rows::{Classification, Isolation, check_finite, check_rows, classify};
pub(crate) use smoothing::smooth_coordinates;
pub(crate) use stencil::{features, is_scattered};
pub(crate) use ties::{TIED_OVERLAP, has_many_ties, has_ties, is_tied};

/// The rows of each rank that are sampled for a mean, and for a plain majority.
pub(crate) const SAMPLE: usize = 300;
pub(crate) const SMALL_SAMPLE: usize = 63;
