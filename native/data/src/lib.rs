//! Arrow batches to tensors: profiling, encoding and shuffling.
