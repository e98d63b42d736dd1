//! What a rewrite must know of `sentinel` lines. Their meaning is the `sentinel` crate's business.

/// The kind of line that lists a primary's replication ids. Redis's sentinel would refuse it.
pub(crate) const HISTORY_STATEMENT: &str = "known-history";

fn keyword(word: &[u8]) -> String {
    String::from_utf8_lossy(word).to_ascii_lowercase()
}

/// Whether two statements say the same kind of thing of the same primary. If they do, the new one
/// takes the old one's line in a rewrite, and so stays under the user's comment.
pub(crate) fn has_same_subject(one: &[Vec<u8>], other: &[Vec<u8>]) -> bool {
    fn subject(words: &[Vec<u8>]) -> (Option<String>, Option<&Vec<u8>>) {
        let kind = words
            .first()
            .map(|kind| keyword(kind).replace("slave", "replica").replace("primary", "master"));
        (kind, words.get(1).filter(|_| words.len() > 2))
    }
    subject(one) == subject(other)
}

/// Whether the arguments of two `sentinel` lines set the same thing, so that at most one of them
/// can be in force.
pub fn is_same_sentinel_setting(one: &[Vec<u8>], other: &[Vec<u8>]) -> bool {
    // A primary has many lines of these kinds, which these words tell apart.
    let distinguishing = match one.first().map(|kind| keyword(kind)).as_deref() {
        Some("known-replica" | "known-slave") => 2..4,
        Some("known-sentinel") => 4..5,
        Some("rename-command") => 2..3,
        _ => 0..0,
    };
    let word = |words: &[Vec<u8>], at: usize| words.get(at).map(|word| keyword(word));
    has_same_subject(one, other)
        && distinguishing.into_iter().all(|at| word(one, at) == word(other, at))
}
