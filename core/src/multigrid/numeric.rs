//! The part of the setup that depends on the matrix's values, and the precision that it chooses.

use super::assemble::Assembler;
use super::direct::DirectLevel;
use super::excluded::ExcludedRows;
use super::scaling::Scaling;
use super::smoothed::Storage;
use super::{Host, Level, Phase, Role, Solver, SymbolicLevel};
use crate::error::{Error, Result};
use crate::matrix::Operator;
use crate::matrix::simd::Isa;
use crate::memory;
use crate::options::Precision;
use crate::presets::{Settings, bears_single, keeps_single};
use crate::smooth::{Method, Source};
use crate::survey::{Classification, check_finite, smoother_suffices};

/// Makes the values of each level's matrix into its solver and the next level's matrix.
pub(super) struct NumericSetup<'a> {
    host: &'a dyn Host,
    settings: &'a Settings,
    /// What the finest matrix is multiplied by.
    factor: f64,
    /// Whether the levels are stored in single precision.
    is_single: bool,
    /// Whether an active row of this rank may reach a column that the finest level leaves out.
    columns_remain: bool,
    /// This rank's smallest pivot in a block of the finest level.
    smallest_pivot: f64,
    /// Whether this rank's part of that level is symmetric.
    is_symmetric: bool,
    suspect_boxes: Option<f64>,
    /// That of the hierarchy.
    pub scaling: Option<&'a Scaling>,
}

/// What a setup has learned of the values, besides the levels' solvers.
pub(super) struct Findings {
    pub excluded: ExcludedRows,
    pub suspect_boxes: Option<f64>,
    pub is_symmetric: bool,
}

impl<'a> NumericSetup<'a> {
    /// `contrast` is that of the finest level's diagonal.
    pub fn new(host: &'a dyn Host, settings: &'a Settings, factor: f64, contrast: f64) -> Self {
        Self {
            host,
            settings,
            factor,
            is_single: settings.precision == Precision::Mixed && bears_single(contrast),
            columns_remain: false,
            smallest_pivot: 1.0,
            is_symmetric: true,
            suspect_boxes: None,
            scaling: None,
        }
    }

