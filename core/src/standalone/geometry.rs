//! What a Rust program tells of the unknowns.

use super::SparseMatrix;
use crate::error::{Error, Result};
use crate::matrix::Operator;
use crate::memory::Collect;
use crate::options::{CoordinateSource, Options};
use crate::parallel::Serial;
use crate::solver::{Edges, KeptGeometry, Loads, NullSpace, Transfer};
use crate::survey::{Candidates, Coordinates, MAX_COMPONENTS, MOST_VECTORS, rigid_body_points};
use std::sync::Arc;

/// What is known of a matrix's unknowns. All of it is optional.
///
/// ```
/// # use r3mg_core as r3mg;
/// let points = [[0.0, 0.0], [1.0, 0.0]];
/// let geometry = r3mg::Geometry::default().points(&points).components(&[0, 1, 0, 1]);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Geometry<'a> {
    points: Option<(usize, &'a [f64])>,
    components: Option<&'a [u8]>,
    near_null: Option<(&'a [f64], Loads)>,
    null_space: Option<(&'a [f64], Loads)>,
    block_size: usize,
    keep_points: bool,
    owners: Option<&'a [u32]>,
    schur: Option<&'a SparseMatrix<'a>>,
    gradient: Option<&'a Transfer>,
    interpolation: &'a [Transfer],
}

impl<'a> Geometry<'a> {
    /// One point for each row, or for each block of rows. Without them, points are made up.
    #[must_use]
    pub fn points<const D: usize>(self, points: &'a [[f64; D]]) -> Self {
        self.coordinates(D, points.as_flattened())
    }

    /// Like [`Self::points`], with `dimension` numbers for each point, one point after another.
    #[must_use]
    pub fn coordinates(self, dimension: usize, coordinates: &'a [f64]) -> Self {
        Self { points: Some((dimension, coordinates)), ..self }
    }

    /// For each row of a vector problem, its component, from 0 to 31.
    #[must_use]
    pub fn components(self, components: &'a [u8]) -> Self {
        Self { components: Some(components), ..self }
    }

    /// Vectors of little energy, such as the rigid-body modes, which lie in `values` as `layout` says.
    /// Zero and dependent ones are dropped.
    #[must_use]
    pub fn near_null(self, values: &'a [f64], layout: Loads) -> Self {
        Self { near_null: Some((values, layout)), ..self }
    }

    /// Vectors that the matrix annihilates, such as the constant of a pure Neumann problem. As under
    /// PETSc's `MatSetNullSpace`, solutions are orthogonal to them. A symmetric matrix has them taken
    /// out of its loads too, so that any load gets the least-squares solution of least norm.
    #[must_use]
    pub fn null_space(self, values: &'a [f64], layout: Loads) -> Self {
        Self { null_space: Some((values, layout)), ..self }
    }

    /// The number of interleaved components, for a vector problem without points or components.
    #[must_use]
    pub fn block_size(self, block_size: usize) -> Self {
        Self { block_size, ..self }
    }

    /// For a saddle point: a definite matrix that is like its Schur complement, up to a factor. It has a row
    /// for each one whose diagonal is zero or of the other sign. The pressures' mass over the viscosity is one.
    #[must_use]
    pub fn schur(self, schur: &'a SparseMatrix<'a>) -> Self {
        Self { schur: Some(schur), ..self }
    }

    /// For edge elements: the discrete gradient, from the nodal elements of the same degree. The points
    /// are then the nodes'. They suffice at the lowest degree, and a higher one needs [`Self::interpolation`].
    #[must_use]
    pub fn gradient(self, gradient: &'a Transfer) -> Self {
        Self { gradient: Some(gradient), ..self }
    }

    /// The interpolation from nodal vector fields: a matrix for each axis, or one whose columns go x, y, z, x, ….
    #[must_use]
    pub fn interpolation(self, interpolation: &'a [Transfer]) -> Self {
        Self { interpolation, ..self }
    }

    /// Whether to keep each row's point, for [`Preconditioner::points`](super::Preconditioner::points).
    #[must_use]
    pub fn keep_points(self, keep_points: bool) -> Self {
        Self { keep_points, ..self }
    }

    /// The thread of each row, counting from zero. It is for r3mg's own studies of partitions.
    #[doc(hidden)]
    #[must_use]
    pub fn owners(self, owners: &'a [u32]) -> Self {
        Self { owners: Some(owners), ..self }
    }

    /// A checked copy, for the unknowns of `matrix`.
    pub(super) fn kept(self, matrix: &SparseMatrix<'_>, options: &Options) -> Result<KeptGeometry> {
        let (Self { points, components, block_size, keep_points, .. }, rows) =
            (self, matrix.rows());
        if let Some(component) =
            components.and_then(|all| all.iter().find(|&&c| usize::from(c) >= MAX_COMPONENTS))
        {
            return Err(Error::Components(format!(
                "a row has component {component}: number the components from 0 to {}",
                MAX_COMPONENTS - 1
            )));
        } else if block_size > MAX_COMPONENTS || !rows.is_multiple_of(block_size.max(1)) {
            return Err(Error::Components(format!(
                "the block size cannot be {block_size}: give one up to {MAX_COMPONENTS} that divides the {rows} rows"
            )));
        }
        for (name, vectors) in
            [("the near-null space", self.near_null), ("the null space", self.null_space)]
        {
            let checked = vectors.map(|(values, layout)| layout.check(rows, values.len(), name));
            checked.transpose().map_err(|error| Error::NearNull(error.to_string()))?;
        }
        let null_space =
            self.null_space.map(|(values, layout)| NullSpace::given(rows, values, layout));
        let null_space = null_space.transpose()?.filter(|space| !space.vectors().is_empty());
        let near_null =
            self.candidates(matrix, null_space.as_ref().map_or(&[], NullSpace::vectors))?;

        let given = points.map(|(dimension, values)| {
            ("the caller", (dimension, values.iter().copied().to_vec()))
        });
        let modes = near_null.as_ref().filter(|_| options.source() != CoordinateSource::Matrix);
        let found = modes
            .filter(|_| given.is_none() && !matrix.is_complex())
            .map(|modes| points_of(matrix, modes))
            .transpose()?;
        let (source, points) =
            given.or(found.flatten().map(|found| ("near-null space", found))).unzip();
        if self.owners.is_some_and(|all| all.len() != rows) {
            return Err(Error::Input(format!(
                "the threads do not fit: give one for each of {rows} rows"
            )));
        }
        if self.gradient.is_none() && !self.interpolation.is_empty() {
            return Err(Error::Input(
                "there is an interpolation but no gradient: give both".into(),
            ));
        } else if self.schur.is_some_and(SparseMatrix::is_complex) {
            return Err(Error::Input("the Schur complement is complex: give a real one".into()));
        }
        let edges = self.gradient.map(|gradient| Edges {
            gradient: gradient.clone(),
            interpolation: self.interpolation.into(),
            tangents: Vec::new(),
        });
        let null_space =
            null_space.map(|own| if matrix.is_complex() { own.complexified() } else { own });
        Ok(KeptGeometry {
            edges,
            schur: self.schur.map(|own| own.copied_rows().map(Arc::new)).transpose()?,
            points: points.map(|(dimension, values)| (dimension, Arc::new(values))),
            source,
            components: components.map(|all| all.iter().copied().to_vec()),
            block_size,
            cells: None,
            near_null,
            keep_points,
            owners: self.owners.map(|all| all.iter().copied().to_vec()),
            null_space,
        })
    }

    /// The near-null vectors, and then as many `null` vectors as there is room for.
    fn candidates(
        self,
        matrix: &SparseMatrix<'_>,
        null: &[Vec<f64>],
    ) -> Result<Option<Candidates>> {
        let ((values, layout), rows) =
            (self.near_null.unwrap_or((&[], Loads::by_columns(0))), matrix.rows());
        let (count, steps) =
            (layout.count.max(MOST_VECTORS.min(layout.count + null.len())), layout.steps(rows));
        let value = |row: usize, vector: usize| match vector.checked_sub(layout.count) {
            None => values[row * steps[0] + vector * steps[1]],
            Some(vector) => null[vector][row],
        };
        (self.near_null.is_some() || count > 0)
            .then(|| Candidates::new(rows, count, matrix.base, value))
            .transpose()
    }
}

/// The dimension and the coordinates of the points that rigid-body `modes` hold, if those fit the matrix.
fn points_of(matrix: &SparseMatrix<'_>, modes: &Candidates) -> Result<Option<(usize, Vec<f64>)>> {
    matrix.source().on_host(|matrix| {
        let operator = Operator::serial(matrix.local().borrowed());
        Ok(rigid_body_points(&Serial, &operator, modes).filter(|(dimension, values)| {
            crate::host::fit(&Serial, &operator, Coordinates { dimension: *dimension, values })
        }))
    })
}
