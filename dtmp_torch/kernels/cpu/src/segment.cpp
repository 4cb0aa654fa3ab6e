// Segmenting one frame, and updating the background model. The reference is scene/background_model.py.
#include <cmath>

#include "mask_net.h"

namespace {

constexpr float LN2 = .69314718f;
enum Picture { BACKGROUND, LAST, MEAN, SLOW_BACKGROUND };

// One camera's `BackgroundModel`.
template <class Float>
struct BackgroundModel {
    Float *pictures, *spread, *probability, *clear, *learning_rate, *ghost_score, *still, *scale, *offset;

    BackgroundModel of(Size i, Size channels, Size n) const {
        const Size cells = i * n / 4;
        return {pictures + i * 4 * channels * n,
                spread + i * channels * n,
                probability + i * n,
                clear + cells,
                learning_rate + cells,
                ghost_score + cells,
                still + cells,
                scale + i,
                offset + i * channels};
    }
};

struct Step {
    const Size threads, channels, height, width, n = height * width;
    const Size rows = height / 2, columns = width / 2, cells = rows * columns;
    const BackgroundModel<const float> old;
    const BackgroundModel<float> next;
    float* const seen = next.pictures + LAST * channels * n;  // the frame, in standard units
    float exposed = 1, black = 0, peak = 0;

    const float* picture(Picture k, Size c = 0) const { return old.pictures + (k * channels + c) * n; }

    void match_light(const float* frame) {
        const Planes pooled(2 * channels + 1, rows, columns);
        succeed(dtmp_pool(threads, channels, height, width, 2, frame, pooled[0]));
        succeed(dtmp_pool(threads, channels, height, width, 2, picture(BACKGROUND), pooled[channels]));
        const auto at = [&](Size k, Size i) { return load(pooled[k], i, cells); };
        const auto inside = [&](Size i) { return first_lanes(cells - i); };
        const auto miss = [&](Size i) {
            return vclamp(vabs(at(0, i) * *old.scale + *old.offset - at(channels, i)), K.MIN_SPREAD, K.CLIP_LEVEL);
        };
        const double typical = sum_over(cells, [&](Size i) { return log2_of(miss(i)) * inside(i); }) / double(cells);
        const float per_typical = float(std::exp2(-typical));
        const Size WEIGHT = 2 * channels;
        const double whole = sum_over(cells, [&](Size i) {
            const V ratio = miss(i) * per_typical, root = ratio * ratio + 4.f;
            const V weight = (load(old.clear, i, cells) + .01f) / (root * root) * inside(i);
            store(pooled[WEIGHT], i, cells, weight);
            return weight;
        });
        float mean[6];
        for (Size k = 0; k < 2 * channels; k++)
            mean[k] = float(sum_over(cells, [&](Size i) { return at(WEIGHT, i) * at(k, i); }) / whole);
        const auto moment = [&](Size j, Size k) {
            const auto term = [&](Size i) { return at(WEIGHT, i) * (at(j, i) - mean[j]) * (at(k, i) - mean[k]); };
            return sum_over(cells, term) / whole;
        };
        const float plain = float(sum_over(cells, [&](Size i) { return at(0, i); }) / double(cells));
        const double variance =
            sum_over(cells, [&](Size i) { return (at(0, i) - plain) * (at(0, i) - plain) * inside(i); });
        const double last = 1 / double(*old.scale), least = 1e-10 * mean[0] * mean[0] + 1e-30;
        const double own =
            std::max(moment(0, 0) + K.LIGHT_INERTIA * last * last, least + .01 * variance / double(cells));
        const double known = moment(channels, channels) + K.LIGHT_INERTIA,
                     product = moment(0, channels) + K.LIGHT_INERTIA * last;
        const double perfect = std::sqrt(own * known), fitted = known / std::max(product, K.MIN_CORRELATION * perfect);
        const float scale = *next.scale =
            float(product > K.BLANK_CORRELATION * perfect && fitted < K.BLANK_DIMMING / last
                      ? fitted
                      : std::min(fitted, K.BLANK_GROWTH / last));
        exposed = float(std::clamp(own * scale * scale / known / (2 * K.BLANK_VARIANCE) - .5, 0., 1.));
        for (Size c = 0; c < channels; c++) {
            const float offset = next.offset[c] = mean[channels + c] - mean[c] * scale;
            parallel_floats(threads, n, 2, [&](Size first, Size stop) {
                for (Size i = first; i < stop; i += L) {
                    const V value = vclamp(load(frame + c * n, i, n) * scale + offset, -K.CLIP_LEVEL, K.CLIP_LEVEL);
                    store(seen + c * n, i, n,
                          exposed < 1 ? exposed * value + (1 - exposed) * load(picture(BACKGROUND, c), i, n) : value);
                }
            });
        }
        black = -largest(pooled[channels], cells, -1) - K.BLACK_MARGIN, peak = largest(seen, n, 1);
    }

