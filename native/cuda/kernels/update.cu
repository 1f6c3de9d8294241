// The optimizers: one pass over the weights, their gradients and their states.
#include "common.cuh"

// In double precision, since gradients too large to square in float32 are those that need clipping.
KERNEL(add_squared_norm, float pull, const float* w, const float* g, Size len, double* out) {
    double term = 0.0;
    EACH(i, len) {
        double gradient = g[i] + pull * w[i];
        term += gradient * gradient;
    }
    leave_part(block, term, out);
}

__device__ inline bool is_nonzero(Word bits) { return bits << 1 != 0; }

KERNEL(count_nonzero, const Word* x, Size len, double* out) {
    Size count = 0;
    EACH(i, len) count += is_nonzero(x[i]);
    leave_part(block, (double)count, out);
}

// What every rule is given. `squared_norm` is null if nothing is clipped. If there are `signs`, the
// weights are rows of `cols`, and a row whose signs are all zero is left alone.
struct Step {
    float* weights;
    const float* gradients;
    Size len;
    Strided<const Word> signs;
    Size cols;
    const double* squared_norm;
    double limit, pull, decay;
    float shrink, rate;
};

// Moves each weight against `direction(i, gradient)`.
template <typename F>
__device__ void descend(Block block, Step step, F direction) {
    double clip = 1.0;
    if (step.squared_norm) clip = fmin(step.limit / (sqrt(*step.squared_norm) + 1e-6), 1.0);
    float scale = (float)clip, pull = (float)(clip * step.pull + step.decay);
    auto move = [&](Size i) {
        float w = step.weights[i];
        float gradient = scale * step.gradients[i] + pull * w;
        step.weights[i] = step.shrink * w - step.rate * direction(i, gradient);
    };
    if (!step.signs.start) {
        EACH(i, step.len) move(i);
        return;
    }
    Team warp{WARP};
    EACH_ROW(warp, row, step.len / step.cols) {
        bool used = false;
        EACH_COL(warp, col, step.signs.stride) used |= is_nonzero(step.signs[row][col]);
        if (!__any_sync(ALL_LANES, used)) continue;
        EACH_COL(warp, col, step.cols) move(row * step.cols + col);
    }
}

KERNEL(update_sgd, Step step, float momentum, unsigned nesterov, float* velocities) {
    descend(block, step, [&](Size i, float g) {
        if (!velocities) return g;
        float velocity = velocities[i] = momentum * velocities[i] + g;
        return nesterov ? g + momentum * velocity : velocity;
    });
}

// The bias corrections are in the rate and in epsilon.
KERNEL(update_adam, Step step, float mean_share, float square_share, float epsilon, float* means,
       float* squares) {
    descend(block, step, [&](Size i, float g) {
        // The compiler would not move the second load before the first store.
        float mean = means[i], square = squares[i];
        means[i] = mean += mean_share * (g - mean);
        squares[i] = square += square_share * (g * g - square);
        return mean / (sqrtf(square) + epsilon);
    });
}

KERNEL(update_rmsprop, Step step, float square_share, float momentum, float floor, float epsilon,
       float* velocities, float* squares) {
    descend(block, step, [&](Size i, float g) {
        float square = squares[i] += square_share * (g * g - squares[i]);
        float scaled = g / (sqrtf(square + floor) + epsilon);
        if (velocities) scaled = velocities[i] = momentum * velocities[i] + scaled;
        return scaled;
    });
}

KERNEL(update_adagrad, Step step, float floor, float epsilon, float* squares) {
    descend(block, step, [&](Size i, float g) {
        float square = squares[i] += g * g;
        return g / (sqrtf(square + floor) + epsilon);
    });
}

KERNEL(update_adadelta, Step step, float share, float epsilon, float* moved, float* squares) {
    descend(block, step, [&](Size i, float g) {
        float square = squares[i] += share * (g * g - squares[i]);
        float change = g * sqrtf((moved[i] + epsilon) / (square + epsilon));
        moved[i] += share * (change * change - moved[i]);
        return change;
    });
}

KERNEL(update_ftrl, Step step, float power, float floor, float l1, float ridge, float shrinkage,
       float* linears, float* squares) {
    // The rule gives the new weight outright, which keeps its zeros exact.
    float rate = step.rate;
    step.shrink = 0.0f;
    step.rate = -1.0f;
    auto root = [&](float x) { return power == 0.5f ? sqrtf(x) : powf(x, power); };
    descend(block, step, [&](Size i, float g) {
        float w = step.weights[i], before = root(squares[i] + floor);
        float after = root((squares[i] += g * g) + floor);
        float linear = linears[i] += g + shrinkage * w - (after - before) / rate * w;
        float excess = within(linear, l1) - linear;
        return excess == 0.0f ? 0.0f : excess / (after / rate + ridge);
    });
}
