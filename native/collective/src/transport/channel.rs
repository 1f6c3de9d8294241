//! Frames over a connection: a little-endian `u32` length, then that many bytes.

use std::io::{self, Read, Write};
use std::net::TcpStream;

use rustix::event::{PollFd, PollFlags};

use super::{moved, violation};

const PREFIX_BYTES: usize = 4;

/// One call reads no more than this, so memory follows the bytes that really came and a long
/// frame does not hold up other connections.
const READ_BYTES: usize = 256 << 10;

/// A connection that never blocks: it keeps partial frames until the socket is ready again.
pub(crate) struct Channel {
    stream: TcpStream,
    prefix: Vec<u8>,
    frame: Vec<u8>,
    outbox: Vec<u8>,
    sent: usize,
}

impl Channel {
    pub(super) fn new(stream: TcpStream) -> io::Result<Channel> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        Ok(Channel { stream, prefix: Vec::new(), frame: Vec::new(), outbox: Vec::new(), sent: 0 })
    }

    /// Adds one frame, made of `parts`, to what `flush` will write.
    pub fn queue(&mut self, parts: &[&[u8]]) {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let len = u32::try_from(len).expect("senders keep frames within their limits");
        self.outbox.extend_from_slice(&len.to_le_bytes());
        for part in parts {
            self.outbox.extend_from_slice(part);
        }
    }

    /// Writes what the socket will take, and returns the number of bytes.
    pub fn flush(&mut self) -> io::Result<usize> {
        if self.is_flushed() {
            return Ok(0);
        }
        let written = moved(self.stream.write(&self.outbox[self.sent..]))?;
        self.sent += written;
        if self.is_flushed() {
            (self.outbox, self.sent) = (Vec::new(), 0);
        }
        Ok(written)
    }

    pub fn is_flushed(&self) -> bool {
        self.sent == self.outbox.len()
    }

    /// The next frame, once it is complete. Never reads past the frame's end.
    pub fn receive(&mut self, limit: usize) -> io::Result<Option<Vec<u8>>> {
        fill(&self.stream, &mut self.prefix, PREFIX_BYTES)?;
        let Some(&prefix) = self.prefix.first_chunk() else { return Ok(None) };
        let len = u32::from_le_bytes(prefix) as usize;
        if len > limit {
            return Err(violation(format!("a frame of {len} bytes exceeds the limit of {limit}")));
        }
        fill(&self.stream, &mut self.frame, len)?;
        if self.frame.len() < len {
            return Ok(None);
        }
        self.prefix.clear();
        Ok(Some(std::mem::take(&mut self.frame)))
    }

    /// What to wait for before `receive` or `flush` can do more.
    pub fn interest(&self) -> PollFd<'_> {
        let writing = if self.is_flushed() { PollFlags::empty() } else { PollFlags::OUT };
        PollFd::new(&self.stream, PollFlags::IN | writing)
    }

    /// Gives up framing. Call it between frames, with nothing left to flush.
    pub(super) fn into_stream(self) -> TcpStream {
        self.stream
    }
}

/// Reads once, to bring `buffer` nearer to `len` bytes.
fn fill(mut stream: &TcpStream, buffer: &mut Vec<u8>, len: usize) -> io::Result<()> {
    let start = buffer.len();
    if start < len {
        buffer.resize(len.min(start + READ_BYTES), 0);
        let read = moved(stream.read(&mut buffer[start..]));
        buffer.truncate(start + read.as_ref().unwrap_or(&0));
        read?;
    }
    Ok(())
}
