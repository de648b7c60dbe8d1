//! A level's smoother, with the vectors that it works on.

use crate::matrix::simd::{Isa, Real};
use crate::matrix::{Aligned, Layout};
use crate::memory;
use crate::smooth::{Figures, Smooth, Smoother, Vectors};

/// The format of a smoother's matrix.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Storage {
    /// Sixteen bits between the blocks, and single precision within them.
    Fixed,
    Single,
    Double,
}

pub(super) struct SmoothedLevel {
    pub smoother: Box<dyn Smoother>,
    pub isa: Isa,
    pub storage: Storage,
    pub figures: Figures,
    /// The vectors in each arithmetic. They have their room, but take memory only once they are used.
    narrow: Vectors<f32>,
    wide: Vectors<f64>,
    /// The right-hand side and solution of the level below.
    coarse: [Vec<f64>; 2],
}

/// What a cycle needs of a level, in the arithmetic of `T`.
pub(super) type Parts<'a, T> = (&'a mut dyn Smooth<T>, &'a mut Vectors<T>, &'a mut [Vec<f64>; 2]);

pub(super) trait Arithmetic: Real {
    fn parts(level: &mut SmoothedLevel) -> Parts<'_, Self>;
}

impl Arithmetic for f32 {
    fn parts(level: &mut SmoothedLevel) -> Parts<'_, Self> {
        (&mut *level.smoother, &mut level.narrow, &mut level.coarse)
    }
}

impl Arithmetic for f64 {
    fn parts(level: &mut SmoothedLevel) -> Parts<'_, Self> {
        (&mut *level.smoother, &mut level.wide, &mut level.coarse)
    }
}

fn reserve<T: Real>(panels: usize, scratch: usize) -> Vectors<T> {
    let [b, x, residual, scratch] = [panels, panels, panels, scratch].map(Aligned::reserved);
    Vectors { b, x, residual, scratch }
}

impl SmoothedLevel {
    pub fn new(smoother: Box<dyn Smoother>, isa: Isa, storage: Storage) -> Self {
        let (figures, coarse) = (smoother.figures(), Default::default());
        Self { smoother, isa, storage, figures, narrow: reserve(0, 0), wide: reserve(0, 0), coarse }
    }

    /// Whether the smoother can gain from computing in single precision.
    pub fn is_narrow(&self) -> bool {
        self.storage != Storage::Double
    }

    /// Allocates the vectors. Left to the end of the setup, they take the place of its scratch.
    pub fn allocate(&mut self, layout: &Layout, coarse_rows: usize) {
        let (panels, scratch) = (layout.panels() + 1, self.figures.scratch_panels);
        if self.is_narrow() {
            self.narrow = reserve(panels, scratch);
        }
        self.wide = reserve(panels, scratch);
        self.coarse = [(); 2].map(|()| memory::filled(0.0, coarse_rows));
        self.smoother.forget_traffic();
    }

    pub fn parts<T: Arithmetic>(&mut self, layout: &Layout) -> Parts<'_, T> {
        let (panels, scratch) = (layout.panels() + 1, self.figures.scratch_panels);
        let parts = T::parts(self);
        let Vectors { b, x, residual, scratch: rest } = parts.1;
        if b.is_empty() {
            [b, x, residual].into_iter().for_each(|vector| vector.fill_room(panels));
            rest.fill_room(scratch);
        }
        parts
    }

    pub fn bytes(&self) -> usize {
        self.figures.bytes + 3 * (size_of_val(&*self.narrow.x) + size_of_val(&*self.wide.x))
    }
}
