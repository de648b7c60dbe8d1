//! A matrix `[A B; C D]` whose second block has a zero diagonal, or one of the opposite sign: Stokes's
//! equations, Lagrange multipliers, poroelasticity.
//!
//! The preconditioner is `[A B; 0 S]` (Murphy, Golub and Wathen, 2000), with an ordinary one for each of
//! `A` and `S`. Unless the user has a better one, the Schur complement `S` is `D` less the diagonal of
//! `C diag(A)⁻¹ B`, which for Stokes's equations is like the pressures' mass over the viscosity.

use super::factorised::{self, REGULARISATION};
use super::{Application, Character, Composition, Matrix, Order, Setup, is_symmetric};
use crate::error::{Error, Result};
use crate::krylov::{Kind, Vector};
use crate::matrix::{Csr, Operator, noise, unit_weight};
use crate::memory::{self, Collect, Spare};
use crate::multigrid::Host;
use crate::solver::Source;
use crate::survey::check_finite;
use std::sync::OnceLock;

const EXPECTED_ITERATIONS: f64 = 60.0;

struct Triangular {
    /// The caller's rows in each block, and its preconditioner.
    rows: [Vec<u32>; 2],
    setups: [Setup; 2],
    /// `B`, and its transpose once that is needed.
    coupling: Csr<'static>,
    transposed: OnceLock<Csr<'static>>,
    /// What the second preconditioner is multiplied by, to give the Schur complement's size and sign.
    factor: f64,
    weights: Vec<f64>,
    /// A load and a solution for each block.
    scratch: Spare<[[Vec<f64>; 2]; 2]>,
}

/// `None` unless the diagonal shows two blocks.
pub(super) fn set_up(order: Order<'_>, matrix: &Csr<'_>) -> Result<Option<Setup>> {
    let (operator, Order { host, geometry, .. }) = (Operator::serial(matrix.borrowed()), order);
    let (all, diagonal) = (0..matrix.rows() as u32, &operator.diagonal);
    let sign_of = |row: usize| operator.is_coupled(row).then(|| diagonal[row].partial_cmp(&0.0));
    let signs =
        all.clone().map(|row| sign_of(row as usize).flatten().map(|own| own as i8)).to_vec();
    let sign =
        if signs.iter().flatten().map(|&own| i64::from(own)).sum::<i64>() < 0 { -1 } else { 1 };
    let block_of = |row: usize| usize::from(signs[row].is_some_and(|own| own != sign));
    let rows = [0, 1].map(|k| all.clone().filter(|&row| block_of(row as usize) == k).to_vec());
    if rows[1].is_empty() || !signs.contains(&Some(sign)) {
        return Ok(None);
    }
    check_finite(&operator, host.base())?;
    let geometries = geometry.split(matrix, &rows)?;
    let mut places = memory::filled(0, matrix.rows());
    rows.iter().flat_map(|own| own.iter().zip(0..)).for_each(|(&i, at)| places[i as usize] = at);
    let within = |block: usize| {
        let places = &places;
        move |column: usize| (block_of(column) == block).then(|| places[column])
    };

    // Each row of the second block adds up its couplings, as if the matrix were symmetric.
    let added = |row: usize| {
        let couplings = matrix.entries(row).filter(|&(j, _)| signs[j] == Some(sign));
        -couplings.map(|(j, a)| a * (a / diagonal[j])).sum::<f64>()
    };
    let added = all
        .clone()
        .map(|row| row as usize)
        .map(|i| if block_of(i) == 1 { added(i) } else { 0.0 })
        .to_vec();
    let weights = diagonal.iter().zip(&added).map(|(d, s)| unit_weight(d.abs() + s.abs())).to_vec();
    let shift = |row: usize| REGULARISATION * added[row];
    if geometry.schur.is_none()
        && let Some(setup) =
            factorised::set_up(order, matrix, &weights, shift, Some(EXPECTED_ITERATIONS))?
    {
        return Ok(Some(setup));
    }

    let schur = match &geometry.schur {
        Some(given) if given.rows() != rows[1].len() => {
            return Err(Error::Input(format!(
                "the Schur complement has {} rows: give {}, one for each row of the matrix whose \
                 diagonal is zero or of the other sign",
                given.rows(),
                rows[1].len()
            )));
        }
        Some(given) => given.borrowed(),
        None => matrix.block(&rows[1], within(1), Some(&|row| added[row])),
    };
    let inner = |block: usize, matrix: &Csr<'_>| {
        let order = Order { geometry: &geometries[block], is_indefinite: false, ..order };
        Setup::new(order, Source::Host(Matrix::Serial(matrix)), None)
    };
    let setups = [inner(0, &matrix.block(&rows[0], within(0), None))?, inner(1, &schur)?];
    let coupling = matrix.block(&rows[0], within(1), None);
    let (transposed, scratch) = Default::default();
    let mut own = Triangular { rows, setups, coupling, transposed, factor: 1.0, weights, scratch };
    own.factor = own.calibration(host, matrix, &schur)?;
    let character = Character {
        method: Kind::Gmres,
        is_symmetric: is_symmetric(matrix, &own.weights),
        has_symmetric_surroundings: true,
        has_zeroed_rows: false,
        is_exact: false,
        is_indefinite: true,
        has_negative_pivot: false,
    };
    let sizes = (matrix.rows(), order.threads(matrix));
    Ok(Some(Setup::of_composition(order, sizes, own, character, EXPECTED_ITERATIONS)))
}

