#include "driver/context.h"

#include "driver/devices.h"
#include "driver/memory.h"
#include "driver/queue.h"

namespace standin {
namespace {

auto& primaries = *new std::map<int, Context>;
thread_local std::vector<Context*> stack;

Context& primary(CUdevice ordinal) {
  return primaries.try_emplace(ordinal, Context{ordinal, physical_device(ordinal)}).first->second;
}

CUcontext handle_of(Context* context) { return reinterpret_cast<CUcontext>(context); }

Context* context_of(CUcontext handle) {
  for (auto& [ordinal, context] : primaries) {
    if (handle_of(&context) == handle) return &context;
  }
  throw Refusal{CUDA_ERROR_INVALID_CONTEXT, "that is not a context"};
}

// An error outlives this: NVIDIA promises recovery only to a new process.
void destroy(Context& context) {
  for (auto& stream : context.streams) stream->queue.clear();
  context.streams.clear();
  context.per_thread.clear();
  context.legacy = nullptr;
  release_all(context);
  ++context.life;
  record("close", context.device, "context");
}

}  // namespace

Context& current_context() {
  require(!stack.empty(), "this thread has no current context", CUDA_ERROR_INVALID_CONTEXT);
  Context& context = *stack.back();
  require(context.legacy != nullptr, "the current context was destroyed",
          CUDA_ERROR_CONTEXT_IS_DESTROYED);
  context.require_sound();
  return context;
}

EXPORT CUresult cuDevicePrimaryCtxRetain(CUcontext* handle, CUdevice device) {
  return call(__func__, [&] {
    Context& context = primary(device);
    context.require_sound();
    output(handle) = handle_of(&context);
    ++context.references;
    if (context.legacy) return;
    context.legacy = new_stream(context, true);
    record("open", context.device, "context");
  });
}

EXPORT CUresult cuDevicePrimaryCtxRelease(CUdevice device) {
  return call(__func__, [&] {
    Context& context = primary(device);
    require(context.references > 0, "the context is not retained", CUDA_ERROR_INVALID_CONTEXT);
    if (context.references == 1) wait_for(context, all_work(context));
    if (--context.references == 0) destroy(context);
  });
}

EXPORT CUresult cuDevicePrimaryCtxReset(CUdevice device) {
  return call(__func__, [&] { destroy(primary(device)); });
}

EXPORT CUresult cuDevicePrimaryCtxSetFlags(CUdevice device, unsigned flags) {
  return call(__func__, [&] {
    require(!(flags & ~CU_CTX_FLAGS_MASK), "unknown flags");
    primary(device).flags = flags;
  });
}

EXPORT CUresult cuDevicePrimaryCtxGetState(CUdevice device, unsigned* flags, int* active) {
  return call(__func__, [&] {
    output(flags) = primary(device).flags;
    output(active) = primary(device).legacy != nullptr;
  });
}

EXPORT CUresult cuCtxSetCurrent(CUcontext handle) {
  return call(__func__, [&] {
    Context* context = handle ? context_of(handle) : nullptr;
    if (!stack.empty()) stack.pop_back();
    if (context) stack.push_back(context);
  });
}

EXPORT CUresult cuCtxGetCurrent(CUcontext* handle) {
  return call(__func__,
              [&] { output(handle) = stack.empty() ? nullptr : handle_of(stack.back()); });
}

EXPORT CUresult cuCtxPushCurrent(CUcontext handle) {
  return call(__func__, [&] { stack.push_back(context_of(handle)); });
}

EXPORT CUresult cuCtxPopCurrent(CUcontext* handle) {
  return call(__func__, [&] {
    require(!stack.empty(), "this thread has no current context", CUDA_ERROR_INVALID_CONTEXT);
    if (handle) *handle = handle_of(stack.back());
    stack.pop_back();
  });
}

EXPORT CUresult cuCtxGetDevice(CUdevice* device) {
  return call(__func__, [&] { output(device) = current_context().ordinal; });
}

EXPORT CUresult cuCtxSynchronize() {
  return call(__func__, [&] {
    for (auto& stream : current_context().streams) {
      if (!stream->capture) continue;
      stream->capture->is_spoiled = true;
      throw Refusal{CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED, "a stream of the context is capturing"};
    }
    synchronize(current_context());
  });
}

EXPORT CUresult cuCtxGetStreamPriorityRange(int* least, int* greatest) {
  return call(__func__, [&] {
    current_context();
    if (least) *least = 0;
    if (greatest) *greatest = -5;
  });
}

}  // namespace standin
