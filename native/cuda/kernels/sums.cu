// Sums over rows, and the second halves of all sums that several blocks share.
#include "common.cuh"

KERNEL(column_sums, const float* x, Size rows, Size cols, float* out) {
    sum_columns(block, rows, cols, out, cols,
                [&](Size row, Size col) { return x[row * cols + col]; });
}

template <typename T>
__device__ void sum_parts(Block block, const T* parts, Size count, Size len, unsigned adds, T* y) {
    EACH(i, len) {
        T total = sum_in_order<T>(i, count * len, len, [&](Size at) { return parts[at]; });
        y[i] = adds ? y[i] + total : total;
    }
}

KERNEL(sum_float_parts, const float* parts, Size count, Size len, unsigned adds, float* y) {
    sum_parts(block, parts, count, len, adds, y);
}

KERNEL(sum_double_parts, const double* parts, Size count, Size len, unsigned adds, double* y) {
    sum_parts(block, parts, count, len, adds, y);
}

// For one block.
KERNEL(add_parts, const double* parts, Size count, double* total) {
    double term = 0.0;
    EACH(i, count) term += parts[i];
    if (threadIdx.x == 0) term += *total;
    leave_part(block, term, total);
}

KERNEL(add_weighted, Strided<const float> x, Strided<const float> weights, Size rows, double factor,
       double* out) {
    double term = 0.0;
    EACH(row, rows) term += (double)x[row][0] * weight_of(weights, row);
    leave_part(block, factor * term, out);
}
