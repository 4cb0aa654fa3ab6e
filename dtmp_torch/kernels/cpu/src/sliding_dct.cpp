// The reference is denoisers/sliding_dct.py. A stride below 4 is the sum over shifted grids of stride 4.
#include <vector>

#include "lapped.h"

// x (count, height, width) less mean (count), shrunk at level (count) -> out, alpha (count). `share` is [down][across].
KERNEL(sliding_dct, Size count, Size height, Size width, Size stride, const float* analysis, const float* synthesis,
       const float* share, const float* x, const float* mean, const float* level, float* out, float* alpha) {
    const int margin = 8 - int(stride), shifts = 4 / int(stride);
    const bool reflect = reflects(height, width, margin, int(stride));
    // A band owns rows of pixels, and each patch belongs to the band that owns its first row, or the nearest.
    const Size bands = bands_for(threads, count, height / 4), starts = ceil_div(height + margin, stride);
    std::vector<double> slopes(count * starts);
    parallel(count * height * width < TASK_FLOATS / 2 ? 1 : threads, count * bands, [&](Size task) {
        const Size i = task / bands, first = height * (task % bands) / bands,
                   stop = height * (task % bands + 1) / bands;
        const float *picture = x + i * height * width, centre = mean[i], scale = 1 / level[i];
        float* sum = out + i * height * width;
        std::fill(sum + first * width, sum + stop * width, centre);
        for (int shift = 0; shift < shifts * shifts; shift++) {
            const int top = margin - shift / shifts * int(stride), left = margin - shift % shifts * int(stride);
            const Lapped grid{height, width, analysis, synthesis, top, left, reflect};
            const Scratch memory(grid.line_size() + 2 * grid.ring_size());
            V *line = memory, *ring = line + grid.line_size(), *back = ring + grid.ring_size();
            std::fill_n(back, grid.ring_size(), V{});
            float* pixels = grid.pixels(line);
            const Size begin = (first + top) / 4 - 1;
            for (Size r = begin; 4 * r - top < stop; r++) {
                for (Size y = 4 * r + (r == begin ? 0 : 4); y < 4 * r + 8; y++) {
                    const float* row = picture + grid.row(y) * width;
                    for (Size at = 0; at < width; at += L) store(pixels + at, load(row, at, width) - centre);
                    grid.across(line, y, ring);
                }
                V slope{};
                for (Size n = 0; n < grid.vectors; n++) {
                    V c[64], here{};
                    grid.down(ring, r, n, c);
                    for (int k = 0; k < 64; k++) {
                        const V ratio = c[k] * (k ? scale : 2 * scale), square = vmin(ratio * ratio, splat(1e6f));
                        const V fourth = square * square, loss = 1.f / (1.f + fourth * fourth * square),
                                gain = 1.f - loss;
                        c[k] *= gain, here += share[k % 8 * 8 + k / 8] * gain * (1.f + 10.f * loss);
                    }
                    for (int u = 0; u < 8; u++) grid.up(c + 8 * u, r, n, u, back);
                    slope += here * first_lanes(grid.columns - n * L);
                }
                if (const Size start = 4 * r - top; first == 0 || start >= first)
                    slopes[i * starts + (start + margin) / stride] += total(slope);
                for (Size y = std::max(4 * r - top, first); y < std::min(4 * r + 4 - top, stop); y++) {
                    grid.back(back, y + top, line);
                    for (Size at = 0; at < width; at += L)
                        store(sum + y * width, at, width, load(sum + y * width, at, width) + load(pixels + at));
                }
            }
        }
    });
    for (Size i = 0; i < count; i++) {
        double sum = 0;
        for (Size r = 0; r < starts; r++) sum += slopes[i * starts + r];
        alpha[i] = float(sum / double(starts * ceil_div(width + margin, stride)));
    }
    return 0;
}
END_KERNEL
