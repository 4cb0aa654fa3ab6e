// A clip's background. The references are in background/low_rank.py.
#include <cfloat>
#include <cmath>
#include <vector>

#include "plane.h"

CONSTANTS(Weighting, quiet, fall, largest);
EXPORT_CONSTANTS(Weighting)

namespace {

INLINE V nonzero(V scale) {
    const V above = positive(scale - std::pow(FLT_MIN, .7f));
    return above * scale + (1.f - above);
}

}  // namespace

// The reference is `sweep`, for one basis image and no peers. `cells` and the weights are (count, T, rows, columns),
// and the gains, the precision and the variance (count, T).
KERNEL(sweep, Size count, Size T, Size rows, Size columns, const Weighting* rule, const float* cells,
       const float* weight, const float* gains, const float* precision, const float* variance, float* new_weight,
       float* new_gains, float* coarse) {
    const Size n = rows * columns;
    parallel_rows(threads, count, ceil_div(n, L), T * L, [=](Size i, Size first, Size stop) {
        const Scratch memory(2 * (stop - first));
        V* sums = memory;
        std::fill_n(sums, 2 * (stop - first), V{});
        for (Size t = i * T; t < (i + 1) * T; t++)
            for (Size j = first; j < stop; j++) {
                const V share = gains[t] * precision[t] * load(weight + t * n, j * L, n);
                sums[2 * (j - first)] += share * load(cells + t * n, j * L, n);
                sums[2 * (j - first) + 1] += share * gains[t];
            }
        for (Size j = first; j < stop; j++)
            store(coarse + i * n, j * L, n, sums[2 * (j - first)] / nonzero(sums[2 * (j - first) + 1]));
    });
    parallel_rows(threads, count * T, 1, 8 * n, [=](Size t, Size, Size) {
        const float *basis = coarse + t / T * n, *own = cells + t * n;
        const auto product = [&](const float* x) {
            return float(
                sum_over(n, [&](Size j) { return load(weight + t * n, j, n) * load(basis, j, n) * load(x, j, n); }));
        };
        const float gain = new_gains[t] = product(own) / nonzero(splat(product(basis)))[0], scale = 16 / variance[t];
        const Planes square(1, rows, columns);
        float* out = new_weight + t * n;
        for (Size j = 0; j < n; j += L) {
            const V misfit = load(own, j, n) - gain * load(basis, j, n);
            store(square[0], j, n, misfit * misfit);
        }
        succeed(dtmp_slide(1, 1, rows, columns, 0, 1, 1, square[0], out));
        for (Size j = 0; j < n; j += L) {
            const V root = 1.f + rule->fall * vclamp(load(out, j, n) * scale - rule->quiet, 0, rule->largest);
            store(out, j, n, 1.f / (root * root));
        }
    });
    return 0;
}
END_KERNEL

// The reference is `compose`. gains (count, T, rank) and basis (count, rank, size) -> out (count, T, size).
KERNEL(compose, Size count, Size T, Size rank, Size size, const float* gains, const float* basis, float* out) {
    parallel_rows(threads, count * T, ceil_div(size, L), rank * L, [=](Size t, Size first, Size stop) {
        const float* pictures = basis + t / T * rank * size;
        for (Size j = first * L; j < stop * L; j += L) {
            V sum = gains[t * rank] * load(pictures, j, size);
            for (Size k = 1; k < rank; k++) sum += gains[t * rank + k] * load(pictures + k * size, j, size);
            store(out + t * size, j, size, sum);
        }
    });
    return 0;
}
END_KERNEL