    void features(const Tile<1>& tile, Size first, Size stop) const {
        // The frame's luma and the background's, from the row above to the row below, with their edges repeated.
        const Size pitch = ceil_div(width, 2 * L) * 2 * L + 2 * L, tall = 2 * (stop - first) + 2;
        const Planes lumas(2, tall, pitch);
        for (Size k = 0; k < 2; k++)
            for (Size y = 0; y < tall; y++) {
                const float* from = (k ? picture(BACKGROUND) : seen) + clamped(2 * first + y - 1, height) * width;
                float* row = lumas[k] + y * pitch + L;
                for (Size x = 0; x < width; x += L) store(row, x, width, vmin(load(from, x, width), splat(peak)));
                row[-1] = row[0], std::fill(row + width, row + pitch - L, row[width - 1]);
            }
        const auto size = [](V x) { return LN2 * log2_of(x + 1.f); };
        const auto with_sign = [&](V x) { return from_bits(bits(size(vabs(x))) ^ (bits(x) & INT32_MIN)); };
        for (Size y = 2 * first; y < 2 * stop; y++)
            for (Size cell = 0; cell < columns; cell += L) {
                V found[2][FEATURES];
                for (int half = 0; half < 2; half++) {
                    const Size x = 2 * cell + half * L, place = (y - 2 * first + 1) * pitch + L + x;
                    const auto at = [&](const float* plane) { return load(plane + y * width, x, width); };
                    const V luma = load(lumas[0] + place), background = load(lumas[1] + place),
                            change = luma - background;
                    V edges[3] = {}, tint{};
                    for (const Size beside : {Size(-1), Size(1), -pitch, pitch}) {
                        const V own = load(lumas[0] + place + beside) - luma;
                        const V known = load(lumas[1] + place + beside) - background;
                        edges[0] += vabs(own), edges[1] += vabs(known), edges[2] += vabs(own - known);
                    }
                    for (Size c = 1; c < channels; c++)
                        tint += vabs(at(seen + c * n) - at(picture(BACKGROUND, c))) /
                                (at(old.spread + c * n) + K.MIN_SPREAD);
                    tint = vmax(tint - 2.f, V{});
                    const auto clipped = [&](Picture k) { return vmin(at(picture(k)), splat(peak)); };
                    const V spread = at(old.spread) + K.MIN_SPREAD, unusual = K.UNUSUAL_UNIT / spread,
                            mean = clipped(MEAN);
                    const V light = vmax(background - black, splat(K.BLACK_MARGIN)),
                            lingers = vabs(mean - background) * unusual;
                    const V unshadowed = vmax(vmax(change, -K.MAX_SHADOW * light - change), V{}),
                            gained = edges[0] - edges[1];
                    V* f = found[half];
                    f[0] = size(vabs(change) * unusual), f[1] = size(vabs(luma - mean) * unusual);
                    f[2] = size(vabs(luma - clipped(SLOW_BACKGROUND)) * unusual);
                    f[3] = size(lingers), f[4] = size(unshadowed * unusual + K.UNUSUAL_UNIT * tint);
                    f[5] = with_sign(K.CHANGE_UNIT * change), f[6] = size(K.MOTION_UNIT * vabs(luma - clipped(LAST)));
                    f[7] = size(K.SPREAD_UNIT * spread), f[9] = size(K.OLD_EDGE_UNIT * edges[1]);
                    f[8] = size(K.NEW_EDGE_UNIT * vabs(edges[2] + gained)),
                    f[10] = size(K.NEW_EDGE_UNIT * vabs(edges[2] - gained));
                    const V confirmed = vclamp(1 / K.UNUSUAL_UNIT * lingers + .25f * tint - 1.f, 0, 1);
                    f[11] = with_sign(luma), f[12] = K.MAP_UNIT * at(old.probability) * confirmed, f[13] = confirmed;
                    f[14] = K.DIMMING_UNIT * vclamp(change / light, -1, 1);
                    f[15] = splat(1);
                }
                for (int k = 0; k < FEATURES; k++) {
                    V even = found[0][k], odd = found[1][k];
                    unzip(even, odd);
                    if (k == 13 || k == 15) {  // these have a factor that is on cells
                        const V factor =
                            K.MAP_UNIT *
                            load((k == 13 ? old.ghost_score : old.learning_rate) + y / 2 * columns, cell, columns);
                        even *= factor, odd *= factor;
                    }
                    store(tile.in(4 * k + y % 2 * 2, y / 2 - first), cell, columns, even);
                    store(tile.in(4 * k + y % 2 * 2 + 1, y / 2 - first), cell, columns, odd);
                }
            }
    }

