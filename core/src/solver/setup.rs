//! One rank's preconditioner for one matrix, and where it runs.

use super::compose::Composition;
use super::lag::Origin;
use super::multigrid::{ENTRIES_PER_THREAD, Multigrid, Remains};
use super::{KeptGeometry, Matrix, NullSpace, Source};
use crate::adapt::{Care, Note, OnDevice, Prospect};
use crate::error::{Error, Result};
use crate::krylov::Kind;
use crate::matrix::Csr;
use crate::multigrid::Host;
use crate::options::{Device, Options};
use arc_swap::ArcSwapOption;
use r3mg_gpu as gpu;

const COMPOSED: &str = "the matrix is complex, indefinite or of edge elements";

/// A preconditioner that is set up. Its methods are collective, and several threads may call them at once.
pub struct Setup {
    pub(super) rows: usize,
    /// Those that a product with its matrix may use.
    pub(super) threads: usize,
    pub(super) engine: Engine,
    pub(super) character: Character,
    pub(super) prospect: Prospect,
    /// What was tried before the engine's own notes begin.
    pub(super) remarks: Vec<Note>,
    /// That of the matrix, once a solve has had to look for it.
    pub(super) found_null_space: ArcSwapOption<NullSpace>,
    pub(super) origin: Origin,
}

#[expect(clippy::large_enum_variant, reason = "there is only one for each setup")]
pub(super) enum Engine {
    Host(Multigrid),
    Device(OnDevice),
    Composed(Box<dyn Composition>),
}

/// What a Krylov method may assume. It is the same on every rank.
#[derive(Clone, Copy)]
pub(super) struct Character {
    /// The method that suits the matrix and the preconditioner.
    pub method: Kind,
    /// The matrix is symmetric in the rows of the hierarchy.
    pub is_symmetric: bool,
    /// It is in the other rows too.
    pub has_symmetric_surroundings: bool,
    pub has_zeroed_rows: bool,
    /// The whole matrix is factorised.
    pub is_exact: bool,
    /// The preconditioner was made for an indefinite matrix.
    pub is_indefinite: bool,
    /// Its factor has a negative pivot, though perhaps only from the rounding of the entries.
    pub has_negative_pivot: bool,
}

/// All that a setup is made from, but for the matrix.
#[derive(Clone, Copy)]
pub(super) struct Order<'a> {
    pub host: &'a dyn Host,
    pub geometry: &'a KeptGeometry,
    pub options: &'a Options,
    /// The iterations of a solve that was slower than predicted, or zero.
    pub slow_iterations: usize,
    /// That solve has shown the matrix to be indefinite.
    pub is_indefinite: bool,
    pub care: Care,
}

impl<'a> Order<'a> {
    pub fn new(
        host: &'a dyn Host,
        geometry: &'a KeptGeometry,
        options: &'a Options,
        slow_iterations: usize,
    ) -> Self {
        Self { host, geometry, options, slow_iterations, is_indefinite: false, care: Care::Search }
    }

    /// As many of the threads that the options ask for as a pass over `matrix` can keep busy.
    pub fn threads(self, matrix: &Csr<'_>) -> usize {
        let asked = self.options.threads.filter(|_| self.host.comm().size() == 1);
        asked.unwrap_or(1).min(matrix.entry_count() / ENTRIES_PER_THREAD).max(1)
    }
}

impl Setup {
    /// Fails on every rank or none. It may start from the `remains` of an older one.
    pub(super) fn new(
        order: Order<'_>,
        source: Source<'_>,
        remains: Option<Remains>,
    ) -> Result<Self> {
        let Order { host, geometry, options, .. } = order;
        let on_host = |why| {
            let setup = Self::on_host(order, source, remains)?;
            Ok(Self { remarks: [Vec::from_iter(why), setup.remarks.clone()].concat(), ..setup })
        };
        match (options.device.unwrap_or(Device::Auto), source) {
            (Device::Cpu, _) | (Device::Auto, Source::Host(_)) => on_host(None),
            _ if host.comm().size() > 1 => {
                on_host(Some(Note::LeftOnHost("there are several ranks")))
            }
            _ if geometry.edges.is_some() || order.is_indefinite => {
                on_host(Some(Note::LeftOnHost(COMPOSED)))
            }
            (_, Source::Host(Matrix::Complex(_))) => on_host(Some(Note::LeftOnHost(COMPOSED))),
            _ if geometry.keep_points => {
                on_host(Some(Note::LeftOnHost("the agglomerates are to be drawn")))
            }
            (_, Source::Device(matrix)) => Self::on_device(order, source, matrix.device()),
            (Device::Cuda, _) => Self::on_device(order, source, gpu::Device::cuda(None)?),
            (Device::Emulated, _) => Self::on_device(order, source, gpu::Device::emulated()?),
        }
    }

