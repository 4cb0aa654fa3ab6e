// Pictures in scratch memory, for kernels that are built from the others.
#pragma once

#include "parts.h"

// `count` pictures, one after the other.
struct Planes {
    const Size count, height, width, size = height * width;
    const Scratch memory{ceil_div(count * size, L)};

    Planes(Size count, Size height, Size width) : count(count), height(height), width(width) {}
    float* operator[](Size k) const { return floats(memory) + k * size; }
};

// The sum of term(i) over the vectors of `size` floats. The term must be zero in the lanes past the end.
template <class Term>
INLINE double sum_over(Size size, const Term& term) {
    double sum = 0;
    for (Size first = 0; first < size; first += 1024) {
        V part{};
        for (Size i = first; i < std::min(first + 1024, size); i += L) part += term(i);
        sum += total(part);
    }
    return sum;
}

// The largest of `size` floats times `sign`.
inline float largest(const float* x, Size size, float sign) {
    V lanes = splat(sign * x[0]);
    Size i = 0;
    for (; i + L <= size; i += L) lanes = vmax(lanes, sign * load(x + i));
    float most = lanes[0];
    for (int lane = 1; lane < L; lane++) most = std::max(most, float(lanes[lane]));
    for (; i < size; i++) most = std::max(most, sign * x[i]);
    return most;
}

// Call use(y, x, dx, dy) with the central differences of the mean of two pictures, whose edges repeat.
template <class Use>
INLINE void each_slope(const float* first, const float* second, Size height, Size width, const Use& use) {
    const Scratch memory(ceil_div(width, L) + 2);
    float* line = floats(memory) + L;
    const auto mean = [&](Size y, Size x) {
        return (load(first + y * width, x, width) + load(second + y * width, x, width)) * .5f;
    };
    for (Size y = 0; y < height; y++) {
        for (Size x = 0; x < width; x += L) store(line + x, mean(y, x));
        line[-1] = line[0], line[width] = line[ceil_div(width, L) * L] = line[width - 1];
        for (Size x = 0; x < width; x += L)
            use(y, x, (load(line + x + 1) - load(line + x - 1)) * .5f,
                (mean(clamped(y + 1, height), x) - mean(clamped(y - 1, height), x)) * .5f);
    }
}
