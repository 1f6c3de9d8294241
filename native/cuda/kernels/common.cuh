// What all kernels share.
//
// No sum that reaches a weight uses atomics, and the order of each follows from the shapes alone.
// So a fit replays bit for bit.
#pragma once
#include "tasks.cuh"

constexpr unsigned WARP = 32;
constexpr unsigned WARPS = BLOCK / WARP;
constexpr unsigned ALL_LANES = 0xffffffffu;
constexpr Word NO_INDEX = 0xffffffffu;

// A matrix that may have gaps between its rows. `start` is null if there is none.
template <typename T>
struct Strided {
    T* start;
    Size stride;
    __device__ T* operator[](Size row) const { return start + row * stride; }
};

__device__ inline float not_a_number() { return __uint_as_float(0x7fc00000u); }
__device__ inline float infinity() { return __uint_as_float(0x7f800000u); }

// Unlike fmaxf and fminf, these keep a NaN, so that divergence reaches the loss.
__device__ inline float relu(float x) { return x < 0.0f ? 0.0f : x; }
__device__ inline float larger(float a, float b) { return a > b || a != a ? a : b; }
__device__ inline float smaller(float a, float b) { return a < b || a != a ? a : b; }
__device__ inline float within(float x, float limit) {
    return x < -limit ? -limit : x > limit ? limit : x;
}

__device__ inline float sigmoid(float x) { return 1.0f / (1.0f + expf(-x)); }

__device__ inline float weight_of(Strided<const float> weights, Size row) {
    return weights.start ? weights[row][0] : 1.0f;
}

// To the nearest, ties to even. A NaN must not round up to infinity or zero.
__device__ inline Word bfloat16_bits(Word x) {
    if ((x & 0x7fffffffu) > 0x7f800000u) return x >> 16 | 0x40u;
    return (x + 0x7fffu + (x >> 16 & 1u)) >> 16;
}

// Adjacent elements that one instruction loads or stores.
template <typename T, unsigned N>
struct alignas(sizeof(T) * N) Pack {
    T at[N];
};

#define EACH(i, count) for (Size i = block.thread(); i < (count); i += block.threads())

// The threads that share a row: a warp, or a single one where rows are narrow. All of them must
// call a reduction, and all get its result.
struct Team {
    unsigned size;

    __device__ unsigned lane() const { return threadIdx.x & (size - 1); }

    template <typename T>
    __device__ T sum(T value) const {
        for (unsigned step = size / 2; step > 0; step /= 2) {
            value += __shfl_xor_sync(ALL_LANES, value, step);
        }
        return value;
    }

    // The sum of `term(col)` over a row.
    template <typename F>
    __device__ auto sum(Size cols, F term) const {
        decltype(term(cols)) total = 0;
        for (Size col = lane(); col < cols; col += size) total += term(col);
        return sum(total);
    }

    // The first position of the largest value.
    __device__ Word argmax(const float* x, Size cols) const {
        Word best = 0;
        float top = x[0];
        for (Size col = lane(); col < cols; col += size) {
            if (x[col] > top) top = x[col], best = (Word)col;
        }
        for (unsigned step = size / 2; step > 0; step /= 2) {
            float other = __shfl_xor_sync(ALL_LANES, top, step);
            Word position = __shfl_xor_sync(ALL_LANES, best, step);
            if (other > top || (other == top && position < best)) top = other, best = position;
        }
        return best;
    }
};

#define EACH_ROW(team, row, rows) \
    for (Size row = block.thread() / team.size; row < (rows); row += block.threads() / team.size)
#define EACH_COL(team, col, cols) for (Size col = team.lane(); col < (cols); col += team.size)

// A row's largest logit, and the sum of exp(logit - largest), which cannot overflow.
struct Exponentials {
    float top, total;

    __device__ Exponentials(Team team, const float* x, Size cols) {
        float largest = top = x[team.argmax(x, cols)];
        total = team.sum(cols, [&](Size col) { return expf(x[col] - largest); });
    }

    __device__ float probability(float logit) const { return expf(logit - top) / total; }
    __device__ float surprise(float logit) const { return (top - logit) + logf(total); }
};

// Ends a kernel that sums one term from each thread. Each block leaves its part for `add_parts`.
__device__ inline void leave_part(Block block, double term, double* out) {
    __shared__ double of_warp[WARPS];
    term = Team{WARP}.sum(term);
    if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = term;
    __syncthreads();
    if (threadIdx.x == 0) {
        for (unsigned warp = 1; warp < WARPS; warp++) term += of_warp[warp];
        out[block.x] = term;
    }
}

// The sum of `term(i)` for i = first, first + step, ... below `end`, in that order. A few terms are
// fetched at a time, since each is a load that a plain loop would wait for.
template <typename T, typename F>
__device__ inline T sum_in_order(Size first, Size end, Size step, F term) {
    constexpr unsigned AT_ONCE = 16;
    T total = 0;
    for (; first < end; first += AT_ONCE * step) {
        T terms[AT_ONCE];
#pragma unroll
        for (unsigned nth = 0; nth < AT_ONCE; nth++) {
            terms[nth] = first + nth * step < end ? term(first + nth * step) : (T)0;
        }
#pragma unroll
        for (unsigned nth = 0; nth < AT_ONCE; nth++) total += terms[nth];
    }
    return total;
}

// Sums `term(row, col)` down the columns. A block takes WARP adjacent columns, and its share of the
// rows by block.y; its sums go to out[block.y * out_stride + col].
template <typename T, typename F>
__device__ void sum_columns(Block block, Size rows, Size cols, T* out, Size out_stride, F term) {
    __shared__ T of_warp[WARPS][WARP];
    unsigned lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    for (Size first = (Size)block.x * WARP; first < cols; first += (Size)block.width * WARP) {
        Size col = first + lane;
        T total = sum_in_order<T>(block.y * WARPS + warp, col < cols ? rows : 0,
                                  block.height * WARPS, [&](Size row) { return term(row, col); });
        of_warp[warp][lane] = total;
        __syncthreads();
        if (warp == 0 && col < cols) {
            for (unsigned other = 1; other < WARPS; other++) total += of_warp[other][lane];
            out[block.y * out_stride + col] = total;
        }
        __syncthreads();
    }
}
