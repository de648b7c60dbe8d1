//! The coarsest level as a PETSc KSP, under the prefix `r3mg_coarse_`.

use super::comm::Mpi;
use super::matrix::create_matrix;
use super::object::{Owned, read_vector, text, write_vector};
use super::{c_string, call, get, sys};
use crate::error::{Error, Result};
use crate::matrix::{dense, noise};
use crate::multigrid::{DirectSolver, SparseSolver, Triplets};
use crate::parallel::Communicator;
use std::cell::{Cell, OnceCell};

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

    fn factor(&self, triplets: &Triplets) -> Result<Box<dyn DirectSolver>> {
        let (mpi, ksp) = (Mpi::of(self.pc)?, self.ksp.handle(self.pc)?);
        let matrix = create_matrix(mpi.comm, triplets)?;
        let mut b = Default::default();
        let x = Owned::new(get!(MatCreateVecs(matrix.handle(), &mut b))?);
        let solver = KspSolver {
            ksp: Owned::share(ksp)?,
            b: Owned::new(b),
            x,
            entries: triplets.entries.len(),
        };
        let symmetric = solver.is_symmetric(matrix.handle())?;
        call!(MatSetOption(matrix.handle(), sys::MAT_SYMMETRIC, symmetric.into()))?;

        let pc = get!(KSPGetPC(ksp))?;
        call!(KSPReset(ksp))?;
        call!(KSPSetOperators(ksp, matrix.handle(), matrix.handle()))?;
        if !self.ksp.lent.get() || get!(PCGetType(pc))?.is_null() {
            call!(r3mg_choose_direct_solver(pc, symmetric.into()))?;
        }
        call!(KSPSetFromOptions(ksp))?;
        call!(r3mg_tune_factorisation(pc, dense::NULL_PIVOT))?;
        call!(KSPSetUp(ksp))?;
        let comm: &dyn Communicator = &mpi;
        if comm.any(get!(PCGetFailedReason(pc))? != sys::PC_NOERROR) {
            return Err(Error::CoarseSolver(format!("the PC under -{} failed", prefix(self.pc)?)));
        }
        Ok(Box::new(solver))
    }
}

struct KspSolver {
    ksp: Owned<sys::_p_KSP>,
    b: Owned<sys::_p_Vec>,
    x: Owned<sys::_p_Vec>,
    entries: usize,
}

impl KspSolver {
    /// Compares the scaled matrix with its transpose on a random vector.
    fn is_symmetric(&self, matrix: sys::Mat) -> Result<bool> {
        let (random, difference) = (self.b.handle(), self.x.handle());
        write_vector(random, |entries| {
            entries.iter_mut().zip(0..).for_each(|(entry, k)| *entry = noise(k))
        })?;
        call!(MatMultTranspose(matrix, random, difference))?;
        call!(VecScale(difference, -1.0))?;
        call!(MatMultAdd(matrix, random, difference, difference))?;
        Ok(get!(VecNorm(difference, sys::NORM_INFINITY))? < 1e-12)
    }
}

impl DirectSolver for KspSolver {
    fn solve(&mut self, transposed: bool, b: &[f64], x: &mut [f64]) -> Result<()> {
        let (ksp, from, to) = (self.ksp.handle(), self.b.handle(), self.x.handle());
        write_vector(from, |entries| entries.copy_from_slice(b))?;
        if transposed {
            call!(KSPSolveTranspose(ksp, from, to))
        } else {
            call!(KSPSolve(ksp, from, to))
        }?;
        read_vector(to, |entries| x.copy_from_slice(entries))
    }

    fn name(&self) -> &'static str {
        "KSP"
    }

    /// PETSc logs its own.
    fn flops(&self) -> usize {
        0
    }

    /// The matrix alone: the size of the factors is in the KSP's view.
    fn bytes(&self) -> usize {
        self.entries * (size_of::<f64>() + size_of::<sys::PetscInt>())
    }
}
