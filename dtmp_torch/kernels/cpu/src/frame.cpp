// One frame of a stream, solved in one call. Python between the parts would take as long as the parts.
//
// It decides nothing of its own: the reference is the turbo loop with a steady FramePrior, for one grey camera at
// rank 1.
#include <cfloat>
#include <cmath>

#include "quiet.h"

namespace {

struct Operator {
    Size height, width, m, order, length;  // `order` is 0 for the DCT
    const float *paley, *transposed;
    const uint32_t *signs, *rows;

    // y less the measurements of x. Returns its mean square.
    float residual(Size threads, const float* y, const float* x, float* out) const {
        succeed(order
                    ? dtmp_hadamard_sample(threads, 1, 1, height * width, order, length, m, paley, signs, rows, x, out)
                    : dtmp_dct_sample(threads, 1, 1, height, width, m, signs, rows, x, out));
        const auto square = [&](Size j) {
            const V left = load(y, j, m) - load(out, j, m);
            store(out, j, m, left);
            return left * left;
        };
        return float(sum_over(m, square) / double(m));
    }

    // x plus the adjoint of gain * y, which is left in `scaled`.
    void onto(Size threads, const float* x, const float* y, float gain, float* scaled, float* out) const {
        for (Size j = 0; j < m; j += L) store(scaled, j, m, gain * load(y, j, m));
        succeed(order ? dtmp_hadamard_spread(threads, 1, 1, height * width, order, length, m, transposed, signs, rows,
                                             scaled, x, out)
                      : dtmp_dct_spread(threads, 1, 1, height, width, m, signs, rows, scaled, x, out));
    }
};

// The gain of the basis image that fits a noisy frame, and the background that it gives.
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

// `history` is (iterations, 4): the residual, the variance, alpha and the step of the `count` iterations that ran.
KERNEL(solve_frame, Size height, Size width, Size m, Size order, Size length, NULLABLE const float* paley,
       NULLABLE const float* transposed, const uint32_t* signs, const uint32_t* rows, const float* analysis,
       const float* synthesis, const float* share, const float* weights, NULLABLE const QuietLimits* limits,
       Size iterations, double rate, double fill, double tolerance, const float* y, const float* floor,
       const float* estimate, const float* previous, const float* basis, const float* weight, const float* prediction,
       const float* excess, float* frame, float* denoised, float* noisy, float* background, float* gain,
       float* new_excess, float* last_variance, float* noise, float* noise_std, float* history, int64_t* count) {
    const Operator op{height, width, m, order, length, paley, transposed, signs, rows};
    const Planes readings(4, 1, m);
    float *residual = readings[0], *next = readings[1], *overshoot = readings[2], *unexplained = readings[3];
    const float* guess = previous;
    *noise = std::max(*estimate, 0.f), *noise_std = std::sqrt(*noise);
    float power = op.residual(threads, y, guess, residual), left = 0;
    for (*count = 1;; ++*count, history += 4) {
        const float variance = *last_variance = *floor + power * float(1 / rate - fill) + *noise;
        op.onto(threads, guess, residual, float(1 / rate), overshoot, noisy);
        if (fill == 1)
            for (Size j = 0; j < m; j += L) store(overshoot, j, m, load(residual, j, m) * float(1 - 1 / rate));
        else op.residual(threads, y, noisy, overshoot);
        if (*count == 1) *gain = fit_light(threads, height, width, noisy, basis, weight, background);

        float slopes[2], step[5];
        succeed(dtmp_shrink(threads, 1, 1, height, width, 1, analysis, synthesis, share, weights, limits, noisy,
                            &variance, nullptr, background, prediction, 1, -1, excess, 1, -1, denoised, nullptr,
                            new_excess, slopes));
        left = op.residual(threads, y, denoised, unexplained);
        succeed(dtmp_search(1, 1, m, residual, overshoot, unexplained, slopes, floor, next, step));
        const auto [alpha, reach, size, after, root] = step;
        history[0] = root, history[1] = variance, history[2] = alpha, history[3] = size;
        if (*count == iterations || (tolerance > 0 && (after + *floor) / (power + *floor) > float(1 - tolerance)))
            break;
        succeed(dtmp_blend(threads, 1, height * width, guess, noisy, denoised, &reach, &size, frame));
        guess = frame, power = after, std::swap(residual, next);
    }
    const float error = std::max(left - *noise, left / std::sqrt(float(m))) + *floor;
    op.onto(threads, denoised, unexplained, float(fill) * (error / (error + *noise)), next, frame);
    return 0;
}
END_KERNEL
