//! The facts by which the `fast` preset chooses.

/// Linear elements in the plane have fewer neighbours than this.
const LOW_ORDER_STENCIL: f64 = 9.0;

/// What the survey has learnt of a problem. It is the same on every rank.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Features {
    /// The dimension of the domain, which for a surface is less than that of its points.
    pub dimension: usize,
    /// The mean number of points that a point is coupled to.
    pub stencil: f64,
    pub components: usize,
    /// The number of rows on all ranks.
    pub rows: usize,
    /// Some cells are long and thin, as the operator measures them.
    pub stretched: bool,
    /// Many rows are stiff in a direction of their own, so that no one metric suits them all.
    pub crossed: bool,
    /// Somewhere, neighbouring rows differ in size by more than their element explains.
    pub rough: bool,
    /// Some of those rows are tied by penalties or cut cells.
    pub tied: bool,
    /// The basis functions overlap widely and belong to no cells, as splines of high degree do.
    pub wide_support: bool,
    /// Most basis functions are nearly combinations of their neighbours, so that all rows look tied.
    pub nearly_dependent: bool,
    /// Scalar unknowns share their points, as in a discontinuous Galerkin method.
    pub discontinuous: bool,
    /// The coordinates were made up from the matrix.
    pub made_up: bool,
    /// Coupled rows are no nearer to each other than random ones.
    pub scattered: bool,
    /// Most rows' entries show the diffusion tensor of an operator of second order.
    pub diffusive: bool,
    /// The number of candidate vectors, or zero if the candidates are each component's constant.
    pub vectors: usize,
    /// Those vectors were learned.
    pub learned: bool,
}

impl Features {
    /// Whether this is smooth, scalar diffusion, on fair cells and in a fair basis.
    pub fn is_plain(&self) -> bool {
        self.components == 1 && self.vectors == 0 && !self.is_hard()
    }

    pub fn is_hard(&self) -> bool {
        self.stretched || self.crossed || self.rough || self.nearly_dependent || self.wide_support
    }

    /// Whether this is a displacement that fills its space. Boxes are worth a try on that even if it is
    /// rough, since they often serve, and the graph's dense coarse levels cost over twice as much.
    pub fn is_solid(&self) -> bool {
        self.components > 1 && self.components == self.dimension && self.vectors == 0
    }

    /// Whether several vectors were learned. They are only right as a whole, and need no polynomials.
    pub fn has_learned_batch(&self) -> bool {
        self.learned && self.vectors > 1
    }

    /// These features, less those that are only guesses at what will converge.
    pub fn without_guesses(self) -> Self {
        let Self { dimension, stencil, components, rows, made_up, vectors, learned, .. } = self;
        Self { dimension, stencil, components, rows, made_up, vectors, learned, ..Self::default() }
    }

    /// Whether the stencil is that of linear elements or finite differences in the plane.
    pub fn has_low_order_stencil(&self) -> bool {
        self.stencil < LOW_ORDER_STENCIL
    }
}
