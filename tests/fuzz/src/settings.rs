//! The configuration file, and ACL rules.

use config::{Config, Directive, lines_of, words_of_line};

use crate::keyspace::with_session;
use crate::{Inputs, inputs};

/// Whether reading `text` would open another file, or look at a folder other than the current one.
fn names_a_path(text: &[u8]) -> bool {
    let own_dir = [Config::default().dir.into_os_string().into_encoded_bytes()];
    lines_of(text).flat_map(words_of_line).any(|words| match &words[..] {
        [name, arguments @ ..] => name == b"include" || (name == b"dir" && arguments != own_dir),
        [] => false,
    })
}

/// The file that `CONFIG REWRITE` makes gives the same settings.
pub(crate) fn config(input: &[u8]) -> bool {
    if names_a_path(input) {
        return false;
    }
    let Ok(config) = Config::from_text(input) else { return false };
    let reloaded = Config::from_text(config.rewrite(input, false, &[])).unwrap();
    for directive in Directive::all() {
        let [old, new] = [&config, &reloaded].map(|config| directive.value_in(config));
        assert_eq!(old, new, "{}", directive.name());
    }
    true
}

pub(crate) fn config_seeds() -> Inputs {
    let others = inputs(&[
        "\u{feff}# note\r\nsave 1 2\r\nsave \"3 4\"\r\nuser a on\r\nrename-command get ''\r\n",
        "replicaof host 1\nmaxmemory 1gb\nmaxmemory-clients 5%\nnotify-keyspace-events KEA\n",
    ]);
    let defaults = Config::default().rewrite(b"", true, &[]);
    let lines: Vec<_> = lines_of(&defaults).collect();
    lines.chunks(3).map(<[_]>::concat).chain(others).collect()
}

/// A user who was accepted, from a file or from `ACL SETUSER`, is saved and read back unchanged.
pub(crate) fn acl(input: &[u8]) -> bool {
    with_session(|session| {
        let declared = resp::split_line(input).ok().and_then(|rules| session.declare_user(&rules));
        let lines = declared.map(|line| vec![line]).or(session.read_acl_file(input).ok());
        lines
            .inspect(|lines| {
                assert_eq!(session.read_acl_file(&lines.join(&b'\n')).as_ref(), Ok(lines));
            })
            .is_some()
    })
}

pub(crate) fn acl_seeds() -> Inputs {
    let hash = "0123456789abcdef".repeat(4);
    let rules = [
        "on >secret <secret nopass resetpass ~a* %R~b %W~b %RW~c &news.* +@read -get +config|get",
        "off allkeys allchannels allcommands -@dangerous -client|kill skip-sanitize-payload",
        "reset +select|0 (~a +set) ( &b +@pubsub ) clearselectors (+@all resetkeys resetchannels)",
        &format!("#{hash} !{hash} #{hash} nocommands sanitize-payload"),
    ];
    let files = rules.map(|rules| format!("# note\nuser a {rules}\nuser b on\n").into());
    inputs(&rules).into_iter().chain(files).collect()
}
