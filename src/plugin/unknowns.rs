//! All that PETSc and the user know of the unknowns, brought together for a setup.

use super::discover::Search;
use super::edges::GivenEdges;
use super::host::PcHost;
use super::inputs::Geometry;
use super::matrix::{candidates, null_vectors, operators};
use super::{get, sys};
use r3mg_core::host::{
    Agglomeration, Cells, Collect, Communicator, CoordinateSource, Error, Host, KeptGeometry,
    MOST_VECTORS, Operator, Options, Phase, Result,
};
use std::sync::Arc;

/// The geometry, and what was said of the coordinates that were passed over. Collective.
pub(super) fn collect(
    host: &PcHost<'_>,
    operator: &Operator<'_>,
    options: &Options,
    (given, edges): (&Geometry, &GivenEdges),
) -> Result<(KeptGeometry, Vec<String>)> {
    let (comm, pc, [matrix, _]) = (host.comm(), host.pc, operators(host.pc));
    let with_cells = options.agglomeration == Some(Agglomeration::Cell);
    let mut search = Search { comm, operator, with_cells, passed_over: Vec::new() };
    let is_given = comm.any(given.coordinates.is_some());
    let mut kept = KeptGeometry::default();
    if let Some((edges, attached)) = edges.read(comm, matrix)? {
        let points = if is_given { part(&given.coordinates)? } else { attached.as_ref() };
        let own = points.map(|own| (own.dimension, own.values.clone()));
        kept.points = comm.any(own.is_some()).then(|| own.unwrap_or((1, Arc::default())));
        let source = if is_given { "PCSetCoordinates" } else { "the matrix's r3mg_coordinates" };
        (kept.edges, kept.source) = (Some(edges), kept.points.as_ref().map(|_| source));
        return Ok((kept, Vec::new()));
    }
    let seeks = !is_given && options.source() != CoordinateSource::Matrix;
    let found = seeks
        .then(|| (host as &dyn Host).timed(Phase::Coordinates, || search.run(pc)))
        .transpose()?
        .flatten();
    let (found, source) = found.unzip();
    let found = found.as_ref();
    let mut vectors = null_vectors(pc, true)?;
    vectors.extend(null_vectors(pc, false)?);
    // A null space may have a vector for each of many bodies.
    vectors.truncate(MOST_VECTORS);

    kept.source = is_given.then_some("PCSetCoordinates").or(source);
    kept.cells = local_cells(comm, matrix, given, found)?;
    kept.near_null =
        (!vectors.is_empty()).then(|| candidates(operator.rows(), &vectors)).transpose()?;
    kept.block_size = get!(MatGetBlockSize(matrix))? as usize;
    kept.points = kept.source.map(|_| coordinates(operator, found.unwrap_or(given))).transpose()?;
    kept.components =
        components(comm, operator, given, found)?.map(|all| all.iter().copied().to_vec());
    Ok((kept, search.passed_over))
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
fn coordinates(operator: &Operator<'_>, geometry: &Geometry) -> Result<(usize, Arc<Vec<f64>>)> {
    let none = (operator.rows() == 0).then(|| (1, Arc::default()));
    part(&geometry.coordinates)?.map(|own| (own.dimension, own.values.clone())).or(none).ok_or_else(
        || {
            Error::Coordinates(
                "other ranks were given coordinates, and this one none: give them on all".into(),
            )
        },
    )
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
