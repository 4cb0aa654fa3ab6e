// Pooling, enlarging and window filters. The references are in kernels/filters.py.
#include "parts.h"
#include "runtime.h"

namespace {

template <int Side>
void pool_rows(const float* x, Size height, Size width, Size first, Size stop, float* out) {
    const Size columns = ceil_div(width, Side), spare = width % Side;
    for (Size r = first; r < stop; r++) {
        const Size tall = std::min<Size>(Side, height - r * Side);
        const float scale = 1.f / float(tall * Side);
        for (Size c = 0; c < columns; c += L) {
            V sums[Side] = {};
            for (Size i = 0; i < tall; i++)
                UNROLL_FOR (int j = 0; j < Side; j++)
                    sums[j] += load(x + (r * Side + i) * width, c * Side + j * L, width);
            UNROLL_FOR (int left = Side / 2; left > 0; left /= 2)
                UNROLL_FOR (int j = 0; j < left; j++)
                    unzip(sums[2 * j], sums[2 * j + 1]), sums[j] = sums[2 * j] + sums[2 * j + 1];
            store(out + r * columns, c, columns, sums[0] * scale);
        }
        if (spare) out[r * columns + columns - 1] *= float(Side) / float(spare);
    }
}

template <int Side>
void enlarge_rows(const float* cells, Size rows, Size columns, Size width, Size first, Size stop, float* out) {
    const Scratch memory(ceil_div(columns, L) + 2);
    float* line = floats(memory) + L;
    const auto offset = [](Size phase) { return (float(phase) + .5f) / Side - .5f; };  // from the cell's centre
    for (Size y = first; y < stop; y++) {
        const float down = offset(y % Side), share = down < 0 ? -down : down;
        const float *own = cells + y / Side * columns,
                    *other = cells + clamped(y / Side + (down < 0 ? -1 : 1), rows) * columns;
        for (Size c = 0; c < columns; c += L)
            store(line + c, (1 - share) * load(own, c, columns) + share * load(other, c, columns));
        line[-1] = line[0], line[columns] = line[ceil_div(columns, L) * L] = line[columns - 1];
        for (Size c = 0; c < columns; c += L) {
            const V left = load(line + c - 1), centre = load(line + c), right = load(line + c + 1);
            V pixels[Side];
            UNROLL_FOR (int j = 0; j < Side; j++) {
                const float across = offset(j);
                pixels[j] = across < 0 ? (1 + across) * centre - across * left : (1 - across) * centre + across * right;
            }
            interleave<Side>(pixels);
            UNROLL_FOR (int j = 0; j < Side; j++) store(out + y * width, c * Side + j * L, width, pixels[j]);
        }
    }
}

template <class Combine>
void slide_rows(const float* x, Size height, Size width, Size radius, Size margin, float scale, Size first, Size stop,
                float* out, const Combine& combine) {
    const Size wide = width + 2 * (margin - radius);
    const Scratch memory(ceil_div(width + 2 * margin, L) + 2);
    float* line = floats(memory);
    std::fill_n(line, (ceil_div(width + 2 * margin, L) + 2) * L, 0.f);
    for (Size y = first; y < stop; y++) {
        for (Size i = 0; i <= 2 * radius; i++) {
            const float* row = x + clamped(y - margin + i, height) * width;
            for (Size c = 0; c < width; c += L)
                store(line + margin + c,
                      i ? combine(load(line + margin + c), load(row, c, width)) : load(row, c, width));
        }
        for (Size i = 0; i < margin; i++) line[i] = line[margin], line[margin + width + i] = line[margin + width - 1];
        for (Size c = 0; c < wide; c += L) {
            V value = load(line + c);
            for (Size j = 1; j <= 2 * radius; j++) value = combine(value, load(line + c + j));
            store(out + y * wide, c, wide, value * scale);
        }
    }
}

}  // namespace

