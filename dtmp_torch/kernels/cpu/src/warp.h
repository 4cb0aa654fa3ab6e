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
        } else {  // the linear weights, and a polynomial that is within 6e-6 of what Lanczos's add to them
            static constexpr float FIT[3][6] = {{.0978287f, -.2556717f, .0384650f, .2158245f, -.0663817f, -.0822275f},
                                                {-.5434742f, .7245731f, .1086245f, -.4641735f, -.0107158f, .1916817f},
                                                {.4456455f, -1.3465606f, -.1470895f, .7879081f, .0770975f, -.3830609f}};
            const V u = t - .5f, z = u * u, both = t * (1.f - t), skew = both * u;
            UNROLL_FOR (int i = 0; i < 3; i++) {
                const V even = both * (FIT[i][0] + z * (FIT[i][2] + z * FIT[i][4]));
                const V odd = FIT[i][1] + z * (FIT[i][3] + z * FIT[i][5]);
                weight[i] = even + skew * odd, weight[5 - i] = even - skew * odd;
            }
            weight[2] += 1.f - t, weight[3] += t;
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

// The sum of weight[j] times the pixels from j on. A load of sixteen lanes would nearly always span two cache lines.
template <int... J>
INLINE V weighted(const V* weight, const float* pixels, std::integer_sequence<int, J...>) {
    if constexpr (L == 16) {
        const V low = load(pixels), high = load(pixels, L, L + Size(sizeof...(J)) - 1);
        return ((weight[J] * pick<shifted<J>>(low, high)) + ...);
    }
    return ((weight[J] * load(pixels + J)) + ...);
}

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
    for (int j = 0; !inside && j < Taps + L; j++) {
        const float* column = picture + clamped(across.first + j, width);
        UNROLL_FOR (int i = 0; i <= Taps; i++) edged[i][j] = column[clamped(down.first + i, height) * width];
    }
    V sum{};
    UNROLL_FOR (int i = 0; i <= Taps; i++) {
        const float* pixels = inside ? picture + clamped(down.first + i, height) * width + across.first : edged[i];
        sum += down.weight[i] * weighted(across.weight, pixels, std::make_integer_sequence<int, Taps + 1>());
    }
    return sum;
}

// 1 where a place lies within the picture along this axis, and 0 elsewhere.
INLINE V within(V place, Size size) {
    const V inside = vmin(place + .5f, float(size) - .5f - place);
    return vmin(vmax(inside * 1e30f, V{}), splat(1));
}