    fn on_host(order: Order<'_>, source: Source<'_>, remains: Option<Remains>) -> Result<Self> {
        // The parts of a composition stay with it.
        let options = &Options { device: Some(Device::Cpu), ..order.options.clone() };
        let order = Order { options, ..order };
        source.on_host(|own| Self::composed(order, own, || Self::definite(order, own, remains)))
    }

    /// A hierarchy on the host, for a matrix that has to be definite.
    pub(super) fn definite(
        order: Order<'_>,
        matrix: Matrix<'_>,
        remains: Option<Remains>,
    ) -> Result<Self> {
        Multigrid::new(order, matrix, remains).map(Self::from)
    }

    fn on_device(order: Order<'_>, source: Source<'_>, device: gpu::Device) -> Result<Self> {
        let Order { host, geometry, options, slow_iterations, .. } = order;
        let (matrix, mut remarks) = (source.on_device(device)?, Vec::new());
        let is_trusted = options.guess.unwrap_or(slow_iterations == 0);
        let unknowns = geometry.unknowns();
        match OnDevice::guess(host, &matrix, unknowns, options, is_trusted, &mut remarks) {
            Ok(Some(guessed)) => return Ok(guessed.into()),
            // The points may be those of one block, which the host will find.
            Ok(None) | Err(Error::PointCount { .. }) => {}
            Err(error) => return Err(error),
        }
        // Each thread would have a hierarchy of its own, and the device needs one.
        let options = &Options { threads: None, ..options.clone() };
        let searched = Self::on_host(Order { options, ..order }, source, None)?;
        let adopted = match &searched.engine {
            Engine::Host(multigrid) if !searched.character.is_indefinite => {
                OnDevice::adopt(host, &matrix, &multigrid.parts[0].adapted)?
            }
            _ => Err(COMPOSED),
        };
        let setup = adopted.map(Self::from).unwrap_or_else(|why| {
            remarks.push(Note::LeftOnHost(why));
            searched
        });
        remarks.extend(setup.remarks.iter().cloned());
        Ok(Self { remarks, ..setup })
    }

    pub(super) fn of(
        rows: usize,
        engine: Engine,
        character: Character,
        prospect: Prospect,
    ) -> Self {
        let (remarks, found_null_space, origin) = Default::default();
        Self { rows, threads: 1, engine, character, prospect, remarks, found_null_space, origin }
    }

    /// Takes new values in the old pattern, unless the hierarchy no longer fits them. Only a setup that
    /// nobody else uses can give its memory to the next.
    pub(super) fn refresh(
        self: std::sync::Arc<Self>,
        host: &dyn Host,
        source: Source<'_>,
    ) -> Result<Result<Self, Option<Remains>>> {
        let remarks = self.remarks.clone();
        let refreshed = match &self.engine {
            Engine::Composed(_) => Err(None),
            _ if self.character.is_indefinite => Err(None),
            Engine::Device(old) => {
                let matrix = source.on_device(old.hierarchy.device())?;
                old.refreshed(host, &matrix)?.map(Self::from).ok_or(None)
            }
            Engine::Host(shared) => {
                let skeleton = shared.skeleton();
                let old = match std::sync::Arc::into_inner(self) {
                    Some(Self { engine: Engine::Host(own), .. }) => own,
                    _ => skeleton,
                };
                match source.on_host(|matrix| old.refresh(host, matrix)) {
                    // A new setup will name the fault, or cope with it.
                    Err(error) if error.is_numerical() => Err(None),
                    outcome => outcome?.map(Self::from).map_err(Some),
                }
            }
        };
        Ok(refreshed.map(|setup| Self { remarks, ..setup }))
    }
}

impl From<Multigrid> for Setup {
    fn from(multigrid: Multigrid) -> Self {
        let adapted = &multigrid.parts[0].adapted;
        let (hierarchy, prospect) = (&adapted.hierarchy, adapted.prospect);
        let character = Character {
            method: if hierarchy.is_symmetric { Kind::ConjugateGradient } else { Kind::Gmres },
            is_indefinite: false,
            has_negative_pivot: hierarchy
                .direct()
                .is_some_and(|own| own.is_rounded || own.is_indefinite),
            is_symmetric: hierarchy.is_symmetric,
            has_symmetric_surroundings: hierarchy.has_symmetric_surroundings(),
            has_zeroed_rows: hierarchy.has_zeroed_rows(),
            is_exact: hierarchy.is_exact(),
        };
        let threads = multigrid.parts.len();
        Self { threads, ..Self::of(multigrid.rows, Engine::Host(multigrid), character, prospect) }
    }
}

impl From<OnDevice> for Setup {
    fn from(own: OnDevice) -> Self {
        let (rows, prospect) = (&own.hierarchy.rows, own.prospect);
        let character = Character {
            method: Kind::ConjugateGradient,
            is_indefinite: false,
            has_negative_pivot: false,
            is_symmetric: true,
            has_symmetric_surroundings: !rows.has_couplings(),
            has_zeroed_rows: rows.has_couplings(),
            is_exact: false,
        };
        Self::of(rows.scale.len(), Engine::Device(own), character, prospect)
    }
}
