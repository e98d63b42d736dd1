//! `GEOSEARCH`, `GEOSEARCHSTORE` and the older `GEORADIUS` commands, which are one search.

use command::{Access, Flags};
use object::SortedSet;
use object::geo::{self, Place, Point, Polygon, Shape};
use object::sorted_set::Builder;
use resp::Reply;

use super::{parse_point, parse_unit, point_of, write_distance, write_point};
use crate::prelude::*;
use crate::sorted_sets::event;

/// How a command spells its search.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// `key longitude latitude radius unit option...`
    AroundPoint,
    /// `key member radius unit option...`
    AroundMember,
    /// `key option...`
    Search,
    /// `destination key option...`
    SearchAndStore,
}

impl Form {
    fn is_search(self) -> bool {
        matches!(self, Self::Search | Self::SearchAndStore)
    }
}

#[derive(Clone, Copy)]
enum Centre {
    Given(Point),
    /// There is no point if the key is missing.
    Member(Option<Point>),
}

#[derive(Default)]
struct Query<'a> {
    centre: Option<Centre>,
    /// The shape, and the length in metres of the unit that it was given in.
    area: Option<(Shape, f64)>,
    /// It takes the place of the centre and the shape.
    polygon: Option<Polygon>,
    farthest_first: Option<bool>,
    count: Option<usize>,
    /// Any `count` places will do, and not only the nearest.
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a Arg<'a>>,
    stores_distance: bool,
}

fn parse_member(set: Option<&SortedSet>, member: &Arg) -> Outcome<Centre> {
    match point_of(set, member) {
        None if set.is_some() => Err(err!("could not decode requested zset member")),
        point => Ok(Centre::Member(point)),
    }
}

fn parse_length(arg: &Arg, name: &str) -> Outcome<f64> {
    arg.double().map_err(|_| err!("need numeric {name}"))
}

fn parse_circle(radius: &Arg, unit: &Arg) -> Outcome<(Shape, f64)> {
    let radius = parse_length(radius, "radius")?;
    if radius < 0.0 {
        return Err(err!("radius cannot be negative"));
    }
    let unit_m = parse_unit(unit)?;
    Ok((Shape::Circle { radius_m: radius * unit_m }, unit_m))
}

fn parse_box(width: &Arg, height: &Arg, unit: &Arg) -> Outcome<(Shape, f64)> {
    let (width, height) = (parse_length(width, "width")?, parse_length(height, "height")?);
    if width < 0.0 || height < 0.0 {
        return Err(err!("height or width cannot be negative"));
    }
    let unit_m = parse_unit(unit)?;
    Ok((Shape::Box { width_m: width * unit_m, height_m: height * unit_m }, unit_m))
}

/// A search tests each place near the polygon against every edge.
const VERTICES_MAX: usize = 10_000;

/// The polygon of `count` vertices that `values` start with, and how many values that is.
fn parse_polygon(count: &Arg, values: &[Arg]) -> Outcome<(Polygon, usize)> {
    let too_few = || err!("GEOSEARCH BYPOLYGON must have at least 3 vertices");
    let count = count.to_integer().ok_or_else(|| err!("invalid number of vertices"))?;
    let pairs = usize::try_from(count).ok().and_then(|count| values.as_chunks().0.get(..count));
    let pairs = pairs.filter(|pairs| pairs.len() >= 3).ok_or_else(too_few)?;
    if pairs.len() > VERTICES_MAX {
        return Err(err!("GEOSEARCH BYPOLYGON takes at most {VERTICES_MAX} vertices"));
    }
    let vertices = pairs.iter().map(|[longitude, latitude]| parse_point(longitude, latitude));
    Ok((Polygon::new(vertices.collect::<Outcome<_>>()?).ok_or_else(too_few)?, 2 * pairs.len()))
}

