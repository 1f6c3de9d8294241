#include "driver/queue.h"

#include <algorithm>
#include <utility>

#include "driver/memory.h"
#include "driver/settings.h"

namespace standin {
namespace {

using namespace std::chrono_literals;

// Like a driver's, the queue is finite, which bounds the memory that it holds.
constexpr size_t queue_depth = 1024;
constexpr auto peers_patience = 100ms;

Time now() { return std::chrono::steady_clock::now(); }

bool reached(const Stream& stream, Serial serial) {
  return stream.queue.empty() || stream.queue.front().serial > serial;
}

bool run(Context& context, Work& work) {
  if (context.error) return true;
  if (work.not_before != Time() && now() < work.not_before) return false;
  try {
    begin_work(work.serial, work.clock);
    act_for(context);
    return work.step();
  } catch (const Fault& fault) {
    complain(work.name + (": " + fault.reason));
    context.error = fault.code;
    return true;
  }
}

bool advance(const Marks& marks);

bool advance(Stream& stream, Serial serial) {
  for (; !reached(stream, serial); stream.queue.pop_front()) {
    Work& work = stream.queue.front();
    if (!advance(work.after) || !run(*stream.context, work)) return false;
  }
  return true;
}

bool advance(const Marks& marks) {
  bool all = true;
  for (const Mark& mark : marks) all &= advance(*mark.stream, mark.serial);
  return all;
}

// The implicit waits between the legacy default stream and blocking streams.
Marks turns_before(Stream& stream) {
  Context& context = *stream.context;
  Marks marks;
  if (&stream == context.legacy.get()) {
    for (auto& other : context.streams) {
      if (other->blocking && other.get() != &stream) marks.push_back(other->end());
    }
  } else if (stream.blocking && context.legacy->last) {
    marks.push_back(context.legacy->end());
  }
  return marks;
}

void conclude(Context& context, const Marks& marks, bool worked) {
  for (const Mark& mark : marks) host_has_seen(mark.clock);
  if (worked) record("wait", context.device, current_call());
}

bool all_reached(const Marks& marks) {
  return std::all_of(marks.begin(), marks.end(),
                     [](const Mark& mark) { return reached(*mark.stream, mark.serial); });
}

// A GPU gets on with a collective while its host does other things, and peers rely on that.
void run_in_the_end(const Mark& mark) {
  static auto& promised = *new std::deque<std::pair<Time, Mark>>;
  static bool serving = false;
  promised.emplace_back(now() + peers_patience, mark);
  if (std::exchange(serving, true)) return;
  std::thread([] {
    for (;;) {
      std::this_thread::sleep_for(2ms);
      Lock lock;
      for (auto item = promised.begin(); item != promised.end() && item->first < now();) {
        bool done = advance(*item->second.stream, item->second.serial);
        item = done ? promised.erase(item) : item + 1;
      }
      serving = !promised.empty();
      if (!serving) return;
    }
  }).detach();
}

}  // namespace

std::shared_ptr<Stream> new_stream(Context& context, bool blocking) {
  static uint32_t count = 0;
  auto stream = std::make_shared<Stream>(context);
  stream->id = ++count;
  stream->blocking = blocking;
  context.streams.push_back(stream);
  return stream;
}

void enqueue(Stream& stream, Work work) {
  require(!stream.capture, "the stand-in captures only launches",
          CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED);
  for (Mark& mark : turns_before(stream)) work.after.push_back(std::move(mark));
  for (const Mark& mark : work.after) merge(stream.clock, mark.clock);
  work.serial = stream.last = stream.clock[stream.id] = new_work(stream.id, work.name);
  work.clock = stream.clock;
  stream.queue.push_back(std::move(work));
  if (stream.queue.size() > queue_depth) advance(stream, stream.queue[queue_depth / 2].serial);
}

void enqueue_launch(Stream& stream, Work work) {
  if (stream.capture) return stream.capture->add(std::move(work));
  static long launches = 0;
  Context& context = *stream.context;
  record("launch", context.device, work.name);
  if (++launches == settings().failing_launch) {
    work.step = []() -> bool { throw Fault{CUDA_ERROR_LAUNCH_FAILED, "planted failure"}; };
  }
  if (settings().launch_time.count()) {
    context.busy_until = std::max(context.busy_until, now()) + settings().launch_time;
  }
  work.not_before = context.busy_until;
  enqueue(stream, std::move(work));
}

CUresult submit(CUstream handle, const char* name, Audience audience, Step step) {
  return call(name, [&] {
    auto stream = stream_of(handle);
    enqueue_launch(*stream, {name, std::move(step)});
    if (audience == Audience::peers) run_in_the_end(stream->end());
  });
}

Marks all_work(Context& context) {
  Marks marks;
  for (auto& stream : context.streams) marks.push_back(stream->end());
  return marks;
}

Marks work_of(Stream& stream) {
  Marks marks = &stream == stream.context->legacy.get() ? turns_before(stream) : Marks();
  marks.push_back(stream.end());
  return marks;
}

void wait_for(Context& context, const Marks& marks) {
  bool pending = !all_reached(marks);
  while (!advance(marks)) pause_unlocked();
  conclude(context, marks, pending);
}

void synchronize(Context& context, const Marks& marks) {
  wait_for(context, marks);
  context.require_sound();
}

void synchronize(Context& context) {
  Marks marks = all_work(context);
  synchronize(context, marks);
  auto spent = [&](const auto& stream) { return stream->destroyed && stream->queue.empty(); };
  auto& streams = context.streams;
  streams.erase(std::remove_if(streams.begin(), streams.end(), spent), streams.end());
}

void poll(Context& context, const Marks& marks) {
  // The first query finds nothing done, so that a caller who does not ask again is found out.
  bool first = false;
  for (const Mark& mark : marks) {
    if (reached(*mark.stream, mark.serial) || mark.stream->last_polled >= mark.serial) continue;
    mark.stream->last_polled = mark.serial;
    first = true;
  }
  bool pending = !all_reached(marks);
  if (first || !advance(marks)) throw Refusal{CUDA_ERROR_NOT_READY};
  conclude(context, marks, pending);
  context.require_sound();
}

}  // namespace standin
