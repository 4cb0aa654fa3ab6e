#include "mask_net.h"

namespace {

// Call task(first, stop) for bands of rows that fit the cache, as many for each thread.
template <class Task>
void in_bands(Size threads, Size rows, Size floats_a_row, const Task& task) {
    const Size bands = std::min(rows, threads * ceil_div(rows * floats_a_row, threads * 24576));
    parallel(rows * floats_a_row < 2048 ? 1 : threads, bands,
             [&](Size band) { task(rows * band / bands, rows * (band + 1) / bands); });
}

// The weights of the next layer, which are followed by its biases.
struct Layer {
    const Size inputs, outputs;
    const float *weight, *bias;

    Layer(const float*& next, Size inputs, Size outputs, Size taps)
        : inputs(inputs), outputs(outputs), weight(next), bias(next + outputs * inputs * taps) {
        next = bias + outputs;
    }
};

template <int Side>
void copy_out(const Tile<Side>& tile, Size first, Size stop, const Planes& out) {
    for (Size k = 0; k < out.count; k++)
        for (Size y = first; y < stop; y++) std::copy_n(tile.out(k, y - first), out.width, out[k] + y * out.width);
}

// A rectified 3×3 layer. fill(c, y, row) gives its input, and use(tile, first, stop) takes its output.
template <class Fill, class Use>
void convolve(Size threads, const Layer& layer, Size rows, Size columns, const Fill& fill, const Use& use) {
    in_bands(threads, rows, layer.inputs * columns, [&](Size first, Size stop) {
        const Tile<3> tile(layer.inputs, layer.outputs, stop - first, columns);
        for (Size c = 0; c < layer.inputs; c++)
            for (Size y = std::max<Size>(first - 1, 0); y < std::min(stop + 1, rows); y++)
                fill(c, y, tile.in(c, y - first));
        tile.run(layer.weight, layer.bias, true);
        use(tile, first, stop);
    });
}

// The maxima over 2×2 places. Nothing is negative, so the zeros past the edge do not count.
auto pooled(const Planes& x) {
    return [&x](Size c, Size y, float* row) {
        const float *upper = x[c] + 2 * y * x.width, *lower = x[c] + std::min(2 * y + 1, x.height - 1) * x.width;
        for (Size i = 0; i < x.width; i += 2 * L) {
            V a = vmax(load(upper, i, x.width), load(lower, i, x.width));
            V b = vmax(load(upper, i + L, x.width), load(lower, i + L, x.width));
            unzip(a, b);
            store(row, i / 2, ceil_div(x.width, 2), vmax(a, b));
        }
    };
}

auto joined(const Planes& fine, const Planes& coarse) {
    return [&fine, &coarse](Size c, Size y, float* row) {
        for (Size i = 0; i < coarse.width; i += L) {
            V twice[2];
            twice[0] = twice[1] = load(coarse[c] + y / 2 * coarse.width, i, coarse.width);
            interleave<2>(twice);
            UNROLL_FOR (int j = 0; j < 2; j++) {
                const Size at = 2 * i + j * L;
                store(row, at, fine.width, load(fine[c] + y * fine.width, at, fine.width) + twice[j]);
            }
        }
    };
}

}  // namespace

void mask_net(Size threads, const int64_t* widths, const float* weights, Size rows, Size columns,
              const Features& features, float* logit, float* wrong) {
    const auto level = [&](Size channels, int k) {
        return Planes(channels, ceil_div(rows, 1 << k), ceil_div(columns, 1 << k));
    };
    const auto layer = [&](Size inputs, const auto& fill, const Planes& out) {
        convolve(threads, Layer(weights, inputs, out.count, 9), out.height, out.width, fill,
                 [&](const Tile<3>& tile, Size first, Size stop) { copy_out(tile, first, stop, out); });
    };
    const Planes a = level(widths[0], 0), b = level(widths[1], 1), c = level(widths[2], 2), d = level(widths[3], 3);
    const Planes for_c = level(c.count, 3), for_b = level(b.count, 2), for_a = level(a.count, 1);

    const float* shortcut = weights + (4 * MASK_FEATURES + 1) * a.count + (widths[4] + 1) * MASK_ANSWERS;
    const Size chain[] = {a.count, b.count, c.count, d.count, c.count, b.count, a.count, widths[4]};
    for (int k = 1; k < 8; k++) shortcut += (9 * chain[k - 1] + 1) * chain[k];
    const Planes direct(12, rows, columns);  // for each pixel of a cell: its shortcut, and the two gated features

    const Layer head(weights, 4 * MASK_FEATURES, a.count, 1);
    in_bands(threads, rows, head.inputs * columns, [&](Size first, Size stop) {
        const Tile<1> tile(head.inputs, head.outputs, stop - first, columns);
        features(tile, first, stop);
        tile.run(head.weight, head.bias, true);
        copy_out(tile, first, stop, a);
        for (Size j = 0; j < 4; j++)
            for (Size i = 0, size = (stop - first) * columns; i < size; i += L) {
                V sum{};
                for (Size k = 0; k < MASK_FEATURES; k++) sum += shortcut[k] * load(tile.in(4 * k + j, 0) + i);
                store(direct[j] + first * columns, i, size, sum);
                store(direct[4 + j] + first * columns, i, size, load(tile.in(4 * GATED_SIZE + j, 0) + i));
                store(direct[8 + j] + first * columns, i, size, load(tile.in(4 * GATED_SIGN + j, 0) + i));
            }
    });
    layer(a.count, pooled(a), b);
    layer(b.count, pooled(b), c);
    layer(c.count, pooled(c), d);
    layer(
        d.count, [&](Size k, Size y, float* row) { std::copy_n(d[k] + y * d.width, d.width, row); }, for_c);
    layer(c.count, joined(c, for_c), for_b);
    layer(b.count, joined(b, for_b), for_a);

    const Layer last(weights, a.count, widths[4], 9), tail(weights, last.outputs, MASK_ANSWERS, 1);
    convolve(threads, last, rows, columns, joined(a, for_a), [&](const Tile<3>& tile, Size first, Size stop) {
        for (Size y = first; y < stop; y++)
            for (Size x = 0; x < columns; x += L) {
                V out[MASK_ANSWERS];
                UNROLL_FOR (int j = 0; j < MASK_ANSWERS; j++) out[j] = splat(tail.bias[j]);
                for (Size k = 0; k < tail.inputs; k++) {
                    const V hidden = load(tile.out(k, y - first), x, columns);
                    UNROLL_FOR (int j = 0; j < MASK_ANSWERS; j++) out[j] += tail.weight[j * tail.inputs + k] * hidden;
                }
                const auto own = [&](int k) { return load(direct[k] + y * columns, x, columns); };
                UNROLL_FOR (int j = 0; j < 4; j++) out[j] += own(j) + out[5] * own(4 + j) + out[6] * own(8 + j);
                zip(out[0], out[1]), zip(out[2], out[3]);
                UNROLL_FOR (int j = 0; j < 4; j++)
                    store(logit + (2 * y + j / 2) * 2 * columns, 2 * x + j % 2 * L, 2 * columns, out[j]);
                store(wrong + y * columns, x, columns, out[4]);
            }
    });
}
