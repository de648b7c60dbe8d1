//! The coarsest level as a PETSc KSP, under the prefix `r3mg_coarse_`.

use super::comm::Mpi;
use super::matrix::{create_matrix, null_vectors};
use super::object::{Owned, read_vector, text, write_vector};
use super::{c_string, call, get, sys};
use r3mg_core::host::{
    Collect, DirectSolver, Error, Facts, NULL_PIVOT, Result, SYMMETRIC, SparseSolver, Triplets,
    noise,
};
use std::cell::{Cell, OnceCell};

/// A unit vector whose product is shorter than this is a null vector.
const NULL_VECTOR: f64 = 1e-7;

/// The KSP, once something has needed it.
#[derive(Default)]
pub(super) struct CoarseKsp {
    ksp: OnceCell<Owned<sys::_p_KSP>>,
    /// The user has had the handle, and may have chosen its PC.
    lent: Cell<bool>,
}

fn prefix(pc: sys::PC) -> Result<String> {
    Ok(text(get!(PCGetOptionsPrefix(pc))?) + "r3mg_coarse_")
}

impl CoarseKsp {
    pub fn existing(&self) -> Option<sys::KSP> {
        self.ksp.get().map(Owned::handle)
    }

    pub fn lend(&self, pc: sys::PC) -> Result<sys::KSP> {
        self.lent.set(true);
        self.handle(pc)
    }

    fn handle(&self, pc: sys::PC) -> Result<sys::KSP> {
        if let Some(ksp) = self.existing() {
            return Ok(ksp);
        }
        let owned = Owned::new(get!(KSPCreate(Mpi::of(pc)?.comm))?);
        let ksp = self.ksp.get_or_init(|| owned).handle();
        call!(PetscObjectSetOptions(ksp.cast(), get!(PetscObjectGetOptions(pc.cast()))?))?;
        call!(PetscObjectIncrementTabLevel(ksp.cast(), pc.cast(), 1))?;
        call!(KSPSetOptionsPrefix(ksp, c_string(&prefix(pc)?).as_ptr()))?;
        call!(KSPSetType(ksp, c"preonly".as_ptr()))?;
        Ok(ksp)
    }
}

pub(super) struct CoarseSolver<'a> {
    pub pc: sys::PC,
    pub ksp: &'a CoarseKsp,
}

impl SparseSolver for CoarseSolver<'_> {
    fn is_configured(&self) -> bool {
        let option = prefix(self.pc).map(|prefix| c_string(&format!("-{prefix}")));
        self.ksp.lent.get()
            || option.and_then(|option| get!(r3mg_has_options(self.pc, option.as_ptr()))) == Ok(1)
    }

    fn null_space(&self) -> Result<Vec<Vec<f64>>> {
        null_vectors(self.pc, false)
    }

    fn factor(
        &self,
        triplets: &Triplets,
        null_space: Vec<Vec<f64>>,
    ) -> Result<(Box<dyn DirectSolver>, Facts)> {
        let mpi = Mpi::of(self.pc)?;
        // The matrix comes first: it asks whether a rank has failed before PETSc waits for any.
        let matrix = create_matrix(&mpi, triplets)?;
        let ksp = self.ksp.handle(self.pc)?;
        let mut b = Default::default();
        let x = Owned::new(get!(MatCreateVecs(matrix.handle(), &mut b))?);
        let solver = KspSolver { outer: self.pc, ksp: Owned::share(ksp)?, b: Owned::new(b), x };
        let symmetric = solver.is_symmetric(matrix.handle())?;
        call!(MatSetOption(matrix.handle(), sys::MAT_SYMMETRIC, symmetric.into()))?;

        solver.attach_null_space(&mpi, matrix.handle(), &null_space)?;

        let pc = get!(KSPGetPC(ksp))?;
        call!(KSPReset(ksp))?;
        call!(KSPSetOperators(ksp, matrix.handle(), matrix.handle()))?;
        if !self.ksp.lent.get() || get!(PCGetType(pc))?.is_null() {
            call!(r3mg_choose_direct_solver(pc, symmetric.into()))?;
        }
        call!(KSPSetFromOptions(ksp))?;
        call!(r3mg_tune_factorisation(pc, NULL_PIVOT))?;
        // What to tune depends on the options, and yet they must have the last word.
        call!(PCSetFromOptions(pc))?;
        call!(KSPSetUp(ksp))?;
        if mpi.ranks().any(get!(PCGetFailedReason(pc))? != sys::PC_NOERROR) {
            return Err(Error::CoarseSolver(format!("the PC under -{} failed", prefix(self.pc)?)));
        }
        let is_singular = !get!(MatGetNullSpace(matrix.handle()))?.is_null();
        // The matrix's entries alone: the size of the factors is in the KSP's view.
        let facts = Facts {
            name: "KSP",
            entries: triplets.entries.len(),
            is_unsymmetric: !symmetric,
            is_singular,
            ..Facts::default()
        };
        Ok((Box::new(solver), facts))
    }
}

