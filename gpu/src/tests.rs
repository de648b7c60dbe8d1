//! The kernels on small problems. `R3MG_TEST_DEVICE=cuda` runs them on a GPU, and else whole blocks are emulated.
//!
//! The core's tests hold the cycle to a plain multigrid. These hold whole blocks to single threads.

use crate::device::{Kernels, compile};
use crate::primitives::{Groups, Summary, scan, sort};
use crate::*;
use std::sync::Arc;

fn tested() -> Device {
    match std::env::var("R3MG_TEST_DEVICE").as_deref() {
        Ok("cuda") => Device::cuda(None).unwrap(),
        _ => Device::emulated_in_full().unwrap(),
    }
}

fn random(index: usize) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&index.to_le_bytes())
}

fn upload(device: Device, rows: &[Vec<(usize, f64)>]) -> Result<Matrix> {
    let (mut starts, entries) = (vec![0], rows.concat());
    rows.iter().for_each(|row| starts.push(starts[starts.len() - 1] + row.len() as i64));
    let (columns, values): (Vec<_>, Vec<_>) = entries.iter().map(|&(j, a)| (j as i32, a)).unzip();
    let (starts, columns) = (device.upload(&starts)?, device.upload(&columns)?);
    Matrix::new(Indices::Long(starts), Indices::Short(columns), device.upload(&values)?)
}

/// Each node of a square pulls on those within two steps. The first line's rows are zeroed, but not its columns.
fn square(side: usize) -> (Vec<Vec<(usize, f64)>>, Vec<f64>) {
    let point = |node: usize| [node % side, node / side];
    let row = |i: usize| {
        let is_near = |&j: &usize| (0..2).all(|k| point(i)[k].abs_diff(point(j)[k]) <= 2);
        let near: Vec<_> = (0..side * side).filter(is_near).filter(|_| i >= side).collect();
        let off = near.iter().filter(|&&j| j != i).map(|&j| (j, -1.0));
        off.chain([(i, near.len().max(2) as f64 - 1.0)]).collect()
    };
    let points = (0..side * side).flat_map(point).map(|x| x as f64).collect();
    ((0..side * side).map(row).collect(), points)
}

const EFFORT: Effort = Effort { steps: 2, repeats: 1, weight: 1.0 };

/// One cycle's answers, and the transpose's, on two devices. They must agree, and repeat bit for bit.
fn assert_agreement(
    entries: &[Vec<(usize, f64)>],
    precision: Precision,
    skeleton: impl Fn(&Matrix, &Rows) -> Skeleton,
) -> Vec<Size> {
    let answers = |device: Device| {
        let matrix = upload(device, entries).unwrap();
        let rows = Rows::new(&matrix, 1e-3).unwrap();
        assert!(rows.sign == 1.0 && rows.skew.abs() < 1e-12);
        let skeleton = Arc::new(skeleton(&matrix, &rows));
        let hierarchy = Hierarchy::new(&matrix, rows, skeleton, precision).unwrap();
        let b: Vec<_> = (0..entries.len()).map(|row| (random(row) % 100) as f64).collect();
        let (b, x) = (device.upload(&b).unwrap(), device.zeros(b.len()).unwrap());
        let answers = [(true, false), (true, false), (false, true)].map(|(single, transposed)| {
            let mut workspace = hierarchy.workspace(single).unwrap();
            hierarchy.apply(&mut workspace, transposed, &b, &x).unwrap();
            x.download().unwrap()
        });
        assert_eq!(answers[0], answers[1]);
        (answers.concat(), hierarchy.sizes())
    };
    let [(own, sizes), (plain, _)] = [tested(), Device::emulated().unwrap()].map(answers);
    let largest = plain.iter().fold(0.0, |most, x| x.abs().max(most));
    let tolerance = if precision == Precision::Single { 1e-4 } else { 1e-7 };
    assert!(
        largest > 0.0 && own.iter().zip(plain).all(|(a, b)| (a - b).abs() < tolerance * largest)
    );
    sizes
}

#[test]
fn boxes_give_the_same_cycle_in_whole_blocks() {
    let (entries, coordinates) = square(20);
    let points =
        Points { dimension: 2, coordinates: &coordinates, components: None, component_count: 1 };
    let shape = Shape { points: 25, children: 4, degree: 1, coarsest_rows: 20 };
    for precision in [Precision::Single, Precision::Double] {
        let sizes = assert_agreement(&entries, precision, |matrix, rows| {
            Skeleton::of_boxes(matrix, rows, &points, shape, |_| EFFORT).unwrap().unwrap()
        });
        assert_eq!(sizes.iter().map(|size| size.rows).collect::<Vec<_>>(), [400, 48, 12]);
    }
}

