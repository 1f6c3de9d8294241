// Streams as queues of work that runs as late as it may.
#pragma once

#include <deque>

#include "driver/context.h"
#include "driver/order.h"

namespace standin {

// A point in a stream: all work up to a serial number.
struct Mark {
  std::shared_ptr<Stream> stream;
  Serial serial;
  Clock clock;
};

using Marks = std::vector<Mark>;

struct Work {
  const char* name;
  Step step;
  Marks after = {};
  Time not_before = {};
  Serial serial = 0;
  Clock clock = {};
};

struct Node {
  CUgraphNode handle;
  Work work;
  std::vector<size_t> after;
};

struct Graph : Owned {
  std::vector<Node> nodes;
  std::vector<CUgraphNode> last;  // What the next node that is captured follows.
  bool is_spoiled = false;

  void add(Work work);
};

struct Stream : Owned, std::enable_shared_from_this<Stream> {
  using Owned::Owned;

  uint32_t id = 0;
  bool blocking = true;  // Whether it takes turns with the legacy default stream.
  bool destroyed = false;
  std::shared_ptr<Graph> capture;  // Where launches go, if not into the queue.
  std::deque<Work> queue;
  Clock clock;
  Serial last = 0;
  Serial last_polled = 0;

  Mark end() { return {shared_from_this(), last, clock}; }
};

std::shared_ptr<Stream> new_stream(Context& context, bool blocking);

// The stream behind a handle, default ones included. It must be of the current context.
std::shared_ptr<Stream> stream_of(CUstream handle);

void enqueue(Stream& stream, Work work);

// As `enqueue`, for work that is logged, delayed and counted as a launch.
void enqueue_launch(Stream& stream, Work work);

Marks all_work(Context& context);

// What a wait for this stream waits for.
Marks work_of(Stream& stream);

// Runs what the marks need and nothing else, with the lock let go while that is held up.
void wait_for(Context& context, const Marks& marks);

// As `wait_for`, but refuses with the context's error if it has one by then.
void synchronize(Context& context, const Marks& marks);
void synchronize(Context& context);

// Refuses with CUDA_ERROR_NOT_READY where `synchronize` would block.
void poll(Context& context, const Marks& marks);

}  // namespace standin
