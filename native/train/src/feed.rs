//! A rank's rows, from its blocks to the batches of its program.

use bytemuck::cast_slice;
use roundel_data::{
    BatchSampler, Block, Budget, Converter, Dataset, Encoded, Encoder, Part, ShardSegment,
};
use roundel_engine::{Backend, Input, NO_INDEX, Program, Rows, Span};

use crate::checkpoint::Segment;
use crate::spec::Draw;
use crate::{Error, Plan, Result};

/// Rows that stay on the device. The dataset holds only their places in `table`.
struct Resident {
    converter: Converter,
    table: Span,
    /// The rows in the table.
    rows: usize,
    /// A batch's places, then its keys.
    picks: Span,
    /// A piece's folds, on their way into the table.
    folds: Span,
}

/// Where a rank's rows may go.
pub struct RowBudget {
    pub host: Budget,
    /// The bytes that they may take on a device that has its own memory.
    pub device_bytes: usize,
    /// The most rows in one batch.
    pub batch_rows: usize,
}

pub struct Feed {
    pub dataset: Dataset,
    /// By shard: whether this rank holds it.
    pub mine: Vec<bool>,
    /// The rows that `handleInvalid` left out.
    pub skipped: u64,
    encoder: Encoder,
    resident: Option<Resident>,
    encoded: Encoded,
    /// The batch being put together, and each of its rows' place in the whole batch.
    batch: Rows,
    keys: Vec<u32>,
}

impl Feed {
    /// Rows stay on a device if they are dense and fit; otherwise each batch is sent there.
    pub fn new<B: Backend>(
        backend: &mut B,
        (plan, encoder): (&Plan, Encoder),
        mine: Vec<bool>,
        budget: RowBudget,
    ) -> Result<Self> {
        let layout = encoder.layout();
        let sizes = plan.shard_sizes.iter().zip(&mine);
        let rows: u64 = sizes.filter(|(_, mine)| **mine).map(|(size, _)| size).sum();
        let words = (rows as usize).saturating_mul(layout.stride);
        // The host must see the indexes of sharded tables, and a recommender's ids.
        let stays = !backend.is_host()
            && plan.sharded.is_empty()
            && plan.towers.is_none()
            && layout.inputs.values().all(|input| matches!(input, Input::Dense(_)))
            && rows < NO_INDEX.into()
            && words <= budget.device_bytes / size_of::<f32>();
        let piece_rows = encoder.piece_rows().min(rows as usize);
        let mut allocate = || -> Result<Resident> {
            let encoding = (&encoder, plan.spec.handle_invalid);
            Ok(Resident {
                converter: Converter::new(backend, encoding, piece_rows, piece_rows)?,
                picks: backend.allocate(2 * budget.batch_rows)?,
                folds: backend.allocate(plan.folds.map_or(0, |_| piece_rows))?,
                table: backend.allocate(words)?,
                rows: 0,
            })
        };
        let resident = match stays.then(&mut allocate) {
            // Another task may have taken the memory since it was measured.
            Some(Err(error)) if error.is_out_of_memory() => None,
            other => other.transpose()?,
        };
        Ok(Self {
            dataset: match resident {
                Some(_) => Dataset::of_references(layout.stride, budget.host),
                None => Dataset::new(layout, budget.host),
            },
            skipped: 0,
            encoded: Encoded::default(),
            batch: Rows::default(),
            keys: Vec::new(),
            mine,
            encoder,
            resident,
        })
    }

    pub fn encoder(&self) -> &Encoder {
        &self.encoder
    }

