// One refinement of Lucas and Kanade's flow. The reference is motion/lucas_kanade.py.
#include "plane.h"
#include "warp.h"

namespace {

void refine(Size height, Size width, Size radius, const float* first, const float* second, const float* flow,
            float* out) {
    const Size n = height * width, rows = ceil_div(height, 2), columns = ceil_div(width, 2), cells = rows * columns;
    const Planes moved(1, height, width), terms(5, height, width);
    succeed(dtmp_warp(1, 1, 1, height, width, 2, second, flow, moved[0]));
    const double error = sum_over(n, [&](Size i) {
        const V misfit = load(first, i, n) - load(moved[0], i, n);
        return misfit * misfit;
    });
    const float precision = 1 / (float(error / double(n)) / K.FLOW_OUTLIER * 10 + 1e-12f);
    each_slope(first, moved[0], height, width, [&](Size y, Size x, V dx, V dy) {
        const auto at = [&](const float* picture) { return load(picture + y * width, x, width); };
        const V misfit = at(first) - at(moved[0]), u = at(flow), v = at(flow + n), target = misfit + dx * u + dy * v;
        const V weight =
            within(u + counting(x), width) * within(v + float(y), height) / (1.f + misfit * misfit * precision);
        const V wx = weight * dx, wy = weight * dy, products[5] = {wx * dx, wx * dy, wy * dy, wx * target, wy * target};
        UNROLL_FOR (int k = 0; k < 5; k++) store(terms[k] + y * width, x, width, products[k]);
    });

    const Planes sums(5, rows, columns), near(5, rows, columns), present(2, rows, columns);
    const Planes coarse(10, ceil_div(rows, 4), ceil_div(columns, 4));
    const Planes& wide = sums;  // once they have been used
    succeed(dtmp_pool(1, 5, height, width, 2, terms[0], sums[0]));
    succeed(dtmp_slide(1, 5, rows, columns, 0, radius, radius, sums[0], near[0]));
    succeed(dtmp_pool(1, 5, rows, columns, 4, sums[0], coarse[0]));
    succeed(dtmp_slide(1, 5, coarse.height, coarse.width, 0, 1, 1, coarse[0], coarse[5]));
    succeed(dtmp_enlarge(1, 5, coarse.height, coarse.width, 4, rows, columns, coarse[5], wide[0]));
    succeed(dtmp_pool(1, 2, height, width, 2, flow, present[0]));
    float whole[5];
    for (int k = 0; k < 5; k++)
        whole[k] =
            K.FLOW_WHOLE * float(sum_over(cells, [&](Size i) { return load(wide[k], i, cells); }) / double(cells));
    for (Size i = 0; i < cells; i += L) {
        const auto sum = [&](int k) {
            return load(near[k], i, cells) + K.FLOW_WIDE * load(wide[k], i, cells) + whole[k];
        };
        const V ridge = 1e-3f * (sum(0) + sum(2)) + 1e-9f, xx = sum(0) + ridge, xy = sum(1), yy = sum(2) + ridge;
        const V xt = sum(3) + ridge * load(present[0], i, cells), yt = sum(4) + ridge * load(present[1], i, cells);
        const V determinant = xx * yy - xy * xy;
        store(present[0], i, cells, (yy * xt - xy * yt) / determinant),
            store(present[1], i, cells, (xx * yt - xy * xt) / determinant);
    }
    succeed(dtmp_enlarge(1, 2, rows, columns, 2, height, width, present[0], out));
}

}  // namespace

// pairs (count, 2, height, width) and flow (count, 2, height, width) -> a better flow
KERNEL(refine_flow, Size count, Size height, Size width, Size radius, const float* pairs, const float* flow,
       float* out) {
    const Size n = height * width;
    parallel_rows(threads, count, 1, 30 * n, [&](Size i, Size, Size) {
        refine(height, width, radius, pairs + 2 * i * n, pairs + (2 * i + 1) * n, flow + 2 * i * n, out + 2 * i * n);
    });
    return 0;
}
END_KERNEL
