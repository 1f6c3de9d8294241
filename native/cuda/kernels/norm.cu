// Layer norm and batch norm.
#include "common.cuh"

struct RowMoments {
    float mean, inverse_deviation;

    __device__ float normalized(float x) const { return (x - mean) * inverse_deviation; }
};

__device__ inline RowMoments row_moments(Team team, const float* x, Size cols, float epsilon) {
    float mean = team.sum(cols, [&](Size col) { return x[col]; }) / (float)cols;
    float squares = team.sum(cols, [&](Size col) { return (x[col] - mean) * (x[col] - mean); });
    return {mean, 1.0f / sqrtf(squares / (float)cols + epsilon)};
}

KERNEL(normalize_rows, Team team, Strided<const float> x, Size rows, float epsilon, float* y) {
    Size cols = x.stride;
    EACH_ROW(team, row, rows) {
        RowMoments of_row = row_moments(team, x[row], cols, epsilon);
        EACH_COL(team, col, cols) y[row * cols + col] = of_row.normalized(x[row][col]);
    }
}

KERNEL(normalize_backward, Team team, Strided<const float> x, Size rows, float epsilon,
       const float* dy, float* dx) {
    Size cols = x.stride;
    EACH_ROW(team, row, rows) {
        RowMoments of_row = row_moments(team, x[row], cols, epsilon);
        auto unit = [&](Size col) { return of_row.normalized(x[row][col]); };
        auto d = [&](Size col) { return dy[row * cols + col]; };
        float level = team.sum(cols, d) / (float)cols;
        float tilt = team.sum(cols, [&](Size col) { return d(col) * unit(col); }) / (float)cols;
        EACH_COL(team, col, cols) {
            dx[row * cols + col] = (d(col) - level - unit(col) * tilt) * of_row.inverse_deviation;
        }
    }
}

KERNEL(batch_sums, const float* x, Size rows, Size cols, double* out) {
    sum_columns(block, rows, cols, out, 2 * cols,
                [&](Size row, Size col) { return (double)x[row * cols + col]; });
    sum_columns(block, rows, cols, out + cols, 2 * cols, [&](Size row, Size col) {
        return (double)x[row * cols + col] * x[row * cols + col];
    });
}

KERNEL(batch_moments, const double* sums, Size cols, float* y) {
    double count = fmax(sums[2 * cols], 1.0);
    EACH(col, cols) {
        double mean = sums[col] / count;
        y[col] = (float)mean;
        y[cols + col] = (float)fmax(sums[cols + col] / count - mean * mean, 0.0);
        if (col == 0) y[2 * cols] = (float)sums[2 * cols];
    }
}
