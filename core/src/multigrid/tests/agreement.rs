//! Each smoother, the Galerkin product and the whole cycle, against the plain multigrid.

use super::gold::{self, Matrix, Smoother};
use super::grids::Grid;
use crate::matrix::simd::{Isa, Real, WIDTH};
use crate::matrix::{Layout, Triplets, WEAK, noise};
use crate::multigrid::cycle::OVERCORRECTION;
use crate::multigrid::smoothed::Storage;
use crate::multigrid::{Hierarchy, Solver, Workspace};
use crate::options::Options;
use crate::parallel::Serial;
use crate::smooth::{Method, Pass, Visit, largest_eigenvalue};
use crate::solver;
use crate::survey::TIED_OVERLAP;
use r3mg_gpu as gpu;

/// Chebyshev's interval: its top over the estimate, and over its bottom.
const CHEBYSHEV_SAFETY: f64 = 1.2;
const CHEBYSHEV_RANGE: f64 = 20.0;

const METHODS: [&str; 7] = [
    "",
    "cycle_type=v smoother_steps=1 smoother_block_size=1",
    "smoother_steps=3 smoother_block_size=20",
    "smoother_block_size=4 smoother_overlap=0.02",
    "agglomeration=graph",
    "smoother=chebyshev chebyshev_degree=4",
    "preset=reference",
];

/// Calls `check` for every grid, method, kernel and precision, and for the transposes.
fn for_each_case(check: impl Fn(&Grid, &mut Hierarchy, &[gold::Level], bool)) {
    let smooth = |a: [f64; 3], b: [f64; 3]| 3.0 + ((a[0] + b[0] + a[1] + b[1]) / 17.0).sin();
    let drifting = |a: [f64; 3], b: [f64; 3]| 1.0 + 0.1 * (b[0] - a[0]);
    let grids = [
        Grid::new(2, 33, smooth),
        Grid::new(3, 9, |a, b| 1e30 * smooth(a, b)),
        Grid::new(2, 29, drifting),
        Grid::with_island(30, 100.0),
    ];
    let mut storages = Vec::new();
    for (grid, method) in grids.iter().flat_map(|grid| METHODS.map(|method| (grid, method))) {
        for kernels in ["portable", "avx2", "avx512"].iter().take(Isa::tested().len()) {
            for precision in ["double", "mixed"] {
                let options = format!("{method} kernels={kernels} precision={precision}");
                println!("{} rows, {options}", grid.matrix.rows());
                let mut hierarchy = grid.hierarchy(&format!("{options} coarse_eq_limit=30"));
                assert!(hierarchy.level_count() >= 3);
                storages.push(finest_storage(&hierarchy));
                for transposed in [false, true] {
                    let levels = plain(grid, &hierarchy, transposed);
                    check(grid, &mut hierarchy, &levels, transposed);
                }
            }
        }
    }
    assert!(
        [Storage::Fixed, Storage::Single, Storage::Double].iter().all(|s| storages.contains(s))
    );
}

fn finest_storage(hierarchy: &Hierarchy) -> Storage {
    hierarchy.levels[0].smoothed().expect("the finest level is smoothed").storage()
}

/// A few hundred roundings in the format that the finest smoother stores; in 16 bits, a few dozen.
fn tolerance(hierarchy: &Hierarchy) -> f64 {
    match finest_storage(hierarchy) {
        Storage::Fixed => 1e-3,
        Storage::Single => 3e-5,
        Storage::Double => 1e-12,
    }
}

#[track_caller]
fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64) {
    let size = expected.iter().map(|x| x * x).sum::<f64>().sqrt();
    let error = actual.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
    assert!(actual.len() == expected.len() && error < tolerance * size, "{:e}", error / size);
}

fn random(rows: usize) -> Vec<f64> {
    (0..rows as u32).map(noise).collect()
}

