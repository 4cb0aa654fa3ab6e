// One stage of BM3D's filter. The reference is denoisers/bm3d.py.
//
// The eight pixels from every place on are transformed once, and what the stacks give back is summed in that form. So a
// patch is eight such rows, and only its transform down them is left to do.
#include <vector>

#include "match.h"
#include "plane.h"

namespace {

constexpr int PARTS = int(ceil_div(8, L)), ROW = PARTS * L;  // a row's vectors and floats; any past 8 are zero
constexpr Size TILE = SIDE + 8;  // two tiles of references that have one between them share no pixel
constexpr float ROOT_HALF = .70710678f;

struct Stage {
    Size height, width;
    const float *analysis, *synthesis;
    float level;
    const V *noisy, *pilot;
    V* sums;
    float *weights, *gains;  // where the patches start
};

// out[u] = the sum of matrix[u][y] * x[y], for rows that are `pitch` vectors apart.
INLINE void transform(const float* matrix, const V* x, Size pitch, V* out) {
    for (int part = 0; part < PARTS; part++) {
        V sum[8];
        UNROLL_FOR (int y = 0; y < 8; y++) {
            const V row = x[y * pitch + part];
            UNROLL_FOR (int u = 0; u < 8; u++) sum[u] = y ? sum[u] + matrix[8 * u + y] * row : matrix[8 * u] * row;
        }
        UNROLL_FOR (int u = 0; u < 8; u++) out[u * PARTS + part] = sum[u];
    }
}

// One level of Haar's transform along a stack, in place. It is its own inverse.
template <int Count, int Gap>
INLINE void butterflies(V* x) {
    UNROLL_FOR (int k = 0; k < Count; k += 2 * Gap) {
        const V a = x[k] * ROOT_HALF, b = x[k + Gap];
        x[k] = a + b * ROOT_HALF, x[k + Gap] = a - b * ROOT_HALF;
    }
}
template <int Count, bool Back, int Gap = 1>
INLINE void haar(V* x) {
    if constexpr (Gap < Count) {
        if constexpr (!Back) butterflies<Count, Gap>(x);
        haar<Count, Back, 2 * Gap>(x);
        if constexpr (Back) butterflies<Count, Gap>(x);
    }
}

template <int Count>
void filter(const Stage& stage, const Size* places) {
    constexpr int EACH = 8 * PARTS;
    const Size pitch = stage.width * PARTS;
    V spectra[Count][EACH], guide[Count][EACH], energy{}, passed{};
    for (int k = 0; k < Count; k++) {
        transform(stage.analysis, stage.noisy + places[k] * PARTS, pitch, spectra[k]);
        if (stage.pilot) transform(stage.analysis, stage.pilot + places[k] * PARTS, pitch, guide[k]);
    }
    ROLLED_FOR (int n = 0; n < EACH; n++) {
        V x[Count], gain[Count];
        UNROLL_FOR (int k = 0; k < Count; k++) x[k] = spectra[k][n];
        haar<Count, false>(x);
        if (stage.pilot) {
            UNROLL_FOR (int k = 0; k < Count; k++) gain[k] = guide[k][n];
            haar<Count, false>(gain);
            UNROLL_FOR (int k = 0; k < Count; k++) gain[k] = gain[k] * gain[k] / (gain[k] * gain[k] + stage.level);
        } else {
            UNROLL_FOR (int k = 0; k < Count; k++)
                gain[k] = from_bits(below(splat(stage.level), vabs(x[k])) & 0x3f800000);
        }
        if (n == 0) gain[0] = vmax(gain[0], first_lanes(1));  // the stack's mean is kept
        UNROLL_FOR (int k = 0; k < Count; k++) x[k] *= gain[k], energy += gain[k] * gain[k], passed += gain[k];
        haar<Count, true>(x);
        UNROLL_FOR (int k = 0; k < Count; k++) spectra[k][n] = x[k];
    }
    const float weight = 1 / total(energy), share = weight * total(passed) / (64 * Count);
    for (int k = 0; k < Count; k++) {
        V rows[EACH], *sums = stage.sums + places[k] * PARTS;
        transform(stage.synthesis, spectra[k], PARTS, rows);
        UNROLL_FOR (int n = 0; n < EACH; n++) sums[n / PARTS * pitch + n % PARTS] += weight * rows[n];
        stage.weights[places[k]] += weight, stage.gains[places[k]] += share;
    }
}

void filter(const Stage& stage, Size top, Size left, const int32_t* matches, Size group) {
    Size places[32], count = 0;
    for (; count < group && matches[count] >= 0; count++) {
        const Size match = matches[count] % (SIDE * SIDE);  // whatever it is given, it stays within reach
        places[count] = clamped(top + match / SIDE - REACH, stage.height - 7) * stage.width +
                        clamped(left + match % SIDE - REACH, stage.width - 7);
    }
    if (count >= 32) filter<32>(stage, places);
    else if (count >= 16) filter<16>(stage, places);
    else if (count >= 8) filter<8>(stage, places);
    else if (count >= 4) filter<4>(stage, places);
    else if (count >= 2) filter<2>(stage, places);
    else if (count >= 1) filter<1>(stage, places);
}

// A matrix's columns as rows of vectors.
struct Columns {
    V column[8][PARTS] = {};
    explicit Columns(const float* matrix) {
        for (int i = 0; i < 64; i++) floats(column[i % 8])[i / 8] = matrix[i];
    }
    INLINE void apply(const float* x, V* out) const {
        for (int part = 0; part < PARTS; part++) {
            V sum = x[0] * column[0][part];
            UNROLL_FOR (int i = 1; i < 8; i++) sum += x[i] * column[i][part];
            out[part] = sum;
        }
    }
};

}  // namespace

