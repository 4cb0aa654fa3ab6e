// The convolutions of denoisers/unet.py, whose twin is torch's own. That one picks its algorithm by the thread count.
#include "tile.h"

namespace {

// Rows [first, stop) of one picture.
template <int Side>
void convolve(Size inputs, Size outputs, Size height, Size width, Size first, Size stop, bool rectify,
              const float* weight, const float* bias, const float* x, const float* onto, float* out) {
    const Tile<Side> tile(inputs, outputs, stop - first, width);
    for (Size c = 0; c < inputs; c++)
        for (Size y = std::max<Size>(first - Side / 2, 0); y < std::min(stop + Side / 2, height); y++)
            std::copy_n(x + (c * height + y) * width, width, tile.in(c, y - first));
    tile.run(weight, bias, rectify);
    for (Size k = 0; k < outputs; k++)
        for (Size y = first; y < stop; y++) {
            const Size at = (k * height + y) * width;
            for (Size i = 0; i < width; i += L) {
                const V value = load(tile.out(k, y - first), i, width);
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