/// On `N` vectors, which `b` has row by row.
fn cycle<const N: usize>(
    hierarchy: &Hierarchy,
    single: bool,
    transposed: bool,
    b: &[f64],
) -> Vec<f64> {
    let (mut x, mut workspace) =
        (vec![f64::NAN; b.len()], Workspace::<N>::new(&Serial, hierarchy, single));
    hierarchy
        .apply(&Serial, &mut workspace, transposed, b.as_chunks().0, x.as_chunks_mut().0)
        .unwrap();
    x
}

fn assembled(triplets: Triplets) -> Matrix {
    let mut matrix = sprs::TriMat::new(triplets.local_shape.into());
    triplets.entries.into_iter().for_each(|(i, j, value)| matrix.add_triplet(i, j, value));
    matrix.to_csr()
}

/// The plain levels that have the hierarchy's prolongations, blocks and parameters.
fn plain(grid: &Grid, hierarchy: &Hierarchy, transposed: bool) -> Vec<gold::Level> {
    let (mut a, mut levels) = (grid.matrix.clone(), Vec::new());
    for (depth, level) in hierarchy.levels.iter().enumerate() {
        let p = level.symbolic.prolongation();
        let p = p.map(|_| assembled(hierarchy.interpolation(&Serial, depth)));
        let mut parameters = Options::default();
        Method::new(&hierarchy.settings, depth).describe(&mut parameters);
        let coarse = p.as_ref().map_or_else(|| a.clone(), |p| gold::galerkin(&a, p));
        levels.push(gold::Level {
            smoother: match level.solver {
                Solver::Direct(_) => Smoother::Multiplicative(vec![(0..a.rows()).collect()]),
                _ => plain_smoother(&a, &level.symbolic.layout, &parameters),
            },
            a: if transposed { gold::transpose(&a) } else { a },
            p,
            cycles: level.repeats,
            weight: if level.repeats == 2 { OVERCORRECTION } else { 1.0 },
        });
        a = coarse;
    }
    levels
}

fn plain_smoother(a: &Matrix, layout: &Layout, parameters: &Options) -> Smoother {
    let steps = parameters.smoother_steps.expect("each smoother has steps");
    if let Some(degree) = parameters.chebyshev_degree {
        let high = CHEBYSHEV_SAFETY * estimate_eigenvalue(a, layout);
        return Smoother::Chebyshev { steps, degree, low: high / CHEBYSHEV_RANGE, high };
    }
    let threshold = parameters.smoother_overlap.expect("Gauss-Seidel has an overlap");
    let blocks: Vec<Vec<usize>> =
        layout.blocks.iter().map(|&block| layout.rows_of(block).collect()).collect();
    let patches = blocks.iter().filter_map(|block| {
        let mut patch = block.clone();
        for &i in block {
            for (j, value) in a.outer_view(i)?.iter() {
                if value.abs() > threshold * (a[[i, i]] * a[[j, j]]).sqrt() && !patch.contains(&j) {
                    patch.push(j);
                }
            }
        }
        (patch.len() > block.len()).then_some(patch)
    });
    // Without ties or dependent functions, only the option makes blocks overlap.
    let patches = patches.filter(|_| threshold > TIED_OVERLAP);
    Smoother::Multiplicative(patches.chain((0..steps).flat_map(|_| blocks.clone())).collect())
}

/// The library's own estimate, from the plain matrix. Its start depends on the order of the slots.
fn estimate_eigenvalue(a: &Matrix, layout: &Layout) -> f64 {
    let slot = |row: usize| layout.slots[row] as usize;
    let unit: Vec<f64> = (0..a.rows()).map(|row| a[[row, row]].sqrt().recip()).collect();
    let mut inverse_diagonal = vec![[0.0; WIDTH]; layout.rows.len()];
    (0..a.rows()).for_each(|row| inverse_diagonal.as_flattened_mut()[slot(row)] = 1.0);
    largest_eigenvalue(&Serial, &inverse_diagonal, |x, y| {
        let x: Vec<f64> = (0..a.rows()).map(|row| unit[row] * x[slot(row)]).collect();
        y.fill(0.0);
        for (row, value) in gold::product(a, &x).into_iter().enumerate() {
            y[slot(row)] = unit[row] * value;
        }
    })
}

