//! The terminal: it is taken over, sent only the cells that have changed, and given back as it was.

use std::io::{self, Stdout, Write};

use ratatui_core::buffer::Buffer;
use ratatui_core::layout::Rect;
use ratatui_core::style::{Color, Modifier};
use termion::cursor::{Goto, HideCursor};
use termion::raw::{IntoRawMode, RawTerminal};
use termion::screen::{AlternateScreen, IntoAlternateScreen};
use termion::{clear, color, style};

/// A bigger window is used only so far.
const SIDE_MAX: u16 = 1000;

pub(super) struct Screen {
    out: HideCursor<AlternateScreen<RawTerminal<Stdout>>>,
    shown: Buffer,
    has_colour: bool,
}

impl Screen {
    pub(super) fn open() -> io::Result<Self> {
        let out = HideCursor::from(io::stdout().into_raw_mode()?.into_alternate_screen()?);
        let has_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        Ok(Self { out, shown: Buffer::default(), has_colour })
    }

    /// Returns whether the window has a new size, and is now blank.
    pub(super) fn fit_window(&mut self) -> io::Result<bool> {
        // A container's terminal may have no size yet.
        let (width, height) =
            Some(termion::terminal_size()?).filter(|size| size.0 > 0).unwrap_or((80, 24));
        let area = Rect::new(0, 0, width.min(SIDE_MAX), height.min(SIDE_MAX));
        if area == self.shown.area {
            return Ok(false);
        }
        self.shown.resize(area);
        self.clear().map(|()| true)
    }

    pub(super) fn clear(&mut self) -> io::Result<()> {
        self.shown.reset();
        write!(self.out, "{}", clear::All)
    }

    pub(super) fn draw(&mut self, paint: impl FnOnce(&mut Buffer)) -> io::Result<()> {
        let (mut next, mut codes) = (Buffer::empty(self.shown.area), Vec::new());
        paint(&mut next);
        let (mut cursor, mut pen) = (None, (Color::Reset, Modifier::empty()));
        for (x, y, cell) in self.shown.diff(&next) {
            if cursor.replace((x + 1, y)) != Some((x, y)) {
                write!(codes, "{}", Goto(x + 1, y + 1))?;
            }
            if std::mem::replace(&mut pen, (cell.fg, cell.modifier)) != pen {
                write!(codes, "{}", style::Reset)?;
                let looks: [(_, &dyn std::fmt::Display); 3] = [
                    (Modifier::BOLD, &style::Bold),
                    (Modifier::DIM, &style::Faint),
                    (Modifier::REVERSED, &style::Invert),
                ];
                for (_, code) in looks.iter().filter(|look| cell.modifier.contains(look.0)) {
                    write!(codes, "{code}")?;
                }
                if let (Color::Indexed(index), true) = (cell.fg, self.has_colour) {
                    write!(codes, "{}", color::Fg(color::AnsiValue(index)))?;
                }
            }
            codes.extend(cell.symbol().bytes());
        }
        write!(codes, "{}", style::Reset)?;
        self.shown = next;
        self.out.write_all(&codes)?;
        self.out.flush()
    }
}
