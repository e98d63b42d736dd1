//! The hand-over between the I/O threads and their owner, under loom, which tries the orders of their
//! steps. It fails a test in which all threads sleep, and its timeouts never end a wait, so a wake-up
//! that is lost cannot hide.
//!
//! The code under test is the crate's `handover.rs`.

#[path = "../src/handover.rs"]
mod handover;

use std::time::Duration;

use handover::Handover;
use loom::sync::{self, Arc, mpsc};
use loom::thread;

/// Runs `own` beside `workers` threads that do `work` on each job, in every order that has a few
/// preemptions.
fn check<J: Send + 'static>(workers: usize, work: fn(&mut J), own: fn(&Handover<J>)) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(if workers == 1 { 3 } else { 2 });
    model.check(move || {
        let handover = Arc::new(Handover::new());
        let start = |_| {
            let (handover, mut finished) = (Arc::clone(&handover), None);
            thread::spawn(move || {
                while let Some(mut job) = handover.next(finished) {
                    work(&mut job);
                    finished = Some(job);
                }
            })
        };
        let threads: Vec<_> = (0..workers).map(start).collect();
        own(&handover);
        handover.close();
        threads.into_iter().for_each(|thread| thread.join().unwrap());
    });
}

fn collect<J>(handover: &Handover<J>) -> Vec<J> {
    let mut jobs = Vec::new();
    handover.collect(&mut jobs);
    jobs
}

#[test]
fn each_job_is_done_once_and_waiting_for_all_finds_it() {
    for workers in [1, 2] {
        check(
            workers,
            |job: &mut u32| *job += 10,
            |handover| {
                handover.give(1);
                handover.give(2);
                handover.wait_for_all();
                let mut jobs = collect(handover);
                jobs.sort_unstable();
                assert_eq!(jobs, [11, 12]);
            },
        );
    }
}

#[test]
fn an_owner_that_waits_for_some_is_always_woken() {
    for workers in [1, 2] {
        check(
            workers,
            |job: &mut u32| *job += 10,
            |handover| {
                handover.give(1);
                handover.wait_for_some(Duration::MAX);
                assert_eq!(collect(handover), [11]);
                // The workers may be on their way to sleep.
                handover.give(2);
                handover.wait_for_some(Duration::MAX);
                assert_eq!(collect(handover), [12]);
                // With nothing out, there is nothing to wait for.
                handover.wait_for_some(Duration::MAX);
            },
        );
    }
}

#[test]
fn the_owner_is_woken_while_the_last_job_is_still_being_done() {
    check(
        1,
        |job: &mut Option<mpsc::Receiver<()>>| job.iter().for_each(|it| it.recv().unwrap()),
        |handover| {
            let (release, held) = mpsc::channel();
            handover.give(None);
            handover.give(Some(held));
            handover.wait_for_some(Duration::MAX);
            assert!(matches!(collect(handover)[..], [None]));
            release.send(()).unwrap();
        },
    );
}

#[test]
fn no_job_waits_behind_a_slow_one_while_a_worker_sleeps() {
    enum Job {
        Awaits(mpsc::Receiver<()>),
        Releases(mpsc::Sender<()>),
    }
    check(
        2,
        |job| match job {
            Job::Awaits(held) => held.recv().unwrap(),
            Job::Releases(release) => release.send(()).unwrap(),
        },
        |handover| {
            let (release, held) = mpsc::channel();
            handover.give(Job::Awaits(held));
            handover.give(Job::Releases(release));
            handover.wait_for_all();
        },
    );
}