void enlarge_band(const float* cells, Size rows, Size columns, Size side, Size width, Size first, Size stop,
                  float* out) {
    (side == 2 ? enlarge_rows<2> : enlarge_rows<4>)(cells, rows, columns, width, first, stop, out);
}

void blur_row(const float* x, Size height, Size width, Size y, float* out) {
    slide_rows(x, height, width, 1, 1, 1.f / 9, y, y + 1, out, [](V a, V b) { return a + b; });
}

// x (count, height, width) -> the means of its cells, whose side is 2 or 4.
KERNEL(pool, Size count, Size height, Size width, Size side, const float* x, float* out) {
    const Size rows = ceil_div(height, side), cells = rows * ceil_div(width, side);
    parallel_rows(threads, count, rows, width * side, [&](Size i, Size first, Size stop) {
        (side == 2 ? pool_rows<2> : pool_rows<4>)(x + i * height * width, height, width, first, stop, out + i * cells);
    });
    return 0;
}
END_KERNEL

// The means on cells of 4×4 of the squared difference of x (count, many, size) and y (count, size), where `size` is
// `pictures` of height × width.
KERNEL(squared_error, Size count, Size many, Size pictures, Size height, Size width, const float* x, const float* y,
       float* out) {
    const Size rows = ceil_div(height, 4), columns = ceil_div(width, 4), n = height * width;
    parallel_rows(threads, count * many * pictures, rows, 8 * width, [&](Size i, Size first, Size stop) {
        const float *own = x + i * n, *other = y + (i / (many * pictures) * pictures + i % pictures) * n;
        const Scratch squares(ceil_div(4 * width, L));
        for (Size r = first; r < stop; r++) {
            const Size top = 4 * r * width, tall = std::min<Size>(4, height - 4 * r), size = tall * width;
            for (Size j = 0; j < size; j += L) {
                const V error = load(own + top, j, size) - load(other + top, j, size);
                store(floats(squares) + j, error * error);
            }
            pool_rows<4>(floats(squares), tall, width, 0, 1, out + (i * rows + r) * columns);
        }
    });
    return 0;
}
END_KERNEL

// From x toward y (count, height, width), by shares on cells of 4×4 that are enlarged.
KERNEL(mix, Size count, Size height, Size width, const float* x, const float* y, const float* shares, float* out) {
    const Size rows = ceil_div(height, 4), columns = ceil_div(width, 4), n = height * width;
    parallel_rows(threads, count, height, 3 * width, [&](Size i, Size first, Size stop) {
        enlarge_band(shares + i * rows * columns, rows, columns, 4, width, first, stop, out + i * n);
        for (Size j = i * n + first * width, end = i * n + stop * width; j < end; j += L)
            store(out, j, end, load(x, j, end) + load(out, j, end) * (load(y, j, end) - load(x, j, end)));
    });
    return 0;
}
END_KERNEL

// cells (count, rows, columns) of side 2 or 4 -> out (count, height, width), which they cover.
KERNEL(enlarge, Size count, Size rows, Size columns, Size side, Size height, Size width, const float* cells,
       float* out) {
    parallel_rows(threads, count, height, width, [&](Size i, Size first, Size stop) {
        enlarge_band(cells + i * rows * columns, rows, columns, side, width, first, stop, out + i * height * width);
    });
    return 0;
}
END_KERNEL

// The mean (kind 0), maximum (1) or minimum (2) over the square windows within x (count, height, width), after its
// edges are repeated by `margin`.
KERNEL(slide, Size count, Size height, Size width, Size kind, Size radius, Size margin, const float* x, float* out) {
    const Size tall = height + 2 * (margin - radius), wide = width + 2 * (margin - radius);
    const float scale = kind == 0 ? 1 / float((2 * radius + 1) * (2 * radius + 1)) : 1;
    parallel_rows(threads, count, tall, 3 * wide * radius, [&](Size i, Size first, Size stop) {
        const auto run = [&](const auto& combine) {
            slide_rows(x + i * height * width, height, width, radius, margin, scale, first, stop, out + i * tall * wide,
                       combine);
        };
        if (kind == 0) run([](V a, V b) { return a + b; });
        else if (kind == 1) run([](V a, V b) { return vmax(a, b); });
        else run([](V a, V b) { return vmin(a, b); });
    });
    return 0;
}
END_KERNEL

