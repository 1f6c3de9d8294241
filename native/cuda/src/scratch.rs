//! Memory for the commands of one queue: the parts of sums, and products' operands in bfloat16.
//!
//! It is handed out from start to end, so that commands do not wait for each other on its account,
//! and from the start again for the next queue, so that a step uses the addresses of the last.

use roundel_engine::{Matrix, Result, Span};

use crate::Cuda;
use crate::launch::{Grid, arguments, out};
use crate::map::Store;
use crate::queue::{Access, Mode};
use crate::resources::WORD;

/// What is there from the start. It holds the parts of any sum.
pub const SCRATCH_WORDS: usize = 1 << 20;
/// It grows to hold all of a queue, up to this.
const MOST_WORDS: usize = 1 << 26;

/// cuBLAS's fastest kernels want an operand to start at a multiple of 256 bytes.
const OPERAND_ALIGNMENT: usize = 64;
/// The copies in bfloat16 have multiples of so many rows and columns. With others, cuBLAS falls back
/// to kernels that take two to three times as long.
pub const BFLOAT16_MULTIPLE: usize = 8;

/// How a matrix can be had in bfloat16 without reading it again.
#[derive(Clone, Copy)]
enum Narrow {
    Copied(Span),
    /// The map that writes it is still queued, and can write the copy too.
    Offered(Store),
}

#[derive(Default)]
pub struct Scratch {
    all: Span,
    used: usize,
    /// What the queue would have taken of a memory without end.
    wanted: usize,
    /// Whether the device was too full to grow it.
    is_final: bool,
    /// Each holds until its matrix is written or the memory starts again.
    narrow: Vec<(Matrix, Access, Narrow)>,
    /// The copies of matrices that never change, such as a scorer's weights.
    lasting: Vec<(Matrix, Span)>,
}

impl Scratch {
    pub fn new(all: Span) -> Self {
        Self { all, ..Self::default() }
    }

    /// Hears what a command does.
    pub fn notice(&mut self, accesses: &[Access]) {
        for access in accesses.iter().filter(|access| access.mode != Mode::Read) {
            self.narrow.retain(|(_, source, _)| !source.overlaps(access));
        }
    }

    fn take(&mut self, len: usize, alignment: usize) -> Span {
        let start = self.used.next_multiple_of(alignment);
        self.wanted += len + alignment;
        self.used = start + len;
        self.all.slice(start..self.used)
    }

    fn start_again(&mut self) {
        self.used = 0;
        self.narrow.clear();
    }
}

impl Cuda {
    /// Memory for the current operation alone, aligned for f64. It may be that of an earlier call.
    pub(crate) fn scratch(&mut self, len: usize) -> Result<Span> {
        self.make_room(len + 1)?;
        Ok(self.scratch.take(len, 2))
    }

    /// Sees to it that so many more words can be taken without starting again.
    pub(crate) fn make_room(&mut self, len: usize) -> Result<()> {
        if self.scratch.used + len > self.scratch.all.len {
            self.scratch.start_again();
        }
        if len > self.scratch.all.len {
            // Growing by half at least bounds what the outgrown buffers hold.
            self.scratch.all = self.reserve(len.max(self.scratch.all.len / 2 * 3))?;
        }
        Ok(())
    }

    /// After a queue.
    pub(crate) fn start_scratch_again(&mut self) {
        self.scratch.start_again();
        let (wanted, len) = (std::mem::take(&mut self.scratch.wanted), self.scratch.all.len);
        if wanted > len && len < MOST_WORDS / 2 && !self.scratch.is_final {
            // Without this a step only runs more slowly, so it must not take what others need.
            let words = wanted.clamp(len / 2 * 3, MOST_WORDS);
            let is_ample = self.free_bytes().is_ok_and(|free| free / 8 > words * WORD);
            match is_ample.then(|| self.reserve(words)) {
                Some(Ok(larger)) => self.scratch.all = larger,
                _ => self.scratch.is_final = true,
            }
        }
    }

    pub(crate) fn offer_narrow(&mut self, y: Matrix, store: Store) {
        let access = self.access(y, Mode::Read);
        self.scratch.narrow.push((y, access, Narrow::Offered(store)));
    }

    /// Copies in bfloat16, each with its stride. Where the GPU cannot multiply that type, they hold
    /// its values in float32, and no padding. There is room for so many `more` words after them.
    pub(crate) fn narrowed(
        &mut self,
        operands: [Matrix; 2],
        more: usize,
    ) -> Result<[(Span, usize); 2]> {
        let is_native = self.gpu.multiplies_bfloat16();
        let shape = |x: Matrix| {
            let [rows, stride] = [x.rows, x.cols].map(|n| n.next_multiple_of(BFLOAT16_MULTIPLE));
            if is_native { (rows * stride / 2, stride) } else { (x.span.len, x.cols) }
        };
        // For both at once, or the second could take the place of the first.
        let changing = operands.iter().filter(|x| !self.is_constant(x.span));
        self.make_room(
            changing.map(|&x| shape(x).0 + OPERAND_ALIGNMENT).sum::<usize>()
                + more
                + OPERAND_ALIGNMENT,
        )?;
        let [a, b] = operands.map(|x| self.narrow(x, shape(x)).map(|copy| (copy, shape(x).1)));
        Ok([a?, b?])
    }

    /// The words that [`Cuda::narrowed`] has kept room for.
    pub(crate) fn scratch_for_result(&mut self, len: usize) -> Span {
        self.scratch.take(len, OPERAND_ALIGNMENT)
    }

    fn narrow(&mut self, x: Matrix, (len, stride): (usize, usize)) -> Result<Span> {
        if self.is_constant(x.span) {
            if let Some(&(_, copy)) = self.scratch.lasting.iter().find(|known| known.0 == x) {
                return Ok(copy);
            }
            let copy = self.reserve(len)?;
            self.scratch.lasting.push((x, copy));
            self.round(x, copy, stride);
            return Ok(copy);
        }
        let known = self.scratch.narrow.iter().rev().find(|known| known.0 == x);
        let known = known.map(|known| known.2);
        if let Some(Narrow::Copied(copy)) = known {
            return Ok(copy);
        }
        let copy = self.scratch.take(len, OPERAND_ALIGNMENT);
        match known {
            Some(Narrow::Offered(store)) => {
                self.narrow_store(store, copy.slice(0..x.rows * stride / 2), stride);
                self.zero(copy.slice(x.rows * stride / 2..len));
            }
            _ => self.round(x, copy, stride),
        }
        self.scratch.narrow.push((x, self.access(x, Mode::Read), Narrow::Copied(copy)));
        Ok(copy)
    }

    fn round(&mut self, x: Matrix, copy: Span, stride: usize) {
        if self.gpu.multiplies_bfloat16() {
            let given =
                arguments![x.span, x.rows, x.cols, 2 * copy.len / stride, out(copy), stride];
            self.launch("to_bfloat16", Grid::each(copy.len / 2), given);
        } else {
            let given = arguments![x.span, copy.len, out(copy)];
            self.launch("round_as_bfloat16", Grid::each(copy.len), given);
        }
    }
}
