//! The geo commands, on sorted sets whose scores are places. Searches are in [`search`].

mod search;

use object::geo::Point;
use object::{Item, SortedSet};
use resp::Reply;
use search::{Form, find_keys};

use super::sorted_sets::zadd;
use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("geoadd", -5, geoadd)
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(RW | UPDATE))])
        .docs("3.2.0", "key [NX|XX] [CH] <longitude:double latitude:double member>...",
              "Adds places to a sorted set, or moves them."),
    Row::new("geopos", -2, geopos)
        .flags(flags!(READONLY)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("3.2.0", "key [member...]", "Reads the longitudes and latitudes of places."),
    Row::new("geohash", -2, geohash)
        .flags(flags!(READONLY)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("3.2.0", "key [member...]", "Reads the standard geohashes of places."),
    Row::new("geodist", -4, geodist)
        .flags(flags!(READONLY)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs("3.2.0", "key member1 member2 [M|KM|FT|MI]",
              "Measures the distance between two places."),
    Row::new("geosearch", -7, |cx, args| search::run(cx, args, Form::Search))
        .flags(flags!(READONLY)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs(
            "6.2.0",
            "key [FROMMEMBER member|FROMLONLAT longitude:double latitude:double] <BYRADIUS \
             radius:double <M|KM|FT|MI>|BYBOX width:double height:double <M|KM|FT|MI>|BYPOLYGON \
             num-vertices:int <longitude:double latitude:double>...> [ASC|DESC] [COUNT count:int \
             [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Finds the places inside a circle, a box or a polygon.",
        ),
    Row::new("geosearchstore", -8, |cx, args| search::run(cx, args, Form::SearchAndStore))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(OW | UPDATE)), KeySpec::at(2, access!(RO | ACCESS))])
        .docs(
            "6.2.0",
            "destination:key source:key [FROMMEMBER member|FROMLONLAT longitude:double \
             latitude:double] <BYRADIUS radius:double <M|KM|FT|MI>|BYBOX width:double \
             height:double <M|KM|FT|MI>|BYPOLYGON num-vertices:int <longitude:double \
             latitude:double>...> [ASC|DESC] [COUNT count:int [ANY]] [STOREDIST]",
            "Stores the places inside a circle, a box or a polygon.",
        ),
    Row::new("georadius", -6, |cx, args| search::run(cx, args, Form::AroundPoint))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(GEO))
        .keys(&[
            KeySpec::at(1, access!(RO | ACCESS)),
            KeySpec::after("STORE", 6, access!(OW | UPDATE)),
            KeySpec::after("STOREDIST", 6, access!(OW | UPDATE)),
        ])
        .find_keys(find_keys)
        .docs(
            "3.2.0",
            "key longitude:double latitude:double radius:double <M|KM|FT|MI> [WITHCOORD] \
             [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "Finds the places near a point, and can store them.",
        ),
    Row::new("georadius_ro", -6, |cx, args| search::run(cx, args, Form::AroundPoint))
        .flags(flags!(READONLY)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs(
            "3.2.10",
            "key longitude:double latitude:double radius:double <M|KM|FT|MI> [WITHCOORD] \
             [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC]",
            "Finds the places near a point.",
        ),
    Row::new("georadiusbymember", -5, |cx, args| search::run(cx, args, Form::AroundMember))
        .flags(flags!(WRITE | DENYOOM)).acl(categories!(GEO))
        .keys(&[
            KeySpec::at(1, access!(RO | ACCESS)),
            KeySpec::after("STORE", 5, access!(OW | UPDATE)),
            KeySpec::after("STOREDIST", 5, access!(OW | UPDATE)),
        ])
        .find_keys(find_keys)
        .docs(
            "3.2.0",
            "key member radius:double <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT \
             count:int [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "Finds the places near another, and can store them.",
        ),
    Row::new("georadiusbymember_ro", -5, |cx, args| search::run(cx, args, Form::AroundMember))
        .flags(flags!(READONLY)).acl(categories!(GEO))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS))])
        .docs(
            "3.2.10",
            "key member radius:double <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT \
             count:int [ANY]] [ASC|DESC]",
            "Finds the places near another.",
        ),
];

fn parse_point(longitude: &Arg, latitude: &Arg) -> Outcome<Point> {
    let (longitude, latitude) = (longitude.double()?, latitude.double()?);
    Point::new(longitude, latitude)
        .ok_or_else(|| err!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
}

/// The length of a unit in metres.
fn parse_unit(name: &Arg) -> Outcome<f64> {
    name.one_of(&[("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)])
        .ok_or_else(|| err!("unsupported unit provided. please use M, KM, FT, MI"))
}

fn point_of(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

/// A string with four decimals, also in RESP3.
fn write_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 1e4).round_ties_even() as u64;
    // A leading 1 keeps the fraction's leading zeros.
    let (mut whole, mut fraction) = (itoa::Buffer::new(), itoa::Buffer::new());
    let fraction = &fraction.format(10_000 + scaled % 10_000)[1..];
    reply.bulk([whole.format(scaled / 10_000), ".", fraction].concat());
}

fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    reply.double(point.longitude());
    reply.double(point.latitude());
}

/// It runs, and is propagated, as a `ZADD`, since another machine might round a score differently.
fn geoadd(cx: &mut Context, args: &[Arg]) -> Outcome {
    let option_count =
        args[2..].iter().take_while(|word| word.is("nx") || word.is("xx") || word.is("ch")).count();
    let (options, places) = args[2..].split_at(option_count);
    let has = |option| options.iter().any(|word| word.is(option));
    let (places, []) = places.as_chunks() else { return Err(CommandError::SYNTAX) };
    if has("nx") && has("xx") {
        return Err(CommandError::SYNTAX);
    }
    let score = |[longitude, latitude, _]: &[Arg; 3]| {
        Ok(Item::Int(parse_point(longitude, latitude)?.score() as i64).text())
    };
    let scores = places.iter().map(score).collect::<Outcome<Vec<_>>>()?;
    let mut plain = [&[Arg::new(b"zadd"), args[1]], options].concat();
    plain.extend(scores.iter().zip(places).flat_map(|(score, place)| [Arg::new(score), place[2]]));

    let dirty = cx.db.keyspace().dirty();
    zadd(cx, &plain)?;
    if cx.db.keyspace().dirty() != dirty {
        cx.effects.propagate(&plain);
    }
    Ok(())
}

fn for_each_member(
    cx: &mut Context,
    args: &[Arg],
    write: fn(&mut Reply, Option<Point>),
) -> Outcome {
    let set = cx.db.read::<SortedSet>(args[1].key())?;
    cx.reply.array(args.len() - 2);
    for member in &args[2..] {
        write(cx.reply, point_of(set, member));
    }
    Ok(())
}

fn geopos(cx: &mut Context, args: &[Arg]) -> Outcome {
    for_each_member(cx, args, |reply, point| match point {
        Some(point) => write_point(reply, point),
        None => reply.null_array(),
    })
}

fn geohash(cx: &mut Context, args: &[Arg]) -> Outcome {
    for_each_member(cx, args, |reply, point| match point {
        Some(point) => reply.bulk(point.geohash()),
        None => reply.null(),
    })
}

fn geodist(cx: &mut Context, args: &[Arg]) -> Outcome {
    let unit_m = match &args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(CommandError::SYNTAX),
    };
    let set = cx.db.read::<SortedSet>(args[1].key())?;
    match point_of(set, &args[2]).zip(point_of(set, &args[3])) {
        Some((from, to)) => write_distance(cx.reply, from.distance_m(to) / unit_m),
        None => cx.reply.null(),
    }
    Ok(())
}
