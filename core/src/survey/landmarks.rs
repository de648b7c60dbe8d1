//! Laying out a small graph by landmark multidimensional scaling (de Silva and Tenenbaum, 2004).

use super::smoothing::Homogeneous;
use crate::matrix::Operator;
use crate::matrix::dense::eigen;
use crate::memory;

/// The largest body that is laid out at once, and the landmarks by which it is.
pub(crate) const LARGEST_BODY: usize = 5000;
const LANDMARKS: usize = 8;

const UNREACHED: u32 = u32::MAX;

/// Points for the nodes of each body that is small and wholly on this rank, and zeros for the rest.
pub(super) fn lay_out_small_bodies(graph: &Operator<'_>) -> Vec<Homogeneous> {
    let rows = graph.rows();
    let mut x = memory::filled([0.0; 4], rows);
    let mut hops = [(); LANDMARKS].map(|()| memory::filled(UNREACHED, rows));
    let (mut first_hops, mut body, mut queue) =
        (memory::filled(UNREACHED, rows), memory::reserved(rows), memory::reserved(rows));
    for start in 0..rows {
        if first_hops[start] != UNREACHED {
            continue;
        }
        search(graph, start, &mut first_hops, &mut body);
        if body.len() > LARGEST_BODY || body.iter().any(|&node| !graph.remote.span(node).is_empty())
        {
            continue;
        }
        // Each landmark is the node farthest from the earlier ones.
        let mut landmarks = [body[body.len() - 1]; LANDMARKS];
        for k in 0..LANDMARKS {
            let nearest = |&node: &usize| hops[..k].iter().map(|hops| hops[node]).min();
            landmarks[k] = body.iter().copied().max_by_key(nearest).unwrap_or(start);
            // In an unsymmetric pattern, a search may leave its body or miss some of it.
            body.iter().for_each(|&node| hops[k][node] = UNREACHED);
            search(graph, landmarks[k], &mut hops[k], &mut queue);
        }
        let squares = |node: usize| {
            hops.each_ref().map(|hops| f64::from(hops[node].min(body.len() as u32)).powi(2))
        };
        let axes = principal_axes(landmarks.map(squares));
        for &node in &body {
            let squares = squares(node);
            let [a, b, c] = axes.map(|axis| axis.iter().zip(squares).map(|(w, s)| w * s).sum());
            x[node] = [a, b, c, 1.0];
        }
    }
    x
}

/// Counts the `hops` from `start` to each node not yet reached, and lists those by distance.
fn search(graph: &Operator<'_>, start: usize, hops: &mut [u32], reached: &mut Vec<usize>) {
    reached.clear();
    reached.push(start);
    hops[start] = 0;
    let mut next = 0;
    while let Some(&node) = reached.get(next) {
        next += 1;
        for other in graph.local.entries(node).map(|(other, _)| other) {
            if hops[other] == UNREACHED {
                hops[other] = hops[node] + 1;
                reached.push(other);
            }
        }
    }
}

/// For the three longest axes, the weights that turn a node's squared distances from the landmarks
/// into its coordinate. `squares` are those between the landmarks themselves.
fn principal_axes(squares: [[f64; LANDMARKS]; LANDMARKS]) -> [[f64; LANDMARKS]; 3] {
    let entry = |i: usize, j: usize| 0.5 * (squares[i][j] + squares[j][i]);
    let means: [f64; LANDMARKS] = std::array::from_fn(|i| {
        (0..LANDMARKS).map(|j| entry(i, j)).sum::<f64>() / LANDMARKS as f64
    });
    let mean = means.iter().sum::<f64>() / LANDMARKS as f64;
    let gram = std::array::from_fn(|i| {
        std::array::from_fn(|j| -0.5 * (entry(i, j) - means[i] - means[j] + mean))
    });
    let (values, vectors) = eigen::<LANDMARKS>(gram, 1e-9);
    let mut order: [usize; LANDMARKS] = std::array::from_fn(|k| k);
    order.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
    // Distances are whole numbers, so an axis far shorter than one hop is only rounding.
    let weight = |k: usize| if values[k] > 1e-3 { -0.5 / values[k].sqrt() } else { 0.0 };
    std::array::from_fn(|axis| vectors[order[axis]].map(|entry| entry * weight(order[axis])))
}
