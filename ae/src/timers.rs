//! Time events, ordered by when they are due.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::Token;

#[derive(Debug, Default)]
pub(crate) struct Timers {
    queue: BTreeSet<(Instant, Token)>,
    by_token: BTreeMap<Token, (Instant, Option<Duration>)>,
}

impl Timers {
    pub(crate) fn set(
        &mut self,
        token: Token,
        now: Instant,
        after: Duration,
        period: Option<Duration>,
    ) {
        self.cancel(token);
        // A time too far off to be represented never comes.
        if let Some(due) = now.checked_add(after) {
            self.queue.insert((due, token));
            self.by_token.insert(token, (due, period));
        }
    }

    pub(crate) fn cancel(&mut self, token: Token) -> bool {
        self.by_token.remove(&token).is_some_and(|(due, _)| self.queue.remove(&(due, token)))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Token, Instant)> {
        self.queue.iter().map(|&(due, token)| (token, due))
    }

    /// The next period counts from now, so a loop that was held up fires a timer once and not in a
    /// burst.
    #[doc(alias = "processTimeEvents")]
    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<Token> {
        let &(_, token) = self.queue.first().filter(|&&(due, _)| due <= now)?;
        match self.by_token[&token] {
            (_, Some(period)) => {
                self.set(token, now, period.max(Duration::from_nanos(1)), Some(period))
            }
            (_, None) => _ = self.cancel(token),
        }
        Some(token)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn timers_agree_with_a_list(steps in vec((0..5usize, 0..20u64, any::<Option<u8>>(), 0..9u64), 0..60)) {
            let (start, millis) = (Instant::now(), Duration::from_millis);
            let (mut timers, mut model, mut now) = (Timers::default(), [None; 5], 0);
            for (token, after, period, pause) in steps {
                let period = period.map(|period| u64::from(period % 9 + 1));
                timers.set(Token(token), start + millis(now), millis(after), period.map(millis));
                model[token] = Some((now + after, token, period));
                now += pause;
                let mut due: Vec<_> = model.into_iter().flatten().filter(|timer| timer.0 <= now).collect();
                due.sort();
                for (_, token, period) in due {
                    prop_assert_eq!(timers.pop_due(start + millis(now)), Some(Token(token)));
                    model[token] = period.map(|period| (now + period, token, Some(period)));
                }
                prop_assert_eq!(timers.pop_due(start + millis(now)), None);
            }
        }
    }
}
