// Sampling a picture between its pixels, with the edge repeated outward. The reference is motion/warping.py.
#pragma once

#include "runtime.h"

// The pixels, and their weights, that L places along one axis draw on: 2 taps are linear, 4 cubic, and 6
// Lanczos's.
template <int Taps>
struct Axis {
    I index[Taps];
    V whole, weight[Taps];  // the first is the pixel at or before each place

    INLINE Axis(V place, Size size) {
        const V last = splat(float(size - 1)), held = vmin(vmax(place, splat(-2)), last + 2.f);  // NaN becomes -2
        whole = to_float(to_int(held + 2.f)) - 2.f;
        const V t = held - whole + (place - place);  // and comes back
        UNROLL_FOR (int i = 0; i < Taps; i++) index[i] = to_int(vmin(vmax(whole + float(i + 1 - Taps / 2), V{}), last));
        if constexpr (Taps == 2) {
            weight[0] = 1.f - t, weight[1] = t;
        } else if constexpr (Taps == 4) {  // Keys's kernel with a = -0.75, as in torch
            const V s = 1.f - t;
            weight[0] = -.75f * t * s * s, weight[1] = (1.25f * t - 2.25f) * t * t + 1.f;
            weight[3] = -.75f * s * t * t, weight[2] = (1.25f * s - 2.25f) * s * s + 1.f;
        } else {  // sinc(d) sinc(d / 3), without the factors that all the taps share
            V sum{};
            UNROLL_FOR (int i = 0; i < Taps; i++) {
                const V d = t - float(i - 2), z = d * d * (1.f / 9);
                const V window = (1.f - z) * (1.f + z * (-.6449f + z * (.1657f - .0208f * z)));
                weight[i] = window * (i == 2 ? 1.f - t : i == 3 ? t : t * (1.f - t) / (i % 2 ? 0.f - d : d));
                sum += weight[i];
            }
            const V scale = 1.f / sum;
            UNROLL_FOR (int i = 0; i < Taps; i++) weight[i] = weight[i] * scale;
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

// `sampled` with one load for each row of a lane's window. No window may reach past the left or the right edge.
template <int Taps>
INLINE V sampled_inside(const float* picture, Size height, Size width, const Axis<Taps>& x, const Axis<Taps>& y) {
    V columns[L], sum{};
    for (int lane = 0; lane < L; lane++) {
        V column{};
        UNROLL_FOR (int i = 0; i < Taps; i++)
            column += y.weight[i][lane] * load(picture, y.index[i][lane] * width + x.index[0][lane], height * width);
        columns[lane] = column;
    }
    transpose(columns);
    UNROLL_FOR (int j = 0; j < Taps; j++) sum += x.weight[j] * columns[j];
    return sum;
}

// The weights of an axis over one more pixel, so that lanes whose windows start up to a pixel apart can share a load.
template <int Taps>
struct Shared {
    V weight[Taps + 1];
    Size first;  // the first lane's first pixel
    bool fits;   // whether the lanes are that close together

    // `rest` is how far each lane lies beyond the first when nothing moves.
    INLINE Shared(const Axis<Taps>& axis, V rest) {
        const V start = axis.whole - rest;
        const float least = start[0] - float(lanes_of(below(start, splat(start[0]))) != 0);
        const V late = start - least, early = 1.f - late;
        first = Size(least) + 1 - Taps / 2, fits = !lanes_of(below(late * early, V{}));
        UNROLL_FOR (int i = 0; i <= Taps; i++)
            weight[i] = (i < Taps ? early * axis.weight[i] : V{}) + (i ? late * axis.weight[i - 1] : V{});
    }
};

// `sampled` for places along a row. Where the flow is smooth, it loads whole vectors and is several times faster.
template <int Taps>
INLINE V sampled_row(const float* picture, Size height, Size width, const Axis<Taps>& x, const Axis<Taps>& y) {
    const Shared<Taps> across(x, counting(0)), down(y, V{});
    if (!across.fits || !down.fits) {
        if constexpr (2 < Taps && Taps <= L)
            if (!lanes_of(below(to_float(x.index[Taps - 1]) - to_float(x.index[0]), splat(Taps - 1))))
                return sampled_inside(picture, height, width, x, y);
        return sampled(picture, width, x, y);
    }
    const bool inside = across.first >= 0 && across.first + Taps + L <= width;
    float edged[Taps + 1][Taps + L];
    if (!inside)
        for (int i = 0; i <= Taps; i++)
            for (int j = 0; j < Taps + L; j++)
                edged[i][j] = picture[clamped(down.first + i, height) * width + clamped(across.first + j, width)];
    V sum{};
    UNROLL_FOR (int i = 0; i <= Taps; i++) {
        const float* pixels = inside ? picture + clamped(down.first + i, height) * width + across.first : edged[i];
        V row{};
        UNROLL_FOR (int j = 0; j <= Taps; j++) row += across.weight[j] * load(pixels + j);
        sum += down.weight[i] * row;
    }
    return sum;
}

// 1 where a place lies within the picture along this axis, and 0 elsewhere.
INLINE V within(V place, Size size) {
    const V inside = vmin(place + .5f, float(size) - .5f - place);
    return vmin(vmax(inside * 1e30f, V{}), splat(1));
}
