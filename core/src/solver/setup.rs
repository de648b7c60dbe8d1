//! One rank's preconditioner for one matrix, and where it runs.

use super::multigrid::{Multigrid, Remains};
use super::{KeptGeometry, NullSpace, Source};
use crate::adapt::{Note, OnDevice, Prospect};
use crate::error::Result;
use crate::multigrid::Host;
use crate::options::{Device, Options};
use arc_swap::ArcSwapOption;
use r3mg_gpu as gpu;

/// A preconditioner that is set up. Its methods are collective, and several threads may call them at once.
pub struct Setup {
    pub(super) rows: usize,
    pub(super) engine: Engine,
    pub(super) character: Character,
    pub(super) prospect: Prospect,
    /// What was tried before the engine's own notes begin.
    pub(super) remarks: Vec<Note>,
    /// That of the matrix, once a solve has had to look for it.
    pub(super) found_null_space: ArcSwapOption<NullSpace>,
}

pub(super) enum Engine {
    Host(Multigrid),
    Device(OnDevice),
}

/// What a Krylov method may assume. It is the same on every rank.
#[derive(Clone, Copy, Default)]
pub(super) struct Character {
    /// The preconditioner and the matrix are symmetric in the rows of the hierarchy.
    pub is_symmetric: bool,
    /// They are in the other rows too.
    pub has_symmetric_surroundings: bool,
    pub has_zeroed_rows: bool,
    /// The whole matrix is factorised.
    pub is_exact: bool,
}

/// All that a setup is made from, but for the matrix.
#[derive(Clone, Copy)]
pub(super) struct Order<'a> {
    pub host: &'a dyn Host,
    pub geometry: &'a KeptGeometry,
    pub options: &'a Options,
    /// The iterations of a solve that was slower than predicted, or zero.
    pub slow_iterations: usize,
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
            Ok(Self { remarks: Vec::from_iter(why), ..setup })
        };
        match (options.device.unwrap_or(Device::Auto), source) {
            (Device::Cpu, _) | (Device::Auto, Source::Host(_)) => on_host(None),
            _ if host.comm().size() > 1 => {
                on_host(Some(Note::LeftOnHost("there are several ranks")))
            }
            _ if geometry.keep_points => {
                on_host(Some(Note::LeftOnHost("the agglomerates are to be drawn")))
            }
            (_, Source::Device(matrix)) => Self::on_device(order, source, matrix.device()),
            (Device::Cuda, _) => Self::on_device(order, source, gpu::Device::cuda(None)?),
            (Device::Emulated, _) => Self::on_device(order, source, gpu::Device::emulated()?),
        }
    }

    fn on_host(order: Order<'_>, source: Source<'_>, remains: Option<Remains>) -> Result<Self> {
        source.on_host(|matrix| Multigrid::new(order, matrix, remains).map(Self::from))
    }

    fn on_device(order: Order<'_>, source: Source<'_>, device: gpu::Device) -> Result<Self> {
        let Order { host, geometry, options, slow_iterations } = order;
        let (matrix, mut remarks) = (source.on_device(device)?, Vec::new());
        let guess = options.guess.or((slow_iterations > 0).then_some(false));
        let first = Options { guess, ..options.clone() };
        if let Some(guessed) =
            OnDevice::guess(host, &matrix, geometry.unknowns(), &first, &mut remarks)?
        {
            return Ok(guessed.into());
        }
        // Each thread would have a hierarchy of its own, and the device needs one.
        let options = &Options { threads: None, ..options.clone() };
        let searched = Self::on_host(Order { options, ..order }, source, None)?;
        let adopted = match &searched.engine {
            Engine::Host(multigrid) => OnDevice::adopt(host, &matrix, &multigrid.parts[0].adapted)?,
            Engine::Device(_) => unreachable!(),
        };
        let setup = adopted.map(Self::from).unwrap_or_else(|why| {
            remarks.push(Note::LeftOnHost(why));
            searched
        });
        Ok(Self { remarks, ..setup })
    }

    fn of(rows: usize, engine: Engine, character: Character, prospect: Prospect) -> Self {
        let (remarks, found_null_space) = Default::default();
        Self { rows, engine, character, prospect, remarks, found_null_space }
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
                source.on_host(|matrix| old.refresh(host, matrix))?.map(Self::from).map_err(Some)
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
            is_symmetric: hierarchy.is_symmetric,
            has_symmetric_surroundings: hierarchy.has_symmetric_surroundings(),
            has_zeroed_rows: hierarchy.has_zeroed_rows(),
            is_exact: hierarchy.is_exact(),
        };
        Self::of(multigrid.rows, Engine::Host(multigrid), character, prospect)
    }
}

impl From<OnDevice> for Setup {
    fn from(own: OnDevice) -> Self {
        let (rows, prospect) = (&own.hierarchy.rows, own.prospect);
        let character = Character {
            is_symmetric: true,
            has_symmetric_surroundings: !rows.has_couplings(),
            has_zeroed_rows: rows.has_couplings(),
            is_exact: false,
        };
        Self::of(rows.scale.len(), Engine::Device(own), character, prospect)
    }
}
