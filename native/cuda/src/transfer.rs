//! Copies between the host and the device, all through pinned memory.
//!
//! A write goes to one of two halves of pinned memory. The copy stream takes it to that half's twin
//! on the device, while earlier kernels may still read the write's destination. The compute stream
//! then moves it into place, as a command like any other. The host waits only when both halves are full.

use roundel_engine::{Result, Span};

use crate::gpu::Gpu;
use crate::launch::{Grid, arguments, out};
use crate::resources::{Buffer, Event, Pinned, Stream, WORD};
use crate::{Cuda, watch};

const HALF_BYTES: usize = 2 << 20;

/// Writes start at multiples of this in a half, which keeps the device's copies at full width.
const ALIGNMENT: usize = 256;

const LEAST_WINDOW_WORDS: usize = 1 << 16;

struct Half {
    host: Pinned,
    twin: Buffer,
    /// The copy stream has read the host's side.
    sent: Event,
    /// The compute stream has read the twin.
    placed: Event,
}

pub struct Uploads {
    halves: [Half; 2],
    current: usize,
    /// The bytes of the current half that are taken.
    filled: usize,
    /// Those that the copy stream has been given.
    sent: usize,
    /// Whether the current queue began where a half ran out.
    is_cut: bool,
    pub stream: Stream,
}

impl Uploads {
    pub fn new(gpu: &'static Gpu) -> Result<Self> {
        let half = || -> Result<Half> {
            Ok(Half {
                host: Pinned::new(gpu, HALF_BYTES / WORD)?,
                twin: Buffer::new(gpu, HALF_BYTES / WORD)?,
                sent: Event::new(gpu)?,
                placed: Event::new(gpu)?,
            })
        };
        let (halves, stream) = ([half()?, half()?], Stream::new(gpu, false)?);
        Ok(Self { halves, current: 0, filled: 0, sent: 0, is_cut: false, stream })
    }
}

impl Cuda {
    /// Takes a copy of the bytes. The writes of a queue cross the bus together, before it runs.
    pub(crate) fn stage(&mut self, mut bytes: &[u8], mut y: Span) -> Result<()> {
        assert!(bytes.len() <= y.len * WORD, "{} bytes do not fit {y:?}", bytes.len());
        while !bytes.is_empty() {
            if self.uploads.filled == HALF_BYTES {
                self.submit_queue()?;
                self.uploads.is_cut = true;
            }
            let (half, offset) = (&self.uploads.halves[self.uploads.current], self.uploads.filled);
            let (part, rest) = bytes.split_at(bytes.len().min(HALF_BYTES - offset));
            // SAFETY: the part fits the half, and no queued copy reads beyond `filled`.
            unsafe {
                let to = half.host.start.cast::<u8>().add(offset);
                to.copy_from_nonoverlapping(part.as_ptr(), part.len());
            }
            // Rounded up, so that batches with a few sparse entries more or less share a graph.
            let grid = Grid::each(part.len().div_ceil(WORD).next_power_of_two());
            let given = arguments![half.twin.address + offset as u64, part.len(), out(y)];
            self.launch("copy_bytes", grid, given);
            self.uploads.filled = (offset + part.len()).next_multiple_of(ALIGNMENT);
            (bytes, y) = (rest, y.slice(part.len() / WORD..y.len));
        }
        Ok(())
    }

    /// Before a queue: brings its writes to the twin.
    pub(crate) fn send_writes(&mut self) -> Result<()> {
        let Uploads { halves, current, filled, sent, stream, .. } = &self.uploads;
        if filled > sent {
            let half = &halves[*current];
            // SAFETY: the range is within both sides of the half, and stays as it is until `sent`.
            unsafe {
                let (to, from) =
                    (half.twin.address + *sent as u64, half.host.start.byte_add(*sent));
                self.gpu.driver.cuMemcpyHtoDAsync_v2(
                    to,
                    from.cast(),
                    filled - sent,
                    stream.handle,
                )?;
            }
            stream.record(&half.sent)?;
            self.compute.follow(&half.sent)?;
        }
        Ok(())
    }

    /// After a queue: changes halves unless this one can hold as much again. The next queue, if it is
    /// like this one, is then not cut in two; or, if it must be, at the same places.
    pub(crate) fn make_room_for_writes(&mut self) -> Result<()> {
        let uploads = &mut self.uploads;
        let bytes = uploads.filled - std::mem::replace(&mut uploads.sent, uploads.filled);
        if !std::mem::take(&mut uploads.is_cut) && uploads.filled + bytes <= HALF_BYTES {
            return Ok(());
        }
        self.compute.record(&uploads.halves[uploads.current].placed)?;
        (uploads.current, uploads.filled, uploads.sent) = (1 - uploads.current, 0, 0);
        let half = &uploads.halves[uploads.current];
        uploads.stream.follow(&half.placed)?;
        watch::wait(&self.watch, |_| half.sent.is_done())
    }

    /// Waits for all queued work, and brings a span's words into the window.
    pub(crate) fn download(&mut self, span: Span) -> Result<&mut [f32]> {
        let start = self.attempt(|cuda| {
            cuda.follow_collectives()?;
            let start = cuda.window_for(span.len)?;
            if span.len > 0 {
                let (from, stream) = (cuda.address(span), cuda.compute.handle);
                // SAFETY: the window is long enough, and `address` checks the bounds.
                unsafe {
                    let driver = cuda.gpu.driver;
                    driver.cuMemcpyDtoHAsync_v2(start.cast(), from, span.len * WORD, stream)?;
                }
            }
            cuda.finish().map(|()| start)
        })?;
        // SAFETY: the copy has filled these words, and nothing that is queued uses the window.
        Ok(unsafe { std::slice::from_raw_parts_mut(start, span.len) })
    }

    /// Sends back what `download` brought. The next download comes after this in the stream, so the
    /// host need not wait.
    pub(crate) fn send_back(&mut self, span: Span) -> Result<()> {
        self.attempt(|cuda| {
            if span.len > 0 {
                let from = cuda.window_for(span.len)?.cast();
                let (to, stream) = (cuda.address(span), cuda.compute.handle);
                // SAFETY: the window is long enough, and `address` checks the bounds.
                unsafe { cuda.gpu.driver.cuMemcpyHtoDAsync_v2(to, from, span.len * WORD, stream) }?;
            }
            Ok(())
        })
    }

    fn window_for(&mut self, len: usize) -> Result<*mut f32> {
        let last = self.windows.last();
        if let Some(window) = last.filter(|window| window.len >= len) {
            return Ok(window.start);
        }
        // Growing by half at least bounds what the outgrown ones hold.
        let least = last.map_or(LEAST_WINDOW_WORDS, |window| window.len / 2 * 3);
        self.await_idle_peers()?;
        let window = Pinned::new(self.gpu, (len + len / 8).max(least))?;
        let start = window.start;
        self.windows.push(window);
        Ok(start)
    }
}
