//! The grid of geohash cells, and the choice of the cells that cover a shape.
//!
//! A search that is not sorted returns places in the order of their cells, and clients see that
//! order, so the size of the cells and the order of the nine are the ones that Redis chooses.

use std::ops::Range;

use super::{EARTH_RADIUS_M, Point, Shape};

/// At step `n` each axis is cut into `2^n` parts. Twice 26 bits are exact in a double.
pub(super) const FINEST_STEP: u32 = 26;

/// The degrees from `-limit` to `limit`.
#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub(super) limit: f64,
}

pub(super) const LONGITUDES: Axis = Axis { limit: 180.0 };
pub(super) const LATITUDES: Axis = Axis { limit: 85.05112878 };

impl Axis {
    pub(super) fn contains(self, degrees: f64) -> bool {
        degrees.abs() <= self.limit
    }

    fn part_of(self, degrees: f64, step: u32) -> u32 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1 << step)) as u32
    }

    fn extent(self, part: u32, step: u32) -> Range<f64> {
        let edge = |part| f64::from(part) / f64::from(1 << step) * (2.0 * self.limit) - self.limit;
        edge(part)..edge(part.wrapping_add(1))
    }

    fn middle(self, extent: Range<f64>) -> f64 {
        ((extent.start + extent.end) / 2.0).clamp(-self.limit, self.limit)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Cell {
    column: u32,
    row: u32,
    step: u32,
}

/// `MASKS[n]` has runs of `2^n` ones and zeros.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves bit `n` to bit `2n`.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits, round| (bits | bits << (1 << round)) & MASKS[round])
}

/// Moves bit `2n` to bit `n`.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & MASKS[0], |bits, round| (bits | bits >> (1 << round)) & MASKS[round + 1])
        as u32
}

impl Cell {
    pub(super) fn containing(point: Point, step: u32, latitudes: Axis) -> Self {
        let column = LONGITUDES.part_of(point.longitude, step);
        Self { column, row: latitudes.part_of(point.latitude, step), step }
    }

    pub(super) fn from_bits(bits: u64) -> Self {
        Self { column: gather(bits >> 1), row: gather(bits), step: FINEST_STEP }
    }

    pub(super) fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    /// The scores of the points in this cell.
    pub(super) fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST_STEP - self.step))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    pub(super) fn middle(self) -> Point {
        let longitude = LONGITUDES.middle(self.longitudes());
        Point { longitude, latitude: LATITUDES.middle(self.latitudes()) }
    }

    fn longitudes(self) -> Range<f64> {
        LONGITUDES.extent(self.column, self.step)
    }

    fn latitudes(self) -> Range<f64> {
        LATITUDES.extent(self.row, self.step)
    }

    /// The grid wraps around at its edges.
    fn neighbour(self, east: i32, north: i32) -> Self {
        let shift = |part: u32, by| match by {
            0 => part,
            _ => part.wrapping_add_signed(by) % (1 << self.step),
        };
        Self { column: shift(self.column, east), row: shift(self.row, north), ..self }
    }
}

/// The longitudes and latitudes that a shape stays within.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Bounds {
    west: f64,
    east: f64,
    south: f64,
    north: f64,
}

impl Bounds {
    fn around(centre: Point, half_width_m: f64, half_height_m: f64) -> Self {
        let Point { longitude, latitude } = centre;
        let up = (half_height_m / EARTH_RADIUS_M).to_degrees();
        // A metre is the most degrees of longitude on the side that is nearer to the pole.
        let widest_at = (latitude.abs() + up).to_radians();
        let across = (half_width_m / EARTH_RADIUS_M / widest_at.cos()).to_degrees();
        Self {
            west: longitude - across,
            east: longitude + across,
            south: latitude - up,
            north: latitude + up,
        }
    }

    pub(super) fn of_points(points: &[Point]) -> Self {
        let extreme = |of: fn(Point) -> f64, pick: fn(f64, f64) -> f64| {
            points.iter().copied().map(of).reduce(pick).unwrap_or_default()
        };
        Self {
            west: extreme(Point::longitude, f64::min),
            east: extreme(Point::longitude, f64::max),
            south: extreme(Point::latitude, f64::min),
            north: extreme(Point::latitude, f64::max),
        }
    }

