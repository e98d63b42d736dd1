//! Places on the Earth, kept in a sorted set.
//!
//! A place's score is its geohash: 26 bits of longitude and 26 of latitude, interleaved. The places
//! in one cell of a coarser grid share their first bits, so they are one range of scores, and a
//! search reads at most nine such ranges.
//!
//! ```
//! use kermes_object::SortedSet;
//! use kermes_object::geo::{Point, Shape, search};
//!
//! let palermo = Point::new(13.361389, 38.115556).unwrap();
//! let catania = Point::new(15.087269, 37.502669).unwrap();
//! let towns = SortedSet::from_iter([("Palermo", palermo.score()), ("Catania", catania.score())]);
//!
//! let circle = Shape::Circle { radius_m: 100_000.0 };
//! let near: Vec<_> = search(&towns, Point::new(15.0, 37.0).unwrap(), circle).collect();
//! assert_eq!((near.len(), near[0].member.to_vec()), (1, b"Catania".to_vec()));
//! ```

mod grid;
mod polygon;
mod sieve;

use ziplist::Item;

use crate::SortedSet;
use grid::{Axis, Cell, FINEST_STEP, LATITUDES, LONGITUDES};
pub use polygon::Polygon;
use sieve::Sieve;

/// The Earth is taken for a sphere, which is wrong by up to 0.5%.
const EARTH_RADIUS_M: f64 = 6_372_797.560856;

/// A longitude and a latitude, in degrees.
#[doc(alias("geoPoint", "geohashEncode"))]
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    longitude: f64,
    latitude: f64,
}

impl Point {
    /// `None` beyond 180° east or west, or beyond the 85.05° north or south at which web maps end.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (LONGITUDES.contains(longitude) && LATITUDES.contains(latitude))
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the cell, under a metre wide, that a score stands for.
    pub fn from_score(score: f64) -> Self {
        // Any number can be a score. One that is no geohash is read as C converts it on x86-64.
        let bits = match score {
            ..0.0 => score as i64 as u64,
            _ if score >= u64::MAX as f64 => 0,
            _ => score as u64,
        };
        Cell::from_bits(bits).middle()
    }

    /// The score under which a sorted set keeps this point.
    pub fn score(self) -> f64 {
        Cell::containing(self, FINEST_STEP, LATITUDES).bits() as f64
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        self.longitude
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        self.latitude
    }

    /// The standard geohash text, whose grid reaches the poles as that of the scores does not. The
    /// eleventh character would need more than 52 bits, and is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = Cell::containing(self, FINEST_STEP, Axis { limit: 90.0 }).bits();
        std::array::from_fn(|index| match index {
            0..10 => ALPHABET[(bits >> (47 - 5 * index)) as usize % 32],
            _ => b'0',
        })
    }

    /// The great-circle distance in metres, by the haversine formula.
    pub fn distance_m(self, other: Self) -> f64 {
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return self.northward_distance_m(other);
        }
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        // Rounding can pass 1 between antipodes, where the arc sine would be NaN.
        2.0 * EARTH_RADIUS_M * haversine.sqrt().min(1.0).asin()
    }

    fn northward_distance_m(self, other: Self) -> f64 {
        EARTH_RADIUS_M * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }
}

/// The area around a point that a search covers.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Shape {
    /// Everything within a distance.
    Circle {
        /// The distance, in metres.
        radius_m: f64,
    },
    /// A box with the point in its middle.
    Box {
        /// From west to east, in metres.
        width_m: f64,
        /// From south to north, in metres.
        height_m: f64,
    },
}

impl Shape {
    /// The distance from `centre` to `point`, if the point is inside.
    fn distance_within(self, centre: Point, point: Point) -> Option<f64> {
        match self {
            Self::Circle { radius_m } => Some(centre.distance_m(point)).filter(|&m| m <= radius_m),
            Self::Box { width_m, height_m } => {
                let abreast = Point { longitude: centre.longitude, ..point };
                let is_inside = centre.northward_distance_m(point) <= height_m / 2.0
                    && point.distance_m(abreast) <= width_m / 2.0;
                is_inside.then(|| centre.distance_m(point))
            }
        }
    }
}

