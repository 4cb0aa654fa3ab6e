// Fitting the camera's pose. The reference is camera/poses.py.
#include <cmath>

#include "plane.h"
#include "warp.h"

namespace {

void equations(Size height, Size width, const float* frame, const float* reference, const float* pose, float* system) {
    const Size n = height * width;
    const float half = float(std::max(height, width)) / 2;
    const auto across = [&](Size x) { return (counting(x) - float(width - 1) / 2) * (1 / half); };
    const auto down = [&](Size y) { return (float(y) - float(height - 1) / 2) * (1 / half); };
    const Planes planes(7, height, width);
    float *flow = planes[0], *moved = planes[2], *inside = planes[3], *weight = planes[4], *square = planes[5],
          *error = planes[6];
    for (Size y = 0; y < height; y++)
        for (Size x = 0; x < width; x += L) {
            const V u = ((pose[0] - 1) * across(x) + pose[1] * down(y) + pose[2]) * half;
            const V v = (pose[3] * across(x) + (pose[4] - 1) * down(y) + pose[5]) * half;
            store(flow + y * width, x, width, u), store(flow + n + y * width, x, width, v);
            store(inside + y * width, x, width, within(u + counting(x), width) * within(v + float(y), height));
        }
    succeed(dtmp_warp(1, 1, 1, height, width, 2, reference, flow, moved));
    const auto mean = [&](const auto& term) { return float(sum_over(n, term) / double(n)); };
    const float seen = mean([&](Size i) { return load(inside, i, n); });
    for (const float* trusted : {inside, weight}) {
        const float light =
            mean([&](Size i) { return load(trusted, i, n) * load(frame, i, n) * load(moved, i, n); }) /
            (mean([&](Size i) { return load(trusted, i, n) * load(moved, i, n) * load(moved, i, n); }) + 1e-12f);
        for (Size i = 0; i < n; i += L) {
            const V relighted = load(moved, i, n) * light, misfit = load(frame, i, n) - relighted;
            store(moved, i, n, relighted), store(square, i, n, misfit * misfit + K.POSE_GRAIN * K.POSE_GRAIN);
        }
        succeed(dtmp_slide(1, 1, height, width, 0, 1, 1, square, error));
        const float typical =
            std::exp2(mean([&](Size i) { return load(inside, i, n) * log2_of(load(error, i, n)); }) / (seen + 1e-6f));
        const float precision = 1 / (K.POSE_INLIER * typical);
        for (Size i = 0; i < n; i += L) {
            const V excess = 1.f + load(error, i, n) * precision;
            store(weight, i, n, load(inside, i, n) / (excess * excess));
        }
    }

    V sums[6][7] = {};
    each_slope(frame, moved, height, width, [&](Size y, Size x, V dx, V dy) {
        const auto at = [&](const float* picture) { return load(picture + y * width, x, width); };
        const V sx = dx * half, sy = dy * half, w = at(weight);
        const V row[7] = {sx * across(x), sx * down(y), sx, sy * across(x), sy * down(y), sy, at(frame) - at(moved)};
        UNROLL_FOR (int i = 0; i < 6; i++)
            UNROLL_FOR (int j = i; j < 7; j++) sums[i][j] += w * row[i] * row[j];
    });
    for (int i = 0; i < 6; i++)
        for (int j = 0; j < 7; j++) system[7 * i + j] = total(sums[std::min(i, j)][std::max(i, j)]);
}

// Solve the system with its ridge, which makes it positive definite, and apply the change to the pose.
void move(const float* system, const float* pose, float* out) {
    double a[6][7], ridge = 1e-6;
    for (int i = 0; i < 6; i++) ridge += 1e-3 / 6 * system[8 * i];
    for (int i = 0; i < 42; i++) a[i / 7][i % 7] = system[i] + (i % 8 ? 0 : ridge);
    for (int pivot = 0; pivot < 6; pivot++)
        for (int i = 0; i < 6; i++) {
            const double share = i == pivot ? 0 : a[i][pivot] / a[pivot][pivot];
            for (int j = 0; j < 7; j++) a[i][j] -= share * a[pivot][j];
        }
    float change[6];
    for (int i = 0; i < 6; i++) change[i] = std::clamp(float(a[i][6] / a[i][i]), -K.POSE_MAX_STEP, K.POSE_MAX_STEP);
    for (int i = 0; i < 9; i++)
        out[i] = pose[i] + pose[i / 3 * 3] * change[i % 3] + pose[i / 3 * 3 + 1] * change[3 + i % 3];
}

}  // namespace

// pairs (count, 2, height, width) and pose (count, 3, 3) -> a better pose
KERNEL(pose_step, Size count, Size height, Size width, const float* pairs, const float* pose, float* better) {
    const Size n = height * width;
    parallel_rows(threads, count, 1, 30 * n, [&](Size i, Size, Size) {
        float system[42];
        equations(height, width, pairs + 2 * i * n, pairs + (2 * i + 1) * n, pose + 9 * i, system);
        move(system, pose + 9 * i, better + 9 * i);
    });
    return 0;
}
END_KERNEL
