//! A level's smoother, in whichever format it stores its matrix.

use crate::matrix::simd::{Fixed, Isa, Real};
use crate::matrix::{Groups, Layout};
use crate::parallel::Communicator;
use crate::smooth::{Figures, Pass, Smoother, Vectors, Visit};

/// The format of a smoother's matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Storage {
    /// Sixteen bits between the blocks, and single precision within them.
    Fixed,
    Single,
    Double,
}

pub(super) enum AnySmoother {
    Fixed(Smoother<Fixed>),
    Single(Smoother<f32>),
    Double(Smoother<f64>),
}

pub(super) struct SmoothedLevel {
    pub smoother: AnySmoother,
    pub isa: Isa,
    pub figures: Figures,
}

impl SmoothedLevel {
    pub fn storage(&self) -> Storage {
        match self.smoother {
            AnySmoother::Fixed(_) => Storage::Fixed,
            AnySmoother::Single(_) => Storage::Single,
            AnySmoother::Double(_) => Storage::Double,
        }
    }

    /// Whether the smoother can gain from computing in single precision.
    pub fn allows_single(&self) -> bool {
        self.storage() != Storage::Double
    }

    /// As [`Smoother::patches`].
    pub fn patches(&self) -> Option<&Groups> {
        match &self.smoother {
            AnySmoother::Fixed(own) => own.patches(),
            AnySmoother::Single(own) => own.patches(),
            AnySmoother::Double(own) => own.patches(),
        }
    }

    /// Collective.
    pub fn vectors<T: Real, const N: usize>(
        &self,
        comm: &dyn Communicator,
        layout: &Layout,
    ) -> Vectors<T, N> {
        match &self.smoother {
            AnySmoother::Fixed(own) => own.vectors(comm, layout),
            AnySmoother::Single(own) => own.vectors(comm, layout),
            AnySmoother::Double(own) => own.vectors(comm, layout),
        }
    }

    pub fn smooth<T: Real, const N: usize>(
        &self,
        visit: Visit<'_>,
        pass: Pass,
        vectors: &mut Vectors<T, N>,
    ) {
        match &self.smoother {
            AnySmoother::Fixed(own) => own.smooth(visit, pass, vectors),
            AnySmoother::Single(own) => own.smooth(visit, pass, vectors),
            // The condition spares the compiler kernels that never run.
            AnySmoother::Double(own) => {
                if const { size_of::<T>() == size_of::<f64>() } {
                    own.smooth(visit, pass, vectors);
                }
            }
        }
    }
}
