// Warping and halving pictures. The references are in motion/warping.py and motion/lucas_kanade.py.
#include "warp.h"
#include "parts.h"

#include <vector>

namespace {

template <int Taps>
void warp_rows(const float* pictures, const float* flow, Size channels, Size height, Size width, Size first, Size stop,
               float* out) {
    const Size n = height * width;
    for (Size y = first; y < stop; y++)
        for (Size x = 0; x < width; x += L) {
            const Axis<Taps> across(load(flow + y * width, x, width) + counting(x), width);
            const Axis<Taps> down(load(flow + n + y * width, x, width) + float(y), height);
            for (Size c = 0; c < channels; c++)
                store(out + c * n + y * width, x, width, sampled_row(pictures + c * n, height, width, across, down));
        }
}

}  // namespace

// pictures (count, channels, height, width) along flow (count, 2, height, width), with 2, 4 or 6 taps.
KERNEL(warp, Size count, Size channels, Size height, Size width, Size taps, const float* pictures, const float* flow,
       float* out) {
    const Size n = height * width;
    parallel_rows(threads, count, height, width * channels * taps * taps, [&](Size i, Size first, Size stop) {
        const auto rows = taps == 2 ? warp_rows<2> : taps == 4 ? warp_rows<4> : warp_rows<6>;
        rows(pictures + i * channels * n, flow + i * 2 * n, channels, height, width, first, stop,
             out + i * channels * n);
    });
    return 0;
}
END_KERNEL

// x (count, height, width), blurred by 1 4 6 4 1 and interpolated to out (count, height / 2, width / 2).
KERNEL(halve, Size count, Size height, Size width, const float* x, float* out) {
    const Size rows = height / 2, columns = width / 2;
    struct Taps {
        Size first;
        float weight[6];
        Taps(Size i, Size from, Size to) {
            constexpr float BLUR[7] = {0, 1 / 16.f, 4 / 16.f, 6 / 16.f, 4 / 16.f, 1 / 16.f, 0};
            const double place = (double(i) + .5) * double(from) / double(to) - .5;
            const float share = float(place - double(Size(place)));
            first = Size(place) - 2;
            for (int k = 0; k < 6; k++) weight[k] = (1 - share) * BLUR[k + 1] + share * BLUR[k];
        }
    };
    std::vector<Taps> across;
    for (Size c = 0; c < columns; c++) across.emplace_back(c, width, columns);
    parallel_rows(threads, count, rows, 4 * width, [&](Size i, Size first, Size stop) {
        const Scratch memory(ceil_div(width, L) + 4);
        std::fill_n(floats(memory), (ceil_div(width, L) + 4) * L, 0.f);
        float* line = floats(memory) + L;
        for (Size r = first; r < stop; r++) {
            const Taps down(r, height, rows);
            for (Size at = 0; at < width; at += L) {
                V sum{};
                UNROLL_FOR (int k = 0; k < 6; k++)
                    sum += down.weight[k] * load(x + (i * height + clamped(down.first + k, height)) * width, at, width);
                store(line + at, sum);
            }
            for (int k = 0; k < 3; k++) line[-1 - k] = line[0], line[width + k] = line[width - 1];
            for (Size c = 0; width % 2 == 0 && c < columns; c += L) {  // all have the same taps, two pixels apart
                V sum{};
                UNROLL_FOR (int k = 0; k < 6; k += 2) {
                    V even = load(line + 2 * c + k - 2), odd = load(line + 2 * c + k - 2 + L);
                    unzip(even, odd);
                    sum += across[0].weight[k] * even + across[0].weight[k + 1] * odd;
                }
                store(out + (i * rows + r) * columns, c, columns, sum);
            }
            for (Size c = 0; width % 2 && c < columns; c++) {
                float sum = 0;
                UNROLL_FOR (int k = 0; k < 6; k++) sum += across[c].weight[k] * line[across[c].first + k];
                out[(i * rows + r) * columns + c] = sum;
            }
        }
    });
    return 0;
}
END_KERNEL
