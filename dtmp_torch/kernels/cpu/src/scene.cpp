// The passes over a frame around the mask: the camera's shake, the background's update, and the result.
#include <cmath>

#include "plane.h"

namespace {

// The reference is `shake` in camera/registration.py.
struct Matches {
    static constexpr Size SIDE = 2 * SHAKE_REACH + 1;
    const Size reach, side = 2 * reach + 1;
    float at[SIDE][SIDE], perfect = 0;

    Matches(Size threads, Size height, Size width, const float* frame, float scale, const float* background)
        : reach(std::min<Size>(SHAKE_REACH, std::min(height, width) / 6)) {
        const Size stride = std::max<Size>(1, height / SHAKE_ROWS), n = height * width, inner = width - 2 * reach;
        const Planes details(2, 1, n + 2 * L + SIDE);
        for (Size k = 0; k < 2; k++) {
            const float *x = k ? background : frame, gain = (k ? 1 : scale) / K.SHAKE_DETAIL;
            const Size step = k ? 1 : stride, top = k ? 0 : reach;  // of the frame, only some rows are compared
            parallel_rows(threads, 1, ceil_div(height - 2 * top, step), 6 * width, [&](Size, Size first, Size stop) {
                for (Size y = top + first * step; y < top + stop * step; y += step) {
                    float* row = details[k] + y * width;
                    blur_row(x, height, width, y, details[k]);
                    for (Size j = 0; j < width; j += L) {
                        const V detail = (load(x + y * width, j, width) - load(row, j, width)) * gain;
                        store(row, j, width, detail / (1.f + vabs(detail)));
                    }
                }
            });
            std::fill(details[k] + n, details[k] + details.size, 0.f);
        }
        parallel(n < 4096 ? 1 : threads, side, [&](Size down) {
            for (Size first = 0; first < side; first += 9) {  // as many sums as the registers hold
                V sums[9] = {}, power{};
                for (Size y = reach; y < height - reach; y += stride)
                    for (Size x = 0; x < inner; x += L) {
                        const V own = load(details[0] + y * width + reach, x, inner);
                        const float* known = details[1] + (y - reach + down) * width + x + first;
                        UNROLL_FOR (int j = 0; j < 9; j++) sums[j] += own * load(known + j);
                        power += own * own;
                    }
                for (Size j = first; j < std::min(first + 9, side); j++) at[down][j] = total(sums[j - first]);
                if (down == 0) perfect = total(power);
            }
        });
    }

    // Call use(across, down, match) for each shift.
    template <class Use>
    void each(const Use& use) const {
        for (Size y = 0; y < side; y++)
            for (Size x = 0; x < side; x++) use(x - reach, y - reach, at[y][x]);
    }
};

}  // namespace

// The reference is `shake` in camera/registration.py. It gives shift (count, 2) and matched (count).
KERNEL(shake, Size count, Size channels, Size height, Size width, const float* frame, const float* scale,
       const float* pictures, float* shift, float* matched) {
    for (Size i = 0, n = channels * height * width; i < count; i++) {
        Matches found(threads, height, width, frame + i * n, scale[i], pictures + 4 * i * n);
        found.at[found.reach][found.reach] += K.SHAKE_MARGIN * found.perfect + 1e-6f;
        float best = 0, whole = 0, across = 0, down = 0;
        found.each([&](Size, Size, float match) { best = std::max(best, match); });
        found.each([&](Size x, Size y, float match) {
            const float weight = std::max(match - K.SHAKE_PEAK * best, 0.f);
            whole += weight, across += weight * float(x), down += weight * float(y);
        });
        shift[2 * i] = across / std::max(whole, 1e-12f), shift[2 * i + 1] = down / std::max(whole, 1e-12f);
        matched[i] = best;
    }
    return 0;
}
END_KERNEL

