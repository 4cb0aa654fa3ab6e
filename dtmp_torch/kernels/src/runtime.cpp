// Tasks run on torch's OpenMP threads, which are awake anyway after the caller's last operation. But OpenMP waits for
// every thread at the end of a region, which beside a busy process costs a time slice each time. Once that is seen,
// they run for a while on a pool of our own, in which the caller never waits for a helper that has not begun a task.
#include "runtime.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <new>
#include <thread>
#include <vector>

#ifndef _WIN32
#include <pthread.h>
#endif

namespace {

using Clock = std::chrono::steady_clock;
constexpr auto HELPER_SPIN =
    std::chrono::milliseconds(10);  // bridges the Python between two kernels: waking takes long
constexpr auto CALLER_SPIN = std::chrono::microseconds(300);  // after this, the helper has probably lost its core

constexpr auto STALL = std::chrono::microseconds(1500);  // longer than waking takes, and shorter than a time slice
constexpr auto CROWDED_FOR = std::chrono::milliseconds(1500);

void (*openmp_region)(void (*body)(void*), void* data, unsigned threads, unsigned flags) = nullptr;

template <class Ready>
bool spin(Clock::duration patience, const Ready& ready) {
    const auto deadline = Clock::now() + patience;
    while (!ready()) {
        if (Clock::now() > deadline) return false;
        std::this_thread::yield();  // whoever else wants this core may have it
    }
    return true;
}

struct Bed {
    std::atomic<bool> used{false};
    std::condition_variable alarm;
};

struct Pool {
    std::atomic<bool> taken{false}, failed{false};
    std::atomic<Size> round{0}, wanted{0}, unclaimed{0}, unfinished{0};
    std::mutex mutex;
    std::condition_variable finished;
    std::deque<Bed> beds;  // one for each helper, so that only those that are wanted wake
    Size helpers = 0, count = 0;
    void (*task)(const void*, Size) = nullptr;
    const void* context = nullptr;
    Clock::time_point crowded_until, drained;
    std::thread::id caller;

    // A claim holds the round open, so the task cannot change under whoever made it.
    void drain() {
        for (Size left = unclaimed; left > 0;) {
            if (!unclaimed.compare_exchange_weak(left, left - 1)) continue;
            try {
                task(context, count - left);
            } catch (...) {
                failed = true;
            }
            if (--unfinished == 0) {
                std::lock_guard<std::mutex> lock(mutex);
                finished.notify_one();
            }
            left = unclaimed;
        }
    }

    void help(Size number, Bed* bed) {
        for (Size seen = 0;;) {
            const auto called = [&] { return round != seen && number < wanted; };
            if (!spin(HELPER_SPIN, called)) {
                std::unique_lock<std::mutex> lock(mutex);
                bed->used = true;
                bed->alarm.wait(lock, called);
                bed->used = false;
            }
            seen = round;
            drain();
        }
    }

    void on_openmp(Size threads) {
        const auto began = Clock::now();
        caller = std::this_thread::get_id();
        const auto body = [](void* data) {
            Pool& self = *static_cast<Pool*>(data);
            self.drain();
            if (std::this_thread::get_id() == self.caller) self.drained = Clock::now();
        };
        openmp_region(body, this, unsigned(threads), 0);  // all of them: a smaller team would end the others
        if (Clock::now() - drained > STALL + (drained - began) / 2) crowded_until = Clock::now() + CROWDED_FOR;
    }

    void on_helpers(Size threads) {
        try {
            for (; helpers < threads - 1; helpers++) {
                if (Size(beds.size()) == helpers) beds.emplace_back();
                std::thread(&Pool::help, this, helpers, &beds.back()).detach();
            }
        } catch (const std::exception&) {  // fewer threads give the same result
        }
        wanted = threads - 1, round++;
        for (Size i = 0; i < std::min(threads - 1, helpers); i++)
            if (beds[i].used) {
                std::lock_guard<std::mutex> lock(mutex);
                beds[i].alarm.notify_one();
            }
        drain();
    }

    void await() {
        const auto done = [&] { return unfinished == 0; };
        if (!spin(CALLER_SPIN, done)) {
            std::unique_lock<std::mutex> lock(mutex);
            finished.wait(lock, done);
        }
    }

    bool run(Size threads, Size tasks, void (*function)(const void*, Size), const void* argument) {
        task = function, context = argument, count = tasks;
        failed = false, unfinished = tasks, unclaimed = tasks;
        if (openmp_region && Clock::now() >= crowded_until) on_openmp(threads);
        else on_helpers(std::min(threads, tasks));
        await();
        return !failed;
    }
};

// Never destroyed, since its helpers outlive main(). A forked child has none of them, nor OpenMP's.
Pool* pool = [] {
#ifndef _WIN32
    pthread_atfork(nullptr, nullptr, [] { pool = new Pool, openmp_region = nullptr; });
#endif
    return new Pool;
}();

struct Block {
    V* data;
    Size size;
};
struct Spares : std::vector<Block> {
    ~Spares() {
        for (Block block : *this) delete[] block.data;
    }
};
thread_local Spares spares;
#ifdef __SANITIZE_ADDRESS__
constexpr Size LARGEST_SPARE = 0;  // a larger block than was asked for would hide an overrun
#else
constexpr Size LARGEST_SPARE = (Size(64) << 20) / sizeof(V);
#endif

}  // namespace

void run_tasks(Size threads, Size count, void (*task)(const void*, Size), const void* context) {
    if (std::min(threads, count) <= 1 ||
        pool->taken.exchange(true)) {  // by an outer loop, or by another of the caller's threads
        for (Size i = 0; i < count; i++) task(context, i);
        return;
    }
    const bool whole = pool->run(threads, count, task, context);
    pool->taken = false;
    if (!whole) throw std::bad_alloc();
}

Scratch::Scratch(Size vectors) {
    Block block{nullptr, 0};
    spares.reserve(32);  // more than are ever alive at once, so that the destructor cannot throw
    if (!spares.empty()) block = spares.back(), spares.pop_back();
    if (block.size < vectors) {
        delete[] block.data;
        block = {new V[vectors], vectors};
    }
    data_ = block.data, size_ = block.size;
}

Scratch::~Scratch() {
    if (size_ <= LARGEST_SPARE) spares.push_back({data_, size_});
    else delete[] data_;
}

// Takes the address of GOMP_parallel in the runtime that torch has loaded, or null.
EXPORT void dtmp_use_openmp(decltype(openmp_region) region) { openmp_region = region; }

// The build passes a digest of the sources, by which Python knows a library that is out of date.
#ifndef DIGEST
#define DIGEST 0
#endif
EXPORT Size dtmp_digest() { return DIGEST; }
