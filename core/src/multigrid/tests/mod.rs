//! The hierarchy, held to a plain multigrid and to the decisions that its thresholds should make.

mod agreement;
mod decisions;
pub(crate) mod gold;
pub(crate) mod grids;
