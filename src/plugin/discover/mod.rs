//! Finding coordinates that nobody has passed.

mod attached;
mod grid;
mod plex;
mod split;

pub(super) use attached::attached_points;

pub(super) use split::track_field_splits;

use super::inputs::{Coordinates, Geometry};
use super::matrix::{candidates, null_vectors, operators};
use super::object::has_type;
use super::{get, sys};
use r3mg_core::host::{Communicator, MOST_VECTORS, Operator, Result, fit, rigid_body_points};

/// A geometry, and the name of its source.
type Found = Option<(Geometry, &'static str)>;

/// A search for the geometry of an operator's rows. Its methods are collective.
pub(super) struct Search<'a> {
    pub comm: &'a dyn Communicator,
    pub operator: &'a Operator<'a>,
    pub with_cells: bool,
    /// A line for each source whose coordinates had the right size, and still did not fit.
    pub passed_over: Vec<String>,
}

impl Search<'_> {
    /// The first geometry that fits: that of a DM, or that of a near-null space.
    pub fn run(&mut self, pc: sys::PC) -> Result<Found> {
        let found = self.in_meshes(pc, self.operator.rows(), self.with_cells)?;
        if let Some(found) = self.if_fitting(found) {
            return Ok(Some(found));
        }
        let mut modes = null_vectors(pc, true)?;
        modes.truncate(MOST_VECTORS);
        let modes = candidates(self.operator.rows(), &modes)?;
        let found =
            rigid_body_points(self.comm, self.operator, &modes).map(|(dimension, values)| {
                let coordinates = Some(Ok(Coordinates::new(dimension, values)));
                (Geometry { coordinates, ..Geometry::default() }, "near-null space")
            });
        Ok(self.if_fitting(found))
    }

    /// The geometry of a PC's `rows` local rows: from what is attached to its matrices, from its DM or
    /// theirs, or from the field split which it serves.
    fn in_meshes(&self, pc: sys::PC, rows: usize, with_cells: bool) -> Result<Found> {
        let [preconditioning, operator] = operators(pc);
        for matrix in [preconditioning, operator] {
            if let Some(geometry) = attached::geometry(self.comm, matrix, rows)? {
                return Ok(Some((geometry, "attached points")));
            }
        }
        let meshes =
            [get!(PCGetDM(pc))?, get!(MatGetDM(preconditioning))?, get!(MatGetDM(operator))?];
        for dm in meshes.into_iter().filter(|dm| !dm.is_null()) {
            // A PC on some of the ranks may have been handed the DM of them all.
            if get!(r3mg_shares_ranks(pc, dm))? == 0 {
                continue;
            }
            self.comm.checkpoint();
            let found = match has_type(dm, c"da")? {
                true => grid::geometry(self.comm, dm, rows)?.map(|geometry| (geometry, "DMDA")),
                false => plex::geometry(self.comm, dm, rows, with_cells)?
                    .map(|geometry| (geometry, "DMPlex")),
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        let Some(part) = split::Part::of(pc)? else { return Ok(None) };
        let Some((whole, source)) = self.in_meshes(part.outer, part.outer_rows()?, false)? else {
            return Ok(None);
        };
        Ok(part.select(self.comm, &whole, rows)?.map(|geometry| (geometry, source)))
    }

    /// What was `found`, unless its points are unusable or do not go with the matrix.
    fn if_fitting(&mut self, found: Found) -> Found {
        let (geometry, source) = found?;
        if fit(self.comm, self.operator, geometry.coordinates.as_ref()?.as_ref().ok()?.borrowed()) {
            return Some((geometry, source));
        }
        self.passed_over.push(format!(
            "warning: the coordinates of the {source} were passed over, since by them most rows' \
             neighbours are no nearer than random pairs"
        ));
        None
    }
}
