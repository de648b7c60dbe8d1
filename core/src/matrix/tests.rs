//! Each kernel, on each instruction set that this machine runs, against plain `f64` arithmetic.

use super::simd::{Isa, Lanes, Portable, Real, Simd, WIDTH, convert, vectorized};
use super::{
    Columns, Csr, CsrBuilder, Layout, NO_ROW, Panel, PanelReader, Panels, ScatterMap,
    SymmetryProbe, dense, noise,
};

use crate::memory::Prefetch;

fn random(seed: usize) -> Lanes<f64> {
    std::array::from_fn(|lane| noise((seed * WIDTH + lane) as u32))
}

#[track_caller]
fn assert_close<T: Real>(actual: &[T], expected: &[f64]) {
    let tolerance = if size_of::<T>() == 4 { 1e-5 } else { 1e-13 };
    assert_eq!(actual.len(), expected.len());
    for (actual, expected) in actual.iter().zip(expected) {
        assert!((actual.to_f64() - expected).abs() < tolerance, "{} {expected}", actual.to_f64());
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
    check(simd.mul(a, simd.splat(T::from_f64(3.0))), &|k| 3.0 * x[k]);
    check(simd.mul_add(a, b, c), &|k| x[k] * y[k] + z[k]);
    assert_close(&simd.sums([a, b, c, d]), &plain.map(|lanes| lanes.iter().sum()));
    assert_close(&simd.dots([a, b, c, d], b), &plain.map(|lanes| dot(&lanes, &y)));
    let columns: [Lanes<f64>; WIDTH] = std::array::from_fn(random);
    for count in [3, WIDTH] {
        let combined = simd.combine(&columns.each_ref().map(convert::<f64, T>)[..count], &lanes[0]);
        check(combined, &|k| dot(&columns.map(|column| column[k])[..count], &x));
    }
    let expected = dot(plain[..2].as_flattened(), plain[2..].as_flattened());
    assert_close(&[simd.dot(&lanes[..2], &lanes[2..])], &[expected]);
}

fn check_panels<T: Real>(simd: impl Simd<T>) {
    const COLUMNS: usize = 40;
    let x: Vec<f64> = (100..105).flat_map(random).collect();
    let stored_x: Vec<T> = x.iter().map(|&x| T::from_f64(x)).collect();
    let mut panels = Panels::<T>::new(COLUMNS, 0);
    // Panel `length` has that many columns, so every remainder of a tile occurs.
    for length in 0..14 {
        let mut full = [[0.0; WIDTH]; COLUMNS];
        let slots: Vec<_> = (0..length).map(|k| ((7 * k + length) % COLUMNS) as u32).collect();
        let values: Vec<_> = slots.iter().map(|&slot| random(slot as usize + length)).collect();
        slots.iter().zip(&values).for_each(|(&slot, values)| full[slot as usize] = *values);
        panels.push(Panel { slots: &slots, values: &values });
        let panels = panels.view();
        let gathered = simd.lanes(
            panels.gather::<_, _, 1>(simd, length, stored_x.as_chunks().0, Prefetch::FORWARD)[0],
        );
        let row = |lane: usize| dot(&full.map(|column| column[lane]), &x);
        assert_close(&gathered, &std::array::from_fn::<_, WIDTH, _>(row));

        let mut y = stored_x.clone();
        panels.scatter(
            simd,
            length,
            [simd.load(&convert(&random(0)))],
            y.as_chunks_mut().0,
            Prefetch::FORWARD,
        );
        let expected = full.iter().zip(&x).map(|(column, x)| x + dot(column, &random(0)));
        assert_close(&y, &expected.collect::<Vec<_>>());
    }
}

#[test]
fn vector_operations_and_panels_match_plain_arithmetic() {
    for isa in Isa::tested() {
        vectorized!(isa, f32, |simd| (check_operations::<f32>(simd), check_panels::<f32>(simd)));
        vectorized!(isa, f64, |simd| (check_operations::<f64>(simd), check_panels::<f64>(simd)));
    }
}

#[test]
fn inverse_times_block_is_the_identity() {
    let entry = |i: usize, j: usize| noise((31 * i + j) as u32) + if i == j { 25.0 } else { 0.0 };
    for isa in Isa::tested() {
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

/// A band, with a first row that is full.
fn arrow(rows: usize, entry: impl Fn(usize, usize) -> f64) -> Csr<'static> {
    let mut matrix = CsrBuilder::new(0, 0);
    for row in 0..rows {
        let band = row.saturating_sub(5)..if row == 0 { rows } else { rows.min(row + 6) };
        (0..usize::from(row > 5))
            .chain(band)
            .for_each(|column| matrix.push(column, entry(row, column)));
        matrix.end_row();
    }
    matrix.finish()
}

/// Agglomerates of 20 rows in falling order, with blocks of 12. Row 3 is left out.
fn falling_layout(rows: usize) -> Layout {
    let scale = (0..rows).map(|row| if row == 3 { 0.0 } else { 2.0 + noise(row as u32) }).collect();
    let order: Vec<_> = (0..rows).rev().filter(|&row| row != 3).collect();
    let agglomerates = order.chunks(20).map(|rows| rows.iter().map(|&row| row..row + 1));
    Layout::new(scale, 12, agglomerates).expect("the matrix is small")
}

/// Checks that the panels hold just the scaled `matrix`, and says whether it seems symmetric.
fn read_all(matrix: &Csr<'_>, layout: &Layout, scatter_map: Option<&mut ScatterMap>) -> bool {
    let columns = Columns { slots: &layout.slots, scale: &layout.scale };
    let mut reader = PanelReader::new(matrix, columns, &layout.rows).with(scatter_map);
    let mut probe = SymmetryProbe::default();
    for (block, index) in
        layout.blocks.iter().flat_map(|&block| block.panels().map(move |index| (block, index)))
    {
        let rows = layout.rows[index];
        let scale = rows.map(|row| layout.scale.get(row as usize).copied().unwrap_or(0.0));
        let parts = reader.read(Portable, block.slots(), &scale);
        probe.add(Portable, block, index, parts);
        assert!(parts.left.slots.iter().all(|&slot| slot < block.slots().start));
        assert!(parts.right.slots.iter().all(|&slot| slot >= block.slots().end));
        for (lane, &row) in rows.iter().enumerate().filter(|&(_, &row)| row != NO_ROW) {
            let sorted = |entries: &mut dyn Iterator<Item = (u32, f64)>| {
                let mut entries: Vec<_> = entries.filter(|entry| entry.1 != 0.0).collect();
                entries.sort_by_key(|entry| entry.0);
                entries
            };
            let read = parts
                .left
                .columns()
                .chain(block.slots().zip(parts.inside))
                .chain(parts.right.columns());
            let scaled =
                |(j, value): (usize, f64)| (layout.slots[j], value * scale[lane] * layout.scale[j]);
            assert_eq!(
                sorted(&mut read.map(|(slot, values)| (slot, values[lane]))),
                sorted(&mut matrix.entries(row as usize).map(scaled))
            );
        }
    }
    assert!(reader.left_out_entries);
    probe.is_symmetric(matrix.rows())
}

#[test]
fn a_scatter_map_serves_new_values() {
    // The larger has a panel too wide to map.
    for rows in [50, 70_000] {
        let layout = falling_layout(rows);
        let mut scatter_map = ScatterMap::new(&layout, 0);
        for seed in 0..3 {
            let matrix = arrow(rows, |i, j| noise((seed + 7 * i + j) as u32));
            read_all(&matrix, &layout, Some(&mut scatter_map));
        }
        assert!(
            scatter_map
                .replay(
                    0,
                    layout.rows[0].iter().map(|&row| 7 + (rows - 1 - row as usize).min(5)).sum()
                )
                .is_some()
        );
    }
}

#[test]
fn the_probe_finds_any_one_unsymmetric_entry() {
    let (layout, symmetric) =
        (falling_layout(40), |i: usize, j: usize| noise((i * j + i + j) as u32));
    assert!(read_all(&arrow(40, symmetric), &layout, None));
    for odd in (10..34).flat_map(|i| [(i, i + 1), (i, i - 4), (0, i)]) {
        let matrix = arrow(40, |i, j| symmetric(i, j) + 1e-6 * f64::from((i, j) == odd));
        assert!(!read_all(&matrix, &layout, None), "{odd:?}");
    }
}

impl Isa {
    /// Those that this machine runs. It says aloud if any is missing, past the capture of a test's output.
    pub(crate) fn tested() -> Vec<Self> {
        static ONCE: std::sync::Once = std::sync::Once::new();
        let available = Self::available();
        ONCE.call_once(|| {
            for name in ["portable", "AVX2", "AVX-512"].iter().skip(available.len()) {
                let line =
                    format!("\nSKIPPED: the {name} kernels, which this processor cannot run\n");
                std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes()).unwrap();
            }
        });
        available
    }
}
