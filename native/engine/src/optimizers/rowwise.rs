//! Row-wise Adagrad: a row of a table has one sum of squares, which is the mean of its weights'.
//! All other weights take Adagrad's step.

use super::adagrad::Adagrad;
use super::{Algorithm, Decay, Options, Owners, Reach, Rule, SECOND, Step, Stepped};
use crate::{Activation, Arithmetic, Backend, Folding, Map, Matrix, Reduction, Result};

#[derive(Clone, Debug)]
pub struct RowwiseAdagrad(Adagrad);

impl Algorithm for RowwiseAdagrad {
    const NAMES: &[&str] = &["rowwise_adagrad"];
    const RATE: Option<f64> = Adagrad::RATE;

    fn new(name: &str, options: &mut Options) -> Result<Self> {
        Adagrad::new(name, options).map(Self)
    }

    fn states(&self) -> &'static [&'static str] {
        &[SECOND]
    }

    fn reach(&self) -> Reach {
        Reach::Rowwise
    }

    fn step<B: Backend, P: Owners<B>>(&self, step: &mut Step<B, P>) -> Stepped<B, P> {
        let (Some(spare), Rule::Adagrad { floor, epsilon }) = (step.spare, self.0.rule()) else {
            return step.apply_to_all(self.0.rule(), Decay::Coupled);
        };
        let (part, sums) = (&step.parts[0], step.states[0].1);
        let (rows, len) = (sums.len, step.weights.len);
        let (cols, means, spare) = (len / rows, spare.slice(len..len + rows), spare.slice(0..len));
        // That is the gradient with its penalty, clipping and decay.
        step.direction(Rule::Sgd { momentum: 0.0, nesterov: false }, part, part.decay, spare);
        let [w, g, squares] = [step.weights, spare, step.gradients].map(|x| x.matrix(rows, cols));
        let mut map = Map::new(rows, cols);
        let gradient = map.load(g);
        let square = map.apply(Activation::Square, gradient);
        map.store(square, squares);
        step.backend.map(&map);
        let each_row = Folding::reduce(&[cols], &[true]);
        step.backend.reduce(Reduction::Mean, &each_row, squares, means);
        step.backend.add_into(means, sums);
        let matrices = [w, g, sums.matrix(rows, 1)];
        step.backend.map(&descent(matrices, [step.rate * part.rate, floor, epsilon]));
        Ok(())
    }
}

/// `w -= rate g / (√(sum + floor) + epsilon)`.
fn descent(matrices: [Matrix; 3], numbers: [f64; 3]) -> Map {
    let mut map = Map::new(matrices[0].rows, matrices[0].cols);
    let [w, g, sum] = matrices.map(|x| map.load(x));
    let [rate, floor, epsilon] = numbers.map(|x| map.constant(x as f32));
    let square = map.combine(Arithmetic::Add, sum, floor);
    let root = map.apply(Activation::Sqrt, square);
    let divisor = map.combine(Arithmetic::Add, root, epsilon);
    let scaled = map.combine(Arithmetic::Mul, rate, g);
    let change = map.combine(Arithmetic::Div, scaled, divisor);
    let new = map.combine(Arithmetic::Sub, w, change);
    map.store(new, matrices[0]);
    map
}
