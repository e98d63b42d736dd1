//! An area that is given by its outline.

use super::grid::Bounds;
use super::{Place, Point, places_in};
use crate::SortedSet;

/// An outline on the flat map of longitudes and latitudes, so no edge crosses the 180th meridian.
/// Where the outline crosses itself, what it encloses an even number of times is outside.
#[derive(Debug, Clone, PartialEq)]
pub struct Polygon {
    vertices: Vec<Point>,
    bounds: Bounds,
    centre: Point,
}

impl Polygon {
    /// The last vertex is joined to the first. `None` if there are fewer than three.
    pub fn new(vertices: Vec<Point>) -> Option<Self> {
        let (bounds, centre) = (Bounds::of_points(&vertices), mean_direction(&vertices));
        (vertices.len() >= 3).then_some(Self { vertices, bounds, centre })
    }

    /// Whether a line from `point` to the east crosses the outline an odd number of times.
    pub fn contains(&self, point: Point) -> bool {
        let is_crossed = |(from, to): &(&Point, &Point)| {
            let share = || (point.latitude - from.latitude) / (to.latitude - from.latitude);
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < from.longitude + share() * (to.longitude - from.longitude)
        };
        let edges = self.vertices.iter().zip(self.vertices.iter().cycle().skip(1));
        self.bounds.contain(point) && edges.filter(is_crossed).count() % 2 == 1
    }

    /// The members of `set` that lie inside, cell by cell. Their distances are from the mean of the
    /// vertices. Each member within the vertices' longitudes and latitudes costs a look at every edge.
    pub fn search<'s>(&self, set: &'s SortedSet) -> impl Iterator<Item = Place<'s>> {
        let measure = |point| self.contains(point).then(|| self.centre.distance_m(point));
        places_in(set, self.bounds.cover(self.centre), measure)
    }
}

/// Where the sum of the points' directions from the middle of the Earth meets its surface.
fn mean_direction(points: &[Point]) -> Point {
    let (mut x, mut y, mut z) = (0.0, 0.0, 0.0f64);
    for point in points {
        let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
        x += latitude.cos() * longitude.cos();
        y += latitude.cos() * longitude.sin();
        z += latitude.sin();
    }
    Point { longitude: y.atan2(x).to_degrees(), latitude: z.atan2(x.hypot(y)).to_degrees() }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn point((longitude, latitude): (f64, f64)) -> Point {
        Point::new(longitude.clamp(-180.0, 180.0), latitude.clamp(-85.0, 85.0)).unwrap()
    }

    #[test]
    fn a_notch_and_what_is_enclosed_twice_are_outside() {
        let notched = [(0.0, 0.0), (10.0, 0.0), (10.0, 10.0), (5.0, 2.0), (0.0, 10.0)];
        let star = [(5.0, 10.0), (8.0, 0.0), (0.0, 6.0), (10.0, 6.0), (2.0, 0.0)];
        for (outline, inside) in [(notched, (1.0, 5.0)), (star, (5.0, 8.0))] {
            let polygon = Polygon::new(outline.map(point).into()).unwrap();
            assert!(polygon.contains(point(inside)) && !polygon.contains(point((5.0, 4.0))));
        }
    }

    proptest! {
        #[test]
        fn a_search_finds_what_testing_every_place_finds(
            (east, north) in (-180.0..180.0f64, -85.0..85.0f64),
            reach in prop::sample::select(&[0.001, 1.0, 20.0, 200.0][..]),
            outline in vec((-1.0..1.0f64, -1.0..1.0f64), 3..8),
            offsets in vec((-1.0..1.0f64, -1.0..1.0f64), 100),
        ) {
            let near = |&(x, y): &(f64, f64)| point((east + x * reach, north + y * reach));
            let polygon = Polygon::new(outline.iter().map(near).collect()).unwrap();
            // A longitude of exactly 180 has a score outside the grid.
            let places = offsets.iter().map(near).filter(|place| place.longitude < 180.0);
            let set = SortedSet::from_iter(places.enumerate().map(|(at, it)| (at.to_string(), it.score())));
            let expected = set.iter().filter(|&(_, score)| polygon.contains(Point::from_score(score)));
            prop_assert_eq!(polygon.search(&set).count(), expected.count());
        }
    }
}
