//! The sessions that clients may resume. rustls's own store cannot expire them.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustls::server::StoresServerSessions;

pub(super) struct SessionCache {
    len_max: usize,
    lifetime: Duration,
    sessions: Mutex<Sessions>,
}

#[derive(Default)]
struct Sessions {
    by_id: HashMap<Vec<u8>, Vec<u8>>,
    oldest_first: VecDeque<(Instant, Vec<u8>)>,
}

impl SessionCache {
    pub(super) fn new(len_max: usize, lifetime: Duration) -> Self {
        Self { len_max, lifetime, sessions: Mutex::default() }
    }

    /// The sessions, less those that are too old or too many.
    fn current(&self) -> MutexGuard<'_, Sessions> {
        let mut sessions = self.sessions.lock().unwrap_or_else(PoisonError::into_inner);
        let Sessions { by_id, oldest_first } = &mut *sessions;
        while let Some((born, id)) = oldest_first.front()
            && (born.elapsed() >= self.lifetime || oldest_first.len() > self.len_max)
        {
            by_id.remove(id);
            oldest_first.pop_front();
        }
        sessions
    }
}

impl StoresServerSessions for SessionCache {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let mut sessions = self.current();
        sessions.oldest_first.push_back((Instant::now(), id.clone()));
        sessions.by_id.insert(id, session);
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.current().by_id.get(id).cloned()
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.current().by_id.remove(id)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// It leaves the sessions out, since they hold secrets.
impl fmt::Debug for SessionCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SessionCache").finish_non_exhaustive()
    }
}

#[test]
fn sessions_go_when_too_many_or_too_old() {
    for (lifetime, kept) in [(Duration::MAX, [false, true, true]), (Duration::ZERO, [false; 3])] {
        let cache = SessionCache::new(2, lifetime);
        for id in 0..3 {
            cache.put(vec![id], vec![id]);
        }
        assert_eq!([0, 1, 2].map(|id| cache.get(&[id]).is_some()), kept);
    }
}
