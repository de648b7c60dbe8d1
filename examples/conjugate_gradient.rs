//! Poisson's equation on a grid, by the conjugate gradient method with r3mg and no PETSc:
//! `cargo run --release --no-default-features --example conjugate_gradient`.

use r3mg::sprs::{CsMat, TriMat};
use r3mg::{Options, Preconditioner};

const SIDE: usize = 300;
const ROWS: usize = SIDE * SIDE;

fn laplacian() -> CsMat<f64> {
    let mut entries = TriMat::new((ROWS, ROWS));
    for row in 0..ROWS {
        entries.add_triplet(row, row, 4.0);
        let (left, below) = ((row % SIDE > 0).then(|| row - 1), row.checked_sub(SIDE));
        for neighbour in left.into_iter().chain(below) {
            entries.add_triplet(row, neighbour, -1.0);
            entries.add_triplet(neighbour, row, -1.0);
        }
    }
    entries.to_csr()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let matrix = laplacian();
    let points: Vec<[f64; 2]> =
        (0..ROWS).map(|row| [(row % SIDE) as f64, (row / SIDE) as f64]).collect();
    let mut preconditioner = Preconditioner::new(matrix.view(), &points, &Options::default())?;
    println!("{preconditioner}");

    let mut residual = vec![1.0; ROWS];
    let [mut x, mut z, mut direction] = [(); 3].map(|()| vec![0.0; ROWS]);
    let (target, mut previous) = (1e-16 * dot(&residual, &residual), 1.0);
    for iteration in 1..=100 {
        preconditioner.apply(&residual, &mut z)?;
        let current = dot(&residual, &z);
        direction.iter_mut().zip(&z).for_each(|(d, z)| *d = z + current / previous * *d);
        let product: Vec<f64> = (matrix.outer_iterator())
            .map(|row| row.iter().map(|(column, value)| value * direction[column]).sum())
            .collect();
        let step = current / dot(&direction, &product);
        x.iter_mut().zip(&direction).for_each(|(x, d)| *x += step * d);
        residual.iter_mut().zip(&product).for_each(|(r, p)| *r -= step * p);
        if dot(&residual, &residual) < target {
            println!("{iteration} iterations; the centre has {:.2}", x[(ROWS + SIDE) / 2]);
            return Ok(());
        }
        previous = current;
    }
    Err("the iteration did not converge".into())
}
