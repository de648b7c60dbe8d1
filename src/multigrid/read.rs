//! Reading a matrix's values into the levels, for the first time or again.

use super::assemble::Assembler;
use super::isolated::{self, Classification, Isolated};
use super::{Coarsening, Hierarchy, Host, Level, Phase, Plan, Solver, direct};
use crate::error::{Error, Result};
use crate::matrix::{Operator, noise};
use crate::options::{Options, Precision};
use crate::presets::Settings;

/// Single precision is tried on a matrix whose diagonal varies by less than this.
const SINGLE_CONTRAST: f64 = 1e4;
/// It is kept on all levels, or on the finest, while the scaled coarsest matrix's inverse is
/// smaller than this. Rounding must stay well below the smallest eigenvalue on a level that a
/// W-cycle repeats, or the cycle turns indefinite; elsewhere it only adds noise.
const SINGLE_AMPLIFICATION: [f64; 2] = [3e6, 1e8];
/// An old hierarchy is not reused once the diagonal has changed this unevenly.
const REUSE_DRIFT: f64 = 1e4;

/// Turns the values of each level's matrix into its solver and the next level's matrix.
pub(super) struct Reader<'a> {
    host: &'a dyn Host,
    settings: &'a Settings,
    factor: f64,
    /// The number of levels, from the finest, that work in single precision.
    single_levels: usize,
    columns_remain: bool,
}

impl<'a> Reader<'a> {
    pub fn new(host: &'a dyn Host, settings: &'a Settings, factor: f64, contrast: f64) -> Self {
        let single = settings.precision == Precision::Mixed && contrast < SINGLE_CONTRAST;
        Self {
            host,
            settings,
            factor,
            single_levels: if single { usize::MAX } else { 0 },
            columns_remain: false,
        }
    }

    /// The solver of the level at `depth`, and the matrix of the next.
    pub fn read(
        &mut self,
        depth: usize,
        plan: &mut Plan,
        operator: &Operator<'_>,
        old: Solver,
    ) -> Result<(Solver, Option<Operator<'static>>)> {
        let Self { host, settings, .. } = *self;
        let old = old.into_stage();
        let (layout, factor) = (&plan.layout, if depth == 0 { self.factor } else { 1.0 });
        let Some(Coarsening { prolongation, .. }) = &plan.coarsening else {
            self.columns_remain |= depth == 0;
            let solver = host.timed(Phase::Factor, || {
                direct::factor(host, settings, operator, layout, factor)
            })?;
            return Ok((Solver::Direct(solver, [layout.vector(), layout.vector()]), None));
        };
        let assembler = Assembler { host, settings, operator, layout, prolongation, factor, depth };
        let assembled =
            assembler.assemble(depth < self.single_levels, old, plan.recording.as_mut())?;
        self.columns_remain |= assembled.left_out_entries;
        Ok((Solver::Smoothed(assembled.stage), Some(assembled.coarse)))
    }

    fn read_all(&mut self, levels: &mut [Level], finest: &Operator<'_>) -> Result<()> {
        let mut coarse: Option<Operator<'_>> = None;
        for (depth, level) in levels.iter_mut().enumerate() {
            let old = std::mem::replace(&mut level.solver, Solver::Stale);
            let operator = coarse.as_ref().unwrap_or(finest);
            let moved = level.plan.migrated(self.host.comm(), operator)?;
            (level.solver, coarse) =
                self.read(depth, &mut level.plan, moved.as_ref().unwrap_or(operator), old)?;
        }
        Ok(())
    }

    /// Reads `levels` again if single precision has proved unsafe, and readies them and the
    /// `isolated` rows for use.
    pub fn finish(
        mut self,
        levels: &mut [Level],
        finest: &Operator<'_>,
        isolated: Vec<u32>,
    ) -> Result<Isolated> {
        let (comm, smoothed) = (self.host.comm(), levels.len() - 1);
        if self.single_levels.min(smoothed) > 0 {
            let safe = match self.amplification(&mut levels[smoothed])? {
                size if size < SINGLE_AMPLIFICATION[0] => smoothed,
                size => usize::from(size < SINGLE_AMPLIFICATION[1]),
            };
            if safe < smoothed {
                self.single_levels = safe;
                self.read_all(levels, finest)?;
            }
        }
        for level in levels {
            if let Solver::Smoothed(stage) = &mut level.solver {
                stage.prepare(&level.plan.layout);
            }
        }
        Isolated::new(comm, finest, isolated, comm.any(self.columns_remain))
    }

    /// The norm of the coarsest matrix's inverse, by two steps of the power method.
    fn amplification(&self, coarsest: &mut Level) -> Result<f64> {
        let Solver::Direct(solver, _) = &mut coarsest.solver else { return Ok(f64::INFINITY) };
        let norm =
            |x: &[f64]| self.host.comm().largest(x.iter().fold(0.0, |norm, x| x.abs().max(norm)));
        let mut b: Vec<f64> = (0..coarsest.plan.layout.active_rows() as u32).map(noise).collect();
        let mut x = b.clone();
        solver.solve(false, &b, &mut x)?;
        solver.solve(false, &x, &mut b)?;
        Ok(norm(&b) / norm(&x))
    }
}

impl Hierarchy {
    /// Takes new values with the old pattern, keeping every level's plan. Gives `None` if they are
    /// too different for that. Collective, and fails on every rank or none.
    pub fn refresh(
        mut self,
        host: &dyn Host,
        operator: &Operator<'_>,
        options: &Options,
    ) -> Result<Option<Self>> {
        let refreshed = self.read_again(host, operator, options);
        Ok(diagnosed(host, operator, refreshed)?.then_some(self))
    }

    fn read_again(
        &mut self,
        host: &dyn Host,
        operator: &Operator<'_>,
        options: &Options,
    ) -> Result<bool> {
        let comm = host.comm();
        let Classification { scale, isolated, sign, contrast } =
            host.timed(Phase::Survey, || isolated::classify(comm, operator, options.adapts()))?;
        if comm.any(!self.isolated.rows().eq(isolated.iter().copied())) {
            return Ok(false);
        }
        let finest = &self.levels[0].plan;
        let scale = finest
            .migration
            .as_ref()
            .map(|migration| migration.carry(comm, &scale))
            .unwrap_or(scale);
        let growth = scale
            .iter()
            .zip(&finest.layout.scale)
            .filter(|&(&new, _)| new != 0.0)
            .map(|(new, old)| old / new);
        let (least, most) = growth
            .fold((f64::MAX, 0.0), |(least, most), growth| (growth.min(least), growth.max(most)));
        let (least, most) = (-comm.largest(-least), comm.largest(most));
        if most == 0.0 || (most / least).powi(2) > REUSE_DRIFT {
            return Ok(false);
        }
        self.factor = sign / (least * most);
        self.settings.precision = options.precision.unwrap_or(self.settings.precision);
        let mut reader = Reader::new(host, &self.settings, self.factor, contrast);
        reader.read_all(&mut self.levels, operator)?;
        self.isolated = reader.finish(&mut self.levels, operator, isolated)?;
        self.forget_traffic();
        Ok(true)
    }
}

/// A NaN shows as some other numerical failure; only then is it worth a pass to find its row.
pub(super) fn diagnosed<T>(
    host: &dyn Host,
    operator: &Operator<'_>,
    outcome: Result<T>,
) -> Result<T> {
    if outcome.as_ref().is_err_and(Error::is_numerical) {
        isolated::check_finite(host.comm(), operator)?;
    }
    outcome
}
