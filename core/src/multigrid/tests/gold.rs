//! A plain multigrid on CSR matrices, written to be checked by eye.

pub(crate) type Matrix = sprs::CsMat<f64>;

pub(super) enum Smoother {
    /// Exact solves on each set of rows: in order before the correction, in reverse after it.
    Multiplicative(Vec<Vec<usize>>),
    /// A polynomial that damps the eigenvalues of `D⁻¹ A` between `low` and `high`.
    Chebyshev { steps: usize, degree: usize, low: f64, high: f64 },
    /// Chebyshev's polynomial of the fourth kind, in the sum of exact solves on each set of rows.
    Additive { sets: Vec<Vec<usize>>, degree: usize, high: f64 },
}

pub(super) struct Level {
    pub a: Matrix,
    pub smoother: Smoother,
    /// The prolongation from the next level; `None` if the smoother is all there is.
    pub p: Option<Matrix>,
    pub cycles: usize,
    /// The factor on the coarse correction.
    pub weight: f64,
}

fn row_times(a: &Matrix, row: usize, x: &[f64]) -> f64 {
    a.outer_view(row).expect("the row exists").iter().map(|(j, value)| value * x[j]).sum()
}

pub(crate) fn product(a: &Matrix, x: &[f64]) -> Vec<f64> {
    (0..a.rows()).map(|row| row_times(a, row, x)).collect()
}

pub(crate) fn residual(a: &Matrix, b: &[f64], x: &[f64]) -> Vec<f64> {
    (0..a.rows()).map(|row| b[row] - row_times(a, row, x)).collect()
}

pub(super) fn transpose(a: &Matrix) -> Matrix {
    a.transpose_view().to_csr()
}

pub(super) fn galerkin(a: &Matrix, p: &Matrix) -> Matrix {
    &transpose(p) * &(a * p)
}

/// Changes `x` on `rows` so that their equations hold, by Gauss-Jordan elimination.
fn solve_rows(a: &Matrix, rows: &[usize], b: &[f64], x: &mut [f64]) {
    let equation = |&i: &usize| {
        let entries = rows.iter().map(move |&j| a.get(i, j).copied().unwrap_or(0.0));
        entries.chain([b[i] - row_times(a, i, x)]).collect()
    };
    let mut system: Vec<Vec<f64>> = rows.iter().map(equation).collect();
    for k in 0..rows.len() {
        let pivot_row: Vec<f64> = system[k].iter().map(|entry| entry / system[k][k]).collect();
        for other in &mut system {
            let factor = other[k];
            other.iter_mut().zip(&pivot_row).for_each(|(entry, pivot)| *entry -= factor * pivot);
        }
        system[k] = pivot_row;
    }
    rows.iter().zip(system).for_each(|(&row, solved)| x[row] += solved[rows.len()]);
}

impl Level {
    pub fn smooth(&self, forward: bool, b: &[f64], x: &mut [f64]) {
        let a = &self.a;
        match self.smoother {
            Smoother::Multiplicative(ref sets) if forward => {
                sets.iter().for_each(|rows| solve_rows(a, rows, b, x));
            }
            Smoother::Multiplicative(ref sets) => {
                sets.iter().rev().for_each(|rows| solve_rows(a, rows, b, x));
            }
            // The polynomial as a product: one Jacobi step for each of its roots.
            Smoother::Chebyshev { steps, degree, low, high } => {
                for k in (0..steps).flat_map(|_| 0..degree) {
                    let angle = std::f64::consts::PI * (k as f64 + 0.5) / degree as f64;
                    let root = (high + low) / 2.0 + (high - low) / 2.0 * angle.cos();
                    for (i, r) in residual(a, b, x).into_iter().enumerate() {
                        x[i] += r / (root * a[[i, i]]);
                    }
                }
            }
            Smoother::Additive { ref sets, degree, high } => {
                for k in 1..=degree {
                    let angle = std::f64::consts::PI * k as f64 / (degree as f64 + 0.5);
                    let (root, r) = (high / 2.0 * (1.0 - angle.cos()), residual(a, b, x));
                    for rows in sets {
                        let mut change = vec![0.0; x.len()];
                        solve_rows(a, rows, &r, &mut change);
                        rows.iter().for_each(|&row| x[row] += change[row] / root);
                    }
                }
            }
        }
    }
}

/// The preconditioner's answer for `b`, on the first of `levels`.
pub(super) fn cycle(levels: &[Level], b: &[f64]) -> Vec<f64> {
    let (level, mut x) = (&levels[0], vec![0.0; b.len()]);
    for _ in 0..level.cycles {
        level.smooth(true, b, &mut x);
        if let Some(p) = &level.p {
            let coarse_b = product(&transpose(p), &residual(&level.a, b, &x));
            let correction = product(p, &cycle(&levels[1..], &coarse_b));
            x.iter_mut().zip(correction).for_each(|(x, e)| *x += level.weight * e);
        }
        level.smooth(false, b, &mut x);
    }
    x
}
