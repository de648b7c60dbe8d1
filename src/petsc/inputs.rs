//! The geometry that goes with a matrix.
//!
//! What the user gives is only copied at first. It is judged at setup, the one moment when all
//! ranks are sure to be there to share an error.

use super::{get, slice, sys};
use crate::agglomerate::{Cells, MAX_COMPONENTS};
use crate::error::{Error, Result};
use crate::matrix::memory;
use sys::PetscInt;

#[derive(Clone, Default)]
pub(super) struct Coordinates {
    pub dimension: usize,
    pub values: Vec<f64>,
}

/// Cell `c` holds the global block rows `rows[offsets[c]..offsets[c + 1]]`.
#[derive(Default)]
pub(super) struct GlobalCells {
    pub offsets: Vec<PetscInt>,
    pub rows: Vec<PetscInt>,
}

/// Each part is absent, faulty, or there.
#[derive(Default)]
pub(super) struct Geometry {
    pub coordinates: Option<Result<Coordinates>>,
    pub components: Option<Result<Vec<u8>>>,
    pub cells: Option<Result<GlobalCells>>,
}

/// The array of a `function` that was told of `count` things.
///
/// # Safety
/// If `pointer` is not null and `count` is positive, it must point to `count * each` items.
unsafe fn array<'a, T>(
    function: &str,
    pointer: *const T,
    count: PetscInt,
    each: usize,
) -> Result<&'a [T]> {
    match usize::try_from(count) {
        Err(_) => Err(Error::Input(format!(
            "{function} got a count of {count}: give one that is not negative"
        ))),
        Ok(1..) if pointer.is_null() => {
            Err(Error::Input(format!("{function} got a null array: give it the data")))
        }
        // SAFETY: the caller's promise.
        Ok(count) => Ok(unsafe { slice(pointer, count * each) }),
    }
}

impl Geometry {
    /// # Safety
    /// The arguments must be as `PCSetCoordinates` documents.
    pub unsafe fn set_coordinates(
        &mut self,
        dimension: PetscInt,
        count: PetscInt,
        values: *const f64,
    ) {
        self.coordinates = match (dimension, count) {
            // What PCFIELDSPLIT passes on when it has none.
            (0, 0) => None,
            (1..=3, _) => {
                // SAFETY: the caller's promise.
                let values =
                    unsafe { array("PCSetCoordinates", values, count, dimension as usize) };
                let copy = |values: &[f64]| memory::collected(values.iter().copied());
                Some(values.map(|values| Coordinates {
                    dimension: dimension as usize,
                    values: copy(values),
                }))
            }
            _ => Some(Err(Error::Dimension(dimension as _))),
        };
    }

    /// # Safety
    /// The arguments must be as `PCR3MGSetComponents` documents.
    pub unsafe fn set_components(&mut self, count: PetscInt, components: *const PetscInt) {
        let narrow = |(row, &component): (usize, &PetscInt)| {
            u8::try_from(component).ok().filter(|&c| usize::from(c) < MAX_COMPONENTS).ok_or_else(|| {
                Error::Input(format!("local row {row} has component {component}: number the components from 0 to {}", MAX_COMPONENTS - 1))
            })
        };
        // SAFETY: the caller's promise.
        let given = unsafe { array("PCR3MGSetComponents", components, count, 1) };
        self.components = (count != 0).then(|| given?.iter().enumerate().map(narrow).collect());
    }

    /// # Safety
    /// The arguments must be as `PCR3MGSetCells` documents.
    pub unsafe fn set_cells(
        &mut self,
        count: PetscInt,
        offsets: *const PetscInt,
        rows: *const PetscInt,
    ) {
        self.cells = (count != 0).then(|| {
            let bounds = if count > 0 { count.saturating_add(1) } else { count };
            // SAFETY: the caller's promise.
            let offsets = unsafe { array("PCR3MGSetCells", offsets, bounds, 1) }?;
            if offsets[0] < 0 || !offsets.is_sorted() {
                return Err(Error::Input(
                    "the offsets of the cells descend or are negative: give ascending ones".into(),
                ));
            }
            // SAFETY: the caller's promise.
            let rows = unsafe { array("PCR3MGSetCells", rows, offsets[offsets.len() - 1], 1) }?;
            Ok(GlobalCells { offsets: offsets.to_vec(), rows: rows.to_vec() })
        });
    }
}

impl GlobalCells {
    /// The cells' rows on this rank, where a block row stands for `block` rows of `matrix`.
    pub fn localise(&self, matrix: sys::Mat, block: PetscInt) -> Result<Cells> {
        let mut start = 0;
        let end = get!(MatGetOwnershipRange(matrix, &mut start))?;
        let block_rows = get!(MatGetSize(matrix, std::ptr::null_mut()))? / block;
        let mut cells = Cells::default();
        for (cell, bounds) in self.offsets.windows(2).enumerate() {
            let members = &self.rows[bounds[0] as usize..bounds[1] as usize];
            if let Some(row) = members.iter().find(|&&row| row >= block_rows) {
                return Err(Error::Input(format!(
                    "cell {cell} names block row {row}, but the matrix has {block_rows}: give the cells' global block-row numbers"
                )));
            }
            let rows = members
                .iter()
                .filter(|&&row| row >= 0)
                .flat_map(|&row| row * block..(row + 1) * block);
            cells.push(
                rows.filter(|row| (start..end).contains(row)).map(|row| (row - start) as usize),
            );
        }
        Ok(cells)
    }
}
