// What every kernel needs: threads, scratch memory, and a door to Python.
#pragma once

#include <cstddef>

#include "simd.h"

// Python calls a kernel through ctypes, with integers as Size, reals as double and arrays dense in row-major order.
// It has checked every shape. The first argument limits the threads, and the answer is 0, or 1 if memory ran out.
#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif
#define DECLARE(name, ...) EXPORT int dtmp_##name(Size threads, __VA_ARGS__)
#define KERNEL(name, ...) EXPORT int dtmp_##name(Size threads, __VA_ARGS__) try
#define END_KERNEL \
    catch (...) {  \
        return 1;  \
    }

void run_tasks(Size threads, Size count, void (*task)(const void*, Size), const void* context);

// Call task(0) to task(count - 1), in any order. Which thread runs a task must not change its result.
template <class Task>
void parallel(Size threads, Size count, const Task& task) {
    run_tasks(threads, count, [](const void* context, Size i) { (*static_cast<const Task*>(context))(i); }, &task);
}

// Handing work to another core, with its cache lines, costs about as much as this many floats of light work.
constexpr Size TASK_FLOATS = 1 << 16;

// Call task(picture, first, stop) for runs of rows that cover `count` pictures. A row is `cost` floats of light work.
template <class Task>
void parallel_rows(Size threads, Size count, Size rows, Size cost, const Task& task) {
    const Size runs = std::min(rows, std::max<Size>(rows * cost / TASK_FLOATS, 1));
    const Size together = std::max<Size>(TASK_FLOATS / (rows * cost), 1);
    parallel(threads, ceil_div(count, together) * runs, [&](Size i) {
        const Size run = i % runs, first = i / runs * together;
        for (Size picture = first; picture < std::min(first + together, count); picture++)
            task(picture, rows * run / runs, rows * (run + 1) / runs);
    });
}

// Uninitialised memory, which the thread keeps for its next kernel unless it is large.
class Scratch {
   public:
    explicit Scratch(Size vectors);
    ~Scratch();
    Scratch(const Scratch&) = delete;
    Scratch& operator=(const Scratch&) = delete;
    operator V*() const { return data_; }

   private:
    V* data_;
    Size size_;
};
