//! One worker's part in a fit: it takes the blocks of its shards, then trains with the others.

use std::path::PathBuf;

use roundel_collective::Gang;
use roundel_data::{Block, Budget, Dataset, Dealer, Encoded, Encoder, Part};
use roundel_engine::cpu::{Cpu, Isa};
use roundel_engine::{Backend, Graph, row_bytes};
use serde::Deserialize;

use crate::plan::{check_counts, graph_of};
use crate::progress::note;
use crate::trainer::{Share, Trainer};
use crate::{Error, Model, Plan, Result};

/// What a rank is given to work with.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Resources {
    /// The shards that it holds.
    pub shards: Vec<usize>,
    /// The threads that it may keep busy.
    pub threads: usize,
    /// Its budget outside the JVM's heap, for the network and the rows together.
    pub memory_bytes: usize,
    /// Where rows beyond the budget go.
    pub spill_directory: PathBuf,
}

/// A member of a gang.
pub struct Rank {
    plan: Plan,
    graph: Graph,
    gang: Gang,
    threads: usize,
    mine: Vec<bool>,
    encoder: Encoder,
    encoded: Encoded,
    dataset: Dataset,
    checksums: Vec<u64>,
    skipped: u64,
}

impl Rank {
    /// A rank that has no rows yet.
    pub fn new(plan: Plan, gang: Gang, resources: Resources) -> Result<Self> {
        let (graph, encoder) = (graph_of(plan.network.clone(), &plan.fields)?, plan.encoder());
        let mut mine = vec![false; plan.shard_checksums.len()];
        resources.shards.iter().for_each(|&shard| mine[shard] = true);
        let network = network_bytes(&plan, &graph, &encoder, gang.size());
        // A network too large for the budget gets its memory anyway; the rows then keep a little.
        // A quarter is left for the blocks on their way in, and for the allocator's gaps.
        let left = resources.memory_bytes.saturating_sub(network) / 4 * 3;
        let budget = Budget {
            bytes: left.max(resources.memory_bytes / 8),
            directory: resources.spill_directory,
        };
        Ok(Self {
            dataset: Dataset::new(encoder.layout(), budget),
            checksums: vec![0; mine.len()],
            threads: resources.threads,
            encoded: Encoded::default(),
            skipped: 0,
            plan,
            graph,
            gang,
            mine,
            encoder,
        })
    }

    /// Takes a block of one of its shards.
    pub fn add(&mut self, block: &Block) -> Result<()> {
        self.gang.check_abort()?;
        let (spec, checksum) = (&self.plan.spec, &mut self.checksums[block.tag().shard as usize]);
        *checksum = checksum.wrapping_add(block.checksum());
        for piece in self.encoder.pieces(block) {
            self.encoder.encode(&piece, spec.handle_invalid, &mut self.encoded)?;
            self.skipped += self.encoded.kept.iter().filter(|&&kept| !kept).count() as u64;
            self.dataset.add(piece.tag(), &self.encoded, &spec.split().held_out(&piece)?)?;
        }
        Ok(())
    }

    /// Trains to the end. The first rank returns the model.
    pub fn train(&mut self) -> Result<Option<Model>> {
        let shards = 0..self.mine.len();
        let differs =
            |&s: &usize| self.mine[s] && self.checksums[s] != self.plan.shard_checksums[s];
        if let Some(shard) = shards.clone().find(differs) {
            return Err(Error::InputChanged(shard));
        }
        self.encoded = Encoded::default();

        let held_out = shards.clone().map(|shard| self.dataset.rows(Part::Validation, shard)).sum();
        let mut counts = vec![held_out, self.skipped, self.dataset.spilled_bytes()];
        counts.extend(shards.map(|shard| self.dataset.rows(Part::Training, shard)));
        self.gang.all_reduce(&mut counts)?;
        let (held_out, skipped, spilled) = (counts[0], counts[1], counts[2]);
        let dealer = Dealer::new(&counts[3..], self.plan.batch_size);
        check_counts(&self.plan.spec, dealer.rows(), held_out, skipped)?;
        if skipped > 0 {
            note(&mut self.gang, &format!("rows left out for invalid values: {skipped}"))?;
        }
        if spilled > 0 {
            let size = spilled.div_ceil(1 << 20);
            note(
                &mut self.gang,
                &format!("{size} MiB of rows are on disk, beyond spark.roundel.worker.memory"),
            )?;
        }

        let backend = Cpu::new(self.threads, Isa::best())?;
        let devices = vec![backend.device(); self.gang.size()];
        let share = Share { dataset: &mut self.dataset, dealer, mine: &self.mine };
        let trainer =
            Trainer::new(backend, (&self.plan, &self.graph, &self.encoder), share, &mut self.gang)?;
        let outcome = trainer.fit()?;
        (self.gang.rank() == 0)
            .then(|| Model::trained(&self.plan, outcome, devices, skipped))
            .transpose()
    }
}

/// About what one of `ranks` needs besides its rows.
fn network_bytes(plan: &Plan, graph: &Graph, encoder: &Encoder, ranks: usize) -> usize {
    // The weights, their gradients, the best epoch's copy, and perhaps an accumulator.
    let copies = 3 + usize::from(plan.spec.accumulation_steps() > 1);
    let weights = graph.weights().total_len() * size_of::<f32>();
    let optimizer = 2 * weights / ranks;
    let rows = plan.batch_size.min(plan.rows).div_ceil(ranks as u64) as usize;
    let values = row_bytes(graph, encoder.layout()).saturating_mul(2 * rows);
    values.saturating_add(copies * weights + optimizer + encoder.bytes())
}
