//! What r3mg keeps for a PC, and its setup.

use super::coarse::CoarseKsp;
use super::discover::Search;
use super::host::PcHost;
use super::inputs::{Coordinates, Geometry};
use super::matrix::{Stamp, operators, with_operator};
use super::object::Owned;
use super::picture::draw;
use super::{call, get, info, sys};
use crate::agglomerate::Cells;
use crate::error::{Error, Result};
use crate::matrix::Operator;
use crate::multigrid::{Hierarchy, Host, Phase, Problem};
use crate::options::{Agglomeration, CoordinateSource, DECLARATIONS, Options};
use crate::parallel::Communicator;
use crate::survey;
use std::ffi::CStr;

/// The state is composed on the PC, which leaves a shell's context to its user.
const KEY: &CStr = c"r3mg_state";

#[derive(Default)]
pub(super) struct State {
    pub options: Options,
    /// The file that the agglomerates are drawn in.
    pub picture: Option<String>,
    pub given: Geometry,
    /// Where the last full setup had its coordinates from, and what it said of those that it passed over.
    pub source: Option<&'static str>,
    pub passed_over: Vec<String>,
    pub coarse: CoarseKsp,
    pub hierarchy: Option<Hierarchy>,
    /// Why there is no hierarchy, if the matrix's values are at fault.
    pub failure: Option<Error>,
    /// The matrix of the last setup, unless this rank's options or geometry have changed since.
    stamp: Option<Stamp>,
    /// A solve is under way whose method bears a cycle in single precision.
    pub narrow: bool,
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

    /// Makes the next setup build everything again.
    pub fn invalidate(&mut self, pc: sys::PC) {
        self.review(pc, true);
    }

    /// Has PETSc call the setup, unless the PC is frozen. Input that is unchanged here may have
    /// changed on another rank, so only the setup can tell whether there is anything to do.
    pub fn review(&mut self, pc: sys::PC, is_changed: bool) {
        if is_changed {
            self.stamp = None;
        }
        if !self.is_frozen(pc) {
            // SAFETY: the PC is live.
            unsafe { sys::r3mg_forget_setup(pc) };
        }
    }

    fn is_frozen(&self, pc: sys::PC) -> bool {
        // SAFETY: the PC is live.
        self.hierarchy.is_some() && unsafe { sys::r3mg_is_reused(pc) } != 0
    }

    /// Whether a setup has nothing to do, since the PC is frozen or nothing has changed. Collective.
    pub fn is_current(&self, pc: sys::PC) -> Result<bool> {
        if self.is_frozen(pc) {
            return Ok(true);
        }
        let is_same = self.stamp.is_some() && self.stamp == Stamp::of(operators(pc)[0])?;
        Ok(!PcHost::new(pc, &self.coarse)?.comm().any(!is_same))
    }

    /// Collective, and fails on every rank or none.
    pub fn set_up(&mut self, pc: sys::PC) -> Result<()> {
        if self.hierarchy.is_some() && self.is_current(pc)? {
            return Ok(());
        }
        let Self { options, picture, given, source, passed_over, coarse, hierarchy, stamp, .. } =
            self;
        let (host, [matrix, _]) = (PcHost::new(pc, coarse)?, operators(pc));
        let (comm, old_stamp) = (host.comm(), stamp.take());
        let pattern = |stamp: Option<Stamp>| stamp.map(|stamp| stamp.pattern);
        let reuses = options.reuse_interpolation == Some(true)
            && pattern(Stamp::of(matrix)?) == pattern(old_stamp);
        let old = hierarchy.take().filter(|_| reuses);
        let built = comm.together(|| {
            check_ranks_agree(comm, options, picture.is_some())?;
            let may_reuse = !comm.any(old.is_none());
            let old = old.filter(|_| may_reuse);
            with_operator(comm, matrix, |operator| {
                if let Some(refreshed) =
                    old.map(|old| old.refresh(&host, operator)).transpose()?.flatten()
                {
                    return Ok(refreshed);
                }
                let with_cells = options.agglomeration == Some(Agglomeration::Cell);
                let mut search = Search { comm, operator, with_cells, passed_over: Vec::new() };
                let is_given = comm.any(given.coordinates.is_some());
                let seeks = !is_given && options.source() != CoordinateSource::Matrix;
                let found = seeks
                    .then(|| (&host as &dyn Host).timed(Phase::Coordinates, || search.run(pc)))
                    .transpose()?
                    .flatten();
                *source =
                    is_given.then_some("PCSetCoordinates").or(found.as_ref().map(|found| found.1));
                *passed_over = search.passed_over;

                let found = found.as_ref().map(|(geometry, _)| geometry);
                let cells = local_cells(comm, matrix, given, found)?;
                let problem = Problem {
                    operator,
                    coordinates: source
                        .map(|_| coordinates(operator, found.unwrap_or(given)))
                        .transpose()?,
                    components: components(comm, operator, given, found)?,
                    block_size: get!(MatGetBlockSize(matrix))? as usize,
                    cells: cells.as_ref(),
                    keep_points: picture.is_some(),
                };
                let built = Hierarchy::new(&host, problem, options)?;
                passed_over
                    .iter()
                    .chain(&built.about_coordinates(*source))
                    .try_for_each(|line| info(pc, line))?;
                picture.as_ref().map_or(Ok(()), |path| draw(comm, &built, path)).map(|()| built)
            })
        });
        // Converting some types of matrix assembles them again, which is no change.
        *stamp = Stamp::of(matrix)?;
        built.map(|built| *hierarchy = Some(built))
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
    part(cells)?.map_or(Ok(Cells::default()), |cells| cells.localise(matrix, block)).map(Some)
}

fn part<T>(part: &Option<Result<T>>) -> Result<Option<&T>> {
    part.as_ref().map(|part| part.as_ref().map_err(Error::clone)).transpose()
}

/// This rank's coordinates, given that some rank has them.
fn coordinates<'a>(
    operator: &Operator<'_>,
    geometry: &'a Geometry,
) -> Result<survey::Coordinates<'a>> {
    let none = (operator.rows() == 0).then_some(survey::Coordinates { dimension: 1, values: &[] });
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
