//! All that a hierarchy is built from, besides its matrix.

use crate::agglomerate::Cells;
use crate::error::{Error, Result};
use crate::factor::Ordering;
use crate::matrix::Csr;
use crate::options::{Agglomeration, CoordinateSource, Options};
use crate::parallel::Communicator;
use crate::presets::Choices;
use crate::survey::{Candidates, Coordinates, Isolation, Points};

/// What is known of one rank's unknowns. Each part is given on every rank or on none.
#[derive(Clone, Copy, Default)]
pub struct Unknowns<'a> {
    /// Their points.
    pub coordinates: Option<Coordinates<'a>>,
    /// The component of each.
    pub components: Option<&'a [u8]>,
    /// The matrix's, which tells the components if nothing else does.
    pub block_size: usize,
    /// The cells that hold them.
    pub cells: Option<&'a Cells>,
    /// Vectors of little energy.
    pub near_null: Option<&'a Candidates>,
    /// Whether the hierarchy is to be drawn.
    pub keep_points: bool,
}

/// The choices from which one hierarchy is built.
#[derive(Clone, Default)]
pub(crate) struct Plan {
    /// The user's.
    pub options: Options,
    pub choices: Choices,
    /// The hierarchy is that of `U A U`, for this diagonal `U`.
    pub units: Option<Vec<f64>>,
    /// The equations are multiplied by these besides.
    pub weights: Option<Vec<f64>>,
    pub candidates: Candidates,
    /// How many of their functions a finest agglomerate keeps, unless it is all that are independent.
    /// Coarser ones keep all, since what they dropped would be smooth.
    pub leading: Option<usize>,
    pub end: End,
    pub limits: Limits,
}

/// Bounds on a hierarchy's memory.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The peak of a factorisation that takes the place of further levels.
    pub factor_bytes: f64,
    /// The entries of all levels together, on all ranks.
    pub entries: f64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { factor_bytes: f64::INFINITY, entries: f64::INFINITY }
    }
}

impl Plan {
    /// Which rows are left to their diagonal.
    pub fn isolation(&self) -> Isolation {
        match self.end {
            _ if !self.options.adapts() => Isolation::Unavoidable,
            End::Finest(_) => Isolation::Uncoupled,
            _ => Isolation::Weak,
        }
    }
}

/// Where a hierarchy ends with a factorisation.
#[derive(Clone, Default)]
pub(crate) enum End {
    /// Where the options say.
    #[default]
    Usual,
    /// At once, in this order.
    Finest(Ordering),
    /// Nowhere: the finest level is left to its smoother.
    Smoother,
}

impl<'a> Unknowns<'a> {
    /// Checks that `options` can be met for this many `rows`, and drops what they do not use.
    pub(crate) fn for_options(mut self, rows: usize, options: &Options) -> Result<Self> {
        options.validate()?;
        match options.source() {
            CoordinateSource::Required if self.coordinates.is_none() => {
                return Err(Error::Coordinates(
                    "no coordinates were given or found, and the option coordinate_source or the preset \
                     requires them: give them, or set that option to auto"
                        .into(),
                ));
            }
            CoordinateSource::Matrix => self = self.without_points(rows),
            _ => {}
        }
        if options.agglomeration != Some(Agglomeration::Cell) {
            self.cells = None;
        } else if self.cells.is_none() {
            return Err(Error::Cells(
                "cell agglomeration needs the cells: give them, or agglomerate points".into(),
            ));
        }
        Ok(self)
    }

    /// The points of this many `rows` then only tell how many of them share each.
    pub(super) fn without_points(mut self, rows: usize) -> Self {
        let given = self.coordinates.take();
        let points = given.map_or(0, |given| given.values.len() / given.dimension.max(1));
        Self { block_size: self.block_size.max(rows.checked_div(points).unwrap_or(1)), ..self }
    }

    /// Checks the points and components of the rows of `matrix`. Collective.
    pub(crate) fn points(self, comm: &dyn Communicator, matrix: &Csr<'_>) -> Result<Points<'a>> {
        Points::new(comm, matrix, self.coordinates, self.components, self.block_size)
    }
}
