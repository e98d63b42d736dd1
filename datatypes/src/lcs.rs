//! `LCS`: what two strings have in common.

use object::StrRef;
use object::lcs::{Piece, common_pieces};
use resp::Reply;

use crate::prelude::*;

#[rustfmt::skip]
pub(super) const COMMANDS: &[Row] = &[
    Row::new("lcs", -3, lcs)
        .flags(flags!(READONLY)).acl(categories!(STRING))
        .keys(&[KeySpec::at(1, access!(RO | ACCESS)).range(1, 1)])
        .docs(
            "7.0.0",
            "key1:key key2:key [LEN] [IDX] [MINMATCHLEN min-match-len:int] [WITHMATCHLEN]",
            "Finds the longest subsequence that two strings have in common.",
        ),
];

#[derive(Default)]
struct Options {
    len: bool,
    indexes: bool,
    with_piece_len: bool,
    piece_len_min: usize,
}

impl Options {
    fn parse(mut words: &[Arg]) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(word) = words.split_off_first() {
            if word.is("len") {
                options.len = true;
            } else if word.is("idx") {
                options.indexes = true;
            } else if word.is("withmatchlen") {
                options.with_piece_len = true;
            } else {
                let value = words.split_off_first().filter(|_| word.is("minmatchlen"));
                options.piece_len_min =
                    value.ok_or(CommandError::SYNTAX)?.integer()?.try_into().unwrap_or(0);
            }
        }
        if options.len && options.indexes {
            return Err(err!("If you want both the length and indexes, please just use IDX."));
        }
        Ok(options)
    }

    fn write_pieces(&self, reply: &mut Reply, pieces: &[Piece]) {
        let shown = pieces.iter().filter(|piece| piece.len >= self.piece_len_min);
        reply.array(shown.clone().count());
        for piece in shown {
            reply.array(2 + usize::from(self.with_piece_len));
            for start in [piece.left, piece.right] {
                reply.array(2);
                reply.count(start);
                reply.count(start + piece.len - 1);
            }
            if self.with_piece_len {
                reply.count(piece.len);
            }
        }
    }
}

fn lcs(cx: &mut Context, args: &[Arg]) -> Outcome {
    let [Ok(left), Ok(right)] = [1, 2].map(|at| cx.db.read_string(args[at].key())) else {
        return Err(err!("The specified keys must contain string values"));
    };
    let [left, right] = [left, right].map(|string| string.unwrap_or(StrRef::Fixed(b"")).text());
    let options = Options::parse(&args[3..])?;
    // Our table is far smaller than the one of four bytes a cell that Redis's limit is about, but
    // the same limit also keeps the command from taking long.
    let cells = (left.len() + 1).saturating_mul(right.len() + 1);
    if cells > cx.settings.string_len_max / 4 {
        return Err(err!(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"
        ));
    }

    let pieces = common_pieces(&left, &right);
    let len = pieces.iter().map(|piece| piece.len).sum();
    if options.indexes {
        cx.reply.map(2);
        cx.reply.bulk("matches");
        options.write_pieces(cx.reply, &pieces);
        cx.reply.bulk("len");
        cx.reply.count(len);
    } else if options.len {
        cx.reply.count(len);
    } else {
        let texts: Vec<_> =
            pieces.iter().rev().map(|piece| &left[piece.left..][..piece.len]).collect();
        cx.reply.bulk(texts.concat());
    }
    Ok(())
}
