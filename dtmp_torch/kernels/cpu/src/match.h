// What block matching and the filter of its stacks agree on. A match is `down * SIDE + across`, within the window.
#pragma once

#include "simd.h"

constexpr int REACH = MATCH_REACH, SIDE = 2 * REACH, ITSELF = REACH * SIDE + REACH;

// Where the reference patches start along one axis. The last lies against the edge.
struct References {
    const Size pixels, stride, count = ceil_div(pixels - 8, stride) + 1;
    Size operator[](Size i) const { return std::min(i * stride, pixels - 8); }
};
