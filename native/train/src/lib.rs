//! Planning a fit, the training loop, models and scoring.
