// The convolutions of denoisers/unet.py, whose twin is torch's own. That one picks its algorithm by the thread count.
#include "runtime.h"

namespace {

constexpr int OUTPUTS = 4, GROUPS = 3;  // channels and vectors of pixels in the registers at once

// Rows [first, stop) of one picture. They are copied with their zero border, and then taken as one long row.
template <int Side>
void convolve(Size inputs, Size outputs, Size height, Size width, Size first, Size stop, bool rectify,
              const float* weight, const float* bias, const float* x, const float* onto, float* out) {
    constexpr int MARGIN = Side / 2;
    const Size pitch = width + 2 * MARGIN, span = ceil_div((stop - first) * pitch, GROUPS * L) * GROUPS * L;
    const Size plane = ceil_div(span + 2 * MARGIN * (pitch + 1), 2 * L) * 2 * L + L;  // odd, to spread over the cache
    const Scratch memory((inputs * plane + outputs * span) / L);
    float *padded = floats(memory), *sums = padded + inputs * plane;
    std::fill_n(padded, inputs * plane, 0.f);
    for (Size c = 0; c < inputs; c++)
        for (Size y = std::max<Size>(first - MARGIN, 0); y < std::min(stop + MARGIN, height); y++)
            std::copy_n(x + (c * height + y) * width, width,
                        padded + c * plane + (y - first + MARGIN) * pitch + MARGIN);
    for (Size at = 0; at < span; at += GROUPS * L)
        for (Size k = 0; k < outputs; k += OUTPUTS) {
            V sum[OUTPUTS * GROUPS];
            UNROLL_FOR (int j = 0; j < OUTPUTS * GROUPS; j++) sum[j] = splat(bias ? bias[k + j / GROUPS] : 0);
            const float* w = weight + k * inputs * Side * Side;
            const Size next = inputs * Side * Side;
            for (Size c = 0; c < inputs; c++)
                for (int i = 0; i < Side; i++) {
                    const float* row = padded + c * plane + i * pitch + at;
                    ROLLED_FOR (int tap = 0; tap < Side; tap++, w++) {
                        V pixels[GROUPS];
                        UNROLL_FOR (int g = 0; g < GROUPS; g++) pixels[g] = load(row + tap + g * L);
                        UNROLL_FOR (int j = 0; j < OUTPUTS * GROUPS; j++)
                            sum[j] += w[j / GROUPS * next] * pixels[j % GROUPS];
                    }
                }
            UNROLL_FOR (int j = 0; j < OUTPUTS * GROUPS; j++)
                store(sums + (k + j / GROUPS) * span + at + j % GROUPS * L, sum[j]);
        }
    for (Size k = 0; k < outputs; k++)
        for (Size y = first; y < stop; y++) {
            const float* row = sums + k * span + (y - first) * pitch;
            const Size at = (k * height + y) * width;
            for (Size i = 0; i < width; i += L) {
                const V value = rectify ? vmax(V{}, load(row, i, width)) : load(row, i, width);
                store(out + at, i, width, onto ? load(onto + at, i, width) + value : value);
            }
        }
}

}  // namespace

// x (count, inputs, height, width) and weight (outputs, inputs, side, side) -> out (count, outputs, height, width).
// The side is 1 or 3, `outputs` is a multiple of 4, and a null bias is zero. The result is rectified if asked,
// and added to `onto` unless that is null.
KERNEL(convolution, Size count, Size inputs, Size outputs, Size height, Size width, Size side, Size rectify,
       const float* weight, const float* bias, const float* x, const float* onto, float* out) {
    const Size rows = std::max<Size>(24576 / (inputs * width), 4), bands = ceil_div(height, rows), n = height * width;
    parallel(count * n * inputs * outputs < 16 * TASK_FLOATS ? 1 : threads, count * bands, [&](Size task) {
        const Size i = task / bands, band = task % bands;
        const auto run = side == 1 ? convolve<1> : convolve<3>;
        run(inputs, outputs, height, width, height * band / bands, height * (band + 1) / bands, rectify, weight, bias,
            x + i * inputs * n, onto ? onto + i * outputs * n : nullptr, out + i * outputs * n);
    });
    return 0;
}
END_KERNEL
