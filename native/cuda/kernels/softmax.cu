// Softmax and argmax of each row.
#include "common.cuh"

KERNEL(softmax, Team team, Strided<const float> x, Size rows, float* y) {
    Size cols = x.stride;
    EACH_ROW(team, row, rows) {
        Exponentials all(team, x[row], cols);
        EACH_COL(team, col, cols) y[row * cols + col] = all.probability(x[row][col]);
    }
}

KERNEL(softmax_backward, Team team, Strided<const float> y, Size rows, const float* dy,
       float* dx) {
    Size cols = y.stride;
    EACH_ROW(team, row, rows) {
        Size at = row * cols;
        float expected = team.sum(cols, [&](Size col) { return y[row][col] * dy[at + col]; });
        EACH_COL(team, col, cols) dx[at + col] = y[row][col] * (dy[at + col] - expected);
    }
}

KERNEL(row_argmax, Team team, Strided<const float> x, Size rows, float* y) {
    Size cols = x.stride;
    EACH_ROW(team, row, rows) {
        Word nans = team.sum(cols, [&](Size col) { return (Word)(x[row][col] != x[row][col]); });
        Word best = team.argmax(x[row], cols);
        if (team.lane() == 0) y[row] = nans ? not_a_number() : (float)best;
    }
}
