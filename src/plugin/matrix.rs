//! PETSc's matrices, read in place and created.

use super::comm::Mpi;
use super::object::{Owned, has_type, read_vector, text};
use super::{call, get, is_true, slice, sys};
use r3mg_core::host::{
    Address, Candidates, Collect, Communicator, Csr, Error, Operator, Result, Starts, Triplets,
    memory,
};
use std::ffi::CStr;
use std::ptr::{null, null_mut};

/// The arrays of a sequential AIJ matrix, borrowed until this is dropped.
struct Arrays {
    matrix: sys::Mat,
    rows: sys::PetscInt,
    starts: *const sys::PetscInt,
    columns: *const sys::PetscInt,
    values: *const f64,
}

impl Arrays {
    fn borrow(matrix: sys::Mat) -> Result<Self> {
        let (no, mut rows, mut starts, mut columns) =
            (sys::PetscBool::default(), 0, null(), null());
        get!(MatGetRowIJ(matrix, 0, no, no, &mut rows, &mut starts, &mut columns))?;
        Ok(Self { matrix, rows, starts, columns, values: get!(MatSeqAIJGetArrayRead(matrix))? })
    }

    fn csr(&self) -> Csr<'_> {
        // SAFETY: these are the lengths of a CSR matrix's arrays, which PETSc leaves alone while lent.
        let (starts, columns, values) = unsafe {
            let starts = slice(self.starts, self.rows as usize + 1);
            let entries = starts.last().map_or(0, |&end| end as usize);
            (starts, slice(self.columns, entries), slice(self.values, entries))
        };
        Index::csr(starts, columns, values)
    }
}

/// PETSc's integers, of either width.
trait Index: Sized {
    fn csr<'a>(starts: &'a [Self], columns: &'a [Self], values: &'a [f64]) -> Csr<'a>;
}

impl Index for i32 {
    fn csr<'a>(starts: &'a [i32], columns: &'a [i32], values: &'a [f64]) -> Csr<'a> {
        Csr::new(Starts::Short(starts.into()), columns.into(), values.into())
    }
}

impl Index for i64 {
    /// Local columns fit 32 bits, since the local rows do.
    fn csr<'a>(starts: &'a [i64], columns: &'a [i64], values: &'a [f64]) -> Csr<'a> {
        let columns = columns.iter().map(|&column| column as i32).to_vec();
        Csr::new(Starts::Long(starts.into()), columns.into(), values.into())
    }
}

impl Drop for Arrays {
    fn drop(&mut self) {
        let no = sys::PetscBool::default();
        let _ = call!(MatSeqAIJRestoreArrayRead(self.matrix, &mut self.values));
        let _ = get!(MatRestoreRowIJ(
            self.matrix,
            0,
            no,
            no,
            &mut self.rows,
            &mut self.starts,
            &mut self.columns
        ));
    }
}

/// Lends this rank's rows of `matrix` to `read`: in place if it is AIJ, else from a copy. Collective.
pub(super) fn with_operator<R>(
    comm: &dyn Communicator,
    matrix: sys::Mat,
    read: impl FnOnce(&Operator<'_>) -> Result<R>,
) -> Result<R> {
    check(matrix)?;
    comm.checkpoint();
    let derives_from = |matrix: sys::Mat, name: &CStr| {
        get!(PetscObjectBaseTypeCompare(matrix.cast(), name.as_ptr())).map(is_true)
    };
    let aij = match derives_from(matrix, c"seqaij")? || derives_from(matrix, c"mpiaij")? {
        true => Owned::share(matrix)?,
        false => Owned::new(get!(r3mg_convert(matrix))?),
    };
    if derives_from(aij.handle(), c"seqaij")? {
        return read(&Operator::new(
            comm,
            Arrays::borrow(aij.handle())?.csr(),
            Csr::empty(),
            Vec::new(),
        ));
    }
    let (mut local, mut remote) = (null_mut(), null_mut());
    let columns = get!(MatMPIAIJGetSeqAIJ(aij.handle(), &mut local, &mut remote))?;
    let (count, ranges) =
        (get!(MatGetSize(remote, null_mut()))?, get!(MatGetOwnershipRanges(aij.handle()))?);
    // SAFETY: PETSc keeps a global number for each remote column, and a range for each rank.
    let (columns, ranges) =
        unsafe { (slice(columns, count as usize), slice(ranges, comm.size() + 1)) };
    let address = |&column: &sys::PetscInt| address(ranges, column);
    let (local, remote) = (Arrays::borrow(local)?, Arrays::borrow(remote)?);
    read(&Operator::new(comm, local.csr(), remote.csr(), columns.iter().map(address).to_vec()))
}

/// The place of a global `column`, given the first one of each rank.
pub(super) fn address(ranges: &[sys::PetscInt], column: sys::PetscInt) -> Address {
    let rank = ranges.partition_point(|&start| start <= column) - 1;
    Address::new(rank, (column - ranges[rank]) as usize)
}

pub(super) fn check(matrix: sys::Mat) -> Result<()> {
    let fail = |message: String| Err(Error::Input(message));
    let kind = if matrix.is_null() { String::new() } else { text(get!(MatGetType(matrix))?) };
    if kind.is_empty() {
        return fail("there is no matrix: give an assembled one to KSPSetOperators".into());
    }
    if has_type(matrix, c"shell")? || get!(r3mg_converts(matrix))? == 0 {
        return fail(format!(
            "a matrix of type {kind} has no entries to read: give an assembled matrix as the preconditioning \
             matrix, the second one of KSPSetOperators"
        ));
    }
    if !is_true(get!(MatAssembled(matrix))?) {
        return fail(
            "the matrix is not assembled: call MatAssemblyBegin and MatAssemblyEnd first".into(),
        );
    }
    let (mut rows, mut local_rows) = (0, 0);
    let (columns, local_columns) =
        (get!(MatGetSize(matrix, &mut rows))?, get!(MatGetLocalSize(matrix, &mut local_rows))?);
    if rows != columns {
        Err(Error::NotSquare(rows as usize, columns as usize))
    } else if local_rows != local_columns {
        fail(format!(
            "this rank's block is not square ({local_rows} rows, {local_columns} columns): give rows and columns one layout"
        ))
    } else if local_rows as usize >= i32::MAX as usize {
        Err(Error::TooLarge("rows"))
    } else {
        Ok(())
    }
}

/// The PC's preconditioning matrix and its operator, or nulls.
pub(super) fn operators(pc: sys::PC) -> [sys::Mat; 2] {
    // SAFETY: the PC is live.
    [1, 0].map(|preconditioning| unsafe { sys::r3mg_matrix(pc, preconditioning) })
}

/// A matrix as it is at one moment.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    /// What stays the same while only its values change.
    pub pattern: (sys::PetscObjectId, sys::PetscObjectState),
    values: sys::PetscObjectState,
}

