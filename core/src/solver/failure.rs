//! Why a load has not converged, worded for the user: the cause, then the cure.

use crate::krylov::{Ending, Progress};

/// What a search for null vectors has shown of a load.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Balance {
    /// There is no reason to think that it has no solution.
    Sound,
    /// It is not zero in a row that is.
    OnEmptyRow,
    /// It has a part along a null vector that is too large for the tolerance.
    Lost,
}

pub(super) fn cause(progress: &Progress, balance: Balance) -> Option<&'static str> {
    Some(match (progress.ending, balance) {
        (Ending::Converged, _) => return None,
        (_, Balance::OnEmptyRow) => {
            "the matrix is singular, with an empty row whose load is not zero: check the assembly, or give that row a diagonal entry"
        }
        (_, Balance::Lost) => {
            "the matrix is singular, and the load is not in its range: fix an unknown of each body, balance the load, or give the null space"
        }
        (Ending::Rounding, _) => {
            "rounding keeps the residual or the error from falling further: raise rtol"
        }
        _ if progress.is_indefinite => {
            "the matrix is too indefinite for multigrid: raise factor_memory and set the option direct to always, or for a saddle point give a Schur complement"
        }
        (Ending::Stopped, _) => {
            "the iterations ran out: raise rtol or maxiter, or set the option direct to always"
        }
        (Ending::Stalled, _) => {
            "the iterations have stalled, so the preconditioner does not suit this operator: build it from a nearer matrix, or set the option direct to always"
        }
    })
}
