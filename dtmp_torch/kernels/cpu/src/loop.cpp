// The passes over whole clips that the turbo loop makes beside the operator and the prior.
#include <cfloat>
#include <cmath>

#include "plane.h"

// The reference is `search` in turbo/steps.py. Residuals are (count, m), and `stepped` is (5, count), in the order of
// `LineSearch`.
KERNEL(search, Size count, Size m, const float* residual, const float* overshoot, const float* unexplained,
       const float* alpha, const float* floor, float* left, float* stepped) {
    constexpr Size BLOCK = 1024;  // sums are float within a block, and double over the blocks
    parallel_rows(threads, count, 1, 2 * m, [=](Size i, Size, Size) {
        const float share = std::min(std::max(alpha[i], 0.f), K.MAX_ALPHA), reach = 1 / (1 - share);
        const float *old = residual + i * m, *noisy = overshoot + i * m, *clean = unexplained + i * m;
        float* out = left + i * m;
        double along = 0, size = 0, after = 0;
        for (Size first = 0; first < m; first += BLOCK) {
            V sums[2] = {};
            for (Size j = first; j < std::min(first + BLOCK, m); j += L) {
                const V r = load(old, j, m), target = load(clean, j, m);
                const V change = r - (target + (reach - 1) * (target - load(noisy, j, m)));
                sums[0] += r * change, sums[1] += change * change;
                store(out, j, m, change);
            }
            along += total(sums[0]), size += total(sums[1]);
        }
        const double least = double(floor[i]) * double(m);
        const float step = std::min(std::max(float(along / (size + least)), 0.f), 1.f);
        for (Size first = 0; first < m; first += BLOCK) {
            V sum{};
            for (Size j = first; j < std::min(first + BLOCK, m); j += L) {
                const V r = load(old, j, m) - step * load(out, j, m);
                sum += r * r;
                store(out, j, m, r);
            }
            after += total(sum);
        }
        const double power = after / double(m);
        const double values[5] = {share, reach, step, power, std::sqrt(power)};
        for (int k = 0; k < 5; k++) stepped[k * count + i] = float(values[k]);
    });
    return 0;
}
END_KERNEL

// The reference is `blend` in turbo/steps.py. Pictures are (count, size), and reach and step are (count).
KERNEL(blend, Size count, Size size, const float* guess, const float* noisy, const float* denoised, const float* reach,
       const float* step, float* out) {
    parallel_rows(threads, count, ceil_div(size, L), L, [&](Size i, Size first, Size stop) {
        const Size at = i * size, end = size;
        const float *old = guess + at, *seen = noisy + at, *clean = denoised + at, far = reach[i], share = step[i];
        for (Size x = first * L; x < stop * L; x += L) {
            const V start = load(old, x, end), target = load(clean, x, end);
            const V extrinsic = target + (far - 1) * (target - load(seen, x, end));
            store(out + at, x, end, start + share * (extrinsic - start));
        }
    });
    return 0;
}
END_KERNEL

// The reference is `mix_channels` in operators/colour.py. x is (count, 3, size), and may be `out`.
KERNEL(mix_channels, Size count, Size size, const float* matrix, const float* x, NULLABLE const float* onto,
       float* out) {
    parallel_rows(threads, count, ceil_div(size, L), 3 * L, [=](Size i, Size first, Size stop) {
        float w[9];
        std::copy_n(matrix, 9, w);
        for (Size j = first * L; j < stop * L; j += L) {
            V given[3];
            UNROLL_FOR (int c = 0; c < 3; c++) given[c] = load(x + (3 * i + c) * size, j, size);
            UNROLL_FOR (int c = 0; c < 3; c++) {
                const V mixed = w[3 * c] * given[0] + w[3 * c + 1] * given[1] + w[3 * c + 2] * given[2];
                const Size at = (3 * i + c) * size;
                store(out + at, j, size, onto ? load(onto + at, j, size) + mixed : mixed);
            }
        }
    });
    return 0;
}
END_KERNEL