/// A member that a search has found.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Place<'a> {
    /// Its name.
    pub member: Item<'a>,
    /// Its score in the set.
    pub score: f64,
    /// Where it is.
    pub point: Point,
    /// How far that is from the centre of the search, in metres.
    pub distance_m: f64,
}

/// The members of `set` that lie in `shape` around `centre`, cell by cell and not by distance.
pub fn search(set: &SortedSet, centre: Point, shape: Shape) -> impl Iterator<Item = Place<'_>> {
    let sieve = Sieve::new(centre, shape);
    places_in(set, grid::cover(centre, shape), move |point| match sieve.is_inside(point) {
        Some(is_inside) => is_inside.then(|| centre.distance_m(point)),
        None => shape.distance_within(centre, point),
    })
}

/// The members in `cells` to which `measure` gives a distance.
fn places_in(
    set: &SortedSet,
    cells: Vec<Cell>,
    measure: impl Fn(Point) -> Option<f64>,
) -> impl Iterator<Item = Place<'_>> {
    let members =
        cells.into_iter().flat_map(|cell| set.range_by_rank(set.ranks_by_score(cell.scores())));
    members.filter_map(move |(member, score)| {
        let point = Point::from_score(score);
        Some(Place { member, score, point, distance_m: measure(point)? })
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;

    #[test]
    fn a_known_place_has_its_known_score_and_geohash() {
        let score = Point::new(13.361389, 38.115556).unwrap().score();
        assert_eq!(score, 3479099956230698.0);
        assert_eq!(&Point::from_score(score).geohash(), b"sqc8b49rny0");
    }

    proptest! {
        #[test]
        fn the_sieve_never_contradicts_the_measure(
            (east, north) in (-180.0..180.0f64, -85.0..85.0f64),
            reach in prop::sample::select(&[0.0, 0.00001, 0.1, 3.0, 100.0][..]),
            (width, height, is_box) in (0.0..200e3, 0.0..200e3, any::<bool>()),
            offsets in vec((-3.0..3.0f64, -2.0..2.0f64), 300),
        ) {
            let shape = match is_box {
                true => Shape::Box { width_m: width * reach, height_m: height * reach },
                false => Shape::Circle { radius_m: width * reach },
            };
            let centre = Point::new(east, north).unwrap();
            for (x, y) in offsets {
                let longitude = (east + x * reach + 180.0).rem_euclid(360.0) - 180.0;
                let point = Point::new(longitude, (north + y * reach).clamp(-85.0, 85.0)).unwrap();
                let is_inside = shape.distance_within(centre, point).is_some();
                prop_assert_ne!(Sieve::new(centre, shape).is_inside(point), Some(!is_inside));
            }
        }

        #[test]
        fn a_score_keeps_a_point_to_half_a_metre(east in -180.0..180.0, north in -85.0..85.0) {
            let point = Point::new(east, north).unwrap();
            prop_assert!(Point::from_score(point.score()).distance_m(point) < 0.5);
        }

        #[test]
        fn a_search_finds_what_measuring_every_place_finds(
            (east, north) in (-180.0..180.0f64, -70.0..70.0f64),
            reach in prop::sample::select(&[0.001, 0.1, 3.0][..]),
            (width, height, is_box) in (0.0..200e3, 0.0..200e3, any::<bool>()),
            offsets in vec((-2.0..2.0f64, -2.0..2.0f64), 100),
        ) {
            let set = SortedSet::from_iter(offsets.iter().enumerate().map(|(index, (x, y))| {
                let longitude = (east + x * reach + 180.0).rem_euclid(360.0) - 180.0;
                (index.to_string(), Point::new(longitude, north + y * reach).unwrap().score())
            }));
            let centre = Point::new(east, north).unwrap();
            let shape = if is_box {
                Shape::Box { width_m: width * reach, height_m: height * reach }
            } else {
                Shape::Circle { radius_m: width * reach }
            };
            let is_inside = |score| shape.distance_within(centre, Point::from_score(score)).is_some();
            let expected = set.iter().filter(|&(_, score)| is_inside(score)).count();
            prop_assert_eq!(search(&set, centre, shape).count(), expected);
        }
    }
}
