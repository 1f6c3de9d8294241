//! Losses and metrics, summed on the device so that a step need not wait for it.

use bytemuck::cast_slice;
use roundel_engine::{Backend, Program, Span};

use crate::Result;
use crate::metrics::{Figure, Tally, figures, sums_of};
use crate::plan::Head;

/// The batches that a device may run before the host looks at their losses.
const UNSEEN_BATCHES: usize = 256;
/// A batch's loss and weight, both f64.
const ENTRY_WORDS: usize = 4;

pub struct MetricBuffer {
    heads: Vec<Head>,
    metrics: Span,
    entries: Span,
    /// The step and the rows of each entry in use.
    batches: Vec<(u64, usize)>,
}

impl MetricBuffer {
    pub fn new<B: Backend>(heads: &[Head], backend: &mut B) -> Result<Self> {
        let batches = if backend.is_host() { 1 } else { UNSEEN_BATCHES };
        Ok(Self {
            heads: heads.to_vec(),
            metrics: backend.allocate(2 * sums_of(heads))?,
            entries: backend.allocate(batches * ENTRY_WORDS)?,
            batches: Vec::with_capacity(batches),
        })
    }

    /// Enters the batch that has just run, by the objectives from `first` on. A full buffer must be
    /// settled first.
    pub fn enter<B: Backend>(&mut self, step: u64, first: usize, program: &mut Program<B>) {
        let entry = self.batches.len() * ENTRY_WORDS;
        let [loss, weight] = [entry, entry + 2].map(|start| self.entries.slice(start..start + 2));
        self.batches.push((step, program.rows()));
        for (nth, head) in self.heads.iter().enumerate() {
            match &head.own_loss {
                None => program.add_losses(first + nth, head.weight * head.loss_scale(), loss),
                Some(own) if own.is_mean() => {
                    program.add_losses(first + own.objective, head.weight, loss)
                }
                Some(_) => {}
            }
        }
        let mut start = 0;
        for figure in figures(&self.heads) {
            let sums = self.metrics.slice(start..start + 2 * figure.sums());
            start += sums.len;
            match figure {
                Figure::Named(nth, _, metric) => {
                    program.tally(first + nth, self.heads[nth].measure(metric), sums);
                }
                Figure::Own(formula) | Figure::Loss(_, formula) => {
                    for term in 0..formula.terms.len() {
                        let sum = sums.slice(2 * term..2 * term + 2);
                        program.add_losses(first + formula.objective + term, 1.0, sum);
                    }
                }
            }
        }
        if let Some(weights) = program.row_weights() {
            program.backend().add_weighted(weights, None, 1.0, weight);
        }
    }

    /// Enters a batch of so many rows, whose losses the caller adds to the f64 that is returned.
    pub fn enter_rows(&mut self, step: u64, rows: usize) -> Span {
        let entry = self.batches.len() * ENTRY_WORDS;
        self.batches.push((step, rows));
        self.entries.slice(entry..entry + 2)
    }

    pub fn is_full(&self) -> bool {
        self.batches.len() * ENTRY_WORDS == self.entries.len
    }

    /// Moves the entries to a tally. Returns the step and mean loss of each that has any weight.
    pub fn settle<B: Backend>(
        &mut self,
        program: &mut Program<B>,
        tally: &mut Tally,
    ) -> Result<Vec<(u64, f64)>> {
        if self.batches.is_empty() {
            return Ok(Vec::new());
        }
        let (weighted, backend) = (program.row_weights().is_some(), program.backend());
        let (used, mut losses) =
            (self.entries.slice(0..self.batches.len() * ENTRY_WORDS), Vec::new());
        backend.read(used, |words| {
            let entries: &[[f64; 2]] = cast_slice(words);
            for ((step, rows), &[loss, weight]) in self.batches.drain(..).zip(entries) {
                let weight = if weighted { weight } else { rows as f64 };
                tally.add_rows(rows, weight, loss);
                losses.extend((weight > 0.0).then(|| (step, loss / weight)));
            }
        })?;
        backend.clear(used);
        if self.heads.iter().any(|head| head.loss_with_tail().is_some()) {
            self.collect(backend, tally)?;
            // The entries leave such a loss out, so its failure would show only at the epoch's end.
            if let (Some(broken), Some((_, loss))) = (tally.broken_term(), losses.last_mut()) {
                *loss = broken;
            }
        }
        Ok(losses)
    }

    /// Moves the metrics' sums to a tally.
    pub fn collect<B: Backend>(&mut self, backend: &mut B, tally: &mut Tally) -> Result<()> {
        if self.metrics.len > 0 {
            backend.read(self.metrics, |words| {
                let terms: &[f64] = cast_slice(words);
                tally.metric_sums().iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
            })?;
            backend.clear(self.metrics);
        }
        Ok(())
    }
}
