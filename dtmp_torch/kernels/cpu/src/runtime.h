// What every kernel needs: its binding to Python, threads, and scratch memory.
#pragma once

#include <cstddef>

#include "simd.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// A kernel's definition is the one statement of its signature: the library also exports the parameters as text, and
// Python builds its binding from that. Integers are Size and reals double. Arrays are dense and in row-major order; a
// const one is an input, and any other an output. Python checks every shape. The first argument limits the threads,
// and the answer is 0, or 1 if memory ran out.
#define KERNEL(name, ...)                                               \
    EXPORT const char* dtmp_signature_##name() { return #__VA_ARGS__; } \
    EXPORT int dtmp_##name(Size threads, __VA_ARGS__) try
#define END_KERNEL \
    catch (...) {  \
        return 1;  \
    }
#define DECLARE(name, ...) EXPORT int dtmp_##name(Size threads, __VA_ARGS__)
#define NULLABLE  // marks a pointer for which Python may pass None

// A struct of floats whose values are stated in Python, which fills each field from the attribute of that name.
#define CONSTANTS(Name, ...) \
    struct Name {            \
        float __VA_ARGS__;   \
    };                       \
    constexpr const char* Name##_FIELDS = #__VA_ARGS__
#define EXPORT_CONSTANTS(Name) \
    EXPORT const char* dtmp_signature_##Name() { return Name##_FIELDS; }

void run_tasks(Size threads, Size count, void (*task)(const void*, Size), const void* context);

// Call task(0) to task(count - 1), in any order. Neither the thread that runs a task, nor how the work was cut into
// tasks, may change a result.
template <class Task>
void parallel(Size threads, Size count, const Task& task) {
    run_tasks(
        threads, count, [](const void* context, Size i) { (*static_cast<const Task*>(context))(i); }, &task);
}

// Handing work to another core, with its cache lines, costs about as much as this many floats of light work.
constexpr Size TASK_FLOATS = 1 << 14;

// Call task(picture, first, stop) for runs of rows that cover `count` pictures. A row is `cost` floats of light work.
template <class Task>
void parallel_rows(Size threads, Size count, Size rows, Size cost, const Task& task) {
    const Size worth = std::max<Size>(rows * cost / TASK_FLOATS, 1);
    const Size runs = std::min(rows, worth > threads ? worth - worth % threads : worth);
    const Size together = std::max<Size>(TASK_FLOATS / (rows * cost), 1);
    parallel(threads, ceil_div(count, together) * runs, [&](Size i) {
        const Size run = i % runs, first = i / runs * together;
        for (Size picture = first; picture < std::min(first + together, count); picture++)
            task(picture, rows * run / runs, rows * (run + 1) / runs);
    });
}

// Call task(first, stop) for runs of whole vectors that cover `size` floats, each of which is `cost` of light work.
template <class Task>
void parallel_floats(Size threads, Size size, Size cost, const Task& task) {
    parallel_rows(threads, 1, ceil_div(size, L), cost * L,
                  [&](Size, Size first, Size stop) { task(first * L, std::min(stop * L, size)); });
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
