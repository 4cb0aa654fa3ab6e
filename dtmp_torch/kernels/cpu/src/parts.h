// The kernels that others are built from. Each is described where it is defined.
#pragma once

#include <new>

#include "runtime.h"

DECLARE(pool, Size count, Size height, Size width, Size side, const float* x, float* out);
DECLARE(enlarge, Size count, Size rows, Size columns, Size side, Size height, Size width, const float* cells,
        float* out);
DECLARE(slide, Size count, Size height, Size width, Size kind, Size radius, Size margin, const float* x, float* out);
DECLARE(warp, Size count, Size channels, Size height, Size width, Size taps, const float* pictures, const float* flow,
        float* out);
DECLARE(dct_sample, Size count, Size patterns, Size height, Size width, Size m, const uint32_t* signs,
        const uint32_t* rows, const float* x, float* y);
DECLARE(dct_spread, Size count, Size patterns, Size height, Size width, Size m, const uint32_t* signs,
        const uint32_t* rows, const float* y, const float* onto, float* x);
DECLARE(hadamard_sample, Size count, Size patterns, Size n, Size order, Size length, Size m, const float* paley,
        const uint32_t* signs, const uint32_t* rows, const float* x, float* y);
DECLARE(hadamard_spread, Size count, Size patterns, Size n, Size order, Size length, Size m, const float* paley,
        const uint32_t* signs, const uint32_t* rows, const float* y, const float* onto, float* x);
DECLARE(shrink, Size clips, Size T, Size height, Size width, Size rank, const float* analysis, const float* synthesis,
        const float* share, const float* weights, const struct QuietLimits* limits, const float* noisy,
        const float* variance, const float* gains, const float* basis, const float* prediction, Size predictions,
        Size prediction_offset, const float* excess, Size excesses, Size excess_offset, float* frames, float* change,
        float* new_excess, float* slopes);
DECLARE(mix_channels, Size count, Size size, const float* matrix, const float* x, const float* onto, float* out);
DECLARE(search, Size count, Size m, const float* residual, const float* overshoot, const float* unexplained,
        const float* alpha, const float* floor, float* left, float* stepped);
DECLARE(blend, Size count, Size size, const float* guess, const float* noisy, const float* denoised, const float* reach,
        const float* step, float* out);

// Rows [first, stop) of one picture that `enlarge` gives.
void enlarge_band(const float* cells, Size rows, Size columns, Size side, Size width, Size first, Size stop,
                  float* out);

// Row y of the means over 3×3 pixels, in its place in `out`.
void blur_row(const float* x, Size height, Size width, Size y, float* out);

inline void succeed(int status) {
    if (status) throw std::bad_alloc();
}
