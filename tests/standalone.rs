//! The Rust interface, as a user without PETSc sees it.

use r3mg::{
    Error, Geometry, Loads, Operator, Options, Policy, Preconditioner, Preset, Solve, SparseMatrix,
};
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

/// Systems this small may be factorised, which would say nothing of the cycle.
fn multigrid() -> Options {
    let mut options = Options::default();
    options.direct = Some(Policy::Never);
    options
}

#[test]
fn cycles_converge_on_their_own() {
    for (preset, convection) in
        [(Preset::Fast, 0.0), (Preset::Fast, 0.02), (Preset::Reference, 0.0)]
    {
        let (matrix, points) = grid(convection);
        let mut options = multigrid();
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
fn rows_columns_and_plain_slices_give_one_cycle() {
    let ((matrix, points), options) = (grid(0.02), Options::default());
    let expected = one_cycle(&matrix, &points, &options);
    assert_eq!(one_cycle(&matrix.to_csc(), &points, &options), expected);

    let starts: Vec<u32> = matrix.proper_indptr().iter().map(|&start| start as u32).collect();
    let columns: Vec<i64> = matrix.indices().iter().map(|&column| column as i64).collect();
    let (geometry, mut x) = (Geometry::default().points(&points), vec![0.0; ROWS]);
    Preconditioner::from_csr(&starts, &columns, matrix.data(), geometry, &options)
        .and_then(|mut preconditioner| preconditioner.apply(&load(), &mut x))
        .unwrap();
    assert_eq!(x, expected);
}

/// Solves, and checks the report against a residual of its own.
fn iterations(preconditioner: &mut Preconditioner, matrix: &CsMat<f64>) -> usize {
    let b: Vec<f64> = load().into_iter().cycle().take(matrix.rows()).collect();
    let (mut x, mut residual) = (vec![0.0; b.len()], b.clone());
    let system = SparseMatrix::from_sprs(matrix.view()).unwrap();
    let report = preconditioner.solve(&system, &b, &mut x, 1e-10).unwrap();
    matrix.iter().for_each(|(value, (row, column))| residual[row] -= value * x[column]);
    let residual = norm(residual.into_iter()) / norm(b.into_iter());
    assert!(
        report.converged && residual < 1e-10 && (report.residual / residual - 1.0).abs() < 0.05
    );
    assert_eq!(report.history.len(), report.iterations + 1);
    report.iterations
}

#[test]
fn solves_with_and_without_points_and_follows_updates() {
    let ((mut matrix, points), options) = (grid(0.0), multigrid());
    let mut preconditioners = [
        Preconditioner::new(matrix.view(), &points, &options).unwrap(),
        Preconditioner::without_points(matrix.view(), &options).unwrap(),
    ];
    for _ in 0..3 {
        for preconditioner in &mut preconditioners {
            preconditioner.update(&SparseMatrix::from_sprs(matrix.view()).unwrap()).unwrap();
            assert!(iterations(preconditioner, &matrix) <= 12, "{preconditioner}");
        }
        (0..ROWS / 2).for_each(|row| matrix[[row, row]] *= 2.0);
    }
}

#[test]
fn components_keep_two_fields_apart() {
    let coupling = CsMat::new((2, 2), vec![0, 2, 4], vec![0, 1, 0, 1], vec![1.0, 0.5, 0.5, 1.0]);
    let matrix = sprs::kronecker_product(grid(0.0).0.view(), coupling.view());
    let (system, components) =
        (SparseMatrix::from_sprs(matrix.view()).unwrap(), [0, 1].repeat(ROWS));
    for geometry in [Geometry::default().components(&components), Geometry::default().block_size(2)]
    {
        let mut preconditioner =
            Preconditioner::with_geometry(&system, geometry, &multigrid()).unwrap();
        assert!(iterations(&mut preconditioner, &matrix) <= 9, "{preconditioner}");
        assert!(preconditioner.to_string().contains("components: 2"));
    }
}

#[test]
fn a_tolerance_below_rounding_is_not_claimed() {
    let matrix = grid(0.0).0;
    let mut preconditioner =
        Preconditioner::without_points(matrix.view(), &Options::default()).unwrap();
    let system = SparseMatrix::from_sprs(matrix.view()).unwrap();
    let report = preconditioner.solve(&system, &load(), &mut vec![0.0; ROWS], 1e-20).unwrap();
    assert!(!report.converged && report.residual < 1e-12 && report.iterations < 100);
}

#[test]
fn an_operators_error_or_panic_reaches_the_caller_and_leaves_all_usable() {
    let (matrix, points) = grid(0.02);
    let mut preconditioner = Preconditioner::new(matrix.view(), &points, &multigrid()).unwrap();
    let solve = |fault: fn() -> Result<(), Error>| {
        let operator = Operator::Function(&mut |_, _, _| fault());
        preconditioner.solve_with(operator, &load(), &mut [0.0; ROWS], Solve::default())
    };
    assert_eq!(solve(|| Err(Error::Operator("mine".into()))), Err(Error::Operator("mine".into())));
    let panics = std::panic::AssertUnwindSafe(|| solve(|| std::panic::resume_unwind(Box::new(7))));
    assert_eq!(std::panic::catch_unwind(panics).unwrap_err().downcast_ref(), Some(&7));
    assert!(iterations(&mut preconditioner, &matrix) <= 12);
}

#[test]
fn a_null_space_gives_any_load_its_solution_of_least_norm() {
    let (mut matrix, points) = grid(0.0);
    (0..ROWS)
        .for_each(|row| matrix[[row, row]] = matrix.outer_view(row).unwrap().nnz() as f64 - 1.0);
    let (system, mut x) = (SparseMatrix::from_sprs(matrix.view()).unwrap(), [0.0; ROWS]);
    let geometry = Geometry::default().points(&points).null_space(&[1.0; ROWS], Loads::ONE);
    let exact: Vec<f64> = points.iter().map(|[x, y]| x - y).collect();
    let mut b = [3.0; ROWS];
    matrix.iter().for_each(|(value, (row, column))| b[row] += value * exact[column]);
    let mut preconditioner =
        Preconditioner::with_geometry(&system, geometry, &multigrid()).unwrap();
    assert!(preconditioner.solve(&system, &b, &mut x, 1e-8).unwrap().converged);
    assert!(
        norm(x.iter().zip(&exact).map(|(x, exact)| x - exact)) < 1e-6 * norm(exact.into_iter())
    );
}

#[test]
fn a_complex_matrix_has_vectors_of_pairs() {
    let (matrix, points) = grid(0.0);
    let pair = |(&value, (row, column))| [value, 0.1 * f64::from(row == column)];
    let values: Vec<[f64; 2]> = matrix.iter().map(pair).collect();
    let (starts, columns) = (matrix.proper_indptr(), matrix.indices());
    let system = SparseMatrix::from_complex_csr(&starts, columns, &values).unwrap();
    // The solution is i in every row.
    let b: Vec<_> = matrix.outer_iterator().map(|row| [-0.1, row.data().iter().sum()]).collect();
    let (geometry, mut x) = (Geometry::default().points(&points), [[0.0; 2]; ROWS]);
    let mut own = Preconditioner::with_geometry(&system, geometry, &multigrid()).unwrap();
    let report = own.solve(&system, b.as_flattened(), x.as_flattened_mut(), 1e-8).unwrap();
    assert!(report.iterations <= 25 && x.iter().all(|x| x[0].hypot(x[1] - 1.0) < 1e-6));
}

#[test]
fn slices_that_are_no_matrix_are_refused() {
    for (starts, columns) in
        [([0, 1, 3], [0, 1]), ([0, 1, 2], [0, 2]), ([0, 2, 2], [1, 1]), ([0, 1, 2], [-1, 1])]
    {
        assert!(matches!(
            SparseMatrix::from_csr(&starts, &columns, &[1.0; 2]),
            Err(Error::Input(_))
        ));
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
    matrix.set(7, 7, f64::NAN);
    assert_eq!(error(&matrix, &options), Error::NonFiniteEntry(7));
    options.degree = Some(99);
    assert!(matches!(error(&matrix, &options), Error::Option { name: "degree", .. }));
}