    // Call use(cell's index, its row's end, value) with the two rows of term(row, column) combined over each cell.
    template <class Term, class Combine, class Use>
    void each_cell(Size first, Size stop, const Term& term, const Combine& combine, const Use& use) const {
        for (Size r = first; r < stop; r++)
            for (Size c = 0; c < columns; c += L) {
                V a = combine(term(2 * r, 2 * c), term(2 * r + 1, 2 * c));
                V b = combine(term(2 * r, 2 * c + L), term(2 * r + 1, 2 * c + L));
                unzip(a, b);
                use(r * columns + c, (r + 1) * columns, combine(a, b));
            }
    }

    template <class Task>
    void in_bands(const Task& task) const {
        parallel_rows(threads, 1, rows, 12 * width * channels, [&](Size, Size first, Size stop) { task(first, stop); });
    }

    void score_ghosts(const float* logit, const float* ghost, float absorb, bool frozen) const {
        const Planes around(1, height, width), unsure(1, rows, columns);
        succeed(dtmp_slide(threads, 1, height, width, 1, 1, 1, logit, around[0]));
        in_bands([&](Size first, Size stop) {
            const auto nearby = [&](Size y, Size x) { return load(around[0] + y * width, x, width); };
            each_cell(
                first, stop, nearby, [](V a, V b) { return vmax(a, b); },
                [&](Size i, Size end, V most) {
                    const V clear = vmax(1.f - 2.f * sigmoid(most), V{}), ghost_score = load(old.ghost_score, i, end);
                    store(next.clear, i, end, clear);
                    store(unsure[0], i, end, vmin((1.f - sigmoid(most)) * (1 / K.GHOST_MARGIN), splat(1)));
                    store(next.ghost_score, i, end,
                          ghost_score + K.GHOST_RATE * (sigmoid(load(ghost, i, end)) - ghost_score));
                });
            const auto variation = [&](Size y, Size x) {
                V sum{};
                for (Size c = 0; c < channels; c++) {
                    const auto at = [&](const float* plane) { return load(plane + y * width, x, width); };
                    const V frame = at(seen + c * n);
                    sum += vabs(frame - at(picture(LAST, c))) -
                           K.STILL_SHARE * vabs(frame - at(picture(BACKGROUND, c))) - 2.f * at(old.spread + c * n);
                }
                return sum;
            };
            each_cell(
                first, stop, variation, [](V a, V b) { return a + b; },
                [&](Size i, Size end, V sum) {
                    const V still = load(old.still, i, end), moving = positive(sum);
                    const V increment = load(unsure[0], i, end) *
                                            vmax(load(next.ghost_score, i, end) - K.GHOST_THRESHOLD, V{}) *
                                            (absorb / K.GHOST_FRAMES / (1 - K.GHOST_THRESHOLD)) +
                                        1.f;
                    const V counted = moving * (.5f * still) + (1.f - moving) * (still + increment);
                    store(next.still, i, end, frozen ? still : counted * (1.f - positive(load(next.clear, i, end))));
                });
        });
    }

    void learn(const float* logit, const float* ghost, float adapt, float absorb, bool frozen, float* known,
               float* rate) const {
        const Planes maps(2, rows, columns);
        float *longest = maps[0], *spreading = maps[1];
        succeed(dtmp_slide(threads, 1, rows, columns, 1, 2, 2, next.still, longest));
        in_bands([&](Size first, Size stop) {
            for (Size i = first * columns, end = stop * columns; i < end; i += L) {
                const auto at = [&](const float* map) { return load(map, i, end); };
                const V clear = at(next.clear), ghost_score = at(next.ghost_score),
                        absorbed = 1.f - positive(absorb - at(longest));
                const V fresh = vmax(vmax(ghost_score - K.GHOST_THRESHOLD, V{}) * (.5f / (1 - K.GHOST_THRESHOLD)) *
                                         vmin(2.f * clear, splat(exposed)),
                                     absorbed);
                const V sure = clear * vclamp(1.f - 2.f * (sigmoid(at(ghost)) - at(old.ghost_score)), 0, exposed);
                const V learning_rate =
                    vmax(vmax(at(old.learning_rate) / (1.f + sure * at(old.learning_rate)), splat(1 / adapt)), fresh);
                store(known, i, end, frozen ? clear : sure),
                    store(next.learning_rate, i, end, frozen ? at(old.learning_rate) : learning_rate);
                store(rate, i, end,
                      frozen ? V{}
                             : vclamp(vmax(sure * (learning_rate + K.GHOST_BOOST * ghost_score * ghost_score), fresh),
                                      0, 1));
                store(spreading, i, end, frozen ? V{} : .5f * sure * learning_rate + K.SPREAD_LEAK);
            }
            for (Size y = 2 * first; y < 2 * stop; y++)
                for (Size cell = 0; cell < columns; cell += L) {
                    V rates[2], spreads[2];
                    rates[0] = rates[1] = load(rate + y / 2 * columns, cell, columns);
                    spreads[0] = spreads[1] = load(spreading + y / 2 * columns, cell, columns);
                    interleave<2>(rates), interleave<2>(spreads);
                    for (int half = 0; half < 2; half++) {
                        const Size i = y * width + 2 * cell + half * L, end = (y + 1) * width;
                        store(next.probability, i, end, sigmoid(load(logit, i, end)) * positive(1.f - rates[half]));
                        for (Size c = 0; c < channels; c++) {
                            const V frame = load(seen + c * n, i, end), spread = load(old.spread + c * n, i, end);
                            const auto follow = [&](Picture k, V share) {
                                const V before = load(picture(k, c), i, end);
                                store(next.pictures + (k * channels + c) * n, i, end,
                                      before + share * (frame - before));
                                return before;
                            };
                            const V size =
                                vmin(vabs(frame - follow(BACKGROUND, rates[half])), 3.f * (spread + K.MIN_SPREAD));
                            follow(MEAN, splat(K.RECENT_RATE)), follow(SLOW_BACKGROUND, K.SLOW_RATE * rates[half]);
                            store(next.spread + c * n, i, end, spread + spreads[half] * (size - spread));
                        }
                    }
                }
        });
    }

