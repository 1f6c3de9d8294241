//! One rank's rows of one table, and its lists and buffers for that table in a step.

use std::ops::Range;

use bytemuck::cast_slice;

use super::ids::{ByRank, Distinct};
use super::{Direction, Place};
use crate::ir::Lookup;
use crate::optimizers::blend;
use crate::{Average, Backend, Matrix, NO_INDEX, Result, Span, SparseRows, Tensor};

/// What one lookup reads, and where its gradient goes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Fetched {
    /// The distinct rows that the batch uses.
    pub rows: Matrix,
    pub gradients: Matrix,
    /// Positions among those. For a bag, these are extents.
    pub indexes: Matrix,
    entries: Span,
}

impl Fetched {
    pub fn bag(self) -> SparseRows {
        SparseRows { extents: self.indexes, entries: self.entries }
    }
}

/// The rows that an update works on, end to end.
pub(crate) struct Changed {
    pub weights: Span,
    pub gradients: Span,
    pub states: Vec<(&'static str, Span)>,
    /// Free for the update to use: twice as long as the weights, or empty if the shard sweeps.
    pub spare: Span,
}

/// A buffer whose size only the batches can tell.
#[derive(Default)]
struct Growing(Option<Span>);

impl Growing {
    /// Keeps the content, and adds zeros. Doubling keeps the outgrown buffers small.
    fn reserve(&mut self, len: usize, backend: &mut impl Backend) -> Result<Span> {
        if self.0.is_none_or(|span| span.len < len) {
            let new = backend.allocate(2 * len.max(1))?;
            if let Some(old) = self.0.replace(new) {
                backend.copy(old.matrix(1, old.len), new.matrix(1, old.len));
            }
        }
        Ok(self.span().slice(0..len))
    }

    fn span(&self) -> Span {
        self.0.expect("it was reserved")
    }

    fn fill<T: bytemuck::Pod>(&mut self, words: &[T], backend: &mut impl Backend) -> Result<Span> {
        let span = self.reserve(words.len(), backend)?;
        backend.write(cast_slice(words), span);
        Ok(span)
    }
}

/// The rows that this rank holds of one table.
#[derive(Default)]
pub struct Shard {
    /// The table's position among the tensors.
    pub tensor: usize,
    /// Within the table.
    pub rows: Range<usize>,
    pub(crate) trainable: bool,
    ranks: usize,
    /// As long on every rank, so that a dry run can stand in for the others.
    weights: Matrix,
    /// The optimizer's, and the moving average's.
    pub(super) states: Vec<(&'static str, Matrix)>,
    /// The gradients of all its rows, if the optimizer also changes those that a step did not use.
    swept: Option<Matrix>,

    /// The batch's distinct indexes.
    used: Distinct,
    /// Each lookup, with the places of its indexes and its entries in `positions`.
    lookups: Vec<(Lookup, [Range<usize>; 2])>,
    positions: Vec<u32>,
    /// Where each of `used` lies in `asked`.
    order: Vec<u32>,
    /// The rows that this rank wants of each owner, and those that each rank wants of this one.
    pub(super) asked: ByRank,
    pub(super) served: ByRank,
    /// Those that have had a gradient in this step.
    changed: Distinct,

    position_words: Growing,
    id_words: Growing,
    asked_rows: Growing,
    asked_gradients: Growing,
    /// The served rows, and later their gradients.
    served_rows: Growing,
    /// The summed gradients of `changed`, followed by zeros.
    sums: Growing,
    work: Growing,
}

impl Shard {
    pub(super) fn new(
        (position, tensor): (usize, &Tensor),
        place: Place,
        backend: &mut impl Backend,
    ) -> Result<Self> {
        let (rows, cols) = (tensor.shape[0].div_ceil(place.ranks), tensor.shape[1]);
        Ok(Self {
            tensor: position,
            rows: place.rows_of(tensor.shape[0]),
            trainable: tensor.trainable,
            ranks: place.ranks,
            weights: backend.allocate(rows * cols)?.matrix(rows, cols),
            ..Self::default()
        })
    }

    /// Its weights.
    pub fn weights(&self) -> Matrix {
        self.weights.rows(0, self.rows.len())
    }

    /// One of the optimizer's states, if it has that. That of the moving average means something
    /// only to [`Tables::read_average`](super::Tables::read_average).
    pub fn state(&self, name: &str) -> Option<Matrix> {
        let found = self.states.iter().find(|state| state.0 == name)?;
        Some(found.1.rows(0, self.rows.len()))
    }

