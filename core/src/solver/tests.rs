//! The code for several ranks, run on threads, with seeded random matrices and partitions.

use super::{Action, Application, KeptGeometry, Loads, Matrix, Request, Solver, Source};
use crate::error::{Error, Result};
use crate::krylov::Stopping;
use crate::matrix::{Division, noise};
use crate::multigrid::tests::gold;
use crate::multigrid::tests::grids::{Grid, parsed};
use crate::parallel::{Communicator, Pools, Serial, Team};
use std::sync::Arc;

/// Diffusion whose conductivity differs from node to node by up to this `contrast`.
fn random_grid(dimension: usize, side: usize, contrast: f64, seed: u32) -> Grid {
    let at =
        |node: [f64; 3]| noise(seed + node.iter().fold(0, |key, &x| 1000 * key + (x + 1.0) as u32));
    Grid::new(dimension, side, |a, b| contrast.powf((at(a) + at(b)) / 4.0))
}

/// The cells of random centres, of which the first few may be empty; or else each row on any rank.
fn random_owners(grid: &Grid, ranks: usize, seed: u32, is_compact: bool) -> Vec<u32> {
    let rows = grid.matrix.rows();
    let pick = |key: usize, count: usize| (noise(seed + key as u32).abs() * 1e6) as usize % count;
    let point = |row: usize| &grid.points[row * grid.dimension..][..grid.dimension];
    let distance = |a: usize, b: usize| {
        point(a).iter().zip(point(b)).map(|(x, y)| (x - y).powi(2)).sum::<f64>() as u64
    };
    let nearest = |row: usize| {
        (ranks / 5..ranks).min_by_key(|&rank| distance(row, pick(rank, rows))).unwrap()
    };
    (0..rows).map(|row| if is_compact { nearest(row) } else { pick(row, ranks) } as u32).collect()
}

fn set_up(grid: &Grid, options: &str, owners: Option<Vec<u32>>) -> Result<Solver> {
    let points = (!grid.points.is_empty()).then(|| (grid.dimension, Arc::new(grid.points.clone())));
    let geometry = Arc::new(KeptGeometry { points, block_size: 1, owners, ..Default::default() });
    Solver::new(
        &Serial,
        Source::Host(Matrix::Serial(&grid.operator().local)),
        geometry,
        &parsed(options),
    )
}

fn compact(grid: &Grid, threads: usize) -> Vec<u32> {
    let point = |row: usize| {
        std::array::from_fn(|k| {
            if k < grid.dimension { grid.points[row * grid.dimension + k] } else { 0.0 }
        })
    };
    let mut owners = vec![0; grid.matrix.rows()];
    let division = Division::compact(&grid.operator().local, threads, Some(&point), 1);
    for (rows, thread) in division.threads.iter().zip(0..) {
        rows.iter().for_each(|&row| owners[row as usize] = thread);
    }
    owners
}

/// The most iterations for five loads, and their solutions, which are checked.
fn solve(grid: &Grid, solver: &Solver) -> (usize, Vec<f64>) {
    let (rows, operator) = (grid.matrix.rows(), grid.operator());
    let b: Vec<f64> = (0..5 * rows as u32).map(noise).collect();
    let (mut x, stopping) = (vec![0.0; b.len()], Stopping::default());
    let request = Request {
        action: Action::Matrix(&operator.local),
        transposed: false,
        own_matrix: None,
        stopping,
    };
    let reports = solver.solve(&Serial, request, (&b, &mut x, Loads::by_columns(5))).unwrap();
    let norm = |values: &[f64]| values.iter().map(|value| value * value).sum::<f64>().sqrt();
    for (b, x) in b.chunks(rows).zip(x.chunks(rows)) {
        assert!(norm(&gold::residual(&grid.matrix, b, x)) <= 1e-8 * norm(b));
    }
    (reports.iter().map(|report| report.iterations).max().unwrap(), x)
}

#[test]
fn any_partition_solves_as_well_and_repeats_bit_for_bit() {
    for (seed, ranks) in (0..).zip([2, 3, 4, 5, 7, 16]) {
        let (dimension, side) = [(2, 90), (3, 20)][seed as usize % 2];
        let grid = random_grid(dimension, side, [3.0, 3.0, 1e3][seed as usize % 3], seed);
        for is_compact in [true, false] {
            let owners = random_owners(&grid, ranks, seed, is_compact);
            for grid in [grid.clone(), grid.clone().without_points()] {
                let run =
                    |division| solve(&grid, &set_up(&grid, "direct=never", division).unwrap());
                let [first, second] = [(); 2].map(|()| run(Some(owners.clone())));
                let alone = run(None).0;
                assert!(
                    first == second && first.0 <= alone + 3,
                    "seed {seed}: {} against {alone}",
                    first.0
                );
            }
        }
    }
}

