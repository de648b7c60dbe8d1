//! The hierarchy, held to a plain multigrid and to the decisions that its thresholds should make.

mod agreement;
mod decisions;
mod gold;
mod grids;
