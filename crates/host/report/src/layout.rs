//! Places a graph's vertices so that distance on the page follows distance in hops.
//!
//! It is stress majorisation, one vertex at a time, from a fixed start.

use std::collections::VecDeque;

const SWEEPS: usize = 60;
/// Starts the vertices on a sunflower's spiral, which has no symmetry to get stuck in.
const GOLDEN_ANGLE: f64 = 2.399_963;

/// Infinite where there is no path.
fn hops_from(start: usize, neighbours: &[Vec<usize>]) -> Vec<f64> {
    let mut hops = vec![f64::INFINITY; neighbours.len()];
    hops[start] = 0.0;
    let mut queue = VecDeque::from([start]);
    while let Some(vertex) = queue.pop_front() {
        for &next in &neighbours[vertex] {
            if hops[next].is_infinite() {
                hops[next] = hops[vertex] + 1.0;
                queue.push_back(next);
            }
        }
    }
    hops
}

/// Its time grows with the square of `vertices`.
pub fn place(vertices: usize, edges: &[[usize; 2]]) -> Vec<[f64; 2]> {
    let mut neighbours = vec![Vec::new(); vertices];
    for &[a, b] in edges {
        neighbours[a].push(b);
        neighbours[b].push(a);
    }
    let hops: Vec<_> = (0..vertices)
        .map(|start| hops_from(start, &neighbours))
        .collect();
    let apart = 1.0
        + hops
            .iter()
            .flatten()
            .copied()
            .filter(|hops| hops.is_finite())
            .fold(0.0, f64::max);
    let spiral =
        |number: f64| [f64::cos, f64::sin].map(|wave| number.sqrt() * wave(number * GOLDEN_ANGLE));
    let mut places: Vec<_> = (1..=vertices).map(|number| spiral(number as f64)).collect();
    for sweep in 0..SWEEPS {
        // Far pairs count fully in the first half, which unfolds the graph. Near pairs then refine it.
        let exponent = if sweep < SWEEPS / 2 { 0 } else { -2 };
        for (vertex, hops) in hops.iter().enumerate().filter(|_| vertices > 1) {
            let (here, mut sum, mut weights) = (places[vertex], [0.0; 2], 0.0);
            for (there, hops) in places.iter().zip(hops).filter(|(_, hops)| **hops > 0.0) {
                let (wanted, gap) = (hops.min(apart), [here[0] - there[0], here[1] - there[1]]);
                let stretch = wanted / (gap[0] * gap[0] + gap[1] * gap[1]).sqrt().max(1e-9);
                let weight = wanted.powi(exponent);
                sum = [0, 1].map(|axis| sum[axis] + weight * (there[axis] + stretch * gap[axis]));
                weights += weight;
            }
            places[vertex] = sum.map(|sum| sum / weights);
        }
    }
    places
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_chain_is_laid_out_straight() {
        let edges: Vec<_> = (0..9).map(|vertex| [vertex, vertex + 1]).collect();
        let places = super::place(10, &edges);
        let length = (places[0][0] - places[9][0]).hypot(places[0][1] - places[9][1]);
        assert!((8.5..9.5).contains(&length), "{places:?}");
    }
}
