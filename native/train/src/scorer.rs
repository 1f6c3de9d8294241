//! Applies a model to blocks.

use std::sync::Arc;

use roundel_data::{Block, Encoded, HandleInvalid};
use roundel_engine::cpu::{Cpu, Isa};
use roundel_engine::{Alone, Backend, Program, row_bytes};

use crate::{Model, Result};

/// The rows that run at a time: enough to repay reading the weights, few enough to stay in cache.
const MAX_ROWS: usize = 256;
/// Fewer rows run at a time if so many would need more than this.
const MAX_BYTES: usize = 32 << 20;

/// One thread's means of scoring. Scorers share their model's weights.
pub struct Scorer {
    model: Arc<Model>,
    policy: HandleInvalid,
    program: Program<Cpu>,
    capacity: usize,
    encoded: Encoded,
    outputs: Vec<f64>,
}

impl Scorer {
    /// A scorer that keeps at most `threads` threads busy.
    pub fn new(model: Arc<Model>, policy: HandleInvalid, threads: usize) -> Result<Self> {
        let backend = Cpu::new(threads, Isa::best())?;
        let (graph, layout) = (model.graph.clone(), model.encoder.layout().clone());
        let capacity = (MAX_BYTES / row_bytes(&graph, &layout)).clamp(1, MAX_ROWS);
        let program =
            Program::for_scoring(backend, graph, layout, model.weights.clone(), capacity)?;
        Ok(Self {
            model,
            policy,
            program,
            capacity,
            encoded: Encoded::default(),
            outputs: Vec::new(),
        })
    }

    /// Returns each row's outputs side by side, and whether it is kept. The outputs of a row that is
    /// not mean nothing.
    pub fn score(&mut self, block: &Block) -> Result<(&[f64], &[bool])> {
        let Self { model, program, encoded, outputs, .. } = self;
        model.encoder.encode(block, self.policy, encoded)?;
        let total: usize =
            model.outputs().iter().map(|output| model.graph.width(output.node)).sum();
        outputs.resize(block.rows() * total, 0.0);
        program.load_entries(&encoded.rows.entries)?;
        let batches = encoded.rows.words.chunks(self.capacity * model.encoder.layout().stride);
        for (words, results) in batches.zip(outputs.chunks_mut(self.capacity * total)) {
            program.load_words(words)?;
            program.infer(&mut Alone)?;
            let mut offset = 0;
            for output in model.outputs() {
                let (values, width) = (program.values(output.node), model.graph.width(output.node));
                program.backend().read(values, |values| {
                    for (values, row) in
                        values.chunks_exact(width).zip(results.chunks_exact_mut(total))
                    {
                        for (position, (result, &value)) in
                            row[offset..].iter_mut().zip(values).enumerate()
                        {
                            *result = match &output.restore {
                                Some((means, scale)) => f64::from(value) * scale + means[position],
                                None => value.into(),
                            };
                        }
                    }
                })?;
                offset += width;
            }
        }
        Ok((outputs, &encoded.kept))
    }
}
