// Arrow's buffers to words, and the operands of a product to bfloat16.
#include "common.cuh"

// In the order of the engine's enums.
enum Number : unsigned { F32, F64, I32, I64 };
enum Conversion : unsigned { PLAIN, STANDARDIZED, INDEX };

constexpr float LARGEST_FLOAT = 3.402823466e38f;

__device__ inline double number_at(const void* values, Number number, Size i) {
    switch (number) {
        case F32: return ((const float*)values)[i];
        case F64: return ((const double*)values)[i];
        case I32: return ((const int*)values)[i];
        default: return (double)((const long long*)values)[i];
    }
}

KERNEL(convert_column, const void* values, Number number, Conversion how,
       const unsigned char* validity, Size first_bit, const double* means, const double* factors,
       double size, Size rows, Size cols, Strided<Word> y, Word* faults) {
    EACH(i, rows * cols) {
        Size row = i / cols, col = i % cols, bit = first_bit + i;
        double x = number_at(values, number, i);
        bool valid = !validity || (validity[bit / 8] >> (bit % 8) & 1);
        if (how == INDEX) {
            valid = valid && x >= 0.0 && x < size && x == floor(x);
            y[row][col] = valid ? (Word)x : NO_INDEX;
        } else {
            valid = valid && fabs(x) <= (double)LARGEST_FLOAT;
            float word = 0.0f;
            if (how == PLAIN) {
                word = (float)(valid ? x : means[col]);
            } else if (valid) {
                word = within((float)((x - means[col]) * factors[col]), LARGEST_FLOAT);
            }
            y[row][col] = __float_as_uint(word);
        }
        // Whichever of a row's threads comes last, it writes the same.
        if (faults && !valid) faults[row] = 1;
    }
}

// `cols` and the stride of `y` count packs.
template <unsigned N>
__device__ void narrow(Block block, const Pack<Word, N>* x, Size rows, Size cols, Size y_rows,
                       Strided<Pack<unsigned short, N>> y) {
    EACH(i, y_rows * y.stride) {
        Size row = i / y.stride, col = i % y.stride;
        Pack<Word, N> wide = row < rows && col < cols ? x[row * cols + col] : Pack<Word, N>{};
        Pack<unsigned short, N> half;
        for (unsigned lane = 0; lane < N; lane++) half.at[lane] = bfloat16_bits(wide.at[lane]);
        y.start[i] = half;
    }
}

// `y` is padded with zeros, to its stride and to `y_rows`.
KERNEL(to_bfloat16, const Word* x, Size rows, Size cols, Size y_rows, Strided<unsigned short> y) {
    if (cols % 4 == 0 && (Size)x % 16 == 0) {
        narrow<4>(block, (const Pack<Word, 4>*)x, rows, cols / 4, y_rows,
                  {(Pack<unsigned short, 4>*)y.start, y.stride / 4});
    } else {
        narrow<1>(block, (const Pack<Word, 1>*)x, rows, cols, y_rows,
                  {(Pack<unsigned short, 1>*)y.start, y.stride});
    }
}

// The same values in float32, for GPUs that cannot multiply bfloat16.
KERNEL(round_as_bfloat16, const Word* x, Size len, Word* y) {
    EACH(i, len) y[i] = bfloat16_bits(x[i]) << 16;
}