impl Stamp {
    pub fn of(matrix: sys::Mat) -> Result<Option<Self>> {
        if matrix.is_null() {
            return Ok(None);
        }
        let pattern = (get!(PetscObjectGetId(matrix.cast()))?, get!(MatGetNonzeroState(matrix))?);
        // SAFETY: the matrix is live.
        Ok(Some(Self { pattern, values: unsafe { sys::r3mg_matrix_state(matrix) } }))
    }
}

/// This rank's part of the null vectors or, if `near`, the near-null ones: those of the PC's
/// preconditioning matrix, or else of its operator.
pub(super) fn null_vectors(pc: sys::PC, near: bool) -> Result<Vec<Vec<f64>>> {
    let space = |matrix| {
        if near { get!(MatGetNearNullSpace(matrix)) } else { get!(MatGetNullSpace(matrix)) }
    };
    let [preconditioning, operator] = operators(pc);
    let own = space(preconditioning)?;
    let space = if own.is_null() { space(operator)? } else { own };
    let (mut has_constant, mut count, mut vectors) = (Default::default(), 0, null());
    if !space.is_null() {
        call!(MatNullSpaceGetVecs(space, &mut has_constant, &mut count, &mut vectors))?;
    }
    let rows = get!(MatGetLocalSize(preconditioning, null_mut()))? as usize;
    let constant = is_true(has_constant).then(|| Ok(memory::filled(1.0, rows)));
    // SAFETY: PETSc has just returned this many vectors.
    let vectors = unsafe { slice(vectors, count as usize) }.iter();
    vectors
        .map(|&vector| read_vector(vector, |values| values.iter().copied().to_vec()))
        .chain(constant)
        .collect()
}

/// Those `vectors` as candidates for this many local `rows`.
pub(super) fn candidates(rows: usize, vectors: &[Vec<f64>]) -> Result<Candidates> {
    match vectors.iter().find(|vector| vector.len() != rows) {
        Some(wrong) => Err(Error::NearNull(format!(
            "a null or near-null vector has {} local entries for {rows} local rows: create it with MatCreateVecs",
            wrong.len()
        ))),
        None => Candidates::new(rows, vectors.len(), 0, |row, vector| vectors[vector][row]),
    }
}

/// An assembled AIJ matrix. Collective.
pub(super) fn create_matrix(mpi: &Mpi, triplets: &Triplets) -> Result<Owned<sys::_p_Mat>> {
    let entries = || triplets.entries.iter();
    let mut rows = entries().map(|entry| entry.0 as sys::PetscInt).to_vec();
    let mut columns = entries().map(|entry| entry.1 as sys::PetscInt).to_vec();
    let values = entries().map(|entry| entry.2).to_vec();
    mpi.ranks().checkpoint();
    let matrix = Owned::new(get!(MatCreate(mpi.comm))?);
    let [height, width] = triplets.local_shape.map(|size| size as sys::PetscInt);
    call!(MatSetSizes(matrix.handle(), height, width, -1, -1))?;
    call!(MatSetType(matrix.handle(), c"aij".as_ptr()))?;

    call!(MatSetPreallocationCOO(
        matrix.handle(),
        rows.len() as _,
        rows.as_mut_ptr(),
        columns.as_mut_ptr()
    ))?;

    call!(MatSetValuesCOO(matrix.handle(), values.as_ptr(), sys::INSERT_VALUES))?;
    Ok(matrix)
}
