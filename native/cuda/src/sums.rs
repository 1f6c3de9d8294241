//! Sums that many blocks share. Each block leaves its part in scratch memory, and a second kernel
//! adds the parts in order. Small sums need only the first kernel.

use roundel_engine::{Matrix, Result, Span, SparseRows};

use crate::Cuda;
use crate::launch::{Argument, BLOCK, Grid, WARP, arguments, out, wide};
use crate::queue::Mode;
use crate::scratch::SCRATCH_WORDS;

/// Fewer rows than this are not worth a part of their own.
const PART_ROWS: usize = 256;
const MOST_PARTS: usize = 128;

/// The warps that share the positions of a table. More would only read the same entries again.
const MOST_OWNERS: usize = 2048;

/// Of the parts that one `add_parts` takes.
const MOST_JOINED_WORDS: usize = 1 << 16;

/// As in kernels/lookup.cu.
const SCATTER_COLS: usize = 16;

/// Into how many parts to cut a sum over `rows` whose result has `len` words.
fn parts(rows: usize, len: usize) -> usize {
    (rows / PART_ROWS).min(SCRATCH_WORDS / 2 / len.max(1)).clamp(1, MOST_PARTS)
}

/// The type of a sum.
#[derive(Clone, Copy, PartialEq)]
pub enum Sum {
    Float,
    Double,
}

/// A queued `add_parts`, which later parts of the same total can join while it is the last command.
#[derive(Clone, Copy, Default)]
pub struct OpenTotal {
    total: Span,
    parts: Span,
    /// The length of the queue with it.
    commands: usize,
}

impl Cuda {
    /// Runs a kernel that ends in `leave_part`, whose last parameter is left to this.
    pub(crate) fn add_total(
        &mut self,
        name: &str,
        grid: Grid,
        given: &[Argument],
        total: Span,
    ) -> Result<()> {
        if grid.0 == 0 {
            return Ok(());
        }
        let (len, open) = (2 * grid.0, self.open_total);
        let joins = (open.total, open.commands) == (total, self.queue.commands.len())
            && open.parts.len + len < MOST_JOINED_WORDS;
        if !joins {
            // For all that may join, so that the order of the sum does not depend on where it lies.
            self.make_room(MOST_JOINED_WORDS + 2)?;
        }
        let own = self.scratch(len)?;
        let parts = if joins { Span { len: open.parts.len + own.len, ..open.parts } } else { own };
        self.queue.truncate(self.queue.commands.len() - usize::from(joins));
        self.put(given);
        self.launch(name, grid, arguments![out(wide(own))]);
        // A step's loss goes to the place after that of the last step. Naming the whole buffer lets
        // the two share a graph.
        let all = self.buffer_of(total);
        self.declare(all.matrix(1, all.len), Mode::Write);
        let given = arguments![wide(parts), parts.len / 2, self.wide_address(total)];
        self.launch("add_parts", Grid(1, 1), given);
        self.open_total = OpenTotal { total, parts, commands: self.queue.commands.len() };
        Ok(())
    }

    /// Runs a kernel that calls `sum_columns` on `x`.
    pub(crate) fn sum_columns(
        &mut self,
        (name, sum): (&str, Sum),
        x: Matrix,
        y: Span,
    ) -> Result<()> {
        let count = parts(x.rows, y.len);
        let to = if count == 1 { y } else { self.scratch(count * y.len)? };
        let grid = Grid(Grid::each(x.cols.div_ceil(WARP) * BLOCK).0, count);
        let pointer = if sum == Sum::Double { wide(to) } else { to.into() };
        self.launch(name, grid, arguments![x.span, x.rows, x.cols, out(pointer)]);
        if count > 1 {
            let (name, len) = match sum {
                Sum::Float => ("sum_float_parts", y.len),
                Sum::Double => ("sum_double_parts", y.len / 2),
            };
            self.launch(name, Grid::each(len), arguments![to, count, len, false, out(y)]);
        }
        Ok(())
    }

    /// As [`roundel_engine::Backend::scatter_add`].
    pub(crate) fn add_by_index(
        &mut self,
        dy: Matrix,
        indexes: Matrix,
        table: Matrix,
    ) -> Result<()> {
        for first in (0..dy.rows).step_by(WARP * BLOCK) {
            let (rows, cols) = ((dy.rows - first).min(WARP * BLOCK), table.cols);
            let (runs, mut sorted, mut sums) = (rows.div_ceil(BLOCK), Span::default(), table.span);
            if runs > 1 {
                let both = self.scratch(runs * BLOCK * (1 + cols))?;
                [sorted, sums] = [0..runs * BLOCK, runs * BLOCK..both.len].map(|r| both.slice(r));
            }
            self.put(arguments![indexes, indexes.cols, first, dy, rows, table.rows, cols]);
            let grid = Grid(cols.div_ceil(SCATTER_COLS), runs);
            self.launch("sum_equal_indexes", grid, arguments![out(sorted), out(sums)]);
            if runs > 1 {
                let given = arguments![sorted, sums, runs, cols, out(table.span)];
                self.launch("add_sorted_sums", Grid::each(runs * BLOCK * WARP), given);
            }
        }
        Ok(())
    }

    /// As [`roundel_engine::Backend::add_sparse_gradient`].
    pub(crate) fn scatter_entries(&mut self, x: SparseRows, dy: Span, table: Matrix) -> Result<()> {
        let (rows, len) = (x.extents.rows, table.span.len);
        if rows == 0 {
            return Ok(());
        }
        let count = parts(rows, len);
        let part_rows = rows.div_ceil(count).next_multiple_of(WARP);
        let to = if count == 1 { table.span } else { self.scratch(count * len)? };
        if count > 1 {
            self.zero(to);
        }
        let owners = table.rows.min(part_rows / 2).min(MOST_OWNERS).next_power_of_two();
        let given =
            arguments![x.extents, x.entries, dy, rows, part_rows, table.rows, table.cols, out(to)];
        self.launch("scatter_entries", Grid((owners * WARP).div_ceil(BLOCK), count), given);
        if count > 1 {
            let given = arguments![to, count, len, true, out(table.span)];
            self.launch("sum_float_parts", Grid::each(len), given);
        }
        Ok(())
    }
}