// The reference is `update` in background/running.py. Pictures are (count, height, width), the basis has `rank` for each,
// and each `rate`, on cells of 4×4, and each variance serves `channels` pictures in a row.
KERNEL(update_background, Size count, Size channels, Size rank, Size height, Size width, const float* basis, const float* gains,
       const float* grain, const float* hidden, const float* frame, const float* noisy, const float* variance,
       const float* background, const float* clear, const float* rate, const float* settle, float* new_basis,
       float* new_gains, float* weight, float* new_grain, float* new_hidden, float* change) {
    const Size n = height * width, rows = ceil_div(height, 4), columns = ceil_div(width, 4), cells = rows * columns;
    for (Size i = 0; i < count; i++) {
        const float *rates = rate + i / channels * cells, *first = basis + i * rank * n;
        const float typical = float(sum_over(cells, [&](Size j) { return load(rates, j, cells); }) / double(cells));
        const Planes raised(1, rows, columns);
        for (Size j = 0; j < cells; j += L) {
            const V shown = load(clear + i / channels * cells, j, cells);
            store(raised[0], j, cells, vmax(load(rates, j, cells), typical * shown));
            store(weight + i / channels * cells, j, cells, shown + K.COVERED_WEIGHT);
        }
        const float most = std::min(4 * typical, K.MAX_FOLD);
        const float fold =
            std::max(std::clamp(gains[i * rank], 1 - most, 1 + most), K.MIN_GAIN * std::abs(gains[i * rank]));
        const float gain = gains[i * rank] / fold, light = std::clamp(gain, K.MIN_GAIN, 1 / K.MIN_GAIN);
        float *learnt = new_basis + i * rank * n, *left = change + i * n;
        parallel_rows(threads, 1, height, 4 * width, [&](Size, Size top, Size stop) {
            enlarge_band(raised[0], rows, columns, 4, width, top, stop, left);
            enlarge_band(settle + i / channels * cells, rows, columns, 4, width, top, stop, learnt);
            for (Size j = top * width, end = stop * width; j < end; j += L) {
                const auto at = [&](const float* x) { return load(x + i * n, j, end); };
                const V share = load(left, j, end), folded = fold * load(first, j, end),
                        miss = at(frame) - at(background);
                const V raw = vmax(K.RAW_SHARE - 2 * K.RAW_SHARE * share, V{}) * (at(noisy) - at(frame));
                const V step = share * (1 / light) * (miss + raw + (gain - light) * folded);
                const V settling = load(learnt, j, end), kept = fold * (1.f - share) * at(hidden);
                const V moved = vmax(settling, V{}) * (1 / light) * miss + vmax(0.f - settling, V{}) * kept;
                store(learnt, j, end, folded + step + moved), store(left, j, end, miss - gain * (step + moved));
                store(new_hidden + i * n, j, end, kept - moved);
            }
        });
        std::copy(first + n, first + rank * n, learnt + n);
        std::copy_n(gains + i * rank, rank, new_gains + i * rank), new_gains[i * rank] = gain;
        const float kept = (1 - typical) * fold,
                    let_in = typical * std::max(K.RAW_SHARE - 2 * K.RAW_SHARE * typical, 0.f) / light;
        new_grain[i] = kept * kept * grain[i] + let_in * let_in * variance[i / channels];
    }
    return 0;
}
END_KERNEL

// The reference is `split` in background/masks.py. `logit` (cameras, T, rows, columns) is on cells of 2×2, and the pictures
// are (cameras, channels, T, height, width).
KERNEL(split, Size cameras, Size channels, Size T, Size rows, Size columns, Size height, Size width, double threshold,
       const float* logit, const float* frames, const float* background, float* probability, uint8_t* mask,
       float* foreground) {
    const Size n = height * width;
    parallel_rows(threads, cameras * T, height, 4 * width * channels, [&](Size i, Size top, Size stop) {
        float* probabilities = probability + i * n;
        const Planes coarse(1, rows, columns);
        for (Size j = std::max<Size>(top / 2 - 1, 0) * columns, last = std::min(stop / 2 + 2, rows) * columns; j < last;
             j += L)
            store(coarse[0], j, last, sigmoid(load(logit + i * rows * columns, j, last)));
        enlarge_band(coarse[0], rows, columns, 2, width, top, stop, probabilities);
        const Size end = stop * width;
        for (Size j = top * width; j < end; j += L) {
            const V p = load(probabilities, j, end);
            for (Size c = 0; c < channels; c++) {
                const Size at = ((i / T * channels + c) * T + i % T) * n;
                const V change = load(frames + at, j, end) - load(background + at, j, end);
                store(foreground + at, j, end, change * vmin(2.f * p, splat(1)));
            }
        }
        const float least = float(threshold);
        uint8_t* __restrict out = mask + i * n;
        for (Size j = top * width; j < end; j++) out[j] = probabilities[j] > least;
    });
    return 0;
}
END_KERNEL
