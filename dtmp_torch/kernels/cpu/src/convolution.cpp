// The layers of denoisers/unet.py. A convolution's reference is torch's own, which picks its algorithm by the thread
// count.
//
// A 3×3 filter is applied by Winograd's F(4, 3) down the columns, which halves the products: six mixtures of six rows
// each meet a 1×3 filter, and four rows of the output are mixed from their answers.
#include "tile.h"

namespace {

// One picture's way through a layer.
struct Layer {
    Size inputs, outputs, height, width;
    bool rectify;
    const float *bias, *x, *onto;
    float* out;

    INLINE void put(Size k, Size y, Size i, V value) const {
        const Size row = (k * height + y) * width;
        value += splat(bias ? bias[k] : 0);
        if (rectify) value = vmax(V{}, value);
        store(out + row, i, width, onto ? load(onto + row, i, width) + value : value);
    }
};

// The rows [first, stop) for 1×1 filters.
void pointwise(const Layer layer, const float* weight, Size first, Size stop) {
    const Size width = layer.width;
    const Tile<1> tile(layer.inputs, layer.outputs, stop - first, width);
    for (Size c = 0; c < layer.inputs; c++)
        std::copy_n(layer.x + (c * layer.height + first) * width, (stop - first) * width, tile.in(c, 0));
    tile.run(weight, nullptr, false);
    for (Size k = 0; k < layer.outputs; k++)
        for (Size y = first; y < stop; y++)
            for (Size i = 0; i < width; i += L) layer.put(k, y, i, load(tile.out(k, y - first), i, width));
}

// `count` filters of 3×3 -> six sets of 1×3, `pitch` apart. Each store runs over into the place of the next.
void mix_filters(const float* weight, Size count, Size pitch, float* out) {
    for (Size p = 0; p < count; p++) {
        const auto row = [&](int i) { return load(weight, 9 * p + 3 * i, 9 * count); };
        const V a = row(0), b = row(1), c = row(2), even = (a + c) * (-1.f / 6), far = a * (1.f / 24) + c * (1.f / 6);
        const V mixed[6] = {
            a * .25f, even - b * (1.f / 6), even + b * (1.f / 6), far + b * (1.f / 12), far - b * (1.f / 12), c};
        UNROLL_FOR (int j = 0; j < 6; j++) store(out + j * pitch + 3 * p, mixed[j]);
    }
}

// The rows [4 first, 4 stop) for those sets.
void winograd(const Layer layer, const float* filters, Size pitch, Size first, Size stop) {
    const Size height = layer.height, width = layer.width;
    const auto tile = [&] { return Tile<3, 1>(layer.inputs, layer.outputs, stop - first, width); };
    const Tile<3, 1> tiles[6] = {tile(), tile(), tile(), tile(), tile(), tile()};
    for (Size c = 0; c < layer.inputs; c++)
        for (Size r = first; r < stop; r++)
            for (Size i = 0; i < width; i += L) {
                V d[6];
                UNROLL_FOR (int j = 0; j < 6; j++) {
                    const Size y = 4 * r + j - 1;
                    d[j] = 0 <= y && y < height ? load(layer.x + (c * height + y) * width, i, width) : V{};
                }
                const V p = d[4] - 4.f * d[2], q = d[3] - 4.f * d[1], s = d[4] - d[2], t = 2.f * (d[3] - d[1]);
                const V mixed[6] = {4.f * (d[0] - d[2]) + s, p + q, p - q, s + t, s - t, d[5] - d[3] - 2.f * t};
                UNROLL_FOR (int j = 0; j < 6; j++) store(tiles[j].in(c, r - first), i, width, mixed[j]);
            }
    for (int j = 0; j < 6; j++) tiles[j].run(filters + j * pitch, nullptr, false);
    for (Size k = 0; k < layer.outputs; k++)
        for (Size r = first; r < stop; r++)
            for (Size i = 0; i < width; i += L) {
                V m[6];
                UNROLL_FOR (int j = 0; j < 6; j++) m[j] = load(tiles[j].out(k, r - first), i, width);
                const V p = m[1] + m[2], q = m[1] - m[2], s = m[3] + m[4], t = m[3] - m[4];
                const V rows[4] = {m[0] + p + s, q + 2.f * t, p + 4.f * s, q + 8.f * t + m[5]};
                UNROLL_FOR (int j = 0; j < 4; j++)
                    if (4 * r + j < height) layer.put(k, 4 * r + j, i, rows[j]);
            }
}

}  // namespace

