//! What the user's options and the matrix leave open to the search and its remedies.

use crate::options::{Agglomeration, Options, Policy};
use crate::survey::Constants;

#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    /// The user's.
    pub options: &'a Options,
    pub constants: Constants,
    /// The user has configured the host's solver for the coarsest level.
    pub has_coarse_solver: bool,
}

impl Scope<'_> {
    /// With this many candidate `vectors`.
    pub fn suits_polynomials(self, vectors: usize, has_units: bool) -> bool {
        vectors == 0 && (self.constants != Constants::Rough || has_units)
    }

    pub fn must_learn(self) -> bool {
        self.options.learn == Some(Policy::Always)
    }

    pub fn must_factorise(self) -> bool {
        let Options { direct, levels, coarse_eq_limit, .. } = *self.options;
        direct == Some(Policy::Always) && levels.is_none() && coarse_eq_limit.is_none()
    }

    pub fn may_learn(self) -> bool {
        let Options { learn, degree, space, agglomeration, .. } = *self.options;
        let may_pair =
            self.options.leaves_agglomeration_open() || agglomeration == Some(Agglomeration::Graph);
        match learn {
            Some(Policy::Never) => false,
            Some(Policy::Always) => true,
            _ => may_pair && degree.is_none() && space.is_none(),
        }
    }

    pub fn may_factorise(self) -> bool {
        self.options.direct != Some(Policy::Never)
            && self.options.may_end_with_smoother()
            && !self.has_coarse_solver
            && !self.options.shapes_the_hierarchy()
    }
}