    /// Adds a state of zeros, with so many numbers for each row.
    pub(crate) fn add_state(
        &mut self,
        (name, cols): (&'static str, usize),
        backend: &mut impl Backend,
    ) -> Result<()> {
        let rows = self.weights.rows;
        let state = backend.allocate(rows * cols)?;
        // Takes the pages now, so that a lack of memory shows before training and not within it.
        backend.clear(state);
        self.states.push((name, state.matrix(rows, cols)));
        Ok(())
    }

    /// Has each step update all its rows.
    pub(crate) fn sweep(&mut self, backend: &mut impl Backend) -> Result<()> {
        let Matrix { span, rows, cols, .. } = self.weights;
        self.swept = Some(backend.allocate(span.len)?.matrix(rows, cols));
        Ok(())
    }

    pub(super) fn begin_batch(&mut self) {
        self.used.clear();
        self.lookups.clear();
        self.positions.clear();
    }

    /// Notes a lookup's indexes, or the extents of a bag within the batch's `entries`.
    pub(super) fn look_up(&mut self, lookup: Lookup, words: &[f32], entries: &[[f32; 2]]) {
        let Self { used, positions, .. } = self;
        let mut number = |word: f32| match word.to_bits() {
            NO_INDEX => NO_INDEX,
            id => used.number(id),
        };
        let own = positions.len()..positions.len() + words.len();
        if lookup.is_bag {
            positions.resize(own.end, 0);
            for (at, extent) in own.clone().step_by(2).zip(words.as_chunks::<2>().0) {
                let [first, count] = extent.map(f32::to_bits);
                (positions[at], positions[at + 1]) =
                    ((positions.len() - own.end) as u32 / 2, count);
                let row = &entries[first as usize..][..count as usize];
                positions.extend(row.iter().flat_map(|&[id, value]| [number(id), value.to_bits()]));
            }
        } else {
            positions.extend(words.iter().map(|&word| number(word)));
        }
        let entries = own.end..positions.len();
        self.lookups.push((lookup, [own, entries]));
    }

    /// Lists the distinct indexes by their owners, and has the lookups name places in that list.
    pub(super) fn sort_by_owner(&mut self) {
        let Self { used, asked, order, positions, .. } = self;
        let (run, mut next) = (self.weights.rows as u32, vec![0; self.ranks]);
        used.ids.iter().for_each(|id| next[(id / run) as usize] += 1);
        asked.resize(next.iter().copied());
        next.copy_from_slice(&asked.starts[..self.ranks]);
        order.clear();
        order.extend(used.ids.iter().map(|id| {
            let place = &mut next[(id / run) as usize];
            asked.ids[*place] = f32::from_bits(id % run);
            *place += 1;
            *place as u32 - 1
        }));
        for (lookup, [indexes, entries]) in &self.lookups {
            let (range, step) = if lookup.is_bag { (entries, 2) } else { (indexes, 1) };
            let named = positions[range.clone()].iter_mut().step_by(step);
            named.filter(|at| **at != NO_INDEX).for_each(|at| *at = order[*at as usize]);
        }
    }

    /// Copies out the rows that the ranks want, less `lag` times the moving average's state.
    pub(super) fn gather_served(
        &mut self,
        lag: Option<f64>,
        backend: &mut impl Backend,
    ) -> Result<()> {
        let (count, cols) = (self.served.ids.len(), self.weights.cols);
        let ids = self.id_words.fill(&self.served.ids, backend)?.matrix(count, 1);
        let rows = self.served_rows.reserve(count * cols, backend)?.matrix(count, cols);
        if self.ranks > 1 {
            self.asked_rows.reserve(self.asked.ids.len() * cols, backend)?;
        }
        backend.gather(self.weights, ids, rows);
        let state = self.states.iter().find(|state| state.0 == Average::NAME);
        if let Some((lag, &(_, state))) = lag.zip(state).filter(|_| count > 0) {
            let lags = self.work.reserve(count * cols, backend)?;
            backend.gather(state, ids, lags.matrix(count, cols));
            blend(backend, (-lag, lags), (1.0, rows.span));
        }
        Ok(())
    }

    /// Tells its lookups where their rows have arrived.
    pub(super) fn publish(
        &mut self,
        fetched: &mut [Fetched],
        backend: &mut impl Backend,
    ) -> Result<()> {
        let (count, cols) = (self.asked.ids.len(), self.weights.cols);
        let rows = if self.ranks > 1 { &self.asked_rows } else { &self.served_rows };
        let rows = rows.span().matrix(count, cols);
        let gradients = self.asked_gradients.reserve(count * cols, backend)?.matrix(count, cols);
        backend.clear(gradients.span);
        let positions = self.position_words.fill(&self.positions, backend)?;
        for (lookup, ranges) in &self.lookups {
            let [indexes, entries] = ranges.clone().map(|range| positions.slice(range));
            let words = if lookup.is_bag { 2 } else { 1 };
            let indexes = indexes.matrix(indexes.len / words, words);
            fetched[lookup.nth] = Fetched { rows, gradients, indexes, entries };
        }
        Ok(())
    }

    /// What this rank sends, and then where it puts what it receives.
    pub(super) fn route(&self, direction: Direction) -> Option<[(&ByRank, Matrix); 2]> {
        let of =
            |list: &ByRank, rows: &Growing| rows.span().matrix(list.ids.len(), self.weights.cols);
        let (asked, served) = (&self.asked, (&self.served, of(&self.served, &self.served_rows)));
        match direction {
            Direction::Rows => Some([served, (asked, of(asked, &self.asked_rows))]),
            Direction::Gradients => {
                self.trainable.then(|| [(asked, of(asked, &self.asked_gradients)), served])
            }
        }
    }

    /// Finds the sum that each served row's gradient goes to, and makes room for the update.
    pub(super) fn expect_gradients(&mut self, backend: &mut impl Backend) -> Result<()> {
        if self.swept.is_some() {
            return Ok(());
        }
        let Self { order, served, changed, .. } = self;
        order.clear();
        order.extend(served.ids.iter().map(|id| changed.number(id.to_bits())));
        let (count, cols) = (changed.ids.len(), self.weights.cols);
        self.id_words.reserve(count, backend)?;
        self.id_words.fill(order, backend)?;
        self.sums.reserve(count * cols, backend)?;
        self.work.reserve(count * cols * (3 + self.states.len()), backend).map(drop)
    }

    /// Adds the served rows' gradients in the order of the ranks, so that the bits can be replayed.
    pub(super) fn add_gradients(&mut self, backend: &mut impl Backend) {
        let (count, cols) = (self.served.ids.len(), self.weights.cols);
        let from = if self.ranks > 1 { &self.served_rows } else { &self.asked_gradients };
        let sums =
            self.swept.unwrap_or_else(|| self.sums.span().matrix(self.changed.ids.len(), cols));
        let (gradients, ids) = (from.span().matrix(count, cols), self.id_words.span());
        if count > 0 {
            backend.scatter_add(gradients, ids.matrix(count, 1), sums);
        }
    }

    /// The rows that this step's update must see, if there are any, until [`Shard::put_back`].
    pub(crate) fn take_out(&self, backend: &mut impl Backend) -> Option<Changed> {
        let count = if self.swept.is_some() { self.rows.len() } else { self.changed.ids.len() };
        if count == 0 {
            return None;
        }
        let Some(swept) = self.swept else { return Some(self.gather_changed(count, backend)) };
        let own = |all: Matrix| all.rows(0, count).span;
        let states = self.states.iter().map(|&(name, state)| (name, own(state))).collect();
        let (weights, gradients) = (own(self.weights), own(swept));
        Some(Changed { weights, gradients, states, spare: gradients.slice(0..0) })
    }

    fn gather_changed(&self, count: usize, backend: &mut impl Backend) -> Changed {
        let (ids, work, len) = (self.id_words.span(), self.work.span(), count * self.weights.cols);
        backend.write(cast_slice(&self.changed.ids), ids);
        let mut gather = |nth: usize, all: Matrix| {
            let rows = work.slice(nth * len..work.len).matrix(count, all.cols);
            backend.gather(all, ids.matrix(count, 1), rows);
            rows.span
        };
        Changed {
            weights: gather(2, self.weights),
            states: (3..)
                .zip(&self.states)
                .map(|(nth, &(name, all))| (name, gather(nth, all)))
                .collect(),
            gradients: self.sums.span().slice(0..len),
            spare: work.slice(0..2 * len),
        }
    }

    /// Ends the step.
    pub(crate) fn put_back(&mut self, changed: &Changed, backend: &mut impl Backend) {
        if self.swept.is_none() {
            let ids = self.id_words.span().matrix(self.changed.ids.len(), 1);
            let states = changed.states.iter().zip(&self.states).map(|(own, all)| (own.1, all.1));
            for (rows, all) in [(changed.weights, self.weights)].into_iter().chain(states) {
                backend.scatter(rows.matrix(ids.rows, all.cols), ids.span, all);
            }
        }
        self.forget(backend);
    }

    pub(super) fn forget(&mut self, backend: &mut impl Backend) {
        let len = self.changed.ids.len() * self.weights.cols;
        let sums = self.swept.map(|all| all.span).or(self.sums.0.map(|sums| sums.slice(0..len)));
        sums.into_iter().for_each(|sums| backend.clear(sums));
        self.changed.clear();
    }
}
