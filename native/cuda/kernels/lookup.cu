// Kernels that pick rows of a table: embeddings, and products with sparse rows. A position outside
// the table, as NO_INDEX is, stands for a row of zeros.
#include "common.cuh"

struct Entry {
    Word position;
    float value;
};

KERNEL(gather_rows, const Word* table, Size table_rows, Size cols, Strided<const Word> indexes,
       Size index_cols, Size len, Strided<Word> y) {
    EACH(i, len) {
        Size row = i / cols, col = i % cols, position = indexes[row / index_cols][row % index_cols];
        y[row][col] = position < table_rows ? table[position * cols + col] : 0u;
    }
}

// The indexes are distinct.
KERNEL(scatter_rows, const Word* x, const Word* indexes, Size cols, Size len, Word* table) {
    EACH(i, len) table[indexes[i / cols] * cols + i % cols] = x[i];
}

// `y` holds zeros.
KERNEL(place_entries, Team team, Strided<const Word> extents, const Entry* entries, Size rows,
       Size cols, float* y) {
    EACH_ROW(team, row, rows) {
        EACH_COL(team, nth, extents[row][1]) {
            Entry entry = entries[extents[row][0] + nth];
            if (entry.position < cols) y[row * cols + entry.position] = entry.value;
        }
    }
}

KERNEL(add_sparse_product, Strided<const Word> extents, const Entry* entries, const float* table,
       Size table_rows, Size cols, Size len, float* y) {
    EACH(i, len) {
        const Word* extent = extents[i / cols];
        Size col = i % cols, first = extent[0], count = extent[1];
        float total = y[i];
        for (Size nth = 0; nth < count; nth++) {
            Entry entry = entries[first + nth];
            if (entry.position >= table_rows) continue;
            total += entry.value * table[entry.position * cols + col];
        }
        y[i] = total;
    }
}

// table[position] += value * dy[row], for each entry of each row, without atomics.
//
// Each position belongs to one warp. Every warp looks through all the entries, WARP rows at a time,
// and adds those that are its own in the order in which it meets them. So that a frequent position
// does not make one long chain, block.y picks a run of `part_rows` rows and a table of its own.
// The number of warps along x must be a power of two.
KERNEL(scatter_entries, Strided<const Word> extents, const Entry* entries, const float* dy,
       Size rows, Size part_rows, Size table_rows, Size cols, float* tables) {
    unsigned lane = threadIdx.x % WARP;
    Size owner = block.thread() / WARP, owners = block.threads() / WARP;
    if (owner >= table_rows) return;
    float* table = tables + block.y * table_rows * cols;
    Size start = block.y * part_rows, end = start + part_rows < rows ? start + part_rows : rows;
    for (Size first = start; first < end; first += WARP) {
        const Word* extent = extents[first + lane];
        Word count = first + lane < end ? extent[1] : 0u;
        for (Word nth = 0; __any_sync(ALL_LANES, nth < count); nth++) {
            Entry entry = nth < count ? entries[(Size)extent[0] + nth] : Entry{NO_INDEX, 0.0f};
            bool owned = entry.position < table_rows && (entry.position & (owners - 1)) == owner;
            for (unsigned left = __ballot_sync(ALL_LANES, owned); left; left &= left - 1) {
                int source = __ffs(left) - 1;
                float* to = table + __shfl_sync(ALL_LANES, entry.position, source) * cols;
                float value = __shfl_sync(ALL_LANES, entry.value, source);
                const float* from = dy + (first + source) * cols;
                for (Size col = lane; col < cols; col += WARP) to[col] += value * from[col];
            }
        }
    }
}

constexpr unsigned SCATTER_COLS = 16;