#[test]
fn lanczos_falls_short_by_less_than_the_safety_factor() {
    let grid = Grid::uniform(1, 1000);
    let exact = 1.0 + (std::f64::consts::PI / 1001.0).cos();
    let estimate = estimate_eigenvalue(&grid.matrix, &grid.hierarchy("").levels[0].symbolic.layout);
    assert!(estimate < exact && exact < 1.02 * estimate);
}

fn check_smoother<T: Real>(
    hierarchy: &mut Hierarchy,
    plain: &gold::Level,
    transposed: bool,
    tolerance: f64,
) {
    let level = &mut hierarchy.levels[0];
    let (layout, Solver::Smoothed(smoothed)) = (&level.symbolic.layout, &mut level.solver) else {
        panic!("the finest level is smoothed");
    };
    let vectors = &mut smoothed.vectors::<T, 1>(&Serial, layout);
    let visit = Visit { layout, transposed };
    // Of unit size once scaled, as the cycle makes it.
    let b: Vec<f64> = random(plain.a.rows()).iter().map(|b| b / layout.scale[0]).collect();
    let (mut x, mut expected) = (vec![0.0; b.len()], vec![0.0; b.len()]);
    layout.load(b.as_chunks().0, [1.0], &mut vectors.b);
    for from_zero in [true, false] {
        smoothed.smooth(visit, Pass::Before { from_zero }, vectors);
        plain.smooth(true, &b, &mut expected);
        layout.store(&vectors.x, [hierarchy.factor], x.as_chunks_mut().0);
        assert_close(&x, &expected, tolerance);

        // A residual's rounding is measured against the right-hand side, and so is their difference.
        layout.store(&vectors.residual, [1.0], x.as_chunks_mut().0);
        let ax = b.iter().zip(&x).zip(&layout.scale).map(|((b, r), scale)| b - r / scale.powi(2));
        assert_close(&ax.collect::<Vec<_>>(), &gold::product(&plain.a, &expected), tolerance);

        smoothed.smooth(visit, Pass::After, vectors);
        plain.smooth(false, &b, &mut expected);
        layout.store(&vectors.x, [hierarchy.factor], x.as_chunks_mut().0);
        assert_close(&x, &expected, tolerance);
    }
}

#[test]
fn smoothers_and_their_residuals_agree() {
    for_each_case(|_, hierarchy, levels, transposed| {
        let tolerance = tolerance(hierarchy);
        check_smoother::<f64>(hierarchy, &levels[0], transposed, tolerance);
        if finest_storage(hierarchy) != Storage::Double {
            check_smoother::<f32>(hierarchy, &levels[0], transposed, tolerance);
        }
    });
}

#[test]
fn galerkin_products_agree() {
    for_each_case(|grid, hierarchy, levels, transposed| {
        for (depth, level) in levels.iter().enumerate().filter(|_| !transposed) {
            let a = assembled(hierarchy.operator(&Serial, &grid.operator(), depth).unwrap());
            let x = random(a.rows());
            assert_close(&gold::product(&a, &x), &gold::product(&level.a, &x), 1e-12);
        }
    });
}

#[test]
fn cycles_agree() {
    for_each_case(|grid, hierarchy, levels, transposed| {
        let b = random(grid.matrix.rows());
        let expected = gold::cycle(levels, &b);
        for single in [false, true] {
            assert_close(
                &cycle::<1>(hierarchy, single, transposed, &b),
                &expected,
                tolerance(hierarchy),
            );
        }
    });
}

#[test]
fn a_batch_agrees_column_by_column_whatever_their_sizes() {
    let sizes = [1.0, 0.0, -1e-60, 3.0, 1e60, 1.0, 1.0, 1.0];
    for_each_case(|grid, hierarchy, levels, transposed| {
        let b: Vec<f64> = random(WIDTH * grid.matrix.rows())
            .iter()
            .zip(sizes.iter().cycle())
            .map(|(b, size)| b * size)
            .collect();
        let column =
            |all: &[f64], k: usize| all.iter().skip(k).step_by(WIDTH).copied().collect::<Vec<_>>();
        let batches = [false, true].map(|single| cycle::<WIDTH>(hierarchy, single, transposed, &b));
        for k in [0, 2, 4, 7] {
            let expected = gold::cycle(levels, &column(&b, k));
            batches
                .iter()
                .for_each(|x| assert_close(&column(x, k), &expected, tolerance(hierarchy)));
        }
        assert!(batches.iter().flat_map(|x| column(x, 1)).all(|x| x == 0.0));
    });
}

