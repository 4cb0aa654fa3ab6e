// The tiles of a stream's frame in which nothing has changed. The reference is priors/quiet.py.
#pragma once

#include <vector>

#include "plane.h"

CONSTANTS(QuietLimits, energy, deviations, prediction, kept);

constexpr Size TILE = QUIET_TILE;  // patches along a row

class Quiet {
   public:
    // The pictures are (height, width).
    Quiet(Size threads, Size height, Size width, const float* noisy, const float* background, const float* prediction,
          float variance, const QuietLimits& limits);

    const Size rows, columns, tiles = ceil_div(columns, TILE);
    float gain = 0;  // of a quiet patch's mean

    // 1 for the busy patches in vector n of row r, and 0 for the quiet ones.
    V busy(Size r, Size n) const {
        const uint8_t* row = &busy_[r * tiles];
        const V first = splat(row[n * L / TILE]);
        if constexpr (L <= TILE) return first;
        return first + (1.f - first_lanes(TILE)) * (float(row[std::min(n * L / TILE + 1, tiles - 1)]) - first);
    }
    bool any_busy(Size r, Size n) const {
        return busy_[r * tiles + n * L / TILE] || busy_[r * tiles + std::min((n * L + L - 1) / TILE, tiles - 1)];
    }
    // The mean of what the blend leaves of each patch.
    V mean(Size r, Size n) const { return load(means_[0] + r * means_.width + n * L); }

   private:
    const Planes means_;
    std::vector<uint8_t> busy_;
};
