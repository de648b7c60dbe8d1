//! What kind of problem this is: which rows need a hierarchy, where they lie, and how the matrix
//! behaves among them.

mod bounds;
mod components;
mod dominance;
mod embedding;
mod landmarks;
mod metric;
mod points;
mod roughness;
mod rows;
mod smoothing;
mod stencil;
mod ties;

pub(crate) use bounds::{Bounds, Point};
pub(crate) use dominance::smoother_suffices;
pub(crate) use embedding::make_up_coordinates;
pub(crate) use metric::{Metric, spacing};
pub(crate) use points::{Coordinates, MAX_COMPONENTS, Points};
pub(crate) use roughness::is_rough;
pub(crate) use rows::{Classification, check_finite, classify, is_coupled};
pub(crate) use smoothing::smooth_coordinates;
pub(crate) use stencil::{features, is_scattered};
pub(crate) use ties::is_tied;
