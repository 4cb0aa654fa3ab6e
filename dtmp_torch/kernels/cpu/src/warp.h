// Sampling a picture between its pixels, with the edge repeated outward. The reference is motion/warping.py.
#pragma once

#include "runtime.h"

// The pixels, and their weights, that L places along one axis draw on: 2 taps are linear and 4 cubic.
template <int Taps>
struct Axis {
    I index[Taps];
    V weight[Taps];

    INLINE Axis(V place, Size size) {
        const V last = splat(float(size - 1)), held = vmin(vmax(place, splat(-2)), last + 2.f);  // NaN becomes -2
        const V whole = to_float(to_int(held + 2.f)) - 2.f, t = held - whole + (place - place);  // and comes back
        UNROLL_FOR (int i = 0; i < Taps; i++) index[i] = to_int(vmin(vmax(whole + float(i + 1 - Taps / 2), V{}), last));
        if constexpr (Taps == 2) {
            weight[0] = 1.f - t, weight[1] = t;
        } else {  // Keys's kernel with a = -0.75, as in torch
            const V s = 1.f - t;
            weight[0] = -.75f * t * s * s, weight[1] = (1.25f * t - 2.25f) * t * t + 1.f;
            weight[3] = -.75f * s * t * t, weight[2] = (1.25f * s - 2.25f) * s * s + 1.f;
        }
    }
};

template <int Taps>
INLINE V sampled(const float* picture, Size width, const Axis<Taps>& x, const Axis<Taps>& y) {
    float values[Taps][Taps][L];
    for (int lane = 0; lane < L; lane++)
        UNROLL_FOR (int i = 0; i < Taps; i++) {
            const float* row = picture + y.index[i][lane] * width;
            UNROLL_FOR (int j = 0; j < Taps; j++) values[i][j][lane] = row[x.index[j][lane]];
        }
    V sum{};
    UNROLL_FOR (int i = 0; i < Taps; i++) {
        V row{};
        UNROLL_FOR (int j = 0; j < Taps; j++) row += x.weight[j] * load(values[i][j]);
        sum += y.weight[i] * row;
    }
    return sum;
}

// 1 where a place lies within the picture along this axis, and 0 elsewhere.
INLINE V within(V place, Size size) {
    const V inside = vmin(place + .5f, float(size) - .5f - place);
    return vmin(vmax(inside * 1e30f, V{}), splat(1));
}
