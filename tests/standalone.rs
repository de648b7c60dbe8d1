//! The Rust interface, as a user without PETSc sees it.

use r3mg::{Error, Kernels, Options, Precision, Preconditioner, Preset, SmootherType};
use sprs::{CsMat, TriMat};

const SIDE: usize = 45;
const ROWS: usize = SIDE * SIDE;

/// The five-point Laplacian with some convection, and its points.
fn grid(convection: f64) -> (CsMat<f64>, Vec<[f64; 2]>) {
    let mut entries = TriMat::new((ROWS, ROWS));
    for row in 0..ROWS {
        entries.add_triplet(row, row, 4.0);
        for step in [(row % SIDE > 0).then_some(1), (row >= SIDE).then_some(SIDE)].iter().flatten()
        {
            entries.add_triplet(row, row - step, -1.0 - convection);
            entries.add_triplet(row - step, row, -1.0 + convection);
        }
    }
    (entries.to_csr(), (0..ROWS).map(|row| [(row % SIDE) as f64, (row / SIDE) as f64]).collect())
}

fn load() -> Vec<f64> {
    (0..ROWS).map(|row| (row * row % 17) as f64 - 6.0).collect()
}

fn norm(values: impl Iterator<Item = f64>) -> f64 {
    values.map(|value| value * value).sum::<f64>().sqrt()
}

fn one_cycle(matrix: &CsMat<f64>, points: &[[f64; 2]], options: &Options) -> Vec<f64> {
    let mut x = vec![f64::NAN; ROWS];
    let mut preconditioner = Preconditioner::new(matrix.view(), points, options).unwrap();
    assert!(preconditioner.levels() > 1);
    preconditioner.apply(&load(), &mut x).unwrap();
    x
}

#[test]
fn cycles_converge_on_their_own() {
    for (preset, convection) in
        [(Preset::Fast, 0.0), (Preset::Fast, 0.02), (Preset::Reference, 0.0)]
    {
        let (matrix, points) = grid(convection);
        let mut options = Options::default();
        options.preset = Some(preset);
        let mut preconditioner = Preconditioner::new(matrix.view(), &points, &options).unwrap();
        let (mut residual, mut step) = (load(), vec![0.0; ROWS]);
        for _ in 0..20 {
            preconditioner.apply(&residual, &mut step).unwrap();
            matrix.iter().for_each(|(value, (row, column))| residual[row] -= value * step[column]);
        }
        assert!(norm(residual.into_iter()) < 1e-4 * norm(load().into_iter()), "{preconditioner}");
    }
}

#[test]
fn every_kernel_and_storage_gives_the_cycle_of_plain_arithmetic() {
    for (smoother, convection) in [SmootherType::GaussSeidel, SmootherType::Chebyshev]
        .into_iter()
        .flat_map(|smoother| [(smoother, 0.0), (smoother, 0.02)])
    {
        let (matrix, points) = grid(convection);
        let mut options = Options::default();
        options.smoother = Some(smoother);
        (options.kernels, options.precision) = (Some(Kernels::Portable), Some(Precision::Double));
        let plain = one_cycle(&matrix, &points, &options);
        for kernels in [Kernels::Portable, Kernels::Avx2, Kernels::Avx512] {
            for (precision, tolerance) in [(Precision::Double, 1e-12), (Precision::Mixed, 1e-4)] {
                (options.kernels, options.precision) = (Some(kernels), Some(precision));
                let x = one_cycle(&matrix.to_csc(), &points, &options);
                let difference = norm(x.iter().zip(&plain).map(|(x, plain)| x - plain));
                assert!(difference < tolerance * norm(plain.iter().copied()), "{options:?}");
            }
        }
    }
}

#[test]
fn bad_input_is_an_error() {
    let (mut matrix, points) = grid(0.0);
    let mut options = Options::default();
    let mut preconditioner = Preconditioner::new(matrix.view(), &points, &options).unwrap();
    assert!(preconditioner.apply(&[1.0], &mut [0.0]).is_err());
    let error = |matrix: &CsMat<f64>, options: &Options| {
        Preconditioner::new(matrix.view(), &points, options).unwrap_err()
    };
    assert_eq!(error(&CsMat::zero((2, 3)), &options), Error::NotSquare(2, 3));
    matrix.set(7, 7, 0.0);
    assert_eq!(error(&matrix, &options), Error::ZeroDiagonal(7));
    options.degree = Some(99);
    assert!(matches!(error(&matrix, &options), Error::Option { name: "degree", .. }));
}
