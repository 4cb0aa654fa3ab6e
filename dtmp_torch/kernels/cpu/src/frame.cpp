// The next frame of some streams, solved in one call. Python between the parts would take as long as the parts.
//
// It decides nothing of its own: the reference is the turbo loop with a FramePrior, at rank 1.
#include <cfloat>
#include <cmath>

#include "quiet.h"
#include "signs.h"

namespace {

// Measures one grey picture, or a luma and two chromas as red, green and blue, each with its own patterns.
struct Operator {
    Size channels, height, width, m, order, length;  // `order` is 0 for the DCT
    const float *paley, *transposed, *to_rgb, *from_rgb;
    const uint32_t *signs, *rows;
    const Size n = height * width, words = sign_words(order ? order * length : n), readings = channels * m;

    // y less the measurements of x. Returns its mean square. In colour, it overwrites `spare`.
    float residual(Size threads, const float* y, const float* x, float* spare, float* out) const {
        if (channels > 1) succeed(dtmp_mix_channels(threads, 1, n, to_rgb, x, nullptr, spare)), x = spare;
        for (Size c = 0; c < channels; c++)
            succeed(order ? dtmp_hadamard_sample(threads, 1, 1, n, order, length, m, paley, signs + c * words,
                                                 rows + c * m, x + c * n, out + c * m)
                          : dtmp_dct_sample(threads, 1, 1, height, width, m, signs + c * words, rows + c * m, x + c * n,
                                            out + c * m));
        const auto square = [&](Size j) {
            const V left = load(y, j, readings) - load(out, j, readings);
            store(out, j, readings, left);
            return left * left;
        };
        return float(sum_over(readings, square) / double(readings));
    }

    // x plus the adjoint of gain * y, which is left in `scaled`.
    void onto(Size threads, const float* x, const float* y, float gain, float* scaled, float* out) const {
        for (Size j = 0; j < readings; j += L) store(scaled, j, readings, gain * load(y, j, readings));
        const float* base = channels > 1 ? nullptr : x;
        for (Size c = 0; c < channels; c++)
            succeed(order ? dtmp_hadamard_spread(threads, 1, 1, n, order, length, m, transposed, signs + c * words,
                                                 rows + c * m, scaled + c * m, base, out + c * n)
                          : dtmp_dct_spread(threads, 1, 1, height, width, m, signs + c * words, rows + c * m,
                                            scaled + c * m, base, out + c * n));
        if (channels > 1) succeed(dtmp_mix_channels(threads, 1, n, from_rgb, out, x, out));
    }
};

// The gain of the basis image that fits a noisy picture, and the background that it gives.
float fit_light(Size threads, Size height, Size width, const float* noisy, const float* basis, const float* weight,
                float* background) {
    const Planes cells(2, ceil_div(height, 4), ceil_div(width, 4));
    for (Size k = 0; k < 2; k++) succeed(dtmp_pool(threads, 1, height, width, 4, k ? noisy : basis, cells[k]));
    const auto product = [&](Size k) {
        const Size size = cells.size;
        return float(sum_over(
            size, [&](Size i) { return load(weight, i, size) * load(cells[0], i, size) * load(cells[k], i, size); }));
    };
    const float normal = product(0), gain = product(1) / (normal > std::pow(FLT_MIN, .7f) ? normal : 1);
    parallel_floats(threads, height * width, 1, [=](Size first, Size stop) {
        for (Size i = first; i < stop; i += L) store(background, i, stop, gain * load(basis, i, stop));
    });
    return gain;
}

}  // namespace

