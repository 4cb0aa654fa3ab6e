// Tasks run on torch's own OpenMP threads. These spin for some milliseconds after each of the caller's operations, so
// a second pool would have to fight them for the cores.
//
// OpenMP waits for every thread at the end of a region, which beside a busy process costs a time slice each time. So
// when the caller waits for longer than it works, the team is halved for a while.
#include <atomic>
#include <chrono>
#include <new>
#include <vector>

#include "runtime.h"

namespace {

double now() { return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count(); }

constexpr Size MOST_THREADS = 256;

// Keeps the size of the team at what the machine has room for. Times are in seconds.
class Throttle {
    static constexpr double FULL_CREDIT = .007, TRIAL_CREDIT = .002, SHORTEST = .4, LONGEST = 1.2;
    static constexpr double MOST_WAIT = .005;  // that one region counts with, so that a single hiccup changes nothing
    double credit = FULL_CREDIT;               // by how much the caller's work has lately exceeded its waiting
    double pause = SHORTEST;                   // for how long the next limit will hold
    double until = 0;
    Size limit = MOST_THREADS;

   public:
    Size team(Size wanted, double time) {
        if (limit < MOST_THREADS && time > until) limit = MOST_THREADS, credit = TRIAL_CREDIT;
        return std::min(wanted, limit);
    }

    void note(Size team, double worked, double waited, double time) {
        credit = std::min(credit + worked - std::min(waited, MOST_WAIT), FULL_CREDIT);
        if (credit == FULL_CREDIT && limit == MOST_THREADS) pause = SHORTEST;
        if (credit >= 0) return;
        limit = team / 2, credit = TRIAL_CREDIT, until = time + pause;
        pause = std::min(3 * pause, LONGEST);
    }
} throttle;

// The entry points of GNU's runtime, or else those of LLVM's and Intel's.
struct OpenMP {
    int (*omp_get_thread_num)();
    void (*GOMP_parallel)(void (*body)(void*), void* data, unsigned threads, unsigned flags);
    int32_t (*global_thread_num)(const void* place);
    void (*push_num_threads)(const void* place, int32_t thread, int32_t threads);
    void (*fork_call)(const void* place, int32_t count, void (*body)(int32_t*, int32_t*, void*), ...);
} openmp;

// Each thread has a run of the tasks, so that it meets the same rows in region after region. When it has done its
// own, it takes what is left of the others'.
struct Region {
    const Size team, count;
    void (*const task)(const void*, Size);
    const void* const context;
    std::atomic<bool> failed{false};
    double worked = 0;  // by the caller
    struct alignas(64) Cursor {
        std::atomic<Size> next;
    };
    Cursor* const cursors;

    static void work(void* data) {
        Region& self = *static_cast<Region*>(data);
        const Size own = openmp.omp_get_thread_num();
        const double began = own == 0 ? now() : 0;
        for (Size k = 0; k < self.team; k++) {
            const Size run = (own + k) % self.team, stop = self.count * (run + 1) / self.team;
            std::atomic<Size>& next = self.cursors[run].next;
            for (Size i; next < stop && (i = next++) < stop;) try {
                    self.task(self.context, i);
                } catch (...) {
                    self.failed = true;
                }
        }
        if (own == 0) self.worked = now() - began;
    }

    // The whole team starts, however few the tasks are: GNU's runtime would end the threads that a region leaves out.
    void run() {
        for (Size k = 0; k < team; k++) cursors[k].next.store(count * k / team, std::memory_order_relaxed);
        if (openmp.GOMP_parallel) return openmp.GOMP_parallel(work, this, unsigned(team), 0);
        static const struct {
            int32_t numbers[4];
            const char* source;
        } place{{0, 2, 0, 0}, ";unknown;unknown;0;0;;"};
        openmp.push_num_threads(&place, openmp.global_thread_num(&place), int32_t(team));
        openmp.fork_call(&place, 1, [](int32_t*, int32_t*, void* data) { work(data); }, this);
    }
};

std::atomic<bool> taken{false};  // by an outer loop, or by another of the caller's threads. It guards all else here
Region::Cursor cursors[MOST_THREADS];

}  // namespace

void run_tasks(Size threads, Size count, void (*task)(const void*, Size), const void* context) {
    const auto alone = [&] {
        for (Size i = 0; i < count; i++) task(context, i);
    };
    if (std::min(threads, count) <= 1 || !openmp.omp_get_thread_num || taken || taken.exchange(true)) return alone();
    struct Release {
        ~Release() { taken = false; }
    } release;
    const double began = now();
    Region region{throttle.team(threads, began), count, task, context, {false}, 0, cursors};
    if (region.team == 1) return alone();
    region.run();
    const double ended = now();
    throttle.note(region.team, region.worked, ended - began - region.worked, ended);
    if (region.failed) throw std::bad_alloc();
}

// Takes the addresses of the fields of `OpenMP`, each null if it is absent. Without any, tasks run on the caller.
EXPORT void dtmp_use_openmp(const OpenMP* found) { openmp = *found; }
