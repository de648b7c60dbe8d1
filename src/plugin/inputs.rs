//! The geometry that goes with a matrix.
//!
//! What the user gives is only copied at first. It is judged at setup, the one moment when all
//! ranks are sure to be there to share an error.

use super::{get, slice, sys};
use r3mg_core::host::{Cells, Collect, Error, MAX_COMPONENTS, Result, catching};
use std::sync::Arc;
use sys::PetscInt;

#[derive(PartialEq)]
pub(super) struct Coordinates {
    pub dimension: usize,
    pub values: Arc<Vec<f64>>,
}

impl Coordinates {
    pub fn new(dimension: usize, values: Vec<f64>) -> Self {
        Self { dimension, values: Arc::new(values) }
    }

    pub fn borrowed(&self) -> r3mg_core::host::Coordinates<'_> {
        r3mg_core::host::Coordinates { dimension: self.dimension, values: &self.values }
    }
}

/// Cell `c` holds the global block rows `rows[offsets[c]..offsets[c + 1]]`.
#[derive(PartialEq)]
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

/// Replaces a `part` by what `copy` gives if it is `present`, and says whether that changed it.
fn replace<T: PartialEq>(
    part: &mut Option<Result<T>>,
    present: bool,
    copy: impl FnOnce() -> Result<T>,
) -> bool {
    let old = std::mem::replace(part, present.then(|| catching(copy)));
    old != *part
}

/// Each setter says whether this rank's geometry has changed.
impl Geometry {
    /// # Safety
    /// The arguments must be as `PCSetCoordinates` documents.
    pub unsafe fn set_coordinates(
        &mut self,
        dimension: PetscInt,
        count: PetscInt,
        values: *const f64,
    ) -> bool {
        // Two zeros are what PCFIELDSPLIT passes on when it has none.
        replace(&mut self.coordinates, (dimension, count) != (0, 0), || {
            if !(1..=3).contains(&dimension) {
                return Err(Error::Dimension(dimension as _));
            }
            // SAFETY: the caller's promise.
            let values = unsafe { array("PCSetCoordinates", values, count, dimension as usize) }?;
            Ok(Coordinates::new(dimension as usize, values.iter().copied().to_vec()))
        })
    }

    /// # Safety
    /// The arguments must be as `PCR3MGSetComponents` documents.
    pub unsafe fn set_components(&mut self, count: PetscInt, components: *const PetscInt) -> bool {
        replace(&mut self.components, count != 0, || {
            // SAFETY: the caller's promise.
            let given = unsafe { array("PCR3MGSetComponents", components, count, 1) }?;
            match given
                .iter()
                .position(|component| !(0..MAX_COMPONENTS as PetscInt).contains(component))
            {
                Some(row) => Err(Error::Components(format!(
                    "local row {row} has component {}: number the components from 0 to {}",
                    given[row],
                    MAX_COMPONENTS - 1
                ))),
                None => Ok(given.iter().map(|&component| component as u8).to_vec()),
            }
        })
    }

    /// # Safety
    /// The arguments must be as `PCR3MGSetCells` documents.
    pub unsafe fn set_cells(
        &mut self,
        count: PetscInt,
        offsets: *const PetscInt,
        rows: *const PetscInt,
    ) -> bool {
        replace(&mut self.cells, count != 0, || {
            let bounds = if count > 0 { count.saturating_add(1) } else { count };
            // SAFETY: the caller's promise.
            let offsets = unsafe { array("PCR3MGSetCells", offsets, bounds, 1) }?;
            if offsets[0] < 0 || !offsets.is_sorted() {
                return Err(Error::Cells(
                    "the offsets of the cells descend or are negative: give ascending ones".into(),
                ));
            }
            // SAFETY: the caller's promise.
            let rows = unsafe { array("PCR3MGSetCells", rows, offsets[offsets.len() - 1], 1) }?;
            Ok(GlobalCells {
                offsets: offsets.iter().copied().to_vec(),
                rows: rows.iter().copied().to_vec(),
            })
        })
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
                return Err(Error::Cells(format!(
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