// x (count, inputs, height, width) and weight (outputs, inputs, side, side) -> out (count, outputs, height, width).
// The side is 1 or 3, `outputs` is a multiple of 4, and a null bias is zero. The result is rectified if asked,
// and added to `onto` unless that is null.
KERNEL(convolution, Size count, Size inputs, Size outputs, Size height, Size width, Size side, Size rectify,
       const float* weight, NULLABLE const float* bias, const float* x, NULLABLE const float* onto, float* out) {
    const Size n = height * width, pitch = 3 * outputs * inputs + L;
    const Scratch filters(side == 3 ? ceil_div(6 * pitch, L) : 1);
    if (side == 3) mix_filters(weight, outputs * inputs, pitch, floats(filters));
    // An even number of bands, whose tiles stay in the cache.
    const Size rows = side == 3 ? ceil_div(height, 4) : height;
    const Size each = side == 3 ? ceil_div(16 * L, width) : std::max<Size>(24576 / (inputs * width), 4);
    const Size bands = std::min(rows, 2 * ceil_div(rows, 2 * each));
    parallel(count * n * inputs * outputs < 64 * TASK_FLOATS ? 1 : threads, count * bands, [&](Size task) {
        const Size i = task / bands, first = rows * (task % bands) / bands, stop = rows * (task % bands + 1) / bands;
        const float* base = onto ? onto + i * outputs * n : nullptr;
        const Layer layer{
            inputs, outputs, height, width, rectify != 0, bias, x + i * inputs * n, base, out + i * outputs * n};
        if (side == 3) winograd(layer, floats(filters), pitch, first, stop);
        else pointwise(layer, weight, first, stop);
    });
    return 0;
}
END_KERNEL

// x (count, 2 rows, 2 columns) -> out (count, 2, 2, rows, columns): each of the four pixels of its cells.
KERNEL(unshuffle, Size count, Size rows, Size columns, const float* x, float* out) {
    parallel_rows(threads, count, 2 * rows, 2 * columns, [=](Size i, Size first, Size stop) {
        for (Size y = first; y < stop; y++) {
            const float* row = x + (2 * i * rows + y) * 2 * columns;
            float* left = out + ((4 * i + y % 2 * 2) * rows + y / 2) * columns;
            for (Size c = 0; c < columns; c += L) {
                V even = load(row, 2 * c, 2 * columns), odd = load(row, 2 * c + L, 2 * columns);
                unzip(even, odd);
                store(left, c, columns, even), store(left + rows * columns, c, columns, odd);
            }
        }
    });
    return 0;
}
END_KERNEL

// The way back.
KERNEL(shuffle, Size count, Size rows, Size columns, const float* x, float* out) {
    parallel_rows(threads, count, 2 * rows, 2 * columns, [=](Size i, Size first, Size stop) {
        for (Size y = first; y < stop; y++) {
            const float* left = x + ((4 * i + y % 2 * 2) * rows + y / 2) * columns;
            float* row = out + (2 * i * rows + y) * 2 * columns;
            for (Size c = 0; c < columns; c += L) {
                V low = load(left, c, columns), high = load(left + rows * columns, c, columns);
                zip(low, high);
                store(row, 2 * c, 2 * columns, low), store(row, 2 * c + L, 2 * columns, high);
            }
        }
    });
    return 0;
}
END_KERNEL