// Pictures are (cameras, channels, height, width). `history` is (iterations, 4, cameras): the residual, the variance,
// alpha and the step, of which a camera that is done repeats its last. `count` is the most iterations that any ran.
KERNEL(solve_frame, Size cameras, Size channels, Size height, Size width, Size m, Size order, Size length,
       NULLABLE const float* paley, NULLABLE const float* transposed, const float* to_rgb, const float* from_rgb,
       const uint32_t* signs, const uint32_t* rows, const float* analysis, const float* synthesis, const float* share,
       const float* weights, NULLABLE const QuietLimits* limits, Size iterations, double rate, double fill,
       double tolerance, const float* ys, const float* floors, const float* noises, const float* previous,
       const float* basis, const float* weight, const float* prediction, const float* excess, float* frames,
       float* denoised_frames, float* noisy_frames, float* background, float* gains, float* new_excess,
       float* variances, float* noise_stds, float* history, int64_t* count) {
    const Operator op{channels, height, width, m, order, length, paley, transposed, to_rgb, from_rgb, signs, rows};
    const Size n = op.n, cells = ceil_div(height, 4) * ceil_div(width, 4), readings = op.readings;
    const Size bands = (ceil_div(height, 4) + 1) * (ceil_div(width, 4) + 1) * 16;
    std::vector<Size> ran(cameras);

    const auto solve = [&](Size threads, Size i) {
        const Size at = i * channels * n;
        const Planes lines(4, 1, readings);
        float *residual = lines[0], *next = lines[1], *overshoot = lines[2], *unexplained = lines[3];
        float *frame = frames + at, *denoised = denoised_frames + at, *noisy = noisy_frames + at;
        const Planes spare(channels > 1 ? channels : 1, 1, channels > 1 ? n : 1);
        const float *guess = previous + at, *y = ys + i * readings, floor = floors[i], noise = noises[i];
        float power = op.residual(threads, y, guess, spare[0], residual), left = 0;
        for (ran[i] = 1;; ran[i]++) {
            const float variance = variances[i] = floor + power * float(1 / rate - fill) + noise;
            op.onto(threads, guess, residual, float(1 / rate), overshoot, noisy);
            if (fill == 1)
                for (Size j = 0; j < readings; j += L)
                    store(overshoot, j, readings, load(residual, j, readings) * float(1 - 1 / rate));
            else op.residual(threads, y, noisy, spare[0], overshoot);

            float slope = 0, step[5];
            for (Size k = i * channels; k < (i + 1) * channels; k++) {
                const float* seen = noisy_frames + k * n;
                if (ran[i] == 1)
                    gains[k] =
                        fit_light(threads, height, width, seen, basis + k * n, weight + k * cells, background + k * n);
                float slopes[2];
                succeed(dtmp_shrink(threads, 1, 1, height, width, 1, analysis, synthesis, share, weights, limits, seen,
                                    &variance, nullptr, background + k * n, prediction + k * n, 1, -1,
                                    excess + k * bands, 1, -1, denoised_frames + k * n, nullptr, new_excess + k * bands,
                                    slopes));
                slope += slopes[0] / float(channels);
            }
            left = op.residual(threads, y, denoised, spare[0], unexplained);
            succeed(dtmp_search(1, 1, readings, residual, overshoot, unexplained, &slope, &floor, next, step));
            const auto [alpha, reach, size, after, root] = step;
            const float record[4] = {root, variance, alpha, size};
            for (Size j = 4 * (ran[i] - 1); j < 4 * iterations; j++) history[j * cameras + i] = record[j % 4];
            if (ran[i] == iterations || (tolerance > 0 && (after + floor) / (power + floor) > float(1 - tolerance)))
                break;
            succeed(dtmp_blend(threads, 1, channels * n, guess, noisy, denoised, &reach, &size, frame));
            guess = frame, power = after, std::swap(residual, next);
        }
        const float error = std::max(left - noise, left / std::sqrt(float(readings))) + floor;
        op.onto(threads, denoised, unexplained, float(fill) * (error / (error + noise)), next, frame);
        noise_stds[i] = std::sqrt(noise);
    };
    each_picture(threads, cameras, solve);
    *count = *std::max_element(ran.begin(), ran.end());
    return 0;
}
END_KERNEL