#[test]
fn threads_add_at_most_two_iterations() {
    for grid in [Grid::uniform(2, 200), Grid::uniform(3, 30)] {
        let alone = solve(&grid, &set_up(&grid, "direct=never", None).unwrap()).0;
        for threads in [2, 3, 8, 16] {
            let division = compact(&grid, threads);
            let count = solve(&grid, &set_up(&grid, "direct=never", Some(division)).unwrap()).0;
            assert!(count <= alone + 2, "{count} on {threads} threads against {alone}");
        }
    }
}

/// `cargo test barriers -- --nocapture` shows the counts.
#[test]
fn an_iteration_passes_few_barriers_on_any_number_of_threads() {
    let grid = Grid::uniform(3, 30);
    let (matrix, b) = (grid.operator().local, vec![1.0; 27_000]);
    for threads in [2, 16, 64] {
        let solver = set_up(&grid, "direct=never", Some(compact(&grid, threads))).unwrap();
        let after = |iterations: usize| {
            let stopping = Stopping { rtol: 0.0, atol: 0.0, iterations };
            let request = Request {
                action: Action::Matrix(&matrix),
                transposed: false,
                own_matrix: None,
                stopping,
            };
            solver.solve(&Serial, request, (&b, &mut vec![0.0; b.len()], Loads::ONE)).unwrap();
            solver.setup().inspected().unwrap().barriers()
        };
        let [first, second, third] = [6, 6, 10].map(after);
        let each = ((third - second) - (second - first)) / 4;
        println!("{threads} threads: {each} barriers in an iteration");
        assert!((1..=5).contains(&each));
    }
}

#[test]
fn a_factor_solves_in_one_step_symmetric_or_not_on_any_threads() {
    for (dimension, side, threads) in [(1, 500, 1), (2, 70, 3), (3, 12, 2), (3, 24, 4)] {
        for drift in [0.0, 0.3] {
            let grid = Grid::new(dimension, side, |a, b| 1.0 + drift * (b[0] - a[0]));
            let division = (threads > 1).then(|| compact(&grid, threads));
            let solver = set_up(&grid, "direct=always", division).unwrap();
            assert_eq!(solve(&grid, &solver).0, 1, "{side}^{dimension} with a drift of {drift}");
        }
    }
}

#[test]
fn the_cycle_is_symmetric_across_ranks_whatever_was_chosen() {
    let grid = random_grid(2, 70, 10.0, 1);
    let rows = grid.matrix.rows();
    for options in ["direct=never", "direct=always", "learn=always", "preset=reference"] {
        let division = random_owners(&grid, 5, 2, true);
        let solver = set_up(&grid, &format!("{options} precision=double"), Some(division)).unwrap();
        let (b, loads): (Vec<f64>, _) =
            ((0..2 * rows as u32).map(noise).collect(), Loads::by_columns(2));
        let mut x = b.clone();
        solver.apply(&Serial, Application::default(), (&b, loads), (&mut x, loads)).unwrap();
        let dot =
            |i: usize, j: usize| (0..rows).map(|k| b[i * rows + k] * x[j * rows + k]).sum::<f64>();
        assert!((dot(0, 1) - dot(1, 0)).abs() < 1e-10 * dot(0, 0), "{options}");
        assert_eq!(solve(&grid, &solver).0 == 1, options == "direct=always");
    }
}

#[test]
fn a_bad_row_on_one_rank_fails_all() {
    let grid = Grid::uniform(2, 60).stiffened(|row| if row == 3000 { f64::NAN } else { 1.0 });
    let division = random_owners(&grid, 4, 0, true);
    assert!(
        set_up(&grid, "", Some(division)).is_err_and(|error| error.to_string().contains("finite"))
    );
}

#[test]
fn a_thread_that_fails_or_panics_frees_those_that_wait_for_it() {
    for (failing, panics) in [(0, false), (2, false), (0, true), (3, true)] {
        let work = |comm: &dyn Communicator| {
            if comm.rank() == failing {
                assert!(!panics, "this panic is expected");
                return Err(Error::OutOfMemory { bytes: 1 });
            }
            Ok(comm.sums([1.0]))
        };
        let pool = Pools::shared().lease(3).unwrap();
        let error = Team::new(4).run(&pool, work, 1..4, |comm, _| work(comm)).unwrap_err();
        match error {
            Error::OutOfMemory { bytes: 1 } => assert!(!panics),
            Error::Internal(message) => assert!(panics && message.contains("expected")),
            other => panic!("{other:?} is not the error that was raised"),
        }
    }
}