    /// Takes a block of one of its shards.
    pub fn add<B: Backend>(&mut self, backend: &mut B, plan: &Plan, block: &Block) -> Result<()> {
        let (encoder, encoded) = (&self.encoder, &mut self.encoded);
        for piece in encoder.pieces(block) {
            let (stride, folds) = (encoder.layout().stride, plan.folds.map(|all| all.of(&piece)));
            match &mut self.resident {
                None => {
                    encoder.encode(&piece, plan.spec.handle_invalid, encoded)?;
                    let rows = encoded.rows.words.chunks_exact_mut(stride);
                    rows.zip(folds.iter().flatten()).for_each(|(row, &f)| row[stride - 2] = f);
                }
                Some(Resident { converter, table, rows, folds: staged, .. }) => {
                    let places = *rows..*rows + piece.rows();
                    if places.end * stride > table.len {
                        return Err(Error::InputChanged(block.tag().shard as usize));
                    }
                    let y = table.matrix(places.end, stride).rows(places.start, places.len());
                    converter.convert(backend, encoder, &piece, y)?;
                    if let Some(folds) = &folds {
                        backend.write(cast_slice(folds), *staged);
                        backend.copy(staged.matrix(y.rows, 1), y.columns(stride - 2, 1));
                    }
                    encoded.kept.clear();
                    converter.finish(backend, encoder, &piece, &mut encoded.kept)?;
                    *rows = places.end;
                    encoded.rows.words = places.map(|place| f32::from_bits(place as u32)).collect();
                }
            }
            self.skipped += encoded.kept.iter().filter(|&&kept| !kept).count() as u64;
            self.dataset.add(piece.tag(), encoded, &plan.spec.split().held_out(&piece)?)?;
            if let Some(folds) = folds {
                self.dataset.add_to(Part::Validation, piece.tag(), encoded, |r| folds[r] >= 0.0)?;
            }
        }
        Ok(())
    }

    /// Lets go of what only `add` needs.
    pub fn seal(&mut self) {
        self.encoded = Encoded::default();
    }

    /// Starts an epoch, or takes it up after the segments of earlier gangs.
    pub fn begin_epoch(
        &mut self,
        plan: &Plan,
        epoch: u64,
        sampler: &BatchSampler,
        segments: &[Segment],
    ) {
        self.dataset.rewind(Part::Training, Some(plan.spec.seed(Draw::Order, epoch)));
        let (mut reads, mut start) = (vec![Vec::new(); self.mine.len()], 0);
        for Segment { end, window_bytes } in segments {
            for (shard, _, rows) in sampler.shares(start..*end).filter(|part| self.mine[part.0]) {
                reads[shard].push(ShardSegment { window_bytes: window_bytes[shard], rows });
            }
            start = *end;
        }
        for (shard, reads) in reads.iter().enumerate().filter(|(_, reads)| !reads.is_empty()) {
            self.dataset.skip(shard, reads);
        }
    }

    /// Adds a shard's next rows to the coming batch. They are keyed by their places in the whole
    /// batch, from `place`, so that dropout treats them the same on any number of ranks.
    pub fn take(&mut self, part: Part, shard: usize, place: u64, count: u64) -> Result<()> {
        self.keys.extend((place..place + count).map(|key| key as u32));
        Ok(self.dataset.take(part, shard, count, &mut self.batch)?)
    }

    /// Shows the batch and its rows' keys to one who makes the program's rows of them.
    pub fn hand_over<T>(&mut self, take: impl FnOnce((&Rows, &[u32])) -> T) -> T {
        let taken = take((&self.batch, &self.keys));
        self.batch.clear();
        self.keys.clear();
        taken
    }

    /// Hands the batch to the program.
    pub fn load<B: Backend>(&mut self, program: &mut Program<B>) -> Result<()> {
        let (rows, stride) = (self.keys.len(), self.encoder.layout().stride);
        match &self.resident {
            None => {
                for (row, &key) in self.batch.words.chunks_exact_mut(stride).zip(&self.keys) {
                    row[stride - 1] = f32::from_bits(key);
                }
                program.load(&self.batch)?;
            }
            Some(resident) => {
                let (y, backend) = (program.next_batch(rows), program.backend());
                self.batch.words.extend(cast_slice::<_, f32>(&self.keys));
                backend.write(cast_slice(&self.batch.words), resident.picks);
                let [places, keys] =
                    [0, rows].map(|first| resident.picks.slice(first..first + rows));
                backend.gather(
                    resident.table.matrix(resident.rows, stride),
                    places.matrix(rows, 1),
                    y,
                );
                backend.copy(keys.matrix(rows, 1), y.columns(stride - 1, 1));
            }
        }
        self.batch.clear();
        self.keys.clear();
        Ok(())
    }
}
