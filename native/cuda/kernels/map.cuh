// Runs a map. `map_elements` reads each term's code from its arguments. A kernel that is generated
// for one map has the same codes as constants, so the compiler keeps only what they name, and holds
// the values in registers. Both give the same bits, since no two operations are contracted.
#pragma once
#include "functions.cuh"

// As map.rs numbers them.
enum Kind : unsigned {
    CONSTANT, LOAD, LOAD_COLUMN, UNIFORM, COPY, APPLY, SLOPE, COMBINE, TO_INDEX
};
enum RowOfLoad : unsigned { SAME_ROW, FIRST_ROW, REPEATED_ROW };

// What a term does, as opposed to what it does that to.
struct Code {
    Word bits;

    __device__ Word field(unsigned nth) const { return bits >> 5 * nth & 31u; }
    __device__ Kind kind() const { return (Kind)field(0); }
    // An activation, an arithmetic function, or the row that a load reads.
    __device__ Word function() const { return field(1); }
    // An earlier term.
    __device__ Word operand(unsigned side) const { return field(2 + side); }
    __device__ bool is_stored() const { return field(4) & 1u; }
    __device__ bool is_narrowed() const { return field(4) & 2u; }
};

struct Term {
    Code code;
    float constant;
    Strided<const float> from;
    // The rows of a load, or the seed of draws.
    Size number;
    Size repeat;
    Strided<float> to;
    // A copy in bfloat16, for a product that reads the result. Its rows are padded with zeros.
    Strided<unsigned short> narrow;
};

constexpr unsigned MAX_TERMS = 32;

struct Terms {
    Size count;
    Term all[MAX_TERMS];
};

__device__ inline Size passed_bytes(const Terms& terms) { return 8 + terms.count * sizeof(Term); }

// The N elements that a thread has in hand.
template <unsigned N>
struct Elements {
    Size row, col, cols;

    __device__ __forceinline__ Pack<float, N> evaluate(Code code, const Term& term,
                                                       const Pack<float, N>* values) const {
        Pack<float, N> y;
        Kind kind = code.kind();
        if (kind == LOAD || kind == LOAD_COLUMN || kind == CONSTANT) {
            Size at = code.function() == SAME_ROW ? row : 0;
            if (code.function() == REPEATED_ROW) at = row / term.repeat % term.number;
            if (kind == LOAD) return *(const Pack<float, N>*)(term.from[at] + col);
            float same = kind == CONSTANT ? term.constant : term.from[at][0];
            for (unsigned lane = 0; lane < N; lane++) y.at[lane] = same;
        } else if (kind == UNIFORM) {
            Word key = __float_as_uint(term.from[row / term.repeat][0]);
            Size first = row % term.repeat * cols + col;
            for (unsigned lane = 0; lane < N; lane++) {
                y.at[lane] = uniform(term.number, key, first + lane);
            }
        } else {
            Pack<float, N> a = values[code.operand(0)], b = values[code.operand(1)];
            for (unsigned lane = 0; lane < N; lane++) {
                y.at[lane] = call(code, term.constant, a.at[lane], b.at[lane]);
            }
        }
        return y;
    }

    __device__ __forceinline__ static float call(Code code, float constant, float a, float b) {
        Activation f{(Function)code.function(), constant};
        switch (code.kind()) {
            case COPY: return a;
            case APPLY: return activation(f, a);
            case SLOPE: return chain(f, a, b);
            case COMBINE: return arithmetic((Arithmetic)code.function(), a, b);
            default: return __uint_as_float(a > -1.0f && a < constant ? (Word)a : NO_INDEX);
        }
    }

    __device__ __forceinline__ void store(Code code, const Term& term, Pack<float, N> y) const {
        if (code.is_stored()) *(Pack<float, N>*)(term.to[row] + col) = y;
        if (!code.is_narrowed()) return;
        Pack<unsigned short, N> half;
        for (unsigned lane = 0; lane < N; lane++) {
            half.at[lane] = bfloat16_bits(__float_as_uint(y.at[lane]));
        }
        *(Pack<unsigned short, N>*)(term.narrow[row] + col) = half;
        if (col + N < cols) return;
#pragma unroll 1
        for (Size at = cols; at < term.narrow.stride; at++) term.narrow[row][at] = 0;
    }
};

// With no `codes`, those of the terms count. Nothing is written before all is read, so a result may
// take the place of an operand.
template <unsigned N, Word... codes>
__device__ void run_map(Block block, Size rows, Size cols, const Terms& terms) {
    Size packs = cols / N;
    EACH(i, rows * packs) {
        Elements<N> at{i / packs, i % packs * N, cols};
        if constexpr (sizeof...(codes) > 0) {
            Pack<float, N> values[sizeof...(codes)];
            unsigned nth = 0;
            ((values[nth] = at.evaluate(Code{codes}, terms.all[nth], values), nth++), ...);
            nth = 0;
            ((at.store(Code{codes}, terms.all[nth], values[nth]), nth++), ...);
        } else {
            Pack<float, N> values[MAX_TERMS];
#pragma unroll 1
            for (unsigned nth = 0; nth < terms.count; nth++) {
                values[nth] = at.evaluate(terms.all[nth].code, terms.all[nth], values);
            }
#pragma unroll 1
            for (unsigned nth = 0; nth < terms.count; nth++) {
                at.store(terms.all[nth].code, terms.all[nth], values[nth]);
            }
        }
    }
}

// What the source of a generated kernel consists of.
#define MAP_KERNEL(name, ...)                                            \
    KERNEL(name, Size rows, Size cols, Size, const Terms& terms) {       \
        run_map<__VA_ARGS__>(block, rows, cols, terms);                  \
    }