// The two figures of `roughness` for one pair of pictures.
static void rough_pair(Size height, Size width, const float* first, const float* second, float* out) {
    const Size vectors = ceil_div(width, L);
    const Scratch memory(6 * vectors + 1);
    // Of the row above: its first difference across, and its fourth at each order of difference down.
    V *line = memory, *earlier = line + vectors + 1, *above = earlier + vectors;
    std::fill_n(line, 6 * vectors + 1, V{});
    double high = 0, highest = 0;
    for (Size y = 0; y < height; y++) {
        const Size row = y * width;
        for (Size n = 0; n < vectors; n++) line[n] = load(second + row, n * L, width) - load(first + row, n * L, width);
        V sums[2] = {};
        for (Size n = 0; n < vectors; n++) {
            V x[5];
            UNROLL_FOR (int j = 0; j < 5; j++) x[j] = load(floats(line + n) + j);
            V once = x[1] - x[0], four = (x[0] + x[4]) - 4.f * (x[1] + x[3]) + 6.f * x[2];
            if (n + 2 >= vectors) once *= first_lanes(width - 4 - n * L), four *= first_lanes(width - 4 - n * L);
            const V both = once - earlier[n];
            earlier[n] = once;
            UNROLL_FOR (int order = 0; order < 4; order++) {
                const V difference = four - above[4 * n + order];
                above[4 * n + order] = four, four = difference;
            }
            sums[0] += both * both, sums[1] += four * four;
        }
        high += 1 <= y && y < height - 3 ? total(sums[0]) : 0, highest += y >= 4 ? total(sums[1]) : 0;
    }
    out[0] = float(high / double((height - 4) * (width - 4)));
    out[1] = float(highest / double((height - 4) * (width - 4)));
}

// The reference is `roughness` in turbo/noise.py. clip (count, T, height, width), with sides above 4 -> out (count,
// pairs, 2).
KERNEL(roughness, Size count, Size T, Size stride, Size height, Size width, const float* clip, float* out) {
    const Size pairs = ceil_div(T - 1, stride), n = height * width;
    parallel_rows(threads, count * pairs, 1, 2 * n, [&](Size i, Size, Size) {
        const float* first = clip + (i / pairs * T + i % pairs * stride) * n;
        rough_pair(height, width, first, first + n, out + 2 * i);
    });
    return 0;
}
END_KERNEL

// The reference is `rounding` in turbo/linear.py. y (count, m) -> floor (count).
KERNEL(rounding, Size count, Size m, const float* y, float* floor) {
    parallel_rows(threads, count, 1, m, [&](Size i, Size, Size) {
        const float power =
            float(sum_over(m, [&](Size j) { return load(y + i * m, j, m) * load(y + i * m, j, m); }) / double(m));
        floor[i] = (power <= 0 ? 1 : power) * (FLT_EPSILON * FLT_EPSILON) + std::pow(FLT_MIN, .7f);
    });
    return 0;
}
END_KERNEL

// The reference is `updated` in turbo/noise.py. `last` (cameras, channels, rows, width) is the top of the frame before.
KERNEL(track_noise, Size cameras, Size channels, Size rows, Size height, Size width, const float* last,
       const float* frame, const float* estimate, const float* certainty, const float* last_variance,
       const float* variance, const float* noise, const float* floor, float* new_estimate, float* new_certainty,
       float* sample, float* sample_variance) {
    parallel(threads, cameras, [&](Size i) {
        float found = 0;
        for (Size k = i * channels; k < (i + 1) * channels; k++) {
            float rough[2];
            std::copy_n(frame + k * height * width, rows * width, sample + k * rows * width);
            rough_pair(rows, width, last + k * rows * width, sample + k * rows * width, rough);
            found += (rough[1] * ((1 + K.NOISE_EXTRAPOLATION) / 9800) - rough[0] * (K.NOISE_EXTRAPOLATION / 8)) /
                     float(channels);
        }
        const float stated = sample_variance[i] = std::max(variance[i] - noise[i], 0.f);
        const float ratio = std::min((stated + floor[i]) / (last_variance[i] + floor[i]), K.NOISE_MAX_RATIO);
        new_certainty[i] = std::min(1 + certainty[i] * ratio * ratio * (1 - 1 / K.NOISE_FRAMES), K.NOISE_MAX_CERTAINTY);
        new_estimate[i] = estimate[i] + (found - (last_variance[i] + stated) / 2 - estimate[i]) / new_certainty[i];
    });
    return 0;
}
END_KERNEL
