// Metrics, as sums over rows in double precision.
#include "loss.cuh"

enum Metric : unsigned { MEAN_LOSS, RMSE, RMSPE, ACCURACY };

__device__ inline double class_of(Team team, const float* target, Size target_cols) {
    return target_cols == 1 ? (double)floorf(target[0]) : (double)team.argmax(target, target_cols);
}

// `trained` is the output's loss, and `own` the one that MEAN_LOSS measures.
__device__ inline double row_metric(Team team, Metric metric, Loss trained, Loss own,
                                    double label_scale, const float* y, Size cols,
                                    const float* target, Size target_cols) {
    if (metric == MEAN_LOSS && own.kind >= BINARY_CROSS_ENTROPY) {
        return trained.of_row(team, y, cols, target, target_cols);
    }
    if (metric == ACCURACY && trained.kind == CROSS_ENTROPY) {
        double wanted = class_of(team, target, target_cols);
        return (double)team.argmax(y, cols) == wanted;
    }
    double total = team.sum(cols, [&](Size col) -> double {
        double value = y[col], wanted = target[col];
        if (metric == ACCURACY) return (value > 0.0) == (wanted > 0.5);
        double error = trained.kind == BINARY_CROSS_ENTROPY ? 1.0 / (1.0 + exp(-value)) - wanted
                                                            : (value - wanted) * label_scale;
        if (metric == MEAN_LOSS) return own.of_element((float)error, 0.0f);
        if (metric == RMSPE) error = expm1(error);
        return error * error;
    });
    return total / (double)cols;
}

KERNEL(tally_mean, Team team, Metric metric, Loss trained, Loss own, double label_scale,
       Strided<const float> y, Size rows, Strided<const float> targets, Size target_cols,
       Strided<const float> weights, double* out) {
    double term = 0.0;
    EACH_ROW(team, row, rows) {
        double value = row_metric(team, metric, trained, own, label_scale, y[row], y.stride,
                                  targets[row], target_cols);
        if (team.lane() == 0) term += weight_of(weights, row) * value;
    }
    leave_part(block, term, out);
}

// These two have the only atomics: the order in which a bin is added to can change its last
// bits, and no weight.
KERNEL(tally_auc, Loss trained, Strided<const float> y, Size rows, Strided<const float> targets,
       Size target_cols, Strided<const float> weights, Size bins, double* sums) {
    bool of_two = trained.kind == CROSS_ENTROPY;
    Size scores = of_two ? 1 : y.stride;
    EACH(i, rows * scores) {
        Size row = i / scores, col = i % scores;
        double logit = of_two ? y[row][1] - y[row][0] : y[row][col];
        double positive = of_two ? class_of(Team{1}, targets[row], target_cols) : targets[row][col];
        double place = (0.5 + 0.5 * logit / (fabs(logit) + 8.0)) * (double)bins;
        Size bin = (Size)fmin(fmax(place, 0.0), (double)(bins - 1));
        double weight = weight_of(weights, row);
        if (positive != 1.0) atomicAdd(sums + 2 * bin, weight * (1.0 - positive));
        if (positive != 0.0) atomicAdd(sums + 2 * bin + 1, weight * positive);
    }
}

// By the predicted class, then by the true one.
KERNEL(tally_confusion, Loss trained, Strided<const float> y, Size rows,
       Strided<const float> targets, Size target_cols, Strided<const float> weights,
       double* sums) {
    bool of_many = trained.kind == CROSS_ENTROPY;
    Size scores = of_many ? 1 : y.stride;
    EACH(i, rows * scores) {
        Size row = i / scores, col = i % scores;
        double weight = weight_of(weights, row);
        if (of_many) {
            Size predicted = Team{1}.argmax(y[row], y.stride);
            Size wanted = (Size)class_of(Team{1}, targets[row], target_cols);
            atomicAdd(sums + predicted * y.stride + wanted, weight);
        } else {
            double positive = targets[row][col];
            double* pair = sums + (y[row][col] > 0.0f ? 2 : 0);
            if (positive != 1.0) atomicAdd(pair, weight * (1.0 - positive));
            if (positive != 0.0) atomicAdd(pair + 1, weight * positive);
        }
    }
}