    /// Gives `level`, which lies below the `finer` ones, its solver. Returns the Galerkin product
    /// `Pᵀ A P` if it has a prolongation.
    pub fn solver_and_galerkin_product(
        &mut self,
        finer: &[Level],
        level: &mut Level,
        operator: &Operator<'_>,
    ) -> Result<Option<Operator<'static>>> {
        let (host, comm, depth) = (self.host, self.host.comm(), finer.len());
        let old = std::mem::replace(&mut level.solver, Solver::Stale);
        let symbolic = &*level.symbolic;
        if let Role::Direct { most_bytes, ref analysis } = symbolic.role {
            self.columns_remain |= depth == 0;
            let restrict = |mut finest: Vec<f64>| {
                finest
                    .iter_mut()
                    .zip(self.scaling.map_or(&[][..], |scaling| &scaling.right))
                    .for_each(|(x, unit)| *x /= unit);
                let levels = finer.iter().map(|level| &*level.symbolic).chain([symbolic]);
                levels.fold(finest, |vector, level| {
                    let vector = level.carry(comm, vector);
                    level.prolongation().map(|p| p.fit(&level.layout, &vector)).unwrap_or(vector)
                })
            };
            let matrix = (operator, &symbolic.layout, self.factor_at(depth));
            let direct = host.timed(Phase::Factor, || {
                DirectLevel::new(host, self.settings, matrix, (most_bytes, analysis), restrict)
            })?;
            self.is_symmetric &= depth > 0 || !direct.facts.is_unsymmetric;
            level.solver = Solver::Direct(direct);
            return Ok(None);
        }
        let mut old = if let Solver::Smoothed(old) = old { Some(old) } else { None };
        let mut scatter_map = symbolic.scatter_map.as_ref().and_then(|map| map.try_lock().ok());
        let mut storage = self.storage(depth, level.needs_floats);
        let assembler = self.assembler(depth, symbolic, operator);
        let assembled = loop {
            match assembler.smoother_and_galerkin_product(
                storage,
                old.take(),
                scatter_map.as_deref_mut(),
            )? {
                Some(assembled) => break assembled,
                None => storage = Storage::Single,
            }
        };
        level.needs_floats = storage != Storage::Fixed;
        if depth == 0 {
            (self.columns_remain, self.smallest_pivot) =
                (assembled.left_out_entries, assembled.smallest_pivot);
            self.is_symmetric = assembled.is_symmetric;
            let boxes = symbolic
                .coarsening()
                .filter(|_| self.settings.has_evidence())
                .zip(assembled.coarse.as_ref());
            self.suspect_boxes = boxes.map(|(boxes, coarse)| {
                boxes.suspect_share(comm, coarse, self.settings.features.dimension)
            });
        }
        level.solver = Solver::Smoothed(Box::new(assembled.level));
        Ok(assembled.coarse)
    }

    /// The smallest format worth trying.
    fn storage(&self, depth: usize, needs_floats: bool) -> Storage {
        if !self.is_single {
            Storage::Double
        } else if depth == 0 && self.settings.bears_sixteen_bits() && !needs_floats {
            Storage::Fixed
        } else {
            Storage::Single
        }
    }

    pub fn assembler<'b>(
        &self,
        depth: usize,
        level: &'b SymbolicLevel,
        operator: &'b Operator<'b>,
    ) -> Assembler<'b>
    where
        'a: 'b,
    {
        let SymbolicLevel { layout, borders, .. } = level;
        Assembler {
            host: self.host,
            isa: Isa::widest(self.settings.kernels),
            source: Source {
                comm: self.host.comm(),
                operator,
                layout,
                borders,
                factor: self.factor_at(depth),
            },
            smoother: Method::new(self.settings, depth),
            prolongation: level.prolongation(),
        }
    }

    fn factor_at(&self, depth: usize) -> f64 {
        if depth == 0 { self.factor } else { 1.0 }
    }

    /// Gives all `levels` new solvers. Stops, and says so by `false`, if a zero that was left out has
    /// filled, or if the last level was left to its smoother and that no longer suffices.
    pub fn redo(&mut self, levels: &mut [Level], finest: &Operator<'_>) -> Result<bool> {
        let comm = self.host.comm();
        let mut coarse: Option<Operator<'_>> = None;
        for depth in 0..levels.len() {
            let (finer, rest) = levels.split_at_mut(depth);
            let (level, above) = (&mut rest[0], coarse.take());
            let given = above.as_ref().unwrap_or(finest);
            let moved =
                self.host.timed(Phase::Redistribute, || level.symbolic.redistribute(comm, given));
            let operator = moved.as_ref().unwrap_or(given);
            let pruning = level.symbolic.pruning.as_ref();
            if pruning.is_some_and(|pruning| !pruning.fits(comm, operator)) {
                return Ok(false);
            }
            let pruned = pruning.map(|pruning| pruning.apply(comm, operator));
            let operator = pruned.as_ref().unwrap_or(operator);
            let suffices = match &level.symbolic.role {
                Role::Smoothed { constant } => {
                    smoother_suffices(comm, operator, |row| constant[row])
                }
                _ => true,
            };
            coarse = self.solver_and_galerkin_product(finer, level, operator)?;
            if !suffices {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Does `levels` again where single precision has proved unsafe, and readies them and the rows
    /// that they leave out for use.
    pub fn finish(
        mut self,
        levels: &mut [Level],
        finest: &Operator<'_>,
        rows: Classification,
    ) -> Result<Findings> {
        let comm = self.host.comm();
        if self.is_single && levels[0].smoothed().is_some() {
            let amplification = match levels.last() {
                Some(Level { solver: Solver::Direct(last), symbolic, .. }) => {
                    last.amplification(comm, &symbolic.layout)?
                }
                _ => 1.0,
            };
            if !keeps_single(comm.smallest(self.smallest_pivot), amplification) {
                self.is_single = false;
                levels.iter_mut().for_each(|level| level.solver = Solver::Stale);
                memory::give_back();
                self.redo(levels, finest)?;
            }
        }
        let excluded = ExcludedRows::new(comm, finest, rows, comm.any(self.columns_remain))?;
        Ok(Findings {
            excluded,
            suspect_boxes: self.suspect_boxes,
            is_symmetric: !comm.any(!self.is_symmetric)
                && self.scaling.is_none_or(|scaling| !scaling.has_weights),
        })
    }
}

/// Runs a `setup`, which then fails on every rank or none. A NaN shows as some other numerical
/// failure; only then is it worth a pass to find its row.
pub(super) fn diagnosed<T>(
    host: &dyn Host,
    operator: &Operator<'_>,
    setup: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let comm = host.comm();
    let outcome = comm.together(setup);
    if outcome.as_ref().is_err_and(Error::is_numerical) {
        comm.together(|| check_finite(operator, comm.count_before(operator.rows())))?;
    }
    outcome
}
