// Checks a launch's shape and arguments, and queues it.
#include "driver/launch.h"

#include <cstring>

#include "device/grid.h"
#include "driver/devices.h"
#include "driver/modules.h"

namespace standin {
namespace {

Refusal refusal(const Function& function, const std::string& reason,
                CUresult code = CUDA_ERROR_INVALID_VALUE) {
  return {code, function.kernel->name + (": " + reason)};
}

void check_shape(const Function& function, const Launch& launch) {
  auto within = [](Index size, const unsigned (&most)[3]) {
    return size.x - 1 < most[0] && size.y - 1 < most[1] && size.z - 1 < most[2];
  };
  auto [grid, block] = std::pair(launch.grid, launch.block);
  unsigned threads = block.x * block.y * block.z;
  if (!within(grid, max_grid) || !within(block, max_block) ||
      threads > std::min(max_block_threads, function.entry.max_threads)) {
    throw refusal(function, format("a grid of %u x %u x %u blocks of %u x %u x %u is out of range",
                                   grid.x, grid.y, grid.z, block.x, block.y, block.z));
  }
  if (threads > function.max_threads()) {
    throw refusal(
        function,
        format("%u threads of %u registers do not fit", threads, function.entry.registers),
        CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES);
  }
  if (launch.shared_bytes > function.max_dynamic_shared_bytes) {
    throw refusal(function, format("%u bytes of dynamic shared memory are more than its %u",
                                   launch.shared_bytes, function.max_dynamic_shared_bytes));
  }
}

size_t packed_bytes(const Function& function) {
  const auto& parameters = function.entry.parameters;
  return parameters.empty() ? 0 : parameters.back().offset + parameters.back().bytes;
}

std::string from_buffer(const Function& function, void** extra) {
  const char* buffer = nullptr;
  const size_t* bytes = nullptr;
  for (; *extra != CU_LAUNCH_PARAM_END; extra += 2) {
    if (*extra == CU_LAUNCH_PARAM_BUFFER_POINTER) {
      buffer = static_cast<const char*>(extra[1]);
    } else {
      require(*extra == CU_LAUNCH_PARAM_BUFFER_SIZE, "`extra` holds an unknown key");
      bytes = static_cast<const size_t*>(extra[1]);
    }
  }
  require(buffer && bytes, "`extra` lacks the buffer or its size");
  if (*bytes != packed_bytes(function)) {
    throw refusal(function, format("the arguments are %zu bytes, but its PTX declares %zu", *bytes,
                                   packed_bytes(function)));
  }
  return {buffer, *bytes};
}

// A list of pointers has neither a length nor sizes. It shows a missing argument only by a null,
// and a small one only where the declared size would reach into another.
std::string from_pointers(const Function& function, void** pointers) {
  const auto& parameters = function.entry.parameters;
  std::string packed(packed_bytes(function), 0);
  for (size_t i = 0; i < parameters.size(); ++i) {
    if (!pointers || !pointers[i]) {
      throw refusal(function,
                    format("it got %zu arguments, but its PTX declares %zu", i, parameters.size()));
    }
  }
  for (size_t i = 0; i < parameters.size(); ++i) {
    for (size_t j = 0; j < parameters.size(); ++j) {
      size_t gap = uintptr_t(pointers[j]) - uintptr_t(pointers[i]);
      if (gap && gap < parameters[i].bytes) {
        throw refusal(function,
                      format("argument %zu has at most %zu bytes, but its PTX declares %zu", i, gap,
                             parameters[i].bytes));
      }
    }
    memcpy(&packed[parameters[i].offset], pointers[i], parameters[i].bytes);
  }
  return packed;
}

}  // namespace

Work kernel_work(const CUDA_KERNEL_NODE_PARAMS& given) {
  auto function = function_of(given.func);
  Launch launch{function->kernel,
                {given.gridDimX, given.gridDimY, given.gridDimZ},
                {given.blockDimX, given.blockDimY, given.blockDimZ},
                given.sharedMemBytes};
  check_shape(*function, launch);
  require(!given.kernelParams || !given.extra, "the arguments are given in both ways");
  launch.arguments = given.extra ? from_buffer(*function, given.extra)
                                 : from_pointers(*function, given.kernelParams);
  for (Parameter parameter : function->entry.parameters) launch.offsets.push_back(parameter.offset);
  return {function->kernel->name, [launch = std::make_shared<Launch>(std::move(launch))] {
            run_grid(*launch);
            return true;
          }};
}

EXPORT CUresult cuLaunchKernel(CUfunction handle, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                               unsigned block_x, unsigned block_y, unsigned block_z,
                               unsigned shared_bytes, CUstream stream, void** pointers,
                               void** extra) {
  return call(__func__, [&] {
    Work work = kernel_work({handle, grid_x, grid_y, grid_z, block_x, block_y, block_z,
                             shared_bytes, pointers, extra, nullptr, nullptr});
    enqueue_launch(*stream_of(stream), std::move(work));
  });
}

}  // namespace standin
