//! Static graphs, their gradients, optimizers and the CPU back end.
