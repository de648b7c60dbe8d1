//! What r3mg keeps for a PC, and its setup.

use super::coarse::CoarseKsp;
use super::discover::discover;
use super::host::PcHost;
use super::inputs::{Coordinates, Geometry};
use super::matrix::{Pattern, operators, pattern, with_operator};
use super::object::Owned;
use super::picture::draw;
use super::{call, get, sys};
use crate::agglomerate::Cells;
use crate::error::{Error, Result};
use crate::matrix::Operator;
use crate::multigrid::{Hierarchy, Host, Problem};
use crate::options::{Agglomeration, DECLARATIONS, Options, Precision};
use crate::parallel::Communicator;
use std::ffi::CStr;

/// The state is composed on the PC, which leaves a shell's context to its user.
const KEY: &CStr = c"r3mg_state";

#[derive(Default)]
pub(super) struct State {
    pub options: Options,
    /// The file that the agglomerates are drawn in.
    pub picture: Option<String>,
    pub given: Geometry,
    /// What was found for the current pattern because no coordinates were given, and where.
    pub found: Option<(Geometry, &'static str)>,
    pub coarse: CoarseKsp,
    pub hierarchy: Option<Hierarchy>,
    /// Why there is no hierarchy, if the matrix's values are at fault.
    pub failure: Option<Error>,
    /// The pattern of the last setup, unless options or geometry have changed since.
    pattern: Option<Pattern>,
    /// The last KSP needed a preconditioner that is linear to double precision.
    must_be_linear: bool,
}

impl State {
    pub fn attach(pc: sys::PC) -> Result<()> {
        let container =
            Owned::new(get!(PetscContainerCreate(get!(PetscObjectGetComm(pc.cast()))?))?);
        call!(PetscObjectCompose(pc.cast(), KEY.as_ptr(), container.handle().cast()))?;
        call!(PetscContainerSetPointer(
            container.handle(),
            Box::into_raw(Box::<Self>::default()).cast()
        ))
    }

    fn pointer(pc: sys::PC) -> Result<*mut Self> {
        if pc.is_null() {
            return Err(Error::Input("the PC is null: get it from KSPGetPC or PCCreate".into()));
        }
        let container = get!(PetscObjectQuery(pc.cast(), KEY.as_ptr()))?;
        let mut state: *mut Self = std::ptr::null_mut();
        if !container.is_null() {
            call!(PetscContainerGetPointer(container.cast(), (&raw mut state).cast()))?;
        }
        Ok(state)
    }

    /// The state of `pc`, if it runs r3mg. It must not be held across a call that comes back here.
    pub fn find<'a>(pc: sys::PC) -> Result<Option<&'a mut Self>> {
        // SAFETY: the pointer is null or from `attach`, and PETSc uses a PC on one thread.
        Self::pointer(pc).map(|state| unsafe { state.as_mut() })
    }

    /// Like [`Self::find`], for calls that make no sense on another kind of PC.
    pub fn of<'a>(pc: sys::PC) -> Result<&'a mut Self> {
        Self::find(pc)?.ok_or_else(|| {
            Error::Input("the PC does not run r3mg: call PCSetType(pc, PCR3MG) first".into())
        })
    }

    pub fn detach(pc: sys::PC) -> Result<()> {
        let state = Self::pointer(pc)?;
        call!(PetscObjectCompose(pc.cast(), KEY.as_ptr(), std::ptr::null_mut()))?;
        if !state.is_null() {
            // SAFETY: the pointer is from `attach`, and the PC no longer has it.
            drop(unsafe { Box::from_raw(state) });
        }
        Ok(())
    }

    /// Makes the next solve build everything again.
    pub fn invalidate(&mut self, pc: sys::PC) {
        self.pattern = None;
        // SAFETY: the PC is live.
        unsafe { sys::r3mg_forget_setup(pc) };
    }

