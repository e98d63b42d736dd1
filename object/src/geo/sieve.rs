//! Telling without trigonometry whether a point is in a shape, where that is plain.
//!
//! The cells of a search hold several times the places that its shape does, and sines and cosines
//! are most of the cost of measuring one.

use super::{EARTH_RADIUS_M, Point, Shape};

/// A point this close to an edge is measured, so that rounding cannot change a result.
const MARGIN_M: f64 = 0.001;

#[derive(Clone, Copy)]
pub(super) struct Sieve {
    centre: Point,
    is_box: bool,
    /// From the centre to the edge, as angles at the Earth's centre.
    north: f64,
    east: f64,
    /// The least and the most that a parallel within that reach is of the equator.
    shortest: f64,
    longest: f64,
}

impl Sieve {
    pub(super) fn new(centre: Point, shape: Shape) -> Self {
        let (is_box, east_m, north_m) = match shape {
            Shape::Circle { radius_m } => (false, radius_m, radius_m),
            Shape::Box { width_m, height_m } => (true, width_m / 2.0, height_m / 2.0),
        };
        let (east, north) = (east_m / EARTH_RADIUS_M, north_m / EARTH_RADIUS_M);
        let (latitude, reach) =
            (centre.latitude.to_radians().abs(), north + MARGIN_M / EARTH_RADIUS_M);
        // The cosine changes no faster than its angle, so one serves for both bounds.
        let cosine = latitude.cos();
        Self {
            centre,
            is_box,
            north,
            east,
            shortest: (cosine - reach).max(0.0),
            longest: cosine + reach,
        }
    }

    /// `None` if the point has to be measured.
    #[inline]
    pub(super) fn is_inside(&self, point: Point) -> Option<bool> {
        const MARGIN: f64 = MARGIN_M / EARTH_RADIUS_M;
        let north = (point.latitude - self.centre.latitude).abs().to_radians();
        let degrees_east = (point.longitude - self.centre.longitude).abs();
        let arc = degrees_east.min(360.0 - degrees_east).to_radians();
        // The way east is no shorter than the chord, and no longer than the parallel.
        let least_east = self.shortest * arc * (1.0 - arc * arc / 24.0);
        if north > self.north + MARGIN || least_east > self.east + MARGIN {
            return Some(false);
        }
        let is_well_inside = north < self.north - MARGIN && self.longest * arc < self.east - MARGIN;
        (self.is_box && is_well_inside).then_some(true)
    }
}