#[test]
fn the_cycle_is_linear_unless_it_is_told_otherwise() {
    for_each_case(|grid, hierarchy, _, transposed| {
        let apply = |b: &[f64]| cycle::<1>(hierarchy, false, transposed, b);
        let sum = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a + b).collect::<Vec<_>>();
        let (first, second) = (random(grid.matrix.rows()), vec![0.1; grid.matrix.rows()]);
        assert_close(&apply(&sum(&first, &second)), &sum(&apply(&first), &apply(&second)), 1e-13);
    });
}

#[test]
fn a_refreshed_hierarchy_is_that_of_the_new_values() {
    let mut grid = Grid::uniform(2, 31);
    let mut hierarchy = grid.hierarchy("precision=double reuse_interpolation=true");
    for seed in 0..2 {
        grid = grid.stiffened(|row| 1.01 + 0.01 * noise(seed + row as u32));
        hierarchy = hierarchy.refresh(&Serial, &grid.operator()).unwrap().expect("it still fits");
        let b = random(31 * 31);
        let x = cycle::<1>(&hierarchy, false, false, &b);
        assert_close(&x, &gold::cycle(&plain(&grid, &hierarchy, false), &b), 1e-12);
    }
}

/// `R3MG_TEST_DEVICE=cuda` runs it on a GPU.
#[test]
fn the_devices_cycle_is_the_plain_one() {
    let device = match std::env::var("R3MG_TEST_DEVICE").as_deref() {
        Ok("cuda") => gpu::Device::cuda(None).unwrap(),
        _ => gpu::Device::emulated().unwrap(),
    };
    let smooth = |a: [f64; 3], b: [f64; 3]| 3.0 + ((a[0] + b[0] + a[1] + b[1]) / 17.0).sin();
    let grids = [Grid::new(2, 33, smooth), Grid::new(3, 9, |a, b| -1e30 * smooth(a, b))];
    let precisions = [(gpu::Precision::Double, 1e-10), (gpu::Precision::Single, 1e-4)];
    for (grid, method) in grids.iter().flat_map(|grid| METHODS[..5].iter().map(move |m| (grid, m)))
    {
        let hierarchy = grid.hierarchy(&format!("{method} coarse_eq_limit=30"));
        let matrix = solver::Source::Host(solver::Matrix::Serial(&grid.operator().local))
            .on_device(device)
            .unwrap();
        for (precision, tolerance) in precisions {
            let rows = gpu::Rows::with_stages(&matrix, WEAK, &hierarchy.stages()).unwrap();
            let skeleton = gpu::Skeleton::upload(&matrix, hierarchy.for_device()).unwrap();
            let own = gpu::Hierarchy::new(&matrix, rows, skeleton.into(), precision).unwrap();
            let mut levels = plain(grid, &hierarchy, false);
            for ((level, high), size) in levels.iter_mut().zip(own.bounds()).zip(own.sizes()) {
                let Smoother::Multiplicative(swept) = &level.smoother else { unreachable!() };
                // Each block once, and a patch in the place of the block that it begins with.
                let mut sets: Vec<Vec<usize>> = Vec::new();
                for set in swept {
                    sets.extend(sets.iter().all(|old| old[0] != set[0]).then(|| set.clone()));
                }
                let degree = size.effort.unwrap().steps;
                level.smoother = Smoother::Additive { sets, degree, high };
            }
            let b = random(grid.matrix.rows());
            let (load, x) = (device.upload(&b).unwrap(), device.zeros(b.len()).unwrap());
            own.apply(&mut own.workspace(true).unwrap(), false, &load, &x).unwrap();
            assert_close(&x.download().unwrap(), &gold::cycle(&levels, &b), tolerance);
        }
    }
}
