//! The bits of a string, and what two strings have in common.

use kermes_tests::check;

#[test]
fn offsets_and_ranges_at_the_ends_of_64_bits() {
    check(
        r#"
        SETBIT k 4294967296 1      => -ERR bit offset is not an integer or out of range
        SETBIT k 0 2               => -ERR bit is not an integer or out of range
        BITFIELD k SET i64 #9223372036854775807 1 => -ERR bit offset is not an integer or out of range
        GETBIT k 4294967295        => 0
        EXISTS k                   => 0
        SET k "\xff\xf0\xff"
        BITCOUNT k -9223372036854775808 9223372036854775807       => 20
        BITCOUNT k 5 -8 BIT        => 8
        BITCOUNT k 9223372036854775807 -9223372036854775808 BIT   => 0
        BITPOS k 0 -9223372036854775808 9223372036854775807       => 12
        BITPOS k 1 13 -1 BIT       => 16
        BITPOS k 0 2               => 24
        BITPOS k 0 2 -1            => -1
        BITPOS k 0 9223372036854775807            => -1
        "#,
    );
}

#[test]
fn a_number_is_its_digits_and_keeps_its_deadline() {
    check(
        r"
        SET n 12 EXAT 4102444800
        BITCOUNT n                => 6
        SETBIT n 15 1             => 0
        BITFIELD n INCRBY u8 #0 1 => [50]
        INCR n                    => 24
        EXPIRETIME n              => 4102444800
        ",
    );
}

#[test]
fn bitop_pads_with_zeros_and_replaces_or_deletes_its_destination() {
    check(
        r#"
        MSET a "\xf0\x0f" b "\x3c"
        SET "" old EX 1000
        BITOP AND "" a b           => 2
        GET ""                     => "0\x00"
        TTL ""                     => -1
        BITOP XOR "" a b absent "" => 2
        BITOP NOT "" ""            => 2
        GET ""                     => "\x03\xf0"
        BITOP NOT "" a b           => -ERR BITOP NOT must be called with a single source key.
        BITOP OR "" absent         => 0
        EXISTS ""                  => 0
        "#,
    );
}

#[test]
fn fields_wrap_saturate_or_fail() {
    check(
        r"
        BITFIELD k SET i64 3 9223372036854775807 INCRBY i64 3 1          => [0, -9223372036854775808]
        BITFIELD k OVERFLOW SAT INCRBY i64 3 -9223372036854775808         => [-9223372036854775808]
        BITFIELD k OVERFLOW FAIL INCRBY i64 3 -1 GET u1 3 => [nil, 1]
        BITFIELD k OVERFLOW SAT SET u8 #20 -1 GET u8 #20  => [0, 255]
        BITFIELD k SET u8 #20 1 GET u64 0                 => -ERR Invalid bitfield type...
        BITFIELD_RO k GET i8 #20                          => [-1]
        BITFIELD_RO k SET u8 0 1                          => -ERR BITFIELD_RO only supports the GET subcommand
        BITFIELD absent GET u8 0                          => [0]
        EXISTS absent                                     => 0
        ",
    );
}

#[test]
fn the_lowest_integer_saturates_at_the_low_end() {
    check(
        r"
        BITFIELD k OVERFLOW SAT SET i8 0 -9223372036854775808 GET i8 0 => [0, -128]
        ",
    );
}

#[test]
fn lcs_finds_the_pieces_and_refuses_a_huge_table() {
    check(
        r#"
        MSET a kermes b herbs
        LCS a b                                => "ers"
        LCS a absent LEN                       => 0
        LCS a b IDX MINMATCHLEN 2 WITHMATCHLEN => ["matches", [[[1, 2], [1, 2], 2]], "len", 3]
        LCS a b IDX LEN                        => -ERR If you want both the length and indexes, please just use IDX.
        SETRANGE long 100000 x
        LCS long long                          => -ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len
        "#,
    );
}

#[test]
fn long_strings_of_unequal_lengths_are_combined_byte_by_byte() {
    let server = kermes_tests::Server::start(&[]);
    let mut client = server.connect();
    let sources = [(7, 9000), (11, 20_000), (13, 100)].map(|(step, len)| {
        (0..len).map(|at: usize| (at * step + at / 256) as u8).collect::<Vec<_>>()
    });
    for (key, source) in [b"a", b"b", b"c"].into_iter().zip(&sources) {
        client.call_args(&[b"SET", &key[..], source]);
    }
    type Combine = fn([u8; 3]) -> u8;
    let operations: [(&str, Combine); 7] = [
        ("AND out a b c", |[a, b, c]| a & b & c),
        ("XOR out a b c", |[a, b, c]| a ^ b ^ c),
        ("NOT out b", |[_, b, _]| !b),
        ("DIFF out a b c", |[a, b, c]| a & !(b | c)),
        ("DIFF1 out a b c", |[a, b, c]| !a & (b | c)),
        ("ANDOR out a b c", |[a, b, c]| a & (b | c)),
        ("ONE out a b c", |[a, b, c]| (a ^ b ^ c) & !(a & b & c)),
    ];
    for (words, combine) in operations {
        client.check(&format!("BITOP {words} => 20000"));
        let bytes_at = |at| sources.each_ref().map(|it| it.get(at).copied().unwrap_or(0));
        let expected: Vec<_> = (0..20_000).map(|at| combine(bytes_at(at))).collect();
        assert!(client.call_args(&["GET", "out"]).as_bytes() == Some(&expected), "{words}");
    }
}