// noisy and any pilot (count, channels, height, width), and matches from dtmp_match -> out and gains. `synthesis` holds
// the window.
KERNEL(filter_stacks, Size count, Size channels, Size height, Size width, Size stride, Size group, double level,
       const float* analysis, const float* synthesis, const float* window, const int32_t* matches, const float* noisy,
       NULLABLE const float* pilot, float* out, float* gains) {
    const References rows{height, stride}, columns{width, stride};
    const Size n = height * width, side = ceil_div(TILE + stride, stride);
    const Size down = ceil_div(rows.count, side), across = ceil_div(columns.count, side);
    const Scratch own(n * PARTS), guide(pilot ? n * PARTS : 1), sums(n * PARTS);
    const Planes weights(2, height, width);
    const Stage stage{height, width,      analysis,  synthesis, float(level), own, pilot ? (V*)guide : nullptr,
                      sums,   weights[0], weights[1]};
    const Columns forward(analysis), back(synthesis);
    for (Size plane = 0; plane < count * channels; plane++) {
        parallel_rows(threads, 1, height, 16 * width, [&](Size, Size first, Size stop) {
            std::fill(stage.sums + first * width * PARTS, stage.sums + stop * width * PARTS, V{});
            std::fill(stage.weights + first * width, stage.weights + stop * width, 0.f);
            std::fill(stage.gains + first * width, stage.gains + stop * width, 0.f);
            for (Size y = first; y < stop; y++)
                for (Size at = y * width; at < (y + 1) * width - 7; at++) {
                    forward.apply(noisy + plane * n + at, own + at * PARTS);
                    if (pilot) forward.apply(pilot + plane * n + at, guide + at * PARTS);
                }
        });
        const int32_t* found = matches + plane / channels * rows.count * columns.count * group;
        for (Size phase = 0; phase < 4; phase++) {
            const Size tall = ceil_div(down - phase / 2, 2), wide = ceil_div(across - phase % 2, 2);
            if (tall * wide == 0) continue;
            parallel(threads, tall * wide, [&](Size tile) {
                const Size top = (tile / wide * 2 + phase / 2) * side, left = (tile % wide * 2 + phase % 2) * side;
                for (Size r = top; r < std::min(top + side, rows.count); r++)
                    for (Size c = left; c < std::min(left + side, columns.count); c++)
                        filter(stage, rows[r], columns[c], found + (r * columns.count + c) * group, group);
            });
        }
        parallel_rows(threads, 1, height, 32 * width, [&](Size, Size first, Size stop) {
            const Scratch memory((width + 7) * PARTS);
            const Planes line(2, 1, width + 7 + L);
            V* pixels = memory;
            std::fill_n(pixels, 7 * PARTS, V{});
            for (Size y = first; y < stop; y++) {
                for (Size k = 0; k < 2; k++) {
                    std::fill_n(line[k], 7, 0.f);
                    for (Size x = 0; x < width; x += L) {
                        V sum{};
                        for (Size i = 0; i < std::min<Size>(8, y + 1); i++)
                            sum += window[i] * load(weights[k] + (y - i) * width, x, width);
                        store(line[k] + 7 + x, sum);
                    }
                }
                float* row = out + plane * n + y * width;
                for (Size x = 0; x < width; x++)
                    back.apply(floats(stage.sums + (y * width + x) * PARTS), pixels + (7 + x) * PARTS);
                for (Size x = 0; x < width; x++) {
                    float sum = 0;
                    UNROLL_FOR (int i = 0; i < 8; i++) sum += floats(pixels)[(7 + x - i) * ROW + i];
                    row[x] = sum;
                }
                for (Size x = 0; x < width; x += L) {
                    V cover{}, gain{};
                    UNROLL_FOR (int i = 0; i < 8; i++)
                        cover += window[i] * load(line[0] + 7 + x - i), gain += window[i] * load(line[1] + 7 + x - i);
                    store(row, x, width, load(row, x, width) / cover);
                    store(gains + plane * n + y * width, x, width, gain / cover);
                }
            }
        });
    }
    return 0;
}
END_KERNEL