    void standardise() const {
        const auto average = [&](const float* x) {
            return float(sum_over(n, [&](Size i) { return load(x, i, n); }) / double(n));
        };
        float mean[3];
        for (Size c = 0; c < channels; c++) mean[c] = average(next.pictures + c * n);
        const double power = sum_over(n, [&](Size i) { return load(next.pictures, i, n) * load(next.pictures, i, n); });
        const float variation = average(next.spread) + K.MIN_SPREAD;
        const float wanted =
            float(1 / std::sqrt(std::max(power / double(n) - mean[0] * mean[0], 0.) + 4 * variation * variation));
        const float unit = std::min(wanted, K.MAX_OFFSET / (std::abs(*next.offset) + 1));
        in_bands([&](Size first, Size stop) {
            for (Size k = 0; k < 5 * channels; k++) {
                float* x = k < 4 * channels ? next.pictures + k * n : next.spread + (k - 4 * channels) * n;
                const float centre = k < 4 * channels ? mean[k % channels] : 0;
                for (Size i = 2 * first * width, end = 2 * stop * width; i < end; i += L)
                    store(x, i, end, (load(x, i, end) - centre) * unit);
            }
        });
        *next.scale *= unit;
        for (Size c = 0; c < channels; c++) next.offset[c] = (next.offset[c] - mean[c]) * unit;
    }
};

}  // namespace

// `frame` is (count, channels, height, width), with 1 or 3 channels and even sides. Then come the fields of the
// `BackgroundModel` before, and of the one after.
KERNEL(segment, Size count, Size channels, Size height, Size width, const int64_t* widths, const float* weights,
       double adapt, double absorb, Size frozen, const float* frame, const float* pictures, const float* spread,
       const float* probability, const float* clear, const float* learning_rate, const float* ghost_score,
       const float* still, const float* scale, const float* offset, float* new_pictures, float* new_spread,
       float* new_probability, float* new_clear, float* new_learning_rate, float* new_ghost_score, float* new_still,
       float* new_scale, float* new_offset, float* logit, float* known, float* rate) {
    const BackgroundModel<const float> old{pictures,    spread, probability, clear, learning_rate,
                                           ghost_score, still,  scale,       offset};
    const BackgroundModel<float> next{new_pictures,    new_spread, new_probability, new_clear, new_learning_rate,
                                      new_ghost_score, new_still,  new_scale,       new_offset};
    const Size n = height * width, rows = height / 2, columns = width / 2;
    parallel(threads, count, [&](Size i) {
        Step step{
            threads, channels, height, width, n, rows, columns, n / 4, old.of(i, channels, n), next.of(i, channels, n)};
        const Planes ghost(1, rows, columns);
        step.match_light(frame + i * channels * n);
        mask_net(
            threads, widths, weights, rows, columns,
            [&](const Tile<1>& tile, Size first, Size stop) { step.features(tile, first, stop); }, logit + i * n,
            ghost[0]);
        step.score_ghosts(logit + i * n, ghost[0], float(absorb), frozen);
        step.learn(logit + i * n, ghost[0], float(adapt), float(absorb), frozen, known + i * n / 4, rate + i * n / 4);
        if (!frozen) step.standardise();
    });
    return 0;
}
END_KERNEL
