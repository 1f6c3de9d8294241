//! Work that has been asked for and not yet given to the GPU, with the memory that each piece uses.

use std::ops::Range;

use crate::gpu::Kernel;
use crate::launch::Grid;
use crate::product::Product;

/// What a command does with some memory.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub enum Mode {
    Read,
    /// It may read too.
    Write,
    /// It only sets words to 1, so the order of two such commands makes no difference.
    Flag,
}

/// Rows of bytes on the device, as a command uses them.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub struct Access {
    pub start: u64,
    pub end: u64,
    /// Of a row, and from one row to the next.
    pub width: u64,
    pub stride: u64,
    pub mode: Mode,
}

impl Access {
    pub const NONE: Self = Self { start: 0, end: 0, width: 0, stride: 0, mode: Mode::Read };

    /// Whether the two may share a byte. Other columns of the same rows do not.
    pub fn overlaps(&self, other: &Self) -> bool {
        let [first, second] = if self.start <= other.start { [self, other] } else { [other, self] };
        if second.start >= first.end || second.start == second.end {
            return false;
        }
        let column = (second.start - first.start) % first.stride;
        first.stride != second.stride
            || column < first.width
            || column + second.width > first.stride
    }
}

#[derive(Clone, Copy, PartialEq, Hash)]
pub enum Work {
    Kernel(Kernel, Grid),
    Product(Product),
}

/// One call of a kernel or of cuBLAS.
#[derive(Clone, PartialEq, Hash)]
pub struct Command {
    pub work: Work,
    /// Its parts of the queue's.
    pub arguments: Range<usize>,
    pub accesses: Range<usize>,
}

#[derive(Clone, Default)]
pub struct Queue {
    pub commands: Vec<Command>,
    pub accesses: Vec<Access>,
    /// Each command's start at a multiple of 8, and lie as C lays out a struct of them.
    pub arguments: Vec<u8>,
}

impl Queue {
    /// Appends a value to the arguments of the coming command.
    pub fn put<const N: usize>(&mut self, value: [u8; N]) {
        self.arguments.resize(self.arguments.len().next_multiple_of(N), 0);
        self.arguments.extend(value);
    }

    /// Ends a command, which has the arguments and accesses since the last. Returns those accesses.
    pub fn push(&mut self, work: Work) -> &[Access] {
        self.put_padding();
        let (arguments, accesses) = self.ends();
        let (arguments, accesses) =
            (arguments..self.arguments.len(), accesses..self.accesses.len());
        self.commands.push(Command { work, arguments, accesses: accesses.clone() });
        &self.accesses[accesses]
    }

    /// Keeps the first commands.
    pub fn truncate(&mut self, commands: usize) {
        self.commands.truncate(commands);
        let (arguments, accesses) = self.ends();
        self.arguments.truncate(arguments);
        self.accesses.truncate(accesses);
    }

    pub fn arguments_of(&self, command: usize) -> &[u8] {
        &self.arguments[self.commands[command].arguments.clone()]
    }

    pub fn accesses_of(&self, command: usize) -> &[Access] {
        &self.accesses[self.commands[command].accesses.clone()]
    }

    /// All but the values of the arguments. Queues that agree in this can share a graph.
    pub fn structure(&self) -> (&[Command], &[Access]) {
        (&self.commands, &self.accesses)
    }

    fn put_padding(&mut self) {
        self.arguments.resize(self.arguments.len().next_multiple_of(8), 0);
    }

    fn ends(&self) -> (usize, usize) {
        self.commands.last().map_or((0, 0), |last| (last.arguments.end, last.accesses.end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_overlap_if_they_share_a_byte_and_columns_of_one_matrix_only_then() {
        let mut all = Vec::new();
        for (start, rows, stride) in (0..9).flat_map(|s| [(s, 1, 4), (s, 3, 4), (s, 2, 5)]) {
            for width in 1..=stride {
                let end = start + (rows - 1) * stride + width;
                let bytes = (start..end).filter(|byte| (byte - start) % stride < width);
                let mask = bytes.fold(0u64, |mask, byte| mask | 1 << byte);
                all.push((Access { start, end, width, stride, mode: Mode::Read }, mask));
            }
        }
        for ((a, of_a), (b, of_b)) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
            assert!(a.overlaps(b) || of_a & of_b == 0, "{a:?} {b:?}");
            assert!(!a.overlaps(b) || of_a & of_b != 0 || a.stride != b.stride, "{a:?} {b:?}");
            assert!(!a.overlaps(&Access::NONE) && !Access::NONE.overlaps(a));
        }
    }
}
