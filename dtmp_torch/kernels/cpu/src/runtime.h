// What every kernel needs: its binding to Python, threads, and scratch memory.
#pragma once

#include <cstddef>

#include "simd.h"

#ifdef _WIN32
#define EXPORT extern "C" __declspec(dllexport)
#define HIDDEN
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#define HIDDEN __attribute__((visibility("hidden")))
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

// The floats of kernels/constants.py, which Python sets when it loads the library. Its integers are macros.
CONSTANTS(Constants, CLIP_LEVEL, MIN_SPREAD, LIGHT_INERTIA, MIN_CORRELATION, BLANK_CORRELATION, BLANK_DIMMING,
          BLANK_GROWTH, BLANK_VARIANCE, MAX_OFFSET, MAX_BLACK, MIN_LIGHT, MAX_SHADOW, RECENT_RATE, SETTLED_RATE,
          ACTIVITY_RATE, OCCUPANCY_DECAY, GHOST_RATE, GHOST_THRESHOLD, GHOST_BOOST, GHOST_FRAMES, GHOST_DISCOUNT,
          HEALED_SPREAD, NEW_THRESHOLD, MAX_LOGIT, SETTLE_FRAMES, SETTLE_RATE, STILL_SHARE,
          UNUSUAL_UNIT, CHANGE_UNIT, MOTION_UNIT, SPREAD_UNIT, NEW_EDGE_UNIT, OLD_EDGE_UNIT, DIMMING_EDGE_UNIT,
          DIMMING_UNIT, MAP_UNIT, RAW_SHARE, MAX_FOLD, MIN_GAIN, COVERED_WEIGHT, SHAKE_DETAIL, SHAKE_MARGIN, SHAKE_PEAK,
          MIN_ENERGY, MAX_ENERGY, EXCESS_MEMORY, MAX_DISCOUNT, MAX_EXTRA_ALPHA, MAX_ALPHA, NOISE_EXTRAPOLATION,
          NOISE_FRAMES, NOISE_MAX_RATIO, NOISE_MAX_CERTAINTY, POSE_MAX_STEP, POSE_INLIER, POSE_GRAIN, FLOW_WIDE,
          FLOW_WHOLE, FLOW_OUTLIER);
extern HIDDEN Constants K;

void run_tasks(Size threads, Size count, void (*task)(const void*, Size), const void* context);

// Call task(0) to task(count - 1), in any order. Neither the thread that runs a task, nor how the work was cut into
// tasks, may change a result.
template <class Task>
void parallel(Size threads, Size count, const Task& task) {
    run_tasks(
        threads, count, [](const void* context, Size i) { (*static_cast<const Task*>(context))(i); }, &task);
}

// Call task(threads, i) for each of `count` pictures: side by side where that keeps every thread busy, and else in turn.
template <class Task>
void each_picture(Size threads, Size count, const Task& task) {
    const bool apart = count % threads == 0 || count > 3 * threads;
    parallel(apart ? threads : 1, count, [&](Size i) { task(apart ? 1 : threads, i); });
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