impl<'a> Query<'a> {
    fn parse(
        args: &'a [Arg<'a>],
        form: Form,
        may_store: bool,
        set: Option<&SortedSet>,
    ) -> Outcome<Self> {
        let mut query = Self::default();
        let mut words = match form {
            Form::AroundPoint => {
                query.centre = Some(Centre::Given(parse_point(&args[2], &args[3])?));
                query.area = Some(parse_circle(&args[4], &args[5])?);
                &args[6..]
            }
            Form::AroundMember => {
                query.centre = Some(parse_member(set, &args[2])?);
                // As in Redis, a missing key hides a bad radius.
                query.area = set.map(|_| parse_circle(&args[3], &args[4])).transpose()?;
                &args[5..]
            }
            Form::Search => &args[2..],
            Form::SearchAndStore => {
                query.destination = Some(&args[1]);
                &args[3..]
            }
        };
        while let Some(word) = words.split_off_first() {
            let values = if form.is_search()
                && let Some(values) = query.parse_area_option(word, words, set)?
            {
                values
            } else {
                query.parse_option(word, words, form, may_store)?
            };
            words = &words[values..];
        }
        query.check(&args[0], form)?;
        Ok(query)
    }

    /// If `word` gives a centre or a shape, reads it and says how many of `values` it took. Either
    /// may be given again, but only in the same way.
    fn parse_area_option(
        &mut self,
        word: &Arg,
        values: &[Arg],
        set: Option<&SortedSet>,
    ) -> Outcome<Option<usize>> {
        let from_member = self.centre.map(|centre| matches!(centre, Centre::Member(_)));
        let is_box = self.area.map(|(shape, _)| matches!(shape, Shape::Box { .. }));
        Ok(Some(match values {
            [count, rest @ ..]
                if word.is("bypolygon") && self.centre.is_none() && self.area.is_none() =>
            {
                let (polygon, len) = parse_polygon(count, rest)?;
                self.polygon = Some(polygon);
                1 + len
            }
            _ if self.polygon.is_some() => return Ok(None),
            [member, ..] if word.is("frommember") && from_member != Some(false) => {
                self.centre = Some(parse_member(set, member)?);
                1
            }
            [longitude, latitude, ..] if word.is("fromlonlat") && from_member != Some(true) => {
                self.centre = Some(Centre::Given(parse_point(longitude, latitude)?));
                2
            }
            [radius, unit, ..] if word.is("byradius") && is_box != Some(true) => {
                self.area = Some(parse_circle(radius, unit)?);
                2
            }
            [width, height, unit, ..] if word.is("bybox") && is_box != Some(false) => {
                self.area = Some(parse_box(width, height, unit)?);
                3
            }
            _ => return Ok(None),
        }))
    }

    /// Reads any other option, and says how many of `values` it took.
    fn parse_option(
        &mut self,
        word: &Arg,
        values: &'a [Arg<'a>],
        form: Form,
        may_store: bool,
    ) -> Outcome<usize> {
        match values.first() {
            Some(count) if word.is("count") => {
                let count = usize::try_from(count.integer()?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or_else(|| err!("COUNT must be > 0"))?);
                return Ok(1);
            }
            Some(key) if is_store(word) && may_store && !form.is_search() => {
                (self.destination, self.stores_distance) = (Some(key), word.is("storedist"));
                return Ok(1);
            }
            _ if word.is("storedist") && form == Form::SearchAndStore => {
                self.stores_distance = true
            }
            _ if word.is("withdist") => self.with_distance = true,
            _ if word.is("withhash") => self.with_hash = true,
            _ if word.is("withcoord") => self.with_point = true,
            _ if word.is("any") => self.any = true,
            _ if word.is("asc") || word.is("desc") => self.farthest_first = Some(word.is("desc")),
            _ => return Err(CommandError::SYNTAX),
        }
        Ok(0)
    }

    fn check(&self, name: &Arg, form: Form) -> Outcome {
        if self.destination.is_some() && self.extras() > 0 {
            let what =
                if form.is_search() { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(err!("{what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"))
        } else if self.centre.is_none() && self.polygon.is_none() {
            Err(err!("exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}"))
        } else if self.area.is_none() && self.polygon.is_none() && form.is_search() {
            Err(err!("exactly one of BYRADIUS and BYBOX can be specified for {name}"))
        } else if self.any && self.count.is_none() {
            Err(err!("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    /// How many things are shown beside a place's name.
    fn extras(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].into_iter().map(usize::from).sum()
    }

    fn find<'s>(&self, set: Option<&'s SortedSet>) -> Vec<Place<'s>> {
        let count = self.count.unwrap_or(usize::MAX);
        let searched = if self.any { count } else { usize::MAX };
        let places: Vec<_> = match (set, &self.polygon, self.centre, self.area) {
            (Some(set), Some(polygon), ..) => polygon.search(set).take(searched).collect(),
            (
                Some(set),
                _,
                Some(Centre::Given(at) | Centre::Member(Some(at))),
                Some((shape, _)),
            ) => geo::search(set, at, shape).take(searched).collect(),
            _ => Vec::new(),
        };
        let mut farthest_first = self.farthest_first;
        if farthest_first.is_none() && self.count.is_some() && !self.any {
            // A count without an order asks for the nearest.
            farthest_first = Some(false);
        }
        let Some(farthest_first) = farthest_first else { return places };
        // The bits of a distance have its order. Equal ones stay in the order of their cells.
        let rank =
            |place: &Place| place.distance_m.to_bits() ^ if farthest_first { u64::MAX } else { 0 };
        let mut order = Vec::from_iter(places.iter().map(rank).zip(0..));
        if count < order.len() {
            order.select_nth_unstable(count);
            order.truncate(count);
        }
        order.sort_unstable();
        order.iter().map(|&(_, index): &(u64, usize)| places[index]).collect()
    }

    /// How far away `place` is, in the unit of the query.
    fn distance(&self, place: &Place) -> f64 {
        place.distance_m / self.area.map_or(1.0, |(_, unit_m)| unit_m)
    }

    fn write(&self, reply: &mut Reply, place: &Place) {
        if self.extras() > 0 {
            reply.array(1 + self.extras());
        }
        reply.item(place.member);
        if self.with_distance {
            write_distance(reply, self.distance(place));
        }
        if self.with_hash {
            reply.integer(place.score as i64);
        }
        if self.with_point {
            write_point(reply, place.point);
        }
    }
}

fn is_store(word: &Arg) -> bool {
    word.is("store") || word.is("storedist")
}

/// The source, and the last destination, which is the one that counts.
pub(super) fn find_keys(args: &[Arg]) -> Vec<(usize, Access)> {
    let (mut keys, mut at) = (vec![(1, access!(RO | ACCESS))], 5);
    while at + 1 < args.len() {
        if is_store(&args[at]) {
            at += 1;
            keys.splice(1.., [(at, access!(OW | UPDATE))]);
        }
        at += 1;
    }
    keys
}

pub(super) fn run(cx: &mut Context, args: &[Arg], form: Form) -> Outcome {
    let source = &args[if form == Form::SearchAndStore { 2 } else { 1 }];
    let set = cx.db.read::<SortedSet>(source.key())?;
    let query = Query::parse(args, form, cx.command.has(Flags::WRITE), set)?;
    let places = query.find(set);
    let Some(destination) = query.destination else {
        cx.reply.array(places.len());
        for place in &places {
            query.write(cx.reply, place);
        }
        return Ok(());
    };
    let mut result = Builder::with_capacity(places.len(), cx.limits);
    for place in &places {
        let score = if query.stores_distance { query.distance(place) } else { place.score };
        result.merge(&place.member.text(), score, |old| old);
    }
    let result = result.finish();
    cx.reply.count(result.len());
    let name = if form.is_search() { "geosearchstore" } else { "georadiusstore" };
    cx.db.put_result(destination.key(), result, event(name));
    Ok(())
}
