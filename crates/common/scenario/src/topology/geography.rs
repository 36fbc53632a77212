//! Where vertices are, and how long light takes between them.

use std::collections::BTreeMap;

use vtsim_formats::{Flaw, Graph, Item, number};
use vtsim_plan::Span;

const EARTH_RADIUS_METRES: f64 = 6_371_000.0;
/// Light in fibre: 200,000 km/s.
const NANOS_PER_METRE: f64 = 5.0;
const MAX_DEGREES: [f64; 2] = [90.0, 360.0];
/// TopoHub rounds coordinates to a hundredth of a degree.
const ROUNDING_KM: f64 = 2.0;

/// Latitude and longitude, in degrees.
type Coordinates = [f64; 2];

#[derive(Clone, Copy)]
pub struct Place {
    on_earth: Option<Coordinates>,
    /// `lat` and `lon`, which in TopoHub's synthetic graphs are kilometres on a plane.
    lat_lon: Option<[f64; 2]>,
}

/// Of each vertex, in order.
pub fn places(graph: &Graph, notes: &mut Vec<String>) -> Result<Vec<Place>, Flaw> {
    let is_off_earth = |vertex: &&Item| {
        lat_lon(vertex)
            .is_some_and(|[lat, lon]| lat.abs() > MAX_DEGREES[0] || lon.abs() > MAX_DEGREES[1])
    };
    // One such vertex shows that the others' numbers are not to be trusted as degrees either.
    let off_earth = graph.vertices.iter().find(is_off_earth);
    if let Some(vertex) = off_earth
        && !is_on_a_plane(graph)
    {
        notes.push(format!(
            "lat and lon are ignored, because those of the vertex on line {} are not degrees; \
             correct them, or give each edge a latency",
            vertex.line
        ));
    }
    let place = |vertex| {
        let lat_lon = lat_lon(vertex);
        let on_earth = latitude_longitude(vertex)?.or(lat_lon.filter(|_| off_earth.is_none()));
        Ok(Place { on_earth, lat_lon })
    };
    graph.vertices.iter().map(place).collect()
}

/// Whether each edge's `dist` is the straight line between the `lat` and `lon` of its ends.
fn is_on_a_plane(graph: &Graph) -> bool {
    let with_id = |vertex| Some((Item::get(vertex, "id")?, lat_lon(vertex)?));
    let points: BTreeMap<&str, _> = graph.vertices.iter().filter_map(with_id).collect();
    let agrees = |edge: &Item| {
        let [a, b] = ["source", "target"].map(|end| points.get(edge.get(end)?).copied());
        Some(is_straight_line(number(edge.get("dist")?).ok()?, a?, b?))
    };
    graph.edges.iter().all(|edge| agrees(edge) == Some(true))
}

fn is_straight_line(km: f64, a: [f64; 2], b: [f64; 2]) -> bool {
    (km - (a[0] - b[0]).hypot(a[1] - b[1])).abs() <= 0.02
}

fn lat_lon(vertex: &Item) -> Option<[f64; 2]> {
    let first = |names: &[&str]| names.iter().find_map(|name| number(vertex.get(name)?).ok());
    Some([first(&["lat"])?, first(&["lon", "lng", "long"])?])
}

fn latitude_longitude(vertex: &Item) -> Result<Option<Coordinates>, Flaw> {
    let degrees = |name, limit: f64| {
        let read = vertex.read_present(name, |text| {
            if text.parse().is_ok_and(f64::is_infinite) {
                return Ok(None);
            }
            match number(text)? {
                degrees if degrees.abs() <= limit => Ok(Some(degrees)),
                _ => Err(format!("{text} is beyond ±{limit} degrees")),
            }
        });
        read.map(Option::flatten)
    };
    let latitude = degrees("latitude", MAX_DEGREES[0])?;
    let longitude = degrees("longitude", MAX_DEGREES[1])?;
    Ok(latitude.zip(longitude).map(Coordinates::from))
}

/// In metres, if both have coordinates.
pub fn distance([a, b]: [Place; 2]) -> Option<f64> {
    Some(great_circle_metres(a.on_earth?, b.on_earth?))
}

/// TopoHub's `dist`, in metres. It has no unit, so it counts only where the `lat` and `lon` of the
/// ends bear out that it is in kilometres.
pub fn topohub_distance(edge: &Item, [a, b]: [Place; 2]) -> Option<f64> {
    let is_on_earth = a.on_earth.is_some();
    let (km, a, b) = (number(edge.get("dist")?).ok()?, a.lat_lon?, b.lat_lon?);
    // TopoHub also works out great circles from the pixels of a drawing.
    let agrees = match is_on_earth {
        true => (km - great_circle_metres(a, b) / 1000.0).abs() <= ROUNDING_KM + km / 100.0,
        false => is_straight_line(km, a, b),
    };
    let is_sane = (0.0..1e9).contains(&km);
    (is_sane && agrees).then_some(km * 1000.0)
}

/// By the haversine formula.
fn great_circle_metres(a: Coordinates, b: Coordinates) -> f64 {
    let (a, b) = (a.map(f64::to_radians), b.map(f64::to_radians));
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let chord = haversine(b[0] - a[0]) + a[0].cos() * b[0].cos() * haversine(b[1] - a[1]);
    2.0 * EARTH_RADIUS_METRES * chord.sqrt().min(1.0).asin()
}

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "every distance is from 0 to 1e12 m"
)]
pub fn fibre_delay(metres: f64) -> Span {
    Span::from_nanos((metres * NANOS_PER_METRE).round() as u64)
}