impl Triangular {
    /// The energy of a random vector under the approximate `schur`, over that under the true one.
    fn calibration(&self, host: &dyn Host, matrix: &Csr<'_>, schur: &Csr<'_>) -> Result<f64> {
        let [[mut load, mut answer], [mut image, mut p]] = self.room();
        for (p, &row) in p.iter_mut().zip(&self.rows[1]) {
            *p = noise(row) * self.weights[row as usize].sqrt();
        }
        self.coupling.multiply(1, &p, &mut load);
        self.setups[0].cycle(host, Application::default(), &load, &mut answer)?;
        let mut x = memory::filled(0.0, matrix.rows());
        self.rows[0].iter().zip(answer).for_each(|(&row, own)| x[row as usize] = -own);
        self.rows[1].iter().zip(&p).for_each(|(&row, &own)| x[row as usize] = own);
        let product = |row: u32| matrix.entries(row as usize).map(|(j, a)| a * x[j]).sum::<f64>();
        let energy: f64 = self.rows[1].iter().zip(&p).map(|(&row, p)| p * product(row)).sum();
        schur.multiply(1, &p, &mut image);
        let [approximate] = p.as_chunks::<1>().0.local_dot(image.as_chunks().0);
        Ok(Some(approximate / energy).filter(|factor| factor.is_normal()).unwrap_or(1.0))
    }

    fn room(&self) -> [[Vec<f64>; 2]; 2] {
        self.rows.each_ref().map(|rows| [(); 2].map(|()| memory::filled(0.0, rows.len())))
    }
}

impl Composition for Triangular {
    fn apply(&self, host: &dyn Host, how: Application, b: &[f64], x: &mut [f64]) -> Result<()> {
        let (turns, coupling) = match how.transposed {
            false => ([1, 0], &self.coupling),
            true => (
                [0, 1],
                self.transposed
                    .get_or_init(|| self.coupling.transpose_of_width(self.rows[1].len())),
            ),
        };
        self.scratch.lend(
            || Ok(self.room()),
            |vectors| {
                let [first, second] = vectors.get_disjoint_mut(turns).expect("they differ");
                let mut solve = |block: usize, [load, answer]: &mut [Vec<f64>; 2]| {
                    let (rows, factor) = (&self.rows[block], [1.0, self.factor][block]);
                    load.iter_mut()
                        .zip(rows)
                        .for_each(|(own, &i)| *own = factor * (b[i as usize] - *own));
                    self.setups[block].cycle(host, how, load, answer)?;
                    rows.iter().zip(answer).for_each(|(&row, own)| x[row as usize] = *own);
                    Ok(())
                };
                first[0].fill(0.0);
                solve(turns[0], first)?;
                coupling.multiply(self.setups[0].threads, &first[1], &mut second[0]);
                solve(turns[1], second)
            },
        )
    }

    fn describe(&self) -> String {
        let count = self.rows[1].len();
        format!(
            "block triangular, since {count} rows have a zero diagonal or one of the other sign"
        )
    }

    fn parts(&self) -> Vec<(String, &Setup)> {
        let names = ["the definite block", "the approximate Schur complement"];
        names.into_iter().map(String::from).zip(&self.setups).collect()
    }

    fn weights(&self) -> &[f64] {
        &self.weights
    }
}
