//! Names for parts of a back end's memory, which the host may not be able to address.

use std::ops::Range;

/// Buffers, and the tensors in them, start at multiples of this many words: one cache line.
pub(crate) const ALIGNMENT: usize = 16;

/// A run of 32-bit words in one of a back end's buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    /// The back end's own number for the buffer.
    pub buffer: usize,
    /// The first word.
    pub start: usize,
    /// The number of words.
    pub len: usize,
}

impl Span {
    /// A part of this span.
    pub fn slice(self, range: Range<usize>) -> Span {
        assert!(range.start <= range.end && range.end <= self.len, "{range:?} is outside {self:?}");
        Span { buffer: self.buffer, start: self.start + range.start, len: range.len() }
    }

    /// The start of this span as rows that lie end to end.
    pub fn matrix(self, rows: usize, cols: usize) -> Matrix {
        Matrix { span: self.slice(0..rows * cols), rows, cols, stride: cols }
    }
}

/// Rows of which only some elements are set.
#[derive(Clone, Copy, Debug)]
pub struct SparseRows {
    /// `[rows, 2]` of u32, with gaps: each row's first entry and its number of entries.
    pub extents: Matrix,
    /// Pairs of a u32 column and its value.
    pub entries: Span,
}

/// A row-major matrix.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Matrix {
    /// From the first element to the last.
    pub span: Span,
    /// May be 0: a rank can have no rows in a step.
    pub rows: usize,
    /// At least 1.
    pub cols: usize,
    /// The words from one row's start to the next.
    pub stride: usize,
}

impl Matrix {
    /// `rows` rows of this matrix, which has no gaps, from row `first`.
    pub fn rows(self, first: usize, rows: usize) -> Matrix {
        self.span.slice(first * self.stride..self.span.len).matrix(rows, self.cols)
    }

    /// `cols` columns of this matrix, from column `first`.
    pub fn columns(self, first: usize, cols: usize) -> Matrix {
        assert!(first + cols <= self.cols, "columns {first}+{cols} are outside {self:?}");
        let range = match self.rows {
            0 => 0..0,
            rows => first..first + (rows - 1) * self.stride + cols,
        };
        Matrix { span: self.span.slice(range), cols, ..self }
    }
}
