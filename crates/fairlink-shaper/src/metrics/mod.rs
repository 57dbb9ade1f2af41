//! The HTTP endpoint that serves the status as Prometheus metrics, at `/metrics`.
//!
//! A scrape of 100,000 classes is over 100 MB, so it is streamed, and its length is not known beforehand. One that
//! is cut short lacks both HTTP's last chunk and OpenMetrics' closing `# EOF` line.

mod families;
mod query;
mod text;

use std::io::{self, Write};
use std::net::TcpListener;

use flate2::Compression;
use flate2::write::GzEncoder;

use self::query::{Selection, accepts_gzip};
use self::text::Encoder;
use crate::server::{CHUNK_BYTES, Lookup, Progress, Protocol, Response, SharedStatus, StatusReader};
use crate::sys;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// How much of a response the kernel may hold for one client, beyond what is in flight.
const MAX_UNSENT_BYTES: u32 = 128 << 10;

/// Keeps each client that stops reading from pinning megabytes of the kernel's memory.
pub(crate) fn limit_kernel_buffers(listener: &TcpListener) {
    // Accepted sockets inherit the option. Without it, scrapes still work.
    _ = sys::set_socket_option(listener, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, MAX_UNSENT_BYTES);
}

/// The little of HTTP that a scrape needs.
pub(crate) struct MetricsProtocol {
    /// The greatest depth of the classes in a scrape that asks for none.
    pub depth: usize,
}

impl Protocol for MetricsProtocol {
    fn respond(&self, received: &[u8], is_final: bool) -> Option<Box<dyn Response>> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(received) {
            Ok(httparse::Status::Complete(_)) => {}
            Ok(httparse::Status::Partial) if !is_final => return None,
            _ => return Some(Box::new(plain_response("400 Bad Request", ""))),
        }
        let target = request.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        if request.method != Some("GET") || path != "/metrics" {
            return Some(Box::new(plain_response("404 Not Found", "The metrics are at /metrics.\n")));
        }
        let selection = match (Selection { depth: self.depth, leaf_histograms: false }).with_query(query) {
            Ok(selection) => selection,
            Err(reason) => return Some(Box::new(plain_response("400 Bad Request", reason))),
        };
        Some(Box::new(Scrape {
            is_chunked: request.version == Some(1),
            has_sent_head: false,
            reader: StatusReader::default(),
            encoder: Encoder::new(selection),
            gzip: accepts_gzip(request.headers).then(|| GzEncoder::new(Vec::new(), Compression::fast())),
        }))
    }
}

fn plain_response(status: &str, body: &str) -> Vec<u8> {
    let length = body.len();
    let headers = format!("Content-Type: text/plain\r\nContent-Length: {length}\r\nConnection: close\r\n");
    format!("HTTP/1.1 {status}\r\n{headers}\r\n{body}").into_bytes()
}

/// The response to `GET /metrics`.
struct Scrape {
    /// Whether the client speaks HTTP/1.1. For HTTP/1.0, the body ends when the connection does.
    is_chunked: bool,
    has_sent_head: bool,
    reader: StatusReader,
    encoder: Encoder,
    /// The compressor, if the client takes gzip.
    gzip: Option<GzEncoder<Vec<u8>>>,
}

impl Response for Scrape {
    fn next_chunk(&mut self, shared: &mut SharedStatus, out: &mut Vec<u8>) -> io::Result<Progress> {
        let status = match shared.read(&mut self.reader)? {
            Lookup::Waiting => return Ok(Progress::Waiting),
            Lookup::Ready(status) => status,
            Lookup::Unavailable(_) => {
                out.extend(plain_response("503 Service Unavailable", ""));
                return Ok(Progress::Done);
            }
        };
        if !self.has_sent_head {
            let encoding = if self.is_chunked { "Transfer-Encoding: chunked\r\n" } else { "" };
            let compression = if self.gzip.is_some() { "Content-Encoding: gzip\r\n" } else { "" };
            write!(out, "HTTP/1.1 200 OK\r\nContent-Type: {OPEN_METRICS}\r\n{encoding}{compression}")?;
            out.extend(b"Vary: Accept-Encoding\r\nConnection: close\r\n\r\n");
            self.has_sent_head = true;
        }

        let mut text = Vec::with_capacity(2 * CHUNK_BYTES);
        let is_last = self.encoder.write(status, CHUNK_BYTES, &mut text)?;
        if let Some(gzip) = &mut self.gzip {
            gzip.write_all(&text)?;
            if is_last {
                gzip.try_finish()?;
            }
            text = std::mem::take(gzip.get_mut());
        }
        if self.is_chunked {
            // The compressor may have held all of it back, and an empty chunk would end the body.
            if !text.is_empty() {
                write_http_chunk(&text, out)?;
            }
            if is_last {
                write_http_chunk(&[], out)?;
            }
        } else {
            out.extend(text);
        }
        Ok(if is_last { Progress::Done } else { Progress::More })
    }
}

/// Writes one chunk of a chunked body. An empty one ends the body.
fn write_http_chunk(data: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    write!(out, "{:x}\r\n", data.len())?;
    out.extend(data);
    out.extend(b"\r\n");
    Ok(())
}