struct KspSolver {
    /// The PC that owns this solver, and is told if it fails.
    outer: sys::PC,
    ksp: Owned<sys::_p_KSP>,
    b: Owned<sys::_p_Vec>,
    x: Owned<sys::_p_Vec>,
}

// SAFETY: a handle is tied to no thread; PETSc only forbids using it from two at once.
unsafe impl Send for KspSolver {}
// SAFETY: a solver that has a KSP runs on one thread, and PETSc applies its PC from one.
unsafe impl Sync for KspSolver {}

impl KspSolver {
    /// Gives `matrix` an orthonormal basis of those `vectors` that it annihilates. One that the
    /// coarse spaces do not hold is no longer null on this level.
    fn attach_null_space(&self, mpi: &Mpi, matrix: sys::Mat, vectors: &[Vec<f64>]) -> Result<()> {
        let mut basis: Vec<Owned<sys::_p_Vec>> = Vec::new();
        for values in vectors {
            let owned = Owned::new(get!(VecDuplicate(self.b.handle()))?);
            let vector = owned.handle();
            write_vector(vector, |entries| entries.copy_from_slice(values))?;
            let size = get!(VecNorm(vector, sys::NORM_2))?;
            for earlier in basis.iter().map(Owned::handle) {
                call!(VecAXPY(vector, -get!(VecDot(vector, earlier))?, earlier))?;
            }
            let is_new = get!(VecNormalize(vector))? > NULL_VECTOR * size;
            call!(MatMult(matrix, vector, self.x.handle()))?;
            if is_new && get!(VecNorm(self.x.handle(), sys::NORM_2))? < NULL_VECTOR {
                basis.push(owned);
            }
        }
        if basis.is_empty() {
            return Ok(());
        }
        let handles = basis.iter().map(Owned::handle).to_vec();
        let space = Owned::new(get!(MatNullSpaceCreate(
            mpi.comm,
            Default::default(),
            handles.len() as _,
            handles.as_ptr()
        ))?);
        call!(MatSetNullSpace(matrix, space.handle()))
    }

    /// Compares the scaled matrix with its transpose on a random vector.
    fn is_symmetric(&self, matrix: sys::Mat) -> Result<bool> {
        let (random, difference) = (self.b.handle(), self.x.handle());
        write_vector(random, |entries| {
            entries.iter_mut().zip(0..).for_each(|(entry, k)| *entry = noise(k))
        })?;
        call!(MatMultTranspose(matrix, random, difference))?;
        call!(VecScale(difference, -1.0))?;
        call!(MatMultAdd(matrix, random, difference, difference))?;
        Ok(get!(VecNorm(difference, sys::NORM_INFINITY))? < SYMMETRIC)
    }
}

impl DirectSolver for KspSolver {
    fn solve(
        &self,
        transposed: bool,
        b: &mut dyn Iterator<Item = f64>,
        x: &mut dyn Iterator<Item = &mut f64>,
    ) -> Result<()> {
        let (ksp, from, to) = (self.ksp.handle(), self.b.handle(), self.x.handle());
        write_vector(from, |entries| entries.iter_mut().zip(b).for_each(|(entry, b)| *entry = b))?;
        if transposed {
            call!(KSPSolveTranspose(ksp, from, to))
        } else {
            call!(KSPSolve(ksp, from, to))
        }?;
        call!(KSPCheckSolve(ksp, self.outer, to))?;
        read_vector(to, |entries| x.zip(entries).for_each(|(x, &entry)| *x = entry))
    }
}
