//! Edge elements, by the auxiliary spaces of Hiptmair and Xu (2007).
//!
//! Smoothing leaves two kinds of error: gradients, which the curl does not see, and smooth vector fields.
//! Both are the images of nodal functions, whose matrices get ordinary hierarchies.

mod galerkin;
mod input;
mod spaces;

pub use input::{Edges, Transfer};

use super::{Application, Character, Composition, Matrix, Order, Setup};
use crate::adapt::{Care, Note, order_if_cheaper};
use crate::error::Result;
use crate::matrix::{Csr, CsrBuilder, Operator, noise};
use crate::memory::{self, Collect, Spare};
use crate::multigrid::{Host, Phase};
use crate::options::{Options, Policy};
use crate::parallel::{Channel, Route};
use crate::solver::{KeptGeometry, Source};
use input::{GRADIENT, LANES};
use spaces::{Lanes, Spaces};

const EXPECTED_ITERATIONS: f64 = 20.0;
/// The gradient is in doubt if the matrix nearly annihilates less than this share of its columns, unless
/// a mass term explains that. The last of these smoothing steps would then leave less than this.
const DOUBTFUL_SHARE: f64 = 0.02;
const TESTED_STEPS: usize = 8;
const STAGNANT: f64 = 0.95;

struct Auxiliary {
    /// This rank's rows, with the ghosts' columns after their own.
    matrix: Csr<'static>,
    route: Route,
    threads: usize,
    smoother: Setup,
    spaces: Spaces,
    /// For the gradients, and for each axis.
    nodal: Vec<Setup>,
    scratch: Spare<Room>,
}

struct Room {
    /// The iterate, followed by its ghosts.
    x: Vec<f64>,
    r: Vec<f64>,
    change: Vec<f64>,
    edges: Channel<1>,
    /// All the nodal vectors, followed by their ghosts, and one space's load and solution.
    lanes: Vec<Lanes>,
    nodal: [Vec<f64>; 2],
    nodes: Channel<LANES>,
}

/// Fails on every rank or none.
pub(super) fn set_up(order: Order<'_>, matrix: Matrix<'_>, edges: &Edges) -> Result<Setup> {
    let has_failed = order.slow_iterations > 0 || order.is_indefinite;
    if (has_failed || order.options.direct == Some(Policy::Always))
        && let Some(factorised) = factorise(order, matrix)?
    {
        return Ok(factorised);
    }
    match compose(order, matrix, edges) {
        Err(error) if error.is_numerical() => factorise(order, matrix)?.ok_or(error),
        outcome => outcome,
    }
}

/// The ordinary factor, if one fits. It is for a matrix that the auxiliary spaces do not suit, as a wave's.
fn factorise(order: Order<'_>, matrix: Matrix<'_>) -> Result<Option<Setup>> {
    let Matrix::Serial(own) = matrix else { return Ok(None) };
    let (operator, scale) = (Operator::serial(own.borrowed()), memory::filled(1.0, own.rows()));
    if order_if_cheaper(order.host, &operator, &scale, order.options, None)?.is_none() {
        return Ok(None);
    }
    let options = &Options { direct: Some(Policy::Always), ..order.options.clone() };
    let order = Order { geometry: &KeptGeometry::default(), options, ..order };
    Setup::new(order, Source::Host(matrix), None).map(Some)
}

fn compose(order: Order<'_>, matrix: Matrix<'_>, edges: &Edges) -> Result<Setup> {
    let (comm, threads) = (order.host.comm(), order.threads(matrix.local()));
    let (own, doubts_gradient) = comm.together(|| {
        // The smoother sweeps both ways each time, and is used twice.
        let smoother_steps = order.options.smoother_steps.or(Some(1));
        let options = &Options { smoother_steps, guess: Some(false), ..order.options.clone() };
        let geometry = &KeptGeometry {
            components: Some(memory::filled(0, matrix.local().rows())),
            ..KeptGeometry::default()
        };
        let smoother = Setup::definite(
            Order { geometry, options, care: Care::Smoother, ..order },
            matrix,
            None,
        )?;
        matrix.with_operator(comm, None, |operator| {
            Auxiliary::new(order, operator, edges, smoother, threads)
        })
    })?;
    let character = Character { is_exact: false, ..own.smoother.character };
    let sizes = (own.matrix.rows(), threads);
    let mut setup = Setup::of_composition(order, sizes, own, character, EXPECTED_ITERATIONS);
    setup.remarks.extend(doubts_gradient.then_some(Note::DoubtsGradient));
    Ok(setup)
}

