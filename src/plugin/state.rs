//! What r3mg keeps for a PC, and its setup.

use super::coarse::CoarseKsp;
use super::device::{is_on_device, with_source};
use super::edges::GivenEdges;
use super::host::PcHost;
use super::inputs::Geometry;
use super::lifting::Lifting;
use super::matrix::{Stamp, operators, with_operator};
use super::object::Owned;
use super::unknowns::collect;
use super::{call, get, info, sys};
use r3mg_core::host::{
    Communicator, DECLARATIONS, Error, Host, KeptGeometry, Matrix, Options, Reduction, Result,
    Solver, Source,
};
use r3mg_core::{Device, Policy};
use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::Arc;

/// The state is composed on the PC, which leaves a shell's context to its user.
const KEY: &CStr = c"r3mg_state";

#[derive(Default)]
pub(super) struct State {
    pub options: Options,
    /// The file that the agglomerates are drawn in.
    pub picture: Option<String>,
    pub given: Geometry,
    pub edges: GivenEdges,
    /// What the last full setup said of the coordinates that it passed over.
    pub passed_over: Vec<String>,
    pub coarse: CoarseKsp,
    pub solver: Option<Solver>,
    /// Why there is no solver, if the matrix's values are at fault.
    pub failure: Option<Error>,
    /// The method of the last solve needs a definite matrix, and the setup has found that this is none.
    pub refusal: Option<Error>,
    /// The matrix of the last setup.
    stamp: Option<Stamp>,
    /// This rank's options or geometry have changed since.
    is_changed: bool,
    /// A solve is under way whose method bears a cycle in single precision.
    pub single: bool,
    pub lifting: Lifting,
    /// Another PC has asked for the levels, so a factor will not do unless the options insist on it.
    pub lends_levels: bool,
}

impl State {
    pub fn attach(pc: sys::PC) -> Result<()> {
        let container =
            Owned::new(get!(PetscContainerCreate(get!(PetscObjectGetComm(pc.cast()))?))?);
        call!(PetscObjectCompose(pc.cast(), KEY.as_ptr(), container.handle().cast()))?;
        call!(PetscContainerSetPointer(
            container.handle(),
            Rc::into_raw(Rc::<RefCell<Self>>::default()).cast_mut().cast()
        ))
    }

    fn pointer(pc: sys::PC) -> Result<*const RefCell<Self>> {
        if pc.is_null() {
            return Err(Error::Input("the PC is null: get it from KSPGetPC or PCCreate".into()));
        }
        let container = get!(PetscObjectQuery(pc.cast(), KEY.as_ptr()))?;
        let mut state: *const RefCell<Self> = std::ptr::null();
        if !container.is_null() {
            call!(PetscContainerGetPointer(container.cast(), (&raw mut state).cast()))?;
        }
        Ok(state)
    }

    pub fn is_attached(pc: sys::PC) -> Result<bool> {
        Self::pointer(pc).map(|state| !state.is_null())
    }

    /// A reference of the caller's own, which outlives even the PC's destruction from a callback.
    fn shared(pc: sys::PC) -> Result<Rc<RefCell<Self>>> {
        let state = Self::pointer(pc)?;
        if state.is_null() {
            return Err(Error::Input(
                "the PC does not run r3mg: call PCSetType(pc, PCR3MG) first".into(),
            ));
        }
        // SAFETY: the pointer is from `attach`, the PC still counts, and PETSc uses a PC on one thread.
        Ok(unsafe {
            Rc::increment_strong_count(state);
            Rc::from_raw(state)
        })
    }

    /// Lends the state of `pc` to `read`.
    pub fn read<T>(pc: sys::PC, read: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        read(&*Self::shared(pc)?.try_borrow().map_err(|_| in_use())?)
    }

    /// Lends it to `change`, which must not come back to this PC.
    pub fn change<T>(pc: sys::PC, change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        change(&mut *Self::shared(pc)?.try_borrow_mut().map_err(|_| in_use())?)
    }

    pub fn detach(pc: sys::PC) -> Result<()> {
        let state = Self::pointer(pc)?;
        call!(PetscObjectCompose(pc.cast(), KEY.as_ptr(), std::ptr::null_mut()))?;
        if !state.is_null() {
            // SAFETY: the pointer is from `attach`, and the PC no longer has it.
            drop(unsafe { Rc::from_raw(state) });
        }
        Ok(())
    }

    /// Makes the next setup build everything again.
    pub fn invalidate(&mut self, pc: sys::PC) {
        self.review(pc, true);
    }

    /// Has PETSc call the setup, unless the PC is frozen. Input that is unchanged here may have
    /// changed on another rank, so only the setup can tell whether there is anything to do.
    pub fn review(&mut self, pc: sys::PC, is_changed: bool) {
        self.is_changed |= is_changed;
        if !self.is_frozen(pc) {
            // SAFETY: the PC is live.
            unsafe { sys::r3mg_forget_setup(pc) };
        }
    }

    fn is_frozen(&self, pc: sys::PC) -> bool {
        // SAFETY: the PC is live.
        self.solver.is_some() && unsafe { sys::r3mg_is_reused(pc) } != 0
    }

