//! The optimizers' rules, as launches of their kernels.

use roundel_engine::{Matrix, Rule, Span, Update};

use crate::Cuda;
use crate::launch::{Argument, Grid, WARP, arguments, out, wide};

impl Cuda {
    /// Queues an update: of all weights, or of the rows whose `signs` are not all zero.
    pub(crate) fn descend(
        &mut self,
        update: Update,
        [w, g]: [Span; 2],
        [first, second]: [Span; 2],
        signs: Option<Matrix>,
    ) {
        let Update { rule, rate, step, clip, pull, decay, shrink } = update;
        let (norm, limit) = clip.map(|clip| (clip.squared_norm, clip.limit)).unwrap_or_default();
        let grid = Grid::each(signs.map_or(w.len, |signs| signs.rows * WARP));
        let (norm, cols) = (wide(norm), w.len / signs.map_or(1, |signs| signs.rows));
        let mut run = |name, rate: f64, own: &[Argument]| {
            let step = arguments![
                out(w),
                g,
                w.len,
                signs,
                cols,
                norm,
                limit,
                pull,
                decay,
                shrink,
                rate as f32
            ];
            self.run(name, grid, step, own);
        };
        let [first_out, second] = [first, second].map(out);
        match rule {
            Rule::Sgd { momentum, nesterov } => {
                let velocities = (momentum != 0.0).then_some(first);
                run("update_sgd", rate, arguments![momentum as f32, nesterov, out(velocities)]);
            }
            Rule::Adam { beta1, beta2, epsilon } => {
                let root = (1.0 - beta2.powf(step as f64)).sqrt();
                let rate = rate * root / (1.0 - beta1.powf(step as f64));
                let [mean, square, epsilon] =
                    [1.0 - beta1, 1.0 - beta2, epsilon * root].map(|value| value as f32);
                run("update_adam", rate, arguments![mean, square, epsilon, first_out, second]);
            }
            Rule::RmsProp { rho, momentum, floor, epsilon } => {
                let [share, momentum, floor, epsilon] =
                    [1.0 - rho, momentum, floor, epsilon].map(|v| v as f32);
                let own = arguments![share, momentum, floor, epsilon, first_out, second];
                run("update_rmsprop", rate, own);
            }
            Rule::Adagrad { floor, epsilon } => {
                run("update_adagrad", rate, arguments![floor as f32, epsilon as f32, second]);
            }
            Rule::Adadelta { rho, epsilon } => {
                let share = (1.0 - rho) as f32;
                run("update_adadelta", rate, arguments![share, epsilon as f32, first_out, second]);
            }
            Rule::Ftrl { power, floor, l1, l2, shrinkage, beta } => {
                let [power, floor, l1, ridge, shrinkage] =
                    [-power, floor, l1, 2.0 * l2 + beta / rate, 2.0 * shrinkage].map(|v| v as f32);
                let own = arguments![power, floor, l1, ridge, shrinkage, first_out, second];
                run("update_ftrl", rate, own);
            }
        }
    }
}
