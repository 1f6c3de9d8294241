//! Convolutions: a kernel gathers the patches of a block of places, and cuBLAS multiplies them.

use std::ops::Range;

use roundel_engine::{Matrix, Operand, Result, Span, Window};

use crate::Cuda;
use crate::launch::{Grid, arguments, out, window_fields};

/// The most words in a block's patches, so that their memory does not grow with the batch.
const BLOCK_WORDS: usize = 1 << 22;

/// Cuts the places of all images into equal blocks; there is one even if there is no place.
fn blocks(window: &Window, places: usize) -> impl Iterator<Item = Range<usize>> + use<> {
    let count = places.div_ceil(BLOCK_WORDS / window.patch()).max(1);
    let len = places.div_ceil(count);
    (0..count).map(move |nth| (nth * len).min(places)..((nth + 1) * len).min(places))
}

fn rows_of(span: Span, cols: usize, rows: &Range<usize>) -> Matrix {
    span.slice(rows.start * cols..span.len).matrix(rows.len(), cols)
}

impl Cuda {
    pub(crate) fn conv_forward(
        &mut self,
        window: &Window,
        x: Span,
        kernel: Matrix,
        y: Span,
    ) -> Result<()> {
        for block in blocks(window, y.len / kernel.cols) {
            let patches = self.gather_patches(window, x, &block)?;
            self.multiply([patches, kernel], None, rows_of(y, kernel.cols, &block))?;
        }
        Ok(())
    }

    pub(crate) fn conv_weights(
        &mut self,
        window: &Window,
        x: Span,
        dy: Span,
        dkernel: Matrix,
    ) -> Result<()> {
        for block in blocks(window, dy.len / dkernel.cols) {
            let operands =
                [self.gather_patches(window, x, &block)?, rows_of(dy, dkernel.cols, &block)];
            self.multiply_groups((1, block.start > 0), operands, Some(Operand::Left), dkernel)?;
        }
        Ok(())
    }

    pub(crate) fn conv_backward(
        &mut self,
        window: &Window,
        kernel: Matrix,
        dy: Span,
        dx: Span,
    ) -> Result<()> {
        self.zero(dx);
        let (places, image) = (window.places(), window.image());
        for block in blocks(window, dy.len / kernel.cols) {
            let patches = self.patches(block.len(), window.patch())?;
            self.multiply(
                [rows_of(dy, kernel.cols, &block), kernel],
                Some(Operand::Right),
                patches,
            )?;
            let dx = dx.slice(block.start / places * image..block.end.div_ceil(places) * image);
            let given =
                arguments![patches.span, block.start % places, block.len(), dx.len, out(dx)];
            self.put(&window_fields(window));
            self.launch("add_patches", Grid::each(dx.len), given);
        }
        Ok(())
    }

    fn gather_patches(&mut self, window: &Window, x: Span, block: &Range<usize>) -> Result<Matrix> {
        let patches = self.patches(block.len(), window.patch())?;
        let given = arguments![x, block.start, patches.span.len, out(patches.span)];
        self.put(&window_fields(window));
        self.launch("gather_patches", Grid::each(patches.span.len), given);
        Ok(patches)
    }

    /// Not the usual scratch memory, which a product in bfloat16 takes for itself.
    fn patches(&mut self, rows: usize, cols: usize) -> Result<Matrix> {
        if rows * cols > self.patches.len {
            self.patches = self.reserve((rows * cols).next_power_of_two())?;
        }
        Ok(self.patches.matrix(rows, cols))
    }
}
