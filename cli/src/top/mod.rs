//! `top`: a live view of one server, or with `-c` of a cluster.
//!
//! ```text
//!            tick ─► a thread for each node (sampler.rs) ─► sample ─┐
//!   keyboard thread ─► key ─────────────────────────────────────────┴─► state.rs ─► view.rs ─► screen.rs
//! ```
//!
//! The loop itself never waits for a server, so one that hangs shows as silent while the rest go on.

mod sampler;
mod screen;
mod state;
mod view;

use std::io::{self, IsTerminal};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sampler::Sample;
use screen::Screen;
use state::State;
use termion::event::Key;
use termion::input::TermRead;

use crate::connection::{INTERRUPTED, catch_signals};
use crate::options::Options;
use crate::servers::{Layout, Server};
use crate::target::Target;

const INTERVAL_MIN: Duration = Duration::from_millis(50);
const INTERVAL_MAX: Duration = Duration::from_secs(3600);
/// How soon a signal, a sample or a new size of the window shows.
const PULSE: Duration = Duration::from_millis(100);

enum Event {
    Key(Key),
    /// A node's answer at a tick.
    Sample {
        id: String,
        tick: u64,
        outcome: Result<Box<Sample>>,
    },
}

pub(crate) fn run(target: Target, options: &Options) -> Result<()> {
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "top needs a terminal. --stat prints lines."
    );
    let interval = options.get("i").unwrap_or(Duration::from_secs(1));
    ensure!(
        (INTERVAL_MIN..=INTERVAL_MAX).contains(&interval),
        "-i is from 0.05 to 3600 seconds for top"
    );
    let mut entry = Server::open(target)?;
    entry.info("server")?;
    let (sender, events) = mpsc::channel();
    let mut state = State::new(interval, !options.has("no-hotkeys"), sender.clone());
    match Layout::if_wanted(&mut entry, options)? {
        Some(layout) => state.follow(&layout),
        None => state.watch(String::new(), entry.target.clone()),
    }
    drop(entry);

    catch_signals()?;
    let mut screen = Screen::open()?;
    thread::spawn(move || {
        // A terminal that has gone is a reason to quit too.
        let keys = io::stdin().keys().map_while(Result::ok).chain([Key::Char('q')]);
        keys.map(Event::Key).try_for_each(|event| sender.send(event).ok())
    });
    let (mut next_tick, mut next_draw) = (Instant::now(), Instant::now());
    let mut has_news = true;
    while !INTERRUPTED.load(Relaxed) {
        let now = Instant::now();
        if now >= next_tick {
            state.tick();
            (next_tick, has_news) = (now + interval, true);
        }
        if now >= next_draw {
            if screen.fit_window()? | std::mem::take(&mut has_news) {
                screen.draw(|buffer| view::draw(&state, buffer))?;
            }
            next_draw = now + PULSE;
        }
        let wait = next_tick.min(next_draw).saturating_duration_since(Instant::now());
        let Ok(event) = events.recv_timeout(wait) else { continue };
        has_news = true;
        match event {
            Event::Sample { id, tick, outcome } => state.record(&id, tick, outcome),
            Event::Key(Key::Char('q') | Key::Ctrl('c')) => break,
            Event::Key(key) => {
                match key {
                    Key::Down | Key::Char('j') => state.select(1),
                    Key::Up | Key::Char('k') => state.select(-1),
                    Key::Ctrl('l') => screen.clear()?,
                    _ => {}
                }
                next_draw = now;
            }
        }
    }
    Ok(())
}
