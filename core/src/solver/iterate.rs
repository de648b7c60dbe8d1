//! Running a Krylov method with a setup's cycle, on a matrix or on the caller's function.

use super::apply::{Vectors, batches};
use super::crew::{Bench, Scratch};
use super::loads::{Shared, Window};
use super::matrix::upload;
use super::multigrid::Multigrid;
use super::setup::Engine;
use super::{Application, Loads, NullSpace, Setup};
use crate::adapt::TOO_MANY;
use crate::error::Result;
use crate::krylov::vectors::largest;
use crate::krylov::{
    self, Ending, Kind, Linear, Outlook, Progress, Stopping, System, Task, Vector, Weigh,
};
use crate::matrix::simd::WIDTH;
use crate::matrix::{Board, Csr, Product, unit_weight};
use crate::memory::Collect;
use crate::multigrid::Host;
use r3mg_gpu as gpu;
use std::array::from_fn;
use std::cell::RefCell;
use std::ops::Range;

/// An indefinite solve may rest on a plateau for this many iterations. It is then given up if, at its
/// pace, it needs this many times those that are allowed.
const PLATEAU: usize = 250;
const HOPELESS: f64 = 2.0;

/// Sets its second argument to an operator times its first.
type Multiply<'a> = dyn FnMut(&[f64], &mut [f64]) -> Result<()> + 'a;

/// The operator that is solved for.
pub(crate) enum Action<'a> {
    /// Its rows are shared among the threads.
    Matrix(&'a Csr<'a>),
    /// The method runs on its device.
    Device(&'a gpu::Matrix),
    /// It gets whole vectors on the caller's thread, so only the cycle uses the others.
    Function(&'a mut Multiply<'a>),
}

impl Action<'_> {
    /// `y = A x`, on up to this many `threads`.
    pub(super) fn apply(&mut self, threads: usize, x: &[f64], y: &mut [f64]) -> Result<()> {
        match self {
            Self::Matrix(matrix) => {
                matrix.multiply(threads, x, y);
                Ok(())
            }
            Self::Device(matrix) => {
                let image = matrix.device().zeros(y.len())?;
                matrix.multiply(&matrix.device().upload(x)?, &image)?;
                Ok(image.read(y)?)
            }
            Self::Function(function) => function(x, y),
        }
    }
}

/// How to iterate.
#[derive(Clone, Copy)]
pub(super) struct Iteration<'a> {
    pub stopping: Stopping,
    /// The operator is near the transpose of the setup's matrix.
    pub transposed: bool,
    /// What is kept out of the directions, and out of the residuals.
    pub of_solutions: Option<&'a NullSpace>,
    pub of_residuals: Option<&'a NullSpace>,
    /// As in [`Task`].
    pub may_be_singular: bool,
    /// Whether to break off where a repair of the setup would pay.
    pub watches: bool,
    /// It also breaks off after these iterations, if the setup is an older matrix's.
    pub patience: Option<usize>,
    /// As in [`Task`].
    pub known_share: Option<f64>,
    /// Whether the host is told of each iteration, and may stop it.
    pub is_shown: bool,
}

/// The loads and solutions that one run of a method works on, and what it does to their rows.
pub(super) struct Batch<'a, V: ?Sized> {
    pub host: &'a dyn Host,
    pub b: &'a V,
    pub x: &'a mut V,
    /// Whether to make the first guess satisfy the rows that their diagonal solves.
    pub needs_lifting: bool,
    /// Adds to its second argument, in those rows, the first over the diagonal.
    pub lift: &'a dyn Fn(&V, &mut V),
    pub project: &'a dyn Fn(&NullSpace, &mut V),
    pub weigh: Option<&'a Weigh<'a, V>>,
}

/// A batch as one of the host's threads, or the caller's, has it.
struct HostBatch<'a, const N: usize> {
    host: &'a dyn Host,
    /// The caller's number for each row, unless it has them all.
    rows: Option<&'a [u32]>,
    lifting: &'a [(usize, f64)],
    /// There are none for the Euclidean norm.
    weights: &'a [f64],
    b: &'a [[f64; N]],
    x: &'a mut [[f64; N]],
}