impl Auxiliary {
    /// Also says whether the gradient is in doubt.
    fn new(
        order: Order<'_>,
        operator: &Operator<'_>,
        edges: &Edges,
        smoother: Setup,
        threads: usize,
    ) -> Result<(Self, bool)> {
        let (host, comm, rows) = (order.host, order.host.comm(), operator.rows());
        let mut is_free = memory::filled(true, rows);
        smoother.lifting()?.into_iter().for_each(|(row, _)| is_free[row] = false);
        let mut matrix = CsrBuilder::new(operator.entry_count(), operator.entry_count());
        for row in 0..rows {
            operator.entries(row).filter(|own| own.1 != 0.0).for_each(|(j, a)| matrix.push(j, a));
            matrix.end_row();
        }
        let (matrix, points) = (matrix.finish(), order.geometry.unknowns().coordinates);
        let spaces =
            host.timed(Phase::Prolongation, || Spaces::new(comm, edges, points, &is_free))?;
        let (matrices, share) = host.timed(Phase::Galerkin, || {
            galerkin::products(comm, threads, operator, &matrix, &spaces)
        });

        let KeptGeometry { points, source, .. } = order.geometry.clone();
        let components = Some(memory::filled(0, spaces.nodes));
        let geometry = &KeptGeometry { points, source, components, ..KeptGeometry::default() };
        let care = if order.slow_iterations > 0 { Care::Search } else { Care::Guess };
        let nodal = matrices.into_iter().enumerate().map(|(k, own)| {
            // An axis's matrix has no derivative along that axis, which the survey would take for roughness.
            let guess = order.options.guess.or((k != GRADIENT).then_some(false));
            let options = Options { guess, ..order.options.clone() };
            Setup::definite(
                Order { geometry, care, options: &options, ..order },
                Matrix::Distributed(&own),
                None,
            )
        });
        let (nodal, route) = (nodal.collect::<Result<_>>()?, operator.halo.route());
        let own =
            Self { matrix, route, threads, smoother, spaces, nodal, scratch: Spare::default() };
        let is_in_doubt =
            share < DOUBTFUL_SHARE && own.smoother_stagnates(host, operator, &is_free)?;
        Ok((own, is_in_doubt))
    }

    /// Whether smoothing alone soon stops reducing the residual of a random load, as it does on gradients.
    fn smoother_stagnates(
        &self,
        host: &dyn Host,
        operator: &Operator<'_>,
        is_free: &[bool],
    ) -> Result<bool> {
        let roots = operator
            .diagonal
            .iter()
            .zip(is_free)
            .map(|(d, &is)| f64::from(is) * d.abs().sqrt())
            .to_vec();
        let b = roots.iter().zip(0..).map(|(root, row)| root * noise(row)).to_vec();
        let (mut room, mut squares) = (self.room(host)?, Vec::new());
        for _ in 0..=TESTED_STEPS {
            self.residual(&mut room, &b);
            let scaled = room.r.iter().zip(&roots).filter(|own| *own.1 > 0.0);
            squares.extend(host.comm().sums([scaled.map(|(r, root)| (r / root).powi(2)).sum()]));
            self.smooth(host, Application::default(), &mut room)?;
        }
        Ok(squares[TESTED_STEPS] > STAGNANT.powi(2) * squares[TESTED_STEPS - 1])
    }

    /// Collective, as are all that follow.
    fn room(&self, host: &dyn Host) -> Result<Room> {
        let (comm, rows, zeros) = (host.comm(), self.matrix.rows(), |len| memory::filled(0.0, len));
        let (mut edges, nodes) = (self.route.open(comm), self.spaces.route.open(comm));
        comm.together(|| {
            Ok(Room {
                x: zeros(rows + edges.ghosts().len()),
                r: zeros(rows),
                change: zeros(rows),
                lanes: memory::filled(Lanes::default(), self.spaces.width()),
                nodal: [zeros(self.spaces.nodes), zeros(self.spaces.nodes)],
                edges,
                nodes,
            })
        })
    }

    fn residual(&self, Room { x, r, edges, .. }: &mut Room, b: &[f64]) {
        let (own, ghosts) = x.split_at_mut(b.len());
        ghosts.copy_from_slice(edges.gather(|row| [own[row]]).as_flattened());
        self.matrix.multiply(self.threads, x, r);
        r.iter_mut().zip(b).for_each(|(r, b)| *r = b - *r);
    }

    /// Improves the iterate, whose residual is at hand.
    fn smooth(&self, host: &dyn Host, how: Application, room: &mut Room) -> Result<()> {
        self.smoother.cycle(host, how, &room.r, &mut room.change)?;
        room.x.iter_mut().zip(&room.change).for_each(|(x, change)| *x += change);
        Ok(())
    }

    /// Likewise, by all the nodal spaces at once.
    fn correct(&self, host: &dyn Host, how: Application, room: &mut Room) -> Result<()> {
        let Room { x, r, lanes, nodal: [load, answer], nodes, .. } = room;
        self.spaces.restrict(self.threads, nodes, r, lanes);
        for (lane, setup) in self.nodal.iter().enumerate() {
            load.iter_mut().zip(&*lanes).for_each(|(load, own)| *load = own[lane]);
            setup.cycle(host, how, load, answer)?;
            lanes.iter_mut().zip(&*answer).for_each(|(own, answer)| own[lane] = *answer);
        }
        self.spaces.prolong(self.threads, nodes, lanes, &mut x[..r.len()]);
        Ok(())
    }
}

impl Composition for Auxiliary {
    fn apply(&self, host: &dyn Host, how: Application, b: &[f64], x: &mut [f64]) -> Result<()> {
        self.scratch.lend(
            || self.room(host),
            |room| {
                self.smoother.cycle(host, how, b, &mut room.x[..b.len()])?;
                self.residual(room, b);
                self.correct(host, how, room)?;
                self.residual(room, b);
                self.smooth(host, how, room)?;
                x.copy_from_slice(&room.x[..b.len()]);
                Ok(())
            },
        )
    }

    fn describe(&self) -> String {
        "edge elements: smoothing around corrections from the nodal spaces".into()
    }

    fn parts(&self) -> Vec<(String, &Setup)> {
        let names =
            ["the gradients", "the fields along x", "the fields along y", "the fields along z"];
        let nodal = names.into_iter().map(String::from).zip(&self.nodal);
        nodal.chain([("smoothing the edges".into(), &self.smoother)]).collect()
    }

    fn lifting(&self) -> Result<Vec<(usize, f64)>> {
        self.smoother.lifting()
    }
}
