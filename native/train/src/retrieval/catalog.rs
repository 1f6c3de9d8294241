//! The items of all ranks' training rows, from which negatives are drawn.

use ahash::AHashMap;
use roundel_collective::Gang;
use roundel_data::Part;
use roundel_engine::Rows;

use super::side::Side;
use crate::Result;
use crate::feed::Feed;

/// The rows that are looked at at a time.
const PIECE_ROWS: u64 = 4096;

/// The same on all ranks.
pub struct Catalog {
    /// The training rows of each user's index, and of each item's.
    pub counts: [Vec<u64>; 2],
    /// The items that have any, in order.
    pub items: Vec<u32>,
    /// All training rows.
    pub rows: u64,
    features: AHashMap<u32, Vec<u32>>,
}

impl Catalog {
    /// All ranks must call this together.
    pub fn collect(feed: &mut Feed, [users, items]: &[Side; 2], gang: &mut Gang) -> Result<Self> {
        let counts = [users, items].map(|side| vec![0u64; side.size + 1]);
        let features = AHashMap::new();
        let mut catalog = Self { counts, items: Vec::new(), rows: 0, features };
        let (stride, mut rows, mut packed) =
            (feed.encoder().layout().stride, Rows::default(), Vec::new());
        feed.dataset.rewind(Part::Training, None);
        for shard in 0..feed.mine.len() {
            let count = feed.dataset.rows(Part::Training, shard);
            for first in (0..count).step_by(PIECE_ROWS as usize) {
                gang.check_abort()?;
                rows.clear();
                feed.dataset.take(
                    Part::Training,
                    shard,
                    PIECE_ROWS.min(count - first),
                    &mut rows,
                )?;
                for row in rows.words.chunks_exact(stride) {
                    catalog.counts[0][users.index(row) as usize] += 1;
                    catalog.counts[1][items.index(row) as usize] += 1;
                    if items.has_features() {
                        packed.clear();
                        items.pack(row, &rows.entries, &mut packed);
                        catalog.offer(items.index(row), &packed);
                    }
                }
            }
        }
        catalog.counts.iter_mut().try_for_each(|counts| gang.all_reduce(counts))?;
        if items.has_features() {
            catalog.exchange_features(gang)?;
        }
        catalog.items = (0..).zip(&catalog.counts[1]).filter(|c| *c.1 > 0).map(|c| c.0).collect();
        catalog.rows = catalog.counts[1].iter().sum();
        Ok(catalog)
    }

    /// Writes an item's words into a row.
    pub fn write(&self, side: &Side, item: u32, row: &mut [f32], entries: &mut Vec<[f32; 2]>) {
        side.set_index(item, row);
        if side.has_features() {
            side.unpack(&self.features[&item], row, entries);
        }
    }

    /// If an item's rows disagree, the least is kept, which depends on no order.
    fn offer(&mut self, item: u32, packed: &[u32]) {
        if self.features.get(&item).is_none_or(|kept| packed < &kept[..]) {
            self.features.insert(item, packed.to_vec());
        }
    }

    fn exchange_features(&mut self, gang: &mut Gang) -> Result<()> {
        let mut own = Vec::new();
        for (&item, packed) in &self.features {
            own.extend([item, packed.len() as u32].iter().chain(packed));
        }
        let mut lens = vec![0; gang.size()];
        lens[gang.rank()] = own.len() as u64;
        gang.all_reduce(&mut lens)?;
        for (rank, len) in lens.into_iter().enumerate() {
            let mut words: Vec<u32> =
                if rank == gang.rank() { std::mem::take(&mut own) } else { vec![0; len as usize] };
            gang.broadcast::<u8>(bytemuck::cast_slice_mut(&mut words), rank)?;
            let mut rest = &words[..];
            while let [item, len, tail @ ..] = rest {
                let (packed, tail) = tail.split_at(*len as usize);
                self.offer(*item, packed);
                rest = tail;
            }
        }
        Ok(())
    }
}
