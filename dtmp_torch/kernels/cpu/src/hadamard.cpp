// FrameHadamard and its adjoint. The reference is operators/hadamard.py.
//
// The matrix is Paley's of some order times Sylvester's of some length, so a picture is `order` rows of `length`.
#include <cmath>

#include "parts.h"
#include "runtime.h"
#include "signs.h"

namespace {

constexpr int LARGEST_ORDER = 108;

void sylvester(float* x, Size length) {
    if (length < 2 * L) {
        for (Size span = 1; span < length; span *= 2)
            for (Size i = 0; i < length; i++)
                if (!(i & span)) {
                    const float a = x[i], b = x[i + span];
                    x[i] = a + b, x[i + span] = a - b;
                }
        return;
    }
    for (float* p = x; p < x + length; p += 2 * L) {  // each turn does the lowest bit, and moves it to the top
        V a = load(p), b = load(p + L);
        UNROLL_FOR (int span = 1; span < 2 * L; span *= 2) {
            unzip(a, b);
            const V sum = a + b;
            b = a - b, a = sum;
        }
        store(p, a), store(p + L, b);
    }
    for (Size span = 2 * L; span < length; span *= 2)
        for (float* block = x; block < x + length; block += 2 * span)
            for (float* p = block; p < block + span; p += L) {
                const V a = load(p), b = load(p + span);
                store(p, a + b), store(p + span, a - b);
            }
}

// Multiply x (order, length) by the matrix (order, order) from the left, and by Sylvester's from the right.
void transform(Size threads, Size order, Size length, const float* matrix, float* x) {
    parallel_rows(threads, 1, order, 2 * length, [&](Size, Size first, Size stop) {
        for (Size i = first; i < stop; i++) sylvester(x + i * length, length);
    });
    if (order == 1) return;
    parallel_rows(threads, 1, ceil_div(length, 2 * L), order * order * L / 4, [&](Size, Size first, Size stop) {
        for (Size at = first * 2 * L; at < stop * 2 * L; at += 2 * L) {
            V column[LARGEST_ORDER][2];
            for (Size i = 0; i < order; i++)
                for (int g = 0; g < 2; g++) column[i][g] = load(x + i * length, at + g * L, length);
            for (Size k = 0; k < order; k += 4) {  // every order but 1 is a multiple of 4
                V sums[8] = {};
                for (Size i = 0; i < order; i++)
                    UNROLL_FOR (int j = 0; j < 8; j++) sums[j] += matrix[(k + j / 2) * order + i] * column[i][j % 2];
                UNROLL_FOR (int j = 0; j < 8; j++) store(x + (k + j / 2) * length, at + j % 2 * L, length, sums[j]);
            }
        }
    });
}

}  // namespace

// x (count, n) -> y (count, m). Picture i has pattern i % patterns, which was drawn for order * length pixels.
KERNEL(hadamard_sample, Size count, Size patterns, Size n, Size order, Size length, Size m, const float* paley,
       const uint32_t* signs, const uint32_t* rows, const float* x, float* y) {
    const Size size = order * length;
    const float scale = float(1 / std::sqrt(double(n)));
    parallel_rows(threads, count, 1, 4 * size, [&](Size i, Size, Size) {
        const Scratch memory(ceil_div(size, L));
        float* sums = floats(memory);
        const uint32_t *sign = signs + i % patterns * sign_words(size), *row = rows + i % patterns * m;
        for (Size at = 0; at < size; at += L) store(sums + at, with_signs(load(x + i * n, at, n), sign, at));
        transform(threads, order, length, paley, sums);
        for (Size j = 0; j < m; j++) y[i * m + j] = sums[clamped(row[j], size)] * scale;
    });
    return 0;
}
END_KERNEL

// The adjoint, given Paley's matrix transposed. It is added to `onto` unless that is null.
KERNEL(hadamard_spread, Size count, Size patterns, Size n, Size order, Size length, Size m, const float* paley,
       const uint32_t* signs, const uint32_t* rows, const float* y, NULLABLE const float* onto, float* x) {
    const Size size = order * length;
    const float scale = float(1 / std::sqrt(double(n)));
    parallel_rows(threads, count, 1, 4 * size, [&](Size i, Size, Size) {
        const Scratch memory(ceil_div(size, L));
        float* sums = floats(memory);
        const uint32_t *sign = signs + i % patterns * sign_words(size), *row = rows + i % patterns * m;
        std::fill(sums, sums + ceil_div(size, L) * L, 0.f);
        for (Size j = 0; j < m; j++) sums[clamped(row[j], size)] = y[i * m + j] * scale;
        transform(threads, order, length, paley, sums);
        for (Size at = 0; at < n; at += L) {
            const V value = with_signs(load(sums + at), sign, at);
            store(x + i * n, at, n, onto ? load(onto + i * n, at, n) + value : value);
        }
    });
    return 0;
}
END_KERNEL