impl Setup {
    /// Solves for those of the `loads` in `b` that have not converged yet, each from its `x`, and goes on
    /// with their `progress`. If it breaks off for a repair, it says where the solve stood.
    pub(super) fn iterate(
        &self,
        host: &dyn Host,
        action: &mut Action<'_>,
        how: Iteration<'_>,
        (b, x, loads): (&[f64], &mut [f64], Loads),
        progress: &mut [Progress],
    ) -> Result<Option<Outlook>> {
        let first = progress.iter().take_while(|own| own.ending == Ending::Converged).count();
        let uploaded = match (&*action, self.device()) {
            (Action::Matrix(matrix), Some(device)) => Some(upload(matrix, device)?),
            (Action::Device(matrix), _) => Some((*matrix).clone()),
            _ => None,
        };
        if let (Engine::Host(multigrid), Action::Matrix(matrix)) = (&self.engine, &*action) {
            return self.on_threads(host, multigrid, matrix, how, (b, x, loads), progress, first);
        }
        for (column, progress) in progress.iter_mut().enumerate().skip(first) {
            let b = loads.vector(b, self.rows, column);
            let slow = loads.change(x, self.rows, column, |x| {
                let Some(matrix) = &uploaded else {
                    return self.on_whole_vectors(host, action, how, &b, x, progress);
                };
                let (b, mut own) = (matrix.device().upload(&b)?, matrix.device().upload(x)?);
                let slow = self.iterate_on_device(host, matrix, how, &b, &mut own, progress)?;
                Ok(own.read(x).map(|()| slow)?)
            })?;
            if slow.is_some() {
                return Ok(slow);
            }
        }
        Ok(None)
    }

    /// Each thread iterates on its own rows, for eight loads at a time from the `first` on.
    #[allow(clippy::too_many_arguments)]
    fn on_threads(
        &self,
        host: &dyn Host,
        multigrid: &Multigrid,
        matrix: &Csr<'_>,
        how: Iteration<'_>,
        (b, x, loads): (&[f64], &mut [f64], Loads),
        progress: &mut [Progress],
        first: usize,
    ) -> Result<Option<Outlook>> {
        let steps = loads.steps(self.rows);
        let vectors = Vectors { b, steps, x: Shared::new(x, steps) };
        for columns in batches(first..loads.count) {
            let with_matrix = if columns.len() == 1 {
                Self::with_matrix::<1>
            } else {
                Self::with_matrix::<WIDTH>
            };
            let earlier = &progress[columns.clone()];
            let mut outcomes = multigrid.each(host, |host, thread, scratch, _| {
                with_matrix(
                    self,
                    host,
                    (multigrid, thread, scratch),
                    matrix,
                    how,
                    (vectors, columns.clone()),
                    earlier,
                )
            })?;
            let (new, slow) = outcomes.swap_remove(0);
            progress[columns].iter_mut().zip(new).for_each(|(own, new)| *own = new);
            if slow.is_some() {
                return Ok(slow);
            }
        }
        Ok(None)
    }

    /// The method that suits the setup's own matrix.
    fn kind(&self, transposed: bool) -> Kind {
        let own = self.character;
        if transposed && !own.has_symmetric_surroundings { Kind::Gmres } else { own.method }
    }