    /// Whether the last setup read the PC's matrix as it is now, on every rank, and may be done again.
    pub fn is_built_from(&self, pc: sys::PC) -> Result<bool> {
        Ok(!self.is_frozen(pc) && self.is_current(pc)?)
    }

    /// Whether a setup has nothing to do. A frozen PC follows no new matrix, but it does follow new
    /// options while its matrix is as it was, and so safe to read. Collective.
    pub fn is_current(&self, pc: sys::PC) -> Result<bool> {
        let is_same = self.stamp.is_some() && self.stamp == Stamp::of(operators(pc)[0])?;
        let mut news = [!is_same, self.is_changed].map(f64::from);
        PcHost::new(pc, &self.coarse)?.comm().reduce(&mut news, Reduction::Max);
        let [has_new_matrix, has_new_input] = news.map(|is_new| is_new > 0.0);
        Ok(if self.is_frozen(pc) {
            has_new_matrix || !has_new_input
        } else {
            !has_new_matrix && !has_new_input
        })
    }

    /// A line for the view, if the solver is not the one that the options ask for.
    pub fn warning(&self, pc: sys::PC) -> Option<String> {
        let text =
            "warning: options or geometry have changed, but the preconditioner is being reused";
        (self.is_changed && self.is_frozen(pc)).then(|| text.into())
    }

    /// Collective, and fails on every rank or none.
    pub fn set_up(&mut self, pc: sys::PC) -> Result<()> {
        if self.solver.is_some() && self.is_current(pc)? {
            return Ok(());
        }
        let Self {
            options,
            picture,
            given,
            edges,
            passed_over,
            coarse,
            solver,
            stamp,
            is_changed,
            lends_levels,
            ..
        } = self;
        let (host, [matrix, _]) = (PcHost::new(pc, coarse)?, operators(pc));
        if *stamp == Stamp::of(matrix)? {
            solver.iter().for_each(Solver::forget_solves);
        }
        let (comm, old_stamp) = (host.comm(), stamp.take().filter(|_| !*is_changed));
        *is_changed = false;
        let pattern = |stamp: Option<Stamp>| stamp.map(|stamp| stamp.pattern);
        let reuses = options.reuse_interpolation == Some(true)
            && pattern(Stamp::of(matrix)?) == pattern(old_stamp);
        let (old, mut options) = (solver.take(), options.clone());
        if *lends_levels && options.direct != Some(Policy::Always) {
            options.direct = Some(Policy::Never);
        }
        if *lends_levels {
            options.device = Some(Device::Cpu);
        } else if is_on_device(matrix, &options)? {
            // So that the view says why, where several ranks keep the work on the host.
            options.device =
                options.device.filter(|&own| own != Device::Auto).or(Some(Device::Cuda));
        }
        let built = comm.together(|| {
            check_ranks_agree(comm, &options, picture.is_some())?;
            let (is_first, reuses) = (comm.any(old.is_none()), !comm.any(!reuses));
            with_source(comm, matrix, &options, |whole| {
                let mut is_new = false;
                let mut geometry = |stale: Option<Arc<KeptGeometry>>| {
                    drop(stale);
                    let (mut geometry, remarks) = match whole {
                        Source::Host(Matrix::Distributed(operator)) => {
                            collect(&host, operator, &options, (given, edges))
                        }
                        _ => with_operator(comm, matrix, |operator| {
                            collect(&host, operator, &options, (given, edges))
                        }),
                    }?;
                    (geometry.keep_points, *passed_over, is_new) =
                        (picture.is_some(), remarks, true);
                    Ok(Arc::new(geometry))
                };
                let built = match old.filter(|_| !is_first) {
                    Some(old) => {
                        old.update(&host, whole, (&options, reuses), |stale| geometry(Some(stale)))?
                    }
                    None => Solver::new(&host, whole, geometry(None)?, &options)?,
                };
                if is_new {
                    let (setup, source) = (built.setup(), built.geometry().source);
                    passed_over
                        .iter()
                        .chain(&setup.notes(source))
                        .try_for_each(|line| info(pc, line))?;
                    picture.as_ref().map_or(Ok(()), |path| setup.draw(&host, path))?;
                }
                Ok(built)
            })
        });
        // Converting some types of matrix assembles them again, which is no change.
        *stamp = Stamp::of(matrix)?;
        built.map(|built| *solver = Some(built))
    }
}

fn in_use() -> Error {
    Error::Input("the PC is in use: call this outside of its setup and application".into())
}

/// Ranks with different options would wait for each other's messages for ever.
fn check_ranks_agree(comm: &dyn Communicator, options: &Options, draws: bool) -> Result<()> {
    let values = DECLARATIONS
        .iter()
        .map(|option| (option.get)(options).unwrap_or(-1.0))
        .chain([draws.into()]);
    let mut extremes: Vec<[f64; 2]> = values.map(|value| [value, -value]).collect();
    comm.max(extremes.as_flattened_mut());
    let names = DECLARATIONS.iter().map(|option| option.name).chain(["view_agglomerates"]);
    match names.zip(extremes).find(|(_, [most, least])| *most != -least) {
        Some((name, _)) => {
            Err(Error::Input(format!("-pc_r3mg_{name} differs between ranks: set it alike on all")))
        }
        None => Ok(()),
    }
}
