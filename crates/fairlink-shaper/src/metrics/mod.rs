//! The HTTP endpoint that serves the status as Prometheus metrics, at `/metrics`.

mod families;
mod text;

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::server::{self, REQUEST_TIMEOUT};
use crate::shaper::Shaper;

/// How long a client gets to read the response, from when it connected.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(20);

/// How many requests are answered at once.
const THREADS: usize = 2;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// What a client asked for.
enum Request {
    Metrics,
    OtherResource,
    Malformed,
}

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    fn plain(status: &'static str, body: &str) -> Self {
        Self { status, content_type: "text/plain", body: body.to_owned() }
    }
}

/// Starts answering scrapes.
pub(crate) fn serve(listener: TcpListener, shaper: Arc<Shaper>) -> io::Result<()> {
    let accept = move || listener.accept().map(|(stream, _)| stream);
    server::spawn("metrics", THREADS, accept, move |stream| answer(stream, &shaper))
}

fn answer(mut stream: TcpStream, shaper: &Shaper) -> io::Result<()> {
    let connected = Instant::now();
    let response = match read_request(&mut stream, connected)? {
        Request::Metrics => match shaper.status() {
            Ok(status) => {
                let body = text::encode(status).map_err(io::Error::other)?;
                Response { status: "200 OK", content_type: OPEN_METRICS, body }
            }
            Err(_) => Response::plain("503 Service Unavailable", ""),
        },
        Request::OtherResource => Response::plain("404 Not Found", "The metrics are at /metrics.\n"),
        Request::Malformed => Response::plain("400 Bad Request", ""),
    };
    write_response(&mut stream, &response, connected)
}

fn read_request(stream: &mut TcpStream, connected: Instant) -> io::Result<Request> {
    let mut bytes = [0; 8192];
    let mut length = 0;
    loop {
        stream.set_read_timeout(Some(REQUEST_TIMEOUT.saturating_sub(connected.elapsed())))?;
        let count = stream.read(&mut bytes[length..])?;
        length += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&bytes[..length]) {
            Ok(httparse::Status::Partial) if count > 0 => {}
            Ok(httparse::Status::Complete(_)) => {
                let path = request.path.and_then(|path| path.split('?').next());
                let is_scrape = request.method == Some("GET") && path == Some("/metrics");
                return Ok(if is_scrape { Request::Metrics } else { Request::OtherResource });
            }
            _ => return Ok(Request::Malformed),
        }
    }
}

fn write_response(stream: &mut TcpStream, response: &Response, connected: Instant) -> io::Result<()> {
    let Response { status, content_type, body } = response;
    let length = body.len();
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
    );
    for mut rest in [head.as_bytes(), body.as_bytes()] {
        while !rest.is_empty() {
            stream.set_write_timeout(Some(RESPONSE_TIMEOUT.saturating_sub(connected.elapsed())))?;
            rest = &rest[stream.write(rest)?..];
        }
    }
    Ok(())
}