    fn with_matrix<const N: usize>(
        &self,
        host: &dyn Host,
        (multigrid, thread, scratch): (&Multigrid, usize, &mut Scratch),
        matrix: &Csr<'_>,
        how: Iteration<'_>,
        (vectors, columns): (Vectors<'_>, Range<usize>),
        earlier: &[Progress],
    ) -> Result<(Vec<Progress>, Option<Outlook>)> {
        let (comm, hierarchy, rows) =
            (host.comm(), &multigrid.parts[thread].adapted.hierarchy, multigrid.rows_of(thread));
        let (window, count) = (Window { rows, columns }, rows.map_or(self.rows, <[u32]>::len));
        let bench = scratch.bench::<N>(comm, hierarchy, true)?;
        bench.read(host, count, &window, vectors)?;
        let Bench { workspace, b, x, board } = bench;
        window.read(|row, column| vectors.x.get(row, column), x);

        let mut product = Product::serial(matrix, hierarchy.settings.kernels);
        if let Some(rows) = rows {
            let board = board.get_or_insert_with(|| Board::new(comm, self.rows));
            product = product.on_thread(comm, rows, board.clone());
        }
        // At unit diagonal, so that a few rows in large units do not hide the others from GMRES.
        let weight = |row: usize| {
            let row = rows.map_or(row, |rows| rows[row] as usize);
            unit_weight(matrix.entry(row, row))
        };
        let weighted = if self.kind(how.transposed) == Kind::Gmres { count } else { 0 };
        let (weights, lifting) = ((0..weighted).map(weight).to_vec(), hierarchy.lifting().to_vec());
        let mut progress = from_fn(|k| earlier.get(k).cloned().unwrap_or_default());
        let slow = self.run_on_host(
            HostBatch { host, rows, lifting: &lifting, weights: &weights, b, x },
            &mut |x, y| {
                product.apply(x, y);
                Ok(())
            },
            &mut |r, z| hierarchy.apply(host, workspace, how.transposed, r, z),
            how,
            &mut progress,
        )?;
        window.write(x, vectors.x);
        Ok((progress.into(), slow))
    }

    /// On the caller's thread, so only the cycle uses the others.
    fn on_whole_vectors(
        &self,
        host: &dyn Host,
        action: &mut Action<'_>,
        how: Iteration<'_>,
        b: &[f64],
        x: &mut [f64],
        progress: &mut Progress,
    ) -> Result<Option<Outlook>> {
        let (cycle, lifting) =
            (Application { transposed: how.transposed, single: true }, self.lifting()?);
        let (b, x) = (b.as_chunks().0, x.as_chunks_mut().0);
        let weights = if let Engine::Composed(own) = &self.engine { own.weights() } else { &[] };
        self.run_on_host(
            HostBatch { host, rows: None, lifting: &lifting, weights, b, x },
            &mut |x, y| action.apply(self.threads, x.as_flattened(), y.as_flattened_mut()),
            &mut |r, z| {
                self.apply(
                    host,
                    cycle,
                    (r.as_flattened(), Loads::ONE),
                    (z.as_flattened_mut(), Loads::ONE),
                )
            },
            how,
            std::array::from_mut(progress),
        )
    }

    /// Collective.
    fn run_on_host<const N: usize>(
        &self,
        HostBatch { host, rows, lifting, weights, b, x }: HostBatch<'_, N>,
        multiply: &mut Linear<'_, [[f64; N]]>,
        cycle: &mut Linear<'_, [[f64; N]]>,
        how: Iteration<'_>,
        progress: &mut [Progress; N],
    ) -> Result<Option<Outlook>> {
        let is_off = |&(row, reciprocal): &(usize, f64)| {
            reciprocal != 0.0 && x[row] != b[row].map(|b| b * reciprocal)
        };
        let (needs_lifting, sums) =
            (host.comm().any(lifting.iter().any(is_off)), RefCell::default());
        let weigh = |x: &[[f64; N]], y: &mut [[f64; N]]| {
            y.iter_mut()
                .zip(x)
                .zip(weights)
                .for_each(|((y, x), weight)| *y = x.map(|x| x * weight));
        };
        let batch = Batch {
            host,
            b,
            x,
            needs_lifting,
            lift: &|r, x| {
                for &(row, reciprocal) in lifting {
                    (0..N).for_each(|k| x[row][k] += reciprocal * r[row][k]);
                }
            },
            project: &|null_space, x| {
                null_space.project(host.comm(), rows, x, &mut sums.borrow_mut())
            },
            weigh: (!weights.is_empty()).then_some(&weigh),
        };
        self.run(batch, multiply, cycle, how, progress)
    }

    /// Collective.
    pub(super) fn run<V: Vector<N> + ?Sized, const N: usize>(
        &self,
        batch: Batch<'_, V>,
        multiply: &mut Linear<'_, V>,
        cycle: &mut Linear<'_, V>,
        how: Iteration<'_>,
        progress: &mut [Progress; N],
    ) -> Result<Option<Outlook>> {
        let (host, comm) = (batch.host, batch.host.comm());
        let project = |null_space: Option<&NullSpace>, x: &mut V| {
            null_space.inspect(|null_space| (batch.project)(null_space, x));
        };
        // Where only rows were zeroed, CG then sees a symmetric system.
        if batch.needs_lifting && !(how.transposed && self.has_zeroed_rows()) {
            if largest(comm, batch.x) == [0.0; N] {
                (batch.lift)(batch.b, batch.x);
            } else {
                // A penalised row has neighbours, whose present values count.
                let mut r = batch.b.zeros_like();
                multiply(batch.x, &mut r)?;
                r.blend([-1.0; N], [1.0; N], batch.b);
                (batch.lift)(&r, batch.x);
            }
        }
        project(how.of_solutions, batch.x);
        let mut slow = None;
        let proceed = &mut |outlook: Outlook| {
            let Outlook { done, residual, remaining, is_indefinite } = outlook;
            let is_misjudged = is_indefinite && !self.character.is_indefinite;
            // Only what is left of this solve is sure to gain from a repair.
            let needs_repair = remaining >= TOO_MANY
                && self.prospect.with_doubt(is_misjudged).is_slower_than_predicted(done, remaining);
            if how.patience.map_or(how.watches && needs_repair, |most| done >= most) {
                slow = Some(outlook);
            }
            let is_hopeless = self.character.is_indefinite
                && done >= PLATEAU
                && remaining > HOPELESS * how.stopping.iterations as f64;
            slow.is_none()
                && !is_hopeless
                && (!how.is_shown || host.allows_iteration(done, residual))
        };
        let mut system = System {
            comm,
            operator: &mut |x, y| {
                host.poll();
                multiply(x, y).map(|()| project(how.of_residuals, y))
            },
            preconditioner: &mut |r, z| cycle(r, z).map(|()| project(how.of_solutions, z)),
            weigh: batch.weigh,
        };
        let Iteration { stopping, may_be_singular, known_share, .. } = how;
        let task = Task {
            kind: self.kind(how.transposed),
            stopping,
            may_be_singular,
            known_share,
            proceed,
        };
        krylov::solve(&mut system, batch.b, batch.x, task, progress)?;
        // A cycle may give large null vectors, of which rounding has left a little in each direction.
        project(how.of_solutions, batch.x);
        Ok(slow)
    }
}
