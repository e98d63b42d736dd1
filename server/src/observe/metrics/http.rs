//! As much of HTTP/1 as a scraper and a probe need: one request a connection, and no body.

/// The longest request, with its headers.
pub(super) const REQUEST_LEN_MAX: usize = 8 * 1024;

/// The code and reason of a response.
pub(super) type Status = &'static str;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Request<'a> {
    /// Without its query.
    pub(super) path: &'a [u8],
    /// It is `GET`, and not `HEAD`.
    pub(super) wants_body: bool,
}

/// The request that `input` starts with or its refusal, or `None` if more bytes must come first.
pub(super) fn parse(input: &[u8]) -> Option<Result<Request<'_>, Status>> {
    let head = &input[..input.len().min(REQUEST_LEN_MAX)];
    let mut lines = head.split_inclusive(|&byte| byte == b'\n').filter(|it| it.ends_with(b"\n"));
    let whole = match lines.next().map(request_line) {
        Some(Ok(_)) if !lines.any(|line| matches!(line, b"\n" | b"\r\n")) => None,
        outcome => outcome,
    };
    whole.or((head.len() == REQUEST_LEN_MAX).then_some(Err("431 Request Header Fields Too Large")))
}

fn request_line(line: &[u8]) -> Result<Request<'_>, Status> {
    let words: Vec<_> = line.trim_ascii_end().splitn(4, |&byte| byte == b' ').collect();
    let [method, target, b"HTTP/1.0" | b"HTTP/1.1"] = words[..] else {
        return Err("400 Bad Request");
    };
    let path = target.split(|&byte| byte == b'?').next().unwrap_or_default();
    match method {
        b"GET" | b"HEAD" => Ok(Request { path, wants_body: method == b"GET" }),
        _ => Err("405 Method Not Allowed"),
    }
}

/// The content type is that of Prometheus's text format, which is plain text to anybody else.
pub(super) fn response(status: Status, body: &str, wants_body: bool) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    (head + if wants_body { body } else { "" }).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_request_is_whole_at_its_empty_line() {
        let request = b"GET /metrics?x=1 HTTP/1.1\r\nHost: a\r\n\r\n";
        assert!((0..request.len()).all(|len| parse(&request[..len]).is_none()));
        assert_eq!(parse(request), Some(Ok(Request { path: b"/metrics", wants_body: true })));
        let head = Request { path: b"/", wants_body: false };
        assert_eq!(parse(b"HEAD / HTTP/1.0\n\n"), Some(Ok(head)));
    }

    proptest! {
        #[test]
        fn more_bytes_never_change_a_verdict(text in "(GET / HTTP/1.1|GET| |/|\\?|\r|\n|x{3000}){0,12}", cut in 0..40usize) {
            let (all, start) = (text.as_bytes(), &text.as_bytes()[..cut.min(text.len())]);
            prop_assert!(parse(start).is_none() || parse(start) == parse(all));
            prop_assert!(parse(all).is_some() || all.len() < REQUEST_LEN_MAX);
        }
    }
}