// The first half of table[indexes[row]] += dy[row]. A block sorts a *run* of BLOCK rows by index,
// and sums SCATTER_COLS columns of the rows that have the same. So a frequent index costs no more
// than a rare one. A lone run is added to the table `out`. Otherwise each run leaves its sorted
// indexes in `sorted`, and in `out` each sum at the first place of its index.
KERNEL(sum_equal_indexes, Strided<const Word> indexes, Size index_cols, Size first_row,
       Strided<const float> dy, Size rows, Size table_rows, Size cols, Word* sorted, float* out) {
    __shared__ Word index_of[BLOCK], index_at[BLOCK], equals_from[BLOCK], place_of[BLOCK];
    __shared__ float tile[BLOCK][SCATTER_COLS];
    Size start = (Size)block.y * BLOCK, first_col = (Size)block.x * SCATTER_COLS;
    unsigned own = threadIdx.x, count = (unsigned)min(rows - start, (Size)BLOCK);
    Size row = first_row + start + own;
    Word index = own < count ? indexes[row / index_cols][row % index_cols] : NO_INDEX;
    index_of[own] = index = index < table_rows ? index : NO_INDEX;
    __syncthreads();

    unsigned place = own;
    if (own < count) {
        unsigned less = 0, equal = 0, earlier = 0;
#pragma unroll 8
        for (unsigned other = 0; other < count; other++) {
            Word theirs = index_of[other];
            less += theirs < index;
            equal += theirs == index;
            earlier += theirs == index && other < own;
        }
        place_of[own] = place = less + earlier;
        index_at[place] = index;
        equals_from[place] = earlier == 0 && index != NO_INDEX ? equal : 0u;
    }
    if (sorted && block.x == 0) sorted[start + place] = index;
    __syncthreads();

    constexpr unsigned STEP = BLOCK / SCATTER_COLS, TURNS = BLOCK / STEP;
    unsigned lane = own % SCATTER_COLS, top = own / SCATTER_COLS;
    Size col = first_col + lane;
    if (col >= cols) count = 0;
    // Each thread's loads are all under way before it needs the first.
    float held[TURNS];
#pragma unroll
    for (unsigned turn = 0; turn < TURNS; turn++) {
        unsigned at = top + turn * STEP;
        held[turn] = at < count ? dy[first_row + start + at][col] : 0.0f;
    }
#pragma unroll
    for (unsigned turn = 0; turn < TURNS; turn++) {
        unsigned at = top + turn * STEP;
        if (at < count) tile[place_of[at]][lane] = held[turn];
    }
#pragma unroll
    for (unsigned turn = 0; turn < TURNS; turn++) {
        unsigned at = top + turn * STEP;
        bool adds = !sorted && at < count && equals_from[at];
        held[turn] = adds ? out[index_at[at] * cols + col] : 0.0f;
    }
    __syncthreads();

#pragma unroll
    for (unsigned turn = 0; turn < TURNS; turn++) {
        unsigned at = top + turn * STEP, equal = at < count ? equals_from[at] : 0u;
        for (unsigned nth = 0; nth < equal; nth++) held[turn] += tile[at + nth][lane];
        if (equal) out[(sorted ? start + at : index_at[at]) * cols + col] = held[turn];
    }
}

// The second half, for up to WARP runs. An index belongs to the warp of its first place in the
// first run that has it, and each lane looks for it in one run.
KERNEL(add_sorted_sums, const Word* sorted, const float* sums, Size runs, Size cols, float* table) {
    Team warp{WARP};
    EACH_ROW(warp, place, runs * BLOCK) {
        Word index = sorted[place];
        if (index == NO_INDEX || (place % BLOCK > 0 && sorted[place - 1] == index)) continue;
        Word at = warp.lane() * BLOCK;
        if (warp.lane() < runs) {
            for (unsigned step = BLOCK / 2; step > 0; step /= 2) {
                if (sorted[at + step - 1] < index) at += step;
            }
        }
        unsigned holders = __ballot_sync(ALL_LANES, warp.lane() < runs && sorted[at] == index);
        if (__ffs(holders) - 1 != place / BLOCK) continue;
        for (Size first = 0; first < cols; first += WARP) {
            Size col = first + warp.lane();
            float total = col < cols ? table[index * cols + col] : 0.0f;
#pragma unroll 8
            for (unsigned run = 0; run < runs; run++) {
                Word from = __shfl_sync(ALL_LANES, at, run);
                total += col < cols && (holders >> run & 1u) ? sums[from * cols + col] : 0.0f;
            }
            if (col < cols) table[index * cols + col] = total;
        }
    }
}
