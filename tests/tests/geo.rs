//! Places.

use kermes_tests::{check, check_in_each_encoding};

#[test]
fn places_are_measured_and_found() {
    check_in_each_encoding(
        r#"
        GEOADD g 13.361389 38.115556 Palermo 15.087269 37.502669 Catania 179.99 0 east -179.99 0 west => 4
        GEOPOS g Palermo absent                              => [["13.361389338970184", "38.1155563954963"], nil[]]
        GEOHASH g Palermo absent                             => ["sqc8b49rny0", nil]
        GEODIST g Palermo Catania KM                         => "166.2742"
        GEORADIUS g 15 37 200 km WITHDIST DESC               => [["Palermo", "190.4424"], ["Catania", "56.4413"]]
        GEOSEARCH g FROMLONLAT 15 37 BYRADIUS inf m COUNT 1  => ["Catania"]
        GEOSEARCH g FROMMEMBER east BYBOX 5 1 km ASC COUNT 9223372036854775807 => ["east", "west"]
        GEORADIUSBYMEMBER g Palermo 0 m WITHHASH             => [["Palermo", 3479099956230698]]
        "#,
    );
}

#[test]
fn bad_places_and_conflicting_options_change_nothing() {
    check(
        r"
        GEOADD g 1 1 a 1 86 b                                => -ERR invalid longitude,latitude pair 1.000000,86.000000
        GEOADD g nan 1 a                                     => -ERR value is not a valid float
        GEOADD g NX XX 1 1 a                                 => -ERR syntax error
        EXISTS g                                             => 0
        GEOADD g NX NX 1 1 a                                 => 1
        GEOSEARCH g FROMMEMBER a FROMLONLAT 1 1 BYRADIUS 1 m => -ERR syntax error
        GEOSEARCH g FROMMEMBER a BYRADIUS 1 m BYBOX 1 1 m    => -ERR syntax error
        GEOSEARCH g FROMMEMBER a BYRADIUS 1 m ANY            => -ERR the ANY argument requires COUNT argument
        GEOSEARCH g FROMMEMBER b BYRADIUS 1 m                => -ERR could not decode requested zset member
        GEORADIUS g 1 1 1 m STORE d WITHDIST                 => -ERR STORE option in GEORADIUS is not compatible...
        GEORADIUS_RO g 1 1 1 m STORE d                       => -ERR syntax error
        ",
    );
}

#[test]
fn a_store_replaces_or_deletes_its_destination() {
    check_in_each_encoding(
        r#"
        GEOADD g 1 1 a
        SET "" old EX 1000
        GEOSEARCHSTORE "" g FROMMEMBER a BYRADIUS 1 m STOREDIST => 1
        ZRANGE "" 0 -1 WITHSCORES                            => ["a", "0"]
        TTL ""                                               => -1
        GEORADIUS g 9 9 1 m STORE ""                         => 0
        GEOSEARCHSTORE g absent FROMMEMBER a BYRADIUS 1 m    => 0
        DBSIZE                                               => 0
        "#,
    );
}

#[test]
fn the_destination_that_is_checked_is_the_one_that_is_written() {
    check(
        r#"
        COMMAND GETKEYS GEORADIUS g 1 1 1 m STORE first STORE last => ["g", "last"]
        "#,
    );
}
