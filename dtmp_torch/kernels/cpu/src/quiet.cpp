#include "quiet.h"

EXPORT_CONSTANTS(QuietLimits)

namespace {

enum Sum { MISS, MISS_2, PREDICTION_2, ACROSS_2, DOWN_2, ACROSS_MISS, DOWN_MISS, SUMS };

struct Pictures {
    Size height, width;
    const float *noisy, *background, *prediction;
    float kept;
};

// The sums over each cell of 4×4 in row r, as SUMS lines that lie `pitch` apart. `lines` has room for four padded rows.
void sum_cells(const Pictures x, Size r, V* lines, float* out, Size pitch) {
    const Size width = x.width, vectors = ceil_div(width, 4 * L), line = (4 * vectors + 2) * L;
    const Size tall = std::min<Size>(4, x.height - 4 * r);
    for (Size i = 0; i < tall; i++) {
        float* row = floats(lines) + i * line + L;
        std::copy_n(x.background + (4 * r + i) * width, width, row);
        row[-1] = row[0], std::fill(row + width, row + line - L, row[width - 1]);
    }
    for (Size n = 0; n < vectors; n++) {
        V columns[SUMS][4];
        for (int j = 0; j < 4; j++) {
            const Size at = (4 * n + j) * L;
            V sums[SUMS] = {};
            const auto add = [&](const auto& get) {
                for (Size i = 0, y = 4 * r; i < tall; i++, y++) {
                    const float* row = floats(lines) + i * line + L + at;
                    const V p = get(x.prediction, y), miss = get(x.noisy, y) - get(x.background, y) - x.kept * p;
                    const V across = load(row + 1) - load(row - 1);
                    const V down = get(x.background, std::min(y + 1, x.height - 1)) - get(x.background, y - (y > 0));
                    sums[MISS] += miss, sums[MISS_2] += miss * miss, sums[PREDICTION_2] += p * p;
                    sums[ACROSS_2] += across * across, sums[DOWN_2] += down * down;
                    sums[ACROSS_MISS] += across * miss, sums[DOWN_MISS] += down * miss;
                }
            };
            if (at + L <= width) add([&](const float* picture, Size y) { return load(picture + y * width + at); });
            else add([&](const float* picture, Size y) { return load(picture + y * width, at, width); });
            UNROLL_FOR (int k = 0; k < SUMS; k++) columns[k][j] = sums[k];
        }
        UNROLL_FOR (int k = 0; k < SUMS; k++) store(out + k * pitch + n * L, sums_of_four(columns[k]));
    }
}

}  // namespace

Quiet::Quiet(Size threads, Size height, Size width, const float* noisy, const float* background,
             const float* prediction, float variance, const QuietLimits& limits)
    : rows(ceil_div(height, 4) + 1),
      columns(ceil_div(width, 4) + 1),
      means_(1, rows, ceil_div(columns, std::max<Size>(L, TILE)) * std::max<Size>(L, TILE)),
      busy_(rows * tiles) {
    const Pictures pictures{height, width, noisy, background, prediction, limits.kept};
    const float precision = 1 / variance, deviations = limits.deviations * limits.deviations;
    std::vector<uint8_t> changed(rows * tiles);  // in or beside the tile, along its row
    std::vector<float> powers(rows * tiles);     // the sum of its patches' squared means

    parallel_rows(threads, 1, rows, 2 * width, [&](Size, Size first, Size stop) {
        const Size pitch = means_.width + L;  // each line starts with a vector of zeros
        const Scratch memory(2 * SUMS * pitch / L), lines(4 * (4 * ceil_div(width, 4 * L) + 2));
        std::fill_n(floats(memory), 2 * SUMS * pitch, 0.f);
        float *upper_cells = floats(memory) + L, *lower_cells = upper_cells + SUMS * pitch;
        if (first > 0) sum_cells(pictures, first - 1, lines, upper_cells, pitch);
        for (Size r = first; r < stop; r++, std::swap(upper_cells, lower_cells)) {
            if (r + 1 < rows) sum_cells(pictures, r, lines, lower_cells, pitch);
            else std::fill_n(lower_cells - L, SUMS * pitch, 0.f);
            float* means = means_[0] + r * means_.width;
            uint8_t* flags = &changed[r * tiles];
            for (Size at = 0; at < means_.width; at += L) {
                V s[SUMS];
                UNROLL_FOR (int k = 0; k < SUMS; k++) {
                    const float *upper = upper_cells + k * pitch + at, *lower = lower_cells + k * pitch + at;
                    s[k] = (load(upper - 1) + load(upper)) + (load(lower - 1) + load(lower));
                    if (k != MISS) s[k] = s[k] * precision;
                }
                store(means + at, s[MISS] * (1.f / 64));
                unsigned lanes = lanes_of(below(splat(64 * deviations), s[MISS] * precision * s[MISS]) |
                                          below(splat(64 * limits.energy), s[MISS_2]) |
                                          below(splat(64 * limits.prediction), s[PREDICTION_2]) |
                                          below(deviations * s[ACROSS_2], s[ACROSS_MISS] * s[ACROSS_MISS]) |
                                          below(deviations * s[DOWN_2], s[DOWN_MISS] * s[DOWN_MISS]));
                for (Size lane = 0; lanes; lane += TILE, lanes >>= TILE) {
                    const unsigned own = (lanes & ((1u << TILE) - 1)) << (at + lane) % TILE;
                    const Size tile = (at + lane) / TILE;
                    if (own) flags[tile] = 1;
                    if (own & 1) flags[std::max<Size>(tile - 1, 0)] = 1;
                    if (own >> (TILE - 1)) flags[std::min(tile + 1, tiles - 1)] = 1;
                }
            }
            for (Size tile = 0; tile < tiles; tile++) {
                float power = 0;
                UNROLL_FOR (Size i = tile * TILE; i < (tile + 1) * TILE; i++) power += means[i] * means[i];
                powers[r * tiles + tile] = power;
            }
        }
    });

    double power = 0;
    Size patches = 0;
    for (Size r = 0; r < rows; r++) {
        const uint8_t *before = &changed[clamped(r - 1, rows) * tiles], *after = &changed[clamped(r + 1, rows) * tiles];
        float row = 0;
        for (Size tile = 0, i = r * tiles; tile < tiles; tile++, i++) {
            const bool busy = before[tile] | changed[i] | after[tile];
            busy_[i] = busy;
            row += float(!busy) * powers[i], patches += !busy * std::min(TILE, columns - tile * TILE);
        }
        power += row;
    }
    gain = float(1 - 1 / std::max(64 * power * precision / double(patches + 1), 1.));
}
