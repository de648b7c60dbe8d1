//! Each method on small dense operators, against the solution that made the load.

use super::{Ending, Kind, Progress, Stopping, System, Task, solve};
use crate::error::{Error, Result};
use crate::matrix::noise;
use crate::parallel::Serial;

const ROWS: usize = 60;

/// A chain with this `diagonal`, whose couplings to either side differ by twice the `skew`.
fn chain(diagonal: impl Fn(usize) -> f64, skew: f64) -> Vec<[f64; ROWS]> {
    let entry = |i: usize, j: usize| match j as isize - i as isize {
        0 => diagonal(i),
        side @ (-1 | 1) => skew * side as f64 - 1.0,
        _ => 0.0,
    };
    (0..ROWS).map(|i| std::array::from_fn(|j| entry(i, j))).collect()
}

fn multiply(matrix: &[[f64; ROWS]], x: &[[f64; 1]], y: &mut [[f64; 1]]) {
    for (row, [y]) in matrix.iter().zip(y) {
        *y = row.iter().zip(x).map(|(entry, [x])| entry * x).sum();
    }
}

/// Solves for `exact`, with Jacobi on the diagonal's magnitudes. Returns the relative error too.
fn run(
    matrix: &[[f64; ROWS]],
    exact: &[[f64; 1]],
    kind: Kind,
    most_products: usize,
) -> Result<(Progress, f64)> {
    let (mut b, mut x, mut products) = ([[0.0]; ROWS], [[0.0]; ROWS], 0);
    multiply(matrix, exact, &mut b);
    let weights: Vec<f64> = (0..ROWS).map(|row| matrix[row][row].abs().recip()).collect();
    let mut system = System::<[[f64; 1]]> {
        comm: &Serial,
        operator: &mut |x, y| {
            multiply(matrix, x, y);
            products += 1;
            if products > most_products { Err(Error::Operator("spent".into())) } else { Ok(()) }
        },
        preconditioner: &mut |r, z| {
            (0..ROWS).for_each(|row| z[row] = [weights[row] * r[row][0]]);
            Ok(())
        },
        weigh: Some(&|x, y| (0..ROWS).for_each(|row| y[row] = [weights[row] * x[row][0]])),
    };
    let task = Task {
        known_share: None,
        kind,
        stopping: Stopping::default(),
        may_be_singular: false,
        proceed: &mut |_| true,
    };
    let mut progress = [Progress::default()];
    solve(&mut system, &b, &mut x, task, &mut progress)?;
    let error: f64 = x.iter().zip(exact).map(|([x], [exact])| (x - exact).powi(2)).sum();
    let [progress] = progress;
    Ok((progress, (error / exact.iter().map(|[x]| x * x).sum::<f64>()).sqrt()))
}

#[track_caller]
fn solved(matrix: &[[f64; ROWS]], kind: Kind) -> Progress {
    let exact: Vec<_> = (0..ROWS as u32).map(|row| [noise(row)]).collect();
    let (progress, error) = run(matrix, &exact, kind, usize::MAX).unwrap();
    assert!(
        progress.ending == Ending::Converged && error < 1e-6,
        "{kind:?}: {error:e}, {progress:?}"
    );
    progress
}

const KINDS: [Kind; 3] = [Kind::ConjugateGradient, Kind::Minres, Kind::Gmres];

#[test]
fn all_methods_take_about_as_long_on_a_definite_operator() {
    let counts = KINDS.map(|kind| solved(&chain(|_| 2.5, 0.0), kind).iterations());
    assert!(counts.iter().all(|count| count.abs_diff(counts[0]) <= 2), "{counts:?}");
}

#[test]
fn a_penalty_does_not_hide_the_other_rows() {
    for (kind, penalty) in KINDS.into_iter().flat_map(|kind| [(kind, 1e10), (kind, 1e30)]) {
        solved(&chain(|row| if row == 0 { penalty } else { 2.5 }, 0.0), kind);
    }
}

#[test]
fn cg_hands_an_indefinite_operator_to_minres_and_an_unsymmetric_one_to_gmres() {
    let indefinite = chain(|row| if row % 7 == 0 { -3.0 } else { 3.0 }, 0.0);
    assert!(solved(&indefinite, Kind::ConjugateGradient).is_indefinite);
    assert!(solved(&indefinite, Kind::Minres).iterations() <= ROWS);
    let unsymmetric = chain(|_| 2.5, 0.8);
    let [handed, direct] =
        [Kind::ConjugateGradient, Kind::Gmres].map(|kind| solved(&unsymmetric, kind));
    assert!(handed.iterations() <= direct.iterations() + 5);
}

#[test]
fn the_error_of_an_operator_ends_the_solve() {
    for kind in KINDS {
        let outcome = run(&chain(|_| 2.5, 0.0), &[[1.0]; ROWS], kind, 3);
        assert!(matches!(outcome, Err(Error::Operator(_))));
    }
}
