//! Work on an AOF's folder that runs on another thread, so that the one with the data need not wait.

use std::fmt;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use crate::log::Log;

/// Work that [`Log::start_errand`] has begun. Dropping it waits for the work, and forgets its result.
pub struct Errand<T> {
    thread: Option<JoinHandle<()>>,
    result: mpsc::Receiver<(Log, T)>,
}

impl<T> Errand<T> {
    /// Whether [`Log::end_errand`] would return at once.
    pub fn is_done(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }
}

impl Log {
    /// Runs `work` on a copy of this, on another thread, or here if none can be started. Appending may
    /// go on, but nothing else may change the folder before [`Log::end_errand`].
    pub fn start_errand<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Log) -> T + Send + 'static,
    ) -> Errand<T> {
        let (mut copy, (outbox, result)) = (self.lend(), mpsc::channel());
        let (tasks, inbox) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        let serve = move || inbox.into_iter().for_each(|task| task());
        let thread = thread::Builder::new().name("aof-folder".into()).spawn(serve).ok();
        let task = move || {
            let value = work(&mut copy);
            let _ = outbox.send((copy, value));
        };
        if let Err(mpsc::SendError(task)) = tasks.send(Box::new(task)) {
            task();
        }
        Errand { thread, result }
    }

    /// Waits for the work, takes over what it has made of the folder, and returns its result.
    ///
    /// # Panics
    /// If the work has.
    pub fn end_errand<T>(&mut self, errand: Errand<T>) -> T {
        let value;
        (*self, value) = errand.result.recv().expect("the work on the AOF's folder has panicked");
        value
    }
}

impl<T> Drop for Errand<T> {
    fn drop(&mut self) {
        self.thread.take().map(JoinHandle::join);
    }
}

impl<T> fmt::Debug for Errand<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Errand").field("is_done", &self.is_done()).finish()
    }
}
