//! Each kernel, on each instruction set that this machine runs, against plain `f64` arithmetic.

use super::simd::{Isa, Lanes, Real, Simd, WIDTH, convert, vectorized};
use super::{Lookahead, Panels, dense, noise};

fn random(seed: usize) -> Lanes<f64> {
    std::array::from_fn(|lane| noise((seed * WIDTH + lane) as u32))
}

#[track_caller]
fn assert_close<T: Real>(actual: &[T], expected: &[f64]) {
    let tolerance = if size_of::<T>() == 4 { 1e-5 } else { 1e-13 };
    assert_eq!(actual.len(), expected.len());
    for (actual, expected) in actual.iter().zip(expected) {
        assert!((actual.widen() - expected).abs() < tolerance, "{} {expected}", actual.widen());
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn check_operations<T: Real>(simd: impl Simd<T>) {
    let plain = [1, 2, 3, 4].map(random);
    let lanes: [Lanes<T>; 4] = plain.each_ref().map(convert);
    let ([a, b, c, d], [x, y, z, _]) = (lanes.each_ref().map(|lanes| simd.load(lanes)), plain);
    let check = |actual, expected: &dyn Fn(usize) -> f64| {
        assert_close(&simd.lanes(actual), &std::array::from_fn::<_, WIDTH, _>(expected));
    };
    check(simd.add(a, b), &|k| x[k] + y[k]);
    check(simd.sub(a, b), &|k| x[k] - y[k]);
    check(simd.mul(a, simd.splat(T::narrow(3.0))), &|k| 3.0 * x[k]);
    check(simd.mul_add(a, b, c), &|k| x[k] * y[k] + z[k]);
    assert_close(&simd.sums([a, b, c, d]), &plain.map(|lanes| lanes.iter().sum()));
    let expected = dot(plain[..2].as_flattened(), plain[2..].as_flattened());
    assert_close(&[simd.dot(&lanes[..2], &lanes[2..])], &[expected]);
}

fn check_panels<T: Real>(simd: impl Simd<T>) {
    const COLUMNS: usize = 40;
    let x: Vec<f64> = (100..105).flat_map(random).collect();
    let narrow_x: Vec<T> = x.iter().map(|&x| T::narrow(x)).collect();
    let mut panels = Panels::<T>::new(COLUMNS, 0);
    // Panel `length` has that many columns, so every remainder of a tile occurs.
    for length in 0..14 {
        let mut full = [[0.0; WIDTH]; COLUMNS];
        for column in (0..length).map(|k| (7 * k + length) % COLUMNS) {
            full[column] = random(column + length);
            panels.push(column as u32, &full[column]);
        }
        panels.end_panel();
        let gathered = simd.lanes(panels.gather(simd, length, &narrow_x, Lookahead::FORWARD));
        let row = |lane: usize| dot(&full.map(|column| column[lane]), &x);
        assert_close(&gathered, &std::array::from_fn::<_, WIDTH, _>(row));

        let mut y = narrow_x.clone();
        panels.scatter(simd, length, simd.load(&convert(&random(0))), &mut y);
        let expected = full.iter().zip(&x).map(|(column, x)| x + dot(column, &random(0)));
        assert_close(&y, &expected.collect::<Vec<_>>());
    }
}

#[test]
fn vector_operations_and_panels_match_plain_arithmetic() {
    for isa in Isa::available() {
        vectorized!(isa, f32, |simd| (check_operations::<f32>(simd), check_panels::<f32>(simd)));
        vectorized!(isa, f64, |simd| (check_operations::<f64>(simd), check_panels::<f64>(simd)));
    }
}

#[test]
fn inverse_times_block_is_the_identity() {
    let entry = |i: usize, j: usize| noise((31 * i + j) as u32) + if i == j { 25.0 } else { 0.0 };
    for isa in Isa::available() {
        for size in 1..=20_usize {
            let height = size.div_ceil(WIDTH);
            let mut block = vec![[0.0; WIDTH]; size * height];
            for (i, j) in (0..size * size).map(|at| (at % size, at / size)) {
                block[j * height + i / WIDTH][i % WIDTH] = entry(i, j);
            }
            let mut work = vec![[0.0; WIDTH]; height];
            let pivot =
                vectorized!(isa, f64, |simd| dense::invert(simd, &mut block, size, &mut work));
            assert!(pivot > 0.0);
            for (j, column) in block.chunks(height).enumerate() {
                let row =
                    |i: usize| (0..size).map(|k| entry(i, k) * column.as_flattened()[k]).sum();
                let unit: Vec<f64> = (0..size).map(|i| f64::from(i == j)).collect();
                assert_close::<f64>(&(0..size).map(row).collect::<Vec<_>>(), &unit);
            }
        }
    }
}

#[test]
fn eigenvectors_diagonalise() {
    let matrix = [[2.0, 1.0, -0.5], [1.0, 2.0, 0.3], [-0.5, 0.3, 1e-3]];
    let (values, vectors) = dense::eigen(matrix, 1e-15);
    for (value, vector) in values.iter().zip(vectors) {
        assert_close(&matrix.map(|row| dot(&row, &vector)), &vector.map(|x| value * x));
        assert_close(&[dot(&vector, &vector)], &[1.0]);
    }
}
