//! Fits a graph to the page so that no vertex, edge or label hides another.
//!
//! Everything that comes out is in pixels, from the top left.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use crate::chart::WIDTH;

pub type Point = [f64; 2];

pub const PAGE: Point = [WIDTH as f64, 320.0];
/// Room for labels, both sides together.
const MARGINS: Point = [100.0, 56.0];
/// An edge is bent by a multiple of this, measured at its middle.
const BEND_STEP: f64 = 6.0;
const MAX_BEND_STEPS: i32 = 12;
const CURVE_SEGMENTS: u32 = 12;
const LOOP_RADIUS: f64 = 8.0;
const LETTER: Point = [7.5, 14.0];

fn distance(a: Point, b: Point) -> f64 {
    (a[0] - b[0]).hypot(a[1] - b[1])
}

fn between(a: Point, b: Point, share: f64) -> Point {
    [0, 1].map(|axis| a[axis] + share * (b[axis] - a[axis]))
}

fn distance_to_segment(point: Point, a: Point, b: Point) -> f64 {
    let along = (point[0] - a[0]) * (b[0] - a[0]) + (point[1] - a[1]) * (b[1] - a[1]);
    let share = along / distance(a, b).powi(2).max(1e-9);
    distance(point, between(a, b, share.clamp(0.0, 1.0)))
}

fn is_on_page(point: Point) -> bool {
    (0..2).all(|axis| (0.0..=PAGE[axis]).contains(&point[axis]))
}

/// `turns` of a full turn clockwise from the top.
fn on_circle(centre: Point, radius: f64, turns: f64) -> Point {
    let (sin, cos) = (turns * TAU).sin_cos();
    [centre[0] + radius * sin, centre[1] - radius * cos]
}

pub const CENTRE: Point = [PAGE[0] / 2.0, PAGE[1] / 2.0];
pub const RING_RADIUS: f64 = (PAGE[1] - MARGINS[1]) / 2.0;

/// Evenly round a circle, clockwise from the top left. No three of them are in line.
pub fn ring(count: usize) -> Vec<Point> {
    let radius = if count > 1 { RING_RADIUS } else { 0.0 };
    (0..count)
        .map(|index| on_circle(CENTRE, radius, (index as f64 - 0.5) / count as f64))
        .collect()
}

/// Scales places whose y points up to fill the page, both axes alike.
pub fn fit(places: &[[f64; 2]]) -> Vec<Point> {
    let extreme = |pick: fn(f64, f64) -> f64| {
        [0, 1].map(|axis| {
            let values = places.iter().map(|place| place[axis]);
            values.reduce(pick).unwrap_or(0.0)
        })
    };
    let (least, greatest) = (extreme(f64::min), extreme(f64::max));
    let middle = between(least, greatest, 0.5);
    let units_per_pixel = (0..2)
        .map(|axis| (greatest[axis] - least[axis]) / (PAGE[axis] - MARGINS[axis]))
        .fold(1e-6, f64::max);
    let on_page = |[x, y]: &[f64; 2]| {
        [
            CENTRE[0] + (x - middle[0]) / units_per_pixel,
            CENTRE[1] - (y - middle[1]) / units_per_pixel,
        ]
    };
    places.iter().map(on_page).collect()
}

/// Moves each point that is within `gap` of an earlier one to a free spot near it. Returns whether
/// any had to move.
pub fn separate(points: &mut [Point], gap: f64) -> bool {
    let mut has_moved = false;
    for index in 0..points.len() {
        let (earlier, wanted) = (&points[..index], points[index]);
        let is_free = |spot: &Point| {
            is_on_page(*spot) && earlier.iter().all(|&other| distance(other, *spot) >= gap)
        };
        if is_free(&wanted) {
            continue;
        }
        let mut nearby = (2..12).flat_map(|halves| {
            let radius = 0.75 * gap * f64::from(halves);
            (3..15).map(move |hour| on_circle(wanted, radius, f64::from(hour) / 12.0))
        });
        if let Some(spot) = nearby.find(is_free) {
            points[index] = spot;
            has_moved = true;
        }
    }
    has_moved
}

/// A parabola whose middle is `bend` to one side of the straight line.
fn curve(a: Point, b: Point, bend: f64) -> Vec<Point> {
    if bend == 0.0 {
        return vec![a, b];
    }
    let length = distance(a, b).max(1e-9);
    let sideways = [(b[1] - a[1]) / length, (a[0] - b[0]) / length];
    let point = |step| {
        let share = f64::from(step) / f64::from(CURVE_SEGMENTS);
        let (straight, offset) = (between(a, b, share), 4.0 * bend * share * (1.0 - share));
        [0, 1].map(|axis| straight[axis] + offset * sideways[axis])
    };
    (0..=CURVE_SEGMENTS).map(point).collect()
}