/// A hub has more neighbours than the first table and the shared memory hold, and the blocks overlap.
#[test]
fn a_hub_outgrows_every_table() {
    const LEAVES: usize = 70;
    const WIDTH: usize = 60;
    let hub = (1..=LEAVES).map(|leaf| (leaf, -1.0)).chain([(0, LEAVES as f64 + 1.0)]).collect();
    let leaves = (1..=LEAVES).map(|leaf| vec![(0, -1.0), (leaf, 1.5)]);
    let entries: Vec<Vec<_>> = [hub].into_iter().chain(leaves).collect();
    let level = |rows: usize, rows_each: usize, width: usize, blocks: Vec<[i32; 2]>| HostLevel {
        functions: Some(Functions {
            count: rows / rows_each,
            width,
            owners: (0..rows).map(|row| (row / rows_each) as i32).collect(),
            values: (0..rows * width).map(|at| f64::from(at % width == 0)).collect(),
        }),
        block_starts: (0..=blocks.len() as i32).map(|block| 2 * block).collect(),
        block_members: blocks.concat(),
        effort: Effort { steps: 1, ..EFFORT },
    };
    let sizes = assert_agreement(&entries, Precision::Double, |matrix, _| {
        let pairs = |step: i32| (1..=LEAVES as i32).map(|leaf| [0, leaf * step]).collect();
        let coarse_rows = (LEAVES + 1) * WIDTH;
        let levels = [
            level(LEAVES + 1, 1, WIDTH, pairs(1)),
            level(coarse_rows, coarse_rows, 1, pairs(WIDTH as i32)),
        ];
        Skeleton::upload(matrix, levels.into_iter()).unwrap()
    });
    assert_eq!(sizes[1].entries, (3 * LEAVES + 1) * WIDTH * WIDTH);
}

#[test]
fn sums_and_sorts_agree_with_the_hosts() {
    let device = tested();
    for count in [1, 64, 65, 4500] {
        let counts: Vec<i32> = (0..count).map(|index| (random(index) % 9) as i32 - 1).collect();
        let reals: Vec<f64> = counts.iter().map(|&own| own.into()).collect();
        let summary = Summary::of(&device.upload(&reals).unwrap()).unwrap();
        assert_eq!(summary.sum, reals.iter().sum());
        assert_eq!(summary.most, reals.iter().fold(f64::MIN, |most, x| x.max(most)));

        let groups = Groups::from_labels(&device.upload(&counts).unwrap(), 8).unwrap();
        let mut order: Vec<i32> = (0..count as i32).collect();
        order.sort_by_key(|&item| counts[item as usize] as u32);
        assert_eq!(groups.members.download().unwrap(), order);
        assert_eq!(
            groups.starts.item(8).unwrap() as usize,
            counts.iter().filter(|&&own| own >= 0).count()
        );

        let mut keys: Vec<u64> = (0..count).map(|index| random(index) >> 44).collect();
        let sorted = sort(device.upload(&keys).unwrap(), 20).unwrap().0;
        keys.sort();
        assert_eq!(sorted.download().unwrap(), keys);
    }
}

#[test]
fn bad_indices_and_sizes_are_errors_and_leave_the_device_usable() {
    let device = tested();
    assert!(matches!(upload(device, &[vec![(1, 1.0)]]), Err(Error::Malformed { .. })));
    assert!(matches!(device.zeros::<f64>(1 << 50), Err(Error::OutOfMemory(_))));
    assert_eq!(scan(&device.filled(1 << 24, 200).unwrap(), "pears"), Err(Error::TooLarge("pears")));
    // SAFETY: only the first item is there, and the lengths are refused before any is read.
    let too_many = unsafe {
        let one = device.zeros::<f64>(1).unwrap();
        Matrix::borrow(device, [one.address(); 3], [1, 1 << 31], 4)
    };
    assert!(matches!(too_many, Err(Error::TooLarge("entries"))));
    assert_eq!(upload(device, &[vec![(0, 1.0)]]).unwrap().rows(), 1);
}

#[test]
#[ignore = "it needs NVRTC, which `make test-kernels` installs"]
fn nvrtc_compiles_every_kernel() {
    for (kernels, architecture) in Kernels::ALL.into_iter().flat_map(|own| [(own, 75), (own, 90)]) {
        let image =
            compile(&kernels.source(), architecture).unwrap_or_else(|error| panic!("{error}"));
        let has = |name: &str| image.windows(name.len()).any(|bytes| bytes == name.as_bytes());
        assert!(kernels.names().into_iter().all(has), "{kernels:?}");
    }
}