    pub fn is_invalid(&self) -> bool {
        self.pattern.is_none()
    }

    /// The user's options, and the precision that the KSP needs if they choose none.
    fn effective_options(&self) -> Options {
        let needed = self.must_be_linear.then_some(Precision::Double);
        Options { precision: self.options.precision.or(needed), ..self.options.clone() }
    }

    /// Notes whether the KSP tolerates a non-linear preconditioner, and reads the matrix again in
    /// double precision if need be. Collective.
    pub fn set_flexible(&mut self, pc: sys::PC, flexible: bool) -> Result<()> {
        self.must_be_linear = !flexible;
        let options = self.effective_options();
        let unfit = |hierarchy: &Hierarchy| {
            options.precision == Some(Precision::Double) && hierarchy.single_levels() > 0
        };
        if self.hierarchy.as_ref().is_some_and(unfit) { self.build(pc, true) } else { Ok(()) }
    }

    /// Collective, and fails on every rank or none.
    pub fn set_up(&mut self, pc: sys::PC) -> Result<()> {
        self.build(pc, self.options.reuse_interpolation == Some(true))
    }

    fn build(&mut self, pc: sys::PC, reuse: bool) -> Result<()> {
        let options = &self.effective_options();
        let Self { picture, given, found, coarse, hierarchy, .. } = self;
        let host = PcHost::new(pc, coarse)?;
        let (comm, [matrix, _]) = (host.comm(), operators(pc));
        let (old, old_pattern) = (hierarchy.take(), self.pattern.take());
        check_ranks_agree(comm, options, picture.is_some())?;
        with_operator(comm, matrix, |operator| {
            self.pattern = Some(pattern(matrix)?);
            let same_pattern = !comm.any(self.pattern != old_pattern);
            if let Some(old) = old.filter(|_| same_pattern && reuse) {
                *hierarchy = old.refresh(&host, operator, options)?;
                if hierarchy.is_some() {
                    return Ok(());
                }
            }
            let wants_cells = options.agglomeration == Some(Agglomeration::Cell);
            if comm.any(given.coordinates.is_some()) {
                *found = None;
            } else if !same_pattern {
                *found = discover(comm, pc, operator.rows(), wants_cells)?;
            }
            let found = found.as_ref().map(|(geometry, _)| geometry);
            let cells = local_cells(comm, matrix, given, found)?;
            let problem = comm.agree(|| pose(operator, given, found, cells.as_ref()))?;
            let built = hierarchy.insert(Hierarchy::new(&host, problem, options)?);
            picture.as_ref().map_or(Ok(()), |path| draw(comm, built, problem, path))
        })
    }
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
    comm.agree(|| {
        part(cells)?.map_or(Ok(Cells::default()), |cells| cells.localise(matrix, block)).map(Some)
    })
}

fn part<T>(part: &Option<Result<T>>) -> Result<Option<&T>> {
    part.as_ref().map(|part| part.as_ref().map_err(Error::clone)).transpose()
}

fn pose<'a>(
    operator: &'a Operator<'a>,
    given: &'a Geometry,
    found: Option<&'a Geometry>,
    cells: Option<&'a Cells>,
) -> Result<Problem<'a>> {
    let (dimension, coordinates) = match part(&found.unwrap_or(given).coordinates)? {
        Some(Coordinates { dimension, values }) => (*dimension, &values[..]),
        None if operator.rows() == 0 => (1, &[][..]),
        None => {
            return Err(Error::Input(
                "no coordinates were given or found: call PCSetCoordinates after the PC's type is set (so after \
                 KSPSetFromOptions), or give the KSP a DMPlex or DMDA, or the matrix a rigid-body near-null space"
                    .into(),
            ));
        }
    };
    let components =
        part(&given.components)?.or(part(&found.unwrap_or(given).components)?).map(Vec::as_slice);
    Ok(Problem { operator, dimension, coordinates, components, cells })
}
