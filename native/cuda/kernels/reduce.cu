// Sums within a row: reductions, with transposes, slices and broadcasts.
#include "common.cuh"

// In the order of the engine's enum.
enum Reduction : unsigned { REDUCE_SUM, REDUCE_MEAN, REDUCE_MAX, REDUCE_MIN };

// As in the engine. The first `kept` runs count the results, and the others each result's terms.
struct Folding {
    Word offset, results, terms, kept, count;
    struct {
        Word len, step;
    } runs[16];

    __device__ Word along(Word nth, Word first, Word end) const {
        Word at = 0;
        for (Word run = end; run > first; run--) {
            at += nth % runs[run - 1].len * runs[run - 1].step;
            nth /= runs[run - 1].len;
        }
        return at;
    }

    // Where the terms of a result, counted through all rows, start.
    __device__ Size start(Size result, Size cols) const {
        return result / results * cols + offset + along((Word)(result % results), 0, kept);
    }

    __device__ Word term(Size nth) const { return along((Word)nth, kept, count); }
};

// A team takes one element of `y`.
KERNEL(reduce, Team team, const Folding& how, Reduction f, Strided<const float> x, Size len,
       float* y) {
    auto fold = [&](float a, float b) {
        return f == REDUCE_MAX ? larger(a, b) : f == REDUCE_MIN ? smaller(a, b) : a + b;
    };
    EACH_ROW(team, i, len) {
        const float* terms = x.start + how.start(i, x.stride);
        // Adding to -0 changes nothing, not even the sign of a zero.
        float all = f == REDUCE_MAX ? -infinity() : f == REDUCE_MIN ? infinity() : -0.0f;
        EACH_COL(team, nth, how.terms) all = fold(all, terms[how.term(nth)]);
        for (unsigned step = team.size / 2; step > 0; step /= 2) {
            all = fold(all, __shfl_xor_sync(ALL_LANES, all, step));
        }
        if (team.lane() == 0) y[i] = f == REDUCE_MEAN ? all / (float)how.terms : all;
    }
}

KERNEL(reduce_backward, Team team, const Folding& how, Reduction f, const float* x, const float* y,
       const float* dy, Size len, Strided<float> dx) {
    bool picks = f == REDUCE_MAX || f == REDUCE_MIN;
    EACH_ROW(team, i, len) {
        Size start = how.start(i, dx.stride);
        auto takes = [&](Size nth) { return !picks || x[start + how.term(nth)] == y[i]; };
        Word takers = f == REDUCE_MEAN ? how.terms : 1u;
        if (picks) takers = team.sum(how.terms, [&](Size nth) { return takes(nth) ? 1u : 0u; });
        float share = dy[i] / (float)takers;
        EACH_COL(team, nth, how.terms) dx.start[start + how.term(nth)] = takes(nth) ? share : 0.0f;
    }
}