// The sum over t of clip (count, T, height, width) times weights (count, rank, T, rows, columns) on cells of side 4
// -> out (count, rank, height, width).
KERNEL(weighted_sum, Size count, Size rank, Size T, Size height, Size width, const float* weights, const float* clip,
       float* out) {
    const Size rows = ceil_div(height, 4), columns = ceil_div(width, 4);
    // Long runs of each frame, which the processor can fetch ahead.
    parallel_rows(threads, count * rank, rows, width * std::min<Size>(T, 8), [&](Size i, Size first, Size stop) {
        float* sum = out + i * height * width;
        std::fill(sum + 4 * first * width, sum + std::min(4 * stop, height) * width, 0.f);
        for (Size t = 0; t < T; t++)
            for (Size r = first; r < stop; r++)
                for (Size c = 0; c < columns; c += L) {
                    const V weight = load(weights + ((i * T + t) * rows + r) * columns, c, columns);
                    V spread[4] = {weight, weight, weight, weight};
                    interleave<4>(spread);
                    for (Size y = 4 * r; y < std::min(4 * r + 4, height); y++) {
                        const float* row = clip + ((i / rank * T + t) * height + y) * width;
                        UNROLL_FOR (int j = 0; j < 4; j++) {
                            const Size at = 4 * c + j * L;
                            store(sum + y * width, at, width,
                                  load(sum + y * width, at, width) + spread[j] * load(row, at, width));
                        }
                    }
                }
    });
    return 0;
}
END_KERNEL

// The lower median over T of x (count, T, size) -> out (count, size).
KERNEL(median, Size count, Size T, Size size, const float* x, float* out) {
    parallel_rows(threads, count, ceil_div(size, L), T * T * L / 4 + 1, [=](Size i, Size first, Size stop) {
        const Size kept = (T + 1) / 2;
        const Scratch memory(kept);
        V* least = memory;  // in rising order
        for (Size j = first * L; j < stop * L; j += L) {
            for (Size t = 0; t < T; t++) {
                V value = load(x + (i * T + t) * size, j, size);
                for (Size k = 0; k < std::min(t, kept); k++) {
                    const V lower = vmin(least[k], value);
                    value = vmax(least[k], value), least[k] = lower;
                }
                if (t < kept) least[t] = value;
            }
            store(out + i * size, j, size, least[kept - 1]);
        }
    });
    return 0;
}
END_KERNEL

// The reference is `halve_bytes`. `x` is (height, width, step), of whose `step` channels the first three or one count.
KERNEL(halve_bytes, Size height, Size width, Size step, const uint8_t* x, float* out) {
    const Size rows = ceil_div(height, 2), columns = ceil_div(width, 2), line = width * step;
    parallel_rows(threads, 1, rows, 2 * line, [&](Size, Size first, Size stop) {
        const Scratch memory(ceil_div(line + step, L));
        float* __restrict sums = floats(memory);
        for (Size r = first; r < stop; r++) {
            const uint8_t *upper = x + 2 * r * line, *lower = x + std::min(2 * r + 1, height - 1) * line;
            for (Size i = 0; i < line; i++) sums[i] = float(upper[i] + lower[i]) * (1.f / 1020);
            std::copy_n(sums + line - step, step, sums + line);
            for (Size k = 0; k < std::min<Size>(step, 3); k++)
                for (Size c = 0; c < columns; c++)
                    out[(k * rows + r) * columns + c] = sums[2 * c * step + k] + sums[(2 * c + 1) * step + k];
        }
    });
    return 0;
}
END_KERNEL
