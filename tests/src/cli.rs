//! Running `kermes-cli`, or the real `redis-cli`: through pipes, or on a terminal.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::{FromRawFd, OwnedFd};
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, Mutex};
use std::{ptr, thread};

use crate::{Server, binary, wait_until};

/// `program` with the words of `line`, which are quoted as at its prompt, and without the
/// password or the history of whoever runs the tests.
pub fn command_of(program: &Path, line: &str) -> Command {
    let words = resp::split_line(line.as_bytes()).unwrap();
    let mut command = Command::new(program);
    command.args(words.into_iter().map(|word| String::from_utf8(word).unwrap()));
    command.env_remove("REDISCLI_AUTH").env("REDISCLI_HISTFILE", "/dev/null").env("TERM", "xterm");
    command
}

/// `kermes-cli` with the words of `line`.
pub fn command(line: &str) -> Command {
    command_of(&binary("kermes-cli"), line)
}

/// `kermes-cli` with the port of `server`, and then the words of `line`.
pub fn client(server: &Server, line: &str) -> Command {
    command(&format!("-p {} {line}", server.port()))
}

/// What a program printed, and how it ended.
#[derive(Debug, PartialEq, Eq)]
pub struct Run {
    /// Its exit status.
    pub code: i32,
    /// Its standard output.
    pub out: String,
    /// Its standard error.
    pub errors: String,
}

impl Run {
    /// Runs `command` to its end, with `input` as its standard input.
    pub fn of(mut command: Command, input: &str) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_bytes()).and_then(|()| file.rewind()).unwrap();
        let output = command.stdin(file).output().unwrap();
        let [out, errors] =
            [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        Self { code: output.status.code().expect("no signal ends it"), out, errors }
    }

    /// Its output. Panics if it failed.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.errors);
        self.out
    }

    /// Panics unless it failed, and gave `cause` as the reason.
    #[track_caller]
    pub fn fails_with(self, cause: &str) {
        assert!(self.code == 1 && self.errors.contains(cause), "{self:#?}");
    }
}

/// A program on a pseudo-terminal. It is killed when this is dropped.
pub struct Terminal {
    child: Child,
    keyboard: File,
    screen: Arc<Mutex<Vec<u8>>>,
    /// How much of the screen has been waited for.
    seen_len: usize,
}

#[allow(unsafe_code)]
fn open_terminal() -> (File, OwnedFd) {
    let (mut ours, mut theirs) = (0, 0);
    let mut size = libc::winsize { ws_row: 50, ws_col: 200, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: the pointers are to live locals or null, which `openpty` allows. When it succeeds,
    // both descriptors are new, so nothing else owns them.
    let (ours, theirs) = unsafe {
        let none = (ptr::null_mut(), ptr::null_mut());
        assert_eq!(libc::openpty(&mut ours, &mut theirs, none.0, none.1, &raw mut size), 0);
        (File::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs))
    };
    // Unlike these, their copies are not inherited by other tests' programs.
    (ours.try_clone().unwrap(), theirs.try_clone().unwrap())
}

impl Terminal {
    /// Starts `command`.
    pub fn start(mut command: Command) -> Self {
        let (keyboard, device) = open_terminal();
        let end = || device.try_clone().unwrap();
        let child = command.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let screen = Arc::<Mutex<Vec<u8>>>::default();
        let (mut source, shown) = (keyboard.try_clone().unwrap(), screen.clone());
        thread::spawn(move || {
            let mut room = [0; 4096];
            while let Ok(len @ 1..) = source.read(&mut room) {
                shown.lock().unwrap().extend(&room[..len]);
            }
        });
        Self { child, keyboard, screen, seen_len: 0 }
    }

    /// Types.
    pub fn press(&mut self, keys: &str) -> &mut Self {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        self
    }

    /// Sends the signal of Ctrl-C.
    pub fn interrupt(&mut self) -> &mut Self {
        crate::process::send_signal(&self.child, "INT");
        self
    }

    /// Waits until `text` is printed, after all that was waited for before.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> &mut Self {
        wait_until(&format!("the terminal shows {text:?}"), || {
            let found = self.screen()[self.seen_len..].find(text);
            found.inspect(|at| self.seen_len += at + text.len()).is_some()
        });
        self
    }

    /// The same for a program that sends only the cells which change, and draws all on Ctrl-L.
    #[track_caller]
    pub fn expect_on_redraw(&mut self, word: &str) -> &mut Self {
        wait_until(&format!("the terminal shows {word:?}"), || {
            self.press("\x0c");
            thread::sleep(std::time::Duration::from_millis(20));
            self.screen()[self.seen_len..].contains(word)
        });
        self.expect(word)
    }

    /// All that has been printed, with its control codes.
    pub fn screen(&self) -> String {
        String::from_utf8_lossy(&self.screen.lock().unwrap()).into_owned()
    }

    /// Waits for the program to exit by itself.
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the program exits", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("The terminal: {:?}", self.screen());
        }
    }
}