fn self_loop(vertex: Point, radius: f64) -> Vec<Point> {
    let centre = [vertex[0], vertex[1] - radius];
    let turns = |step| 0.5 + f64::from(step) / f64::from(CURVE_SEGMENTS);
    (0..=CURVE_SEGMENTS)
        .map(|step| on_circle(centre, radius, turns(step)))
        .collect()
}

pub fn straight_paths(points: &[Point], edges: &[[usize; 2]]) -> Vec<Vec<Point>> {
    edges
        .iter()
        .map(|&[a, b]| vec![points[a], points[b]])
        .collect()
}

/// A path for each edge, bent as little as will keep it `clearance` from every other vertex and
/// apart from the other edges between its ends. Also returns whether that could be done for all.
pub fn clear_paths(
    points: &[Point],
    edges: &[[usize; 2]],
    clearance: f64,
) -> (Vec<Vec<Point>>, bool) {
    let mut bends_taken = BTreeMap::<[usize; 2], Vec<i32>>::new();
    let (mut paths, mut are_all_clear) = (Vec::new(), true);
    for &[one, other] in edges {
        let (a, b) = (one.min(other), one.max(other));
        let taken = bends_taken.entry([a, b]).or_default();
        if a == b {
            taken.push(0);
            let radius = LOOP_RADIUS + BEND_STEP / 2.0 * (taken.len() - 1) as f64;
            paths.push(self_loop(points[a], radius));
            continue;
        }
        let is_clear = |path: &[Point]| {
            let mut others = (0..points.len()).filter(|&vertex| vertex != a && vertex != b);
            path.iter().copied().all(is_on_page)
                && others.all(|vertex| {
                    let mut segments = path.windows(2);
                    segments.all(|ends| {
                        distance_to_segment(points[vertex], ends[0], ends[1]) >= clearance
                    })
                })
        };
        let path = |steps: i32| curve(points[a], points[b], f64::from(steps) * BEND_STEP);
        let bend = (0..=MAX_BEND_STEPS)
            .flat_map(|steps| [steps, -steps])
            .find(|steps| !taken.contains(steps) && is_clear(&path(*steps)));
        are_all_clear &= bend.is_some();
        taken.extend(bend);
        paths.push(path(bend.unwrap_or(0)));
    }
    (paths, are_all_clear)
}

/// The middle of each vertex's label: below, above, right or left of it, wherever it covers least.
pub fn label_centres(
    points: &[Point],
    radius: f64,
    labels: &[String],
    paths: &[Vec<Point>],
) -> Vec<Point> {
    let ink: Vec<Point> = paths
        .iter()
        .flat_map(|path| path.windows(2))
        .flat_map(|ends| {
            let length = distance(ends[0], ends[1]);
            let dots = (0..).map(|dot| f64::from(dot) * LETTER[0]);
            dots.take_while(move |along| *along < length)
                .map(move |along| between(ends[0], ends[1], along / length))
        })
        .collect();
    // Each is a middle, and half of a width and a height.
    let mut boxes: Vec<(Point, Point)> = points.iter().map(|&at| (at, [radius; 2])).collect();
    for (&[x, y], label) in points.iter().zip(labels) {
        let half = [
            label.chars().count() as f64 * LETTER[0] / 2.0,
            LETTER[1] / 2.0,
        ];
        let [across, down] = half.map(|half| half + radius + 3.0);
        let cost = |centre: &Point| {
            let touches = |other: Point, reach: Point| {
                (0..2).all(|axis| (centre[axis] - other[axis]).abs() < half[axis] + reach[axis])
            };
            let corners = [-1.0, 1.0].map(|way| [0, 1].map(|i| centre[i] + way * half[i]));
            (
                !corners.into_iter().all(is_on_page),
                boxes
                    .iter()
                    .filter(|(at, half)| touches(*at, *half))
                    .count(),
                ink.iter().filter(|&&dot| touches(dot, [1.0; 2])).count(),
            )
        };
        let below = [x, y + down];
        let sides = [below, [x, y - down], [x + across, y], [x - across, y]];
        let best = sides.into_iter().min_by_key(cost).unwrap_or(below);
        boxes.push((best, half));
    }
    let labels = boxes.into_iter().skip(points.len());
    labels.map(|(centre, _)| centre).collect()
}
