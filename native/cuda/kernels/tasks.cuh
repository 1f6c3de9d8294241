// How a kernel gets its threads and its arguments. src/launch.rs is the other side.
//
// One launch runs several independent calls of a kernel, its *tasks*, such as the lookups of all
// tables. Each task has a grid of its own, so its results are the same alone and among others.
#pragma once

typedef unsigned long long Size;
typedef unsigned int Word;

// Blocks are one row of so many threads.
constexpr unsigned BLOCK = 256;

// A block's place in its task's grid, and that grid's size. These stand for blockIdx and gridDim.
struct Block {
    Word x, y, width, height;

    __device__ Size thread() const { return (Size)x * BLOCK + threadIdx.x; }
    __device__ Size threads() const { return (Size)width * BLOCK; }
};

// All that a launch can pass on every GPU.
struct Tasks {
    Word count;
    // The blocks of all tasks up to each.
    Word ends[63];
    // Where each task starts in `words`: its grid's width and height, and then its arguments.
    unsigned short starts[64];
    Size words[464];
};
static_assert(sizeof(Tasks) == 4096, "as in launch.rs");

template <typename T>
struct Value {
    typedef T Type;
};

template <typename T>
struct Value<const T&> {
    typedef T Type;
};

// An argument that ends in an array of which only a part is passed has an overload of this.
template <typename T>
__device__ inline Size passed_bytes(const T&) {
    return sizeof(T);
}

// Calls `f` with arguments that lie from `offset` on, as C lays out a struct of them.
template <auto f, Size offset, typename... Parameters>
struct Unpack {
    template <typename... Given>
    __device__ static void call(const char*, Size bytes, Size end, const Given&... given) {
        if ((end + 7) / 8 * 8 != bytes) __trap();
        f(given...);
    }
};

template <auto f, Size offset, typename First, typename... Rest>
struct Unpack<f, offset, First, Rest...> {
    typedef typename Value<First>::Type T;
    static constexpr Size AT = (offset + alignof(T) - 1) / alignof(T) * alignof(T);

    template <typename... Given>
    __device__ static void call(const char* task, Size bytes, Size, const Given&... given) {
        const T& next = *(const T*)(task + AT);
        Size end = AT + passed_bytes(next);
        Unpack<f, AT + sizeof(T), Rest...>::call(task, bytes, end, given..., next);
    }
};

template <auto f, typename... Parameters>
__device__ inline void run_task(void (*)(Block, Parameters...), const Tasks& tasks) {
    Word nth = 0;
    for (Word last = tasks.count - 1; nth < last;) {
        Word middle = (nth + last) / 2;
        if (blockIdx.x < tasks.ends[middle]) {
            last = middle;
        } else {
            nth = middle + 1;
        }
    }
    const Size* task = tasks.words + tasks.starts[nth];
    Word place = blockIdx.x - (nth ? tasks.ends[nth - 1] : 0u);
    Word width = (Word)task[0], height = (Word)(task[0] >> 32), y = height > 1 ? place / width : 0u;
    Size bytes = 8u * (tasks.starts[nth + 1] - tasks.starts[nth]);
    Unpack<f, 8, Parameters...>::call((const char*)task, bytes, 8,
                                      Block{place - y * width, y, width, height});
}

// Starts the definition of a kernel, whose body has the parameters and `block`.
#define KERNEL(name, ...)                                                   \
    __device__ inline void name##_task(Block block, __VA_ARGS__);           \
    extern "C" __global__ void name(const __grid_constant__ Tasks tasks) {  \
        run_task<&name##_task>(&name##_task, tasks);                        \
    }                                                                       \
    __device__ inline void name##_task(Block block, __VA_ARGS__)
