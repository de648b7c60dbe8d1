//! All that PETSc and the user know of the unknowns, brought together for a setup.

use super::discover::Search;
use super::host::PcHost;
use super::inputs::{Coordinates, Geometry};
use super::matrix::{candidates, null_vectors, operators};
use super::{get, sys};
use r3mg_core::host::{
    Agglomeration, Candidates, Cells, Communicator, CoordinateSource, Error, Host, MOST_VECTORS,
    Operator, Options, Phase, Result, Unknowns,
};

pub(super) struct Collected {
    /// Where the coordinates are from, and what was said of those that were passed over.
    pub source: Option<&'static str>,
    pub passed_over: Vec<String>,
    found: Option<Geometry>,
    cells: Option<Cells>,
    near_null: Option<Candidates>,
    block_size: usize,
}

impl Collected {
    /// Collective, as is the other method.
    pub fn new(
        host: &PcHost<'_>,
        operator: &Operator<'_>,
        options: &Options,
        given: &Geometry,
    ) -> Result<Self> {
        let (comm, pc, [matrix, _]) = (host.comm(), host.pc, operators(host.pc));
        let with_cells = options.agglomeration == Some(Agglomeration::Cell);
        let mut search = Search { comm, operator, with_cells, passed_over: Vec::new() };
        let is_given = comm.any(given.coordinates.is_some());
        let seeks = !is_given && options.source() != CoordinateSource::Matrix;
        let found = seeks
            .then(|| (host as &dyn Host).timed(Phase::Coordinates, || search.run(pc)))
            .transpose()?
            .flatten();
        let (found, source) = found.unzip();
        let mut vectors = null_vectors(pc, true)?;
        vectors.extend(null_vectors(pc, false)?);
        // A null space may have a vector for each of many bodies.
        vectors.truncate(MOST_VECTORS);
        Ok(Self {
            source: is_given.then_some("PCSetCoordinates").or(source),
            passed_over: search.passed_over,
            cells: local_cells(comm, matrix, given, found.as_ref())?,
            near_null: (!vectors.is_empty())
                .then(|| candidates(operator.rows(), &vectors))
                .transpose()?,
            block_size: get!(MatGetBlockSize(matrix))? as usize,
            found,
        })
    }

    pub fn unknowns<'a>(
        &'a self,
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        given: &'a Geometry,
        keep_points: bool,
    ) -> Result<Unknowns<'a>> {
        let found = self.found.as_ref();
        Ok(Unknowns {
            coordinates: self
                .source
                .map(|_| coordinates(operator, found.unwrap_or(given)))
                .transpose()?,
            components: components(comm, operator, given, found)?,
            block_size: self.block_size,
            cells: self.cells.as_ref(),
            near_null: self.near_null.as_ref(),
            keep_points,
        })
    }
}

fn local_cells(
    comm: &dyn Communicator,
    matrix: sys::Mat,
    given: &Geometry,
    found: Option<&Geometry>,
) -> Result<Option<Cells>> {
    let (cells, block) = match found.map(|found| &found.cells) {
        _ if comm.any(given.cells.is_some()) => (&given.cells, get!(MatGetBlockSize(matrix))?),
        Some(cells @ Some(_)) => (cells, 1),
        _ => return Ok(None),
    };
    part(cells)?.map_or(Ok(Cells::default()), |cells| cells.localise(matrix, block)).map(Some)
}

fn part<T>(part: &Option<Result<T>>) -> Result<Option<&T>> {
    part.as_ref().map(|part| part.as_ref().map_err(Error::clone)).transpose()
}

/// This rank's coordinates, given that some rank has them.
fn coordinates<'a>(
    operator: &Operator<'_>,
    geometry: &'a Geometry,
) -> Result<r3mg_core::host::Coordinates<'a>> {
    let none = (operator.rows() == 0)
        .then_some(r3mg_core::host::Coordinates { dimension: 1, values: &[] });
    part(&geometry.coordinates)?.map(Coordinates::borrowed).or(none).ok_or_else(|| {
        Error::Coordinates(
            "other ranks were given coordinates, and this one none: give them on all".into(),
        )
    })
}

/// What the user says of the components wins over what was found.
fn components<'a>(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    given: &'a Geometry,
    found: Option<&'a Geometry>,
) -> Result<Option<&'a [u8]>> {
    let geometry = if comm.any(given.components.is_some()) { Some(given) } else { found };
    let components = geometry.map(|geometry| part(&geometry.components)).transpose()?.flatten();
    Ok(components.map(Vec::as_slice).filter(|_| operator.rows() > 0))
}