    pub(super) fn contain(&self, point: Point) -> bool {
        (self.west..=self.east).contains(&point.longitude)
            && (self.south..=self.north).contains(&point.latitude)
    }

    /// The cells that cover the bounds, starting with that of `centre`.
    pub(super) fn cover(&self, centre: Point) -> Vec<Cell> {
        let mut radius_m: f64 = 0.0;
        for longitude in [self.west, self.east] {
            for latitude in [self.south, self.north] {
                radius_m = radius_m.max(centre.distance_m(Point { longitude, latitude }));
            }
        }
        let mut step = step_for(radius_m, centre.latitude);
        // The centre may lie on the grid's edge, or nearer to a pole than the grid reaches.
        let inside = |degrees: f64, axis: Axis| degrees.clamp(-axis.limit, axis.limit - 1e-9);
        let longitude = inside(centre.longitude, LONGITUDES);
        let centre = Point { longitude, latitude: inside(centre.latitude, LATITUDES) };
        while step > 1 && self.reach_past_neighbours_of(Cell::containing(centre, step, LATITUDES)) {
            step -= 1;
        }
        self.cells_around(Cell::containing(centre, step, LATITUDES))
    }

    /// `middle`, and those of its neighbours that the bounds reach.
    fn cells_around(&self, middle: Cell) -> Vec<Cell> {
        const EAST_AND_NORTH: [(i32, i32); 9] =
            [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let mut cells = Vec::with_capacity(EAST_AND_NORTH.len());
        for (east, north) in EAST_AND_NORTH {
            // On the coarsest grid, the neighbours on opposite sides are one cell.
            let is_needed = middle.step == 1 || !self.stop_short_of(middle, east, north);
            let cell = middle.neighbour(east, north);
            if is_needed && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }

    fn reach_past_neighbours_of(&self, cell: Cell) -> bool {
        self.north > cell.neighbour(0, 1).latitudes().end
            || self.south < cell.neighbour(0, -1).latitudes().start
            || self.east > cell.neighbour(1, 0).longitudes().end
            || self.west < cell.neighbour(-1, 0).longitudes().start
    }

    /// Whether the bounds end inside `cell` on a side that leads to this neighbour.
    fn stop_short_of(&self, cell: Cell, east: i32, north: i32) -> bool {
        (north > 0 && self.north < cell.latitudes().end)
            || (north < 0 && self.south > cell.latitudes().start)
            || (east > 0 && self.east < cell.longitudes().end)
            || (east < 0 && self.west > cell.longitudes().start)
    }
}

/// A step whose cells are two to four times as wide as `radius_m` at the equator. Cells are
/// narrower near the poles, so there it is a coarser one.
fn step_for(radius_m: f64, latitude: f64) -> u32 {
    const HALF_EQUATOR_M: f64 = 20_037_726.37;
    let doublings = (0..30).take_while(|&n| radius_m * f64::from(1 << n) < HALF_EQUATOR_M).count();
    let coarser = 1 + u32::from(latitude.abs() > 66.0) + u32::from(latitude.abs() > 80.0);
    (doublings as u32).saturating_sub(coarser).clamp(1, FINEST_STEP)
}

/// The cell of `centre` and those of its neighbours that `shape` reaches.
pub(super) fn cover(centre: Point, shape: Shape) -> Vec<Cell> {
    let (bounds, radius_m) = match shape {
        Shape::Circle { radius_m } => (Bounds::around(centre, radius_m, radius_m), radius_m),
        Shape::Box { width_m, height_m } => {
            (Bounds::around(centre, width_m / 2.0, height_m / 2.0), width_m.hypot(height_m) / 2.0)
        }
    };
    let mut middle = Cell::containing(centre, step_for(radius_m, centre.latitude), LATITUDES);
    if middle.step > 1 && bounds.reach_past_neighbours_of(middle) {
        middle = Cell::containing(centre, middle.step - 1, LATITUDES);
    }
    bounds.cells_around(middle)
}
