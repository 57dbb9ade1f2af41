//! Adapters for a trace's bytes, which may come from a pipe and so can be read only once.

use std::cell::Cell;
use std::io::{self, Cursor, Read};
use std::rc::Rc;

use fairlink_text::Problem;

pub(super) type Stream = Box<dyn Read>;

/// How far a [`Counted`] stream has been read. It is shared, since a parser owns the stream itself.
#[derive(Default)]
pub(super) struct ReadProgress {
    pub bytes: Cell<u64>,
    pub at_end: Cell<bool>,
}

/// A stream that keeps a [`ReadProgress`] up to date.
pub(super) struct Counted<R> {
    pub inner: R,
    pub progress: Rc<ReadProgress>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let result = self.inner.read(buffer);
        let progress = &self.progress;
        match &result {
            Ok(0) => progress.at_end.set(true),
            Ok(count) => progress.bytes.set(progress.bytes.get() + *count as u64),
            Err(error) => progress.at_end.set(error.kind() == io::ErrorKind::UnexpectedEof),
        }
        result
    }
}

/// Turns every line ending into `\n`, so that lines are counted alike in all files.
pub(super) struct Newlines<R> {
    inner: R,
    /// Whether the last byte read was `\r`. A `\n` after it is part of the same line ending.
    after_return: bool,
}

impl<R> Newlines<R> {
    pub fn new(inner: R) -> Self {
        Self { inner, after_return: false }
    }
}

impl<R: Read> Read for Newlines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.inner.read(buffer)?;
            if count == 0 || !(self.after_return || buffer[..count].contains(&b'\r')) {
                return Ok(count);
            }
            let mut kept = 0;
            for index in 0..count {
                let byte = buffer[index];
                let ends_crlf = self.after_return && byte == b'\n';
                self.after_return = byte == b'\r';
                if !ends_crlf {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            // To return 0 would mean the end of the stream.
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

/// Up to `count` of a stream's first bytes, and the stream with those still in it.
pub(super) fn peek(mut stream: Stream, count: u64) -> io::Result<(Vec<u8>, Stream)> {
    let mut first = Vec::new();
    stream.by_ref().take(count).read_to_end(&mut first)?;
    Ok((first.clone(), Box::new(Cursor::new(first).chain(stream))))
}

/// Describes an error of the file, or of the decompressor around it.
pub(super) fn unreadable(error: &io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
            Problem::new(format!("it is cut off or damaged: {error}"), "fetch it again, or unpack it first")
        }
        _ => Problem::unreadable(error),
    }
}
