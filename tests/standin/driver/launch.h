// A kernel's launch as queued work.
#pragma once

#include "driver/queue.h"

namespace standin {

// Checks the shape and the arguments, and copies those.
Work kernel_work(const CUDA_KERNEL_NODE_PARAMS& launch);

}  // namespace standin
