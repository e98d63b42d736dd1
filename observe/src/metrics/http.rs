//! As much of HTTP/1 as a scraper and a probe need: one request a connection, and no body.

/// The longest request, with its headers.
pub const REQUEST_LEN_MAX: usize = 8 * 1024;
/// The most headers that one may have.
const HEADERS_MAX: usize = 128;

/// The code and reason of a response.
pub type Status = &'static str;

const TOO_LARGE: Status = "431 Request Header Fields Too Large";

/// A `GET` or a `HEAD`.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request<'a> {
    /// The path, without its query.
    pub path: &'a str,
    /// It is `GET`, and not `HEAD`.
    pub wants_body: bool,
}

/// The request that `input` starts with or its refusal, or `None` if more bytes must come first.
pub fn parse(input: &[u8]) -> Option<Result<Request<'_>, Status>> {
    let head = &input[..input.len().min(REQUEST_LEN_MAX)];
    let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
    let mut request = httparse::Request::new(&mut headers);
    Some(match (request.parse(head), request.method) {
        (Ok(httparse::Status::Partial), _) if head.len() < REQUEST_LEN_MAX => return None,
        (Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders), _) => Err(TOO_LARGE),
        (Err(_), _) => Err("400 Bad Request"),
        (Ok(_), Some(method @ ("GET" | "HEAD"))) => {
            let path = request.path?.split('?').next()?;
            Ok(Request { path, wants_body: method == "GET" })
        }
        (Ok(_), _) => Err("405 Method Not Allowed"),
    })
}

/// A whole response. The content type is that of Prometheus's text format, which is plain text to anybody else.
pub fn response(status: Status, body: &str, wants_body: bool) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        body.len()
    );
    (head + if wants_body { body } else { "" }).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_request_is_whole_at_its_empty_line() {
        let request = b"GET /metrics?x=1 HTTP/1.1\r\nHost: a\r\n\r\n";
        assert!((0..request.len()).all(|len| parse(&request[..len]).is_none()));
        assert_eq!(parse(request), Some(Ok(Request { path: "/metrics", wants_body: true })));
        let head = Request { path: "/", wants_body: false };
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
