// Segmenting one frame, and updating the background model. The references are background_model.py and
// features.py in background/.
#include <cmath>

#include "mask_net.h"

namespace {

constexpr float LN2 = .69314718f;
enum Picture { BACKGROUND, LAST, RECENT, SETTLED };
// On cells: how long an object has stood nearby, how far the ghost answer lies above its score, how clear the cell is,
// the occupancy nearby, and the learning rate of the spread.
enum Map { STOOD, RISE, CLEAR, NEARBY, SPREADING, MAPS };

INLINE V clear_of(V probability) { return vmax(1.f - 2.f * probability, V{}); }
INLINE V typical(V last, V size, V rate) { return last + rate * (vmin(size, 3.f * (last + K.MIN_SPREAD)) - last); }

// One camera's `BackgroundModel`.
template <class Float>
struct BackgroundModel {
    Float *pictures, *spread, *activity, *occupancy, *learning_rate, *ghost_score, *still, *scale, *offset;

    BackgroundModel of(Size i, Size channels, Size n) const {
        const Size cells = i * n / 4;
        return {pictures + i * 4 * channels * n,
                spread + i * channels * n,
                activity + i * n,
                occupancy + cells,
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
    const Planes maps{MAPS, rows, columns};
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
        const double usual = sum_over(cells, [&](Size i) { return log2_of(miss(i)) * inside(i); }) / double(cells);
        const float per_typical = float(std::exp2(-usual));
        const Size WEIGHT = 2 * channels;
        const double whole = sum_over(cells, [&](Size i) {
            const V ratio = miss(i) * per_typical, root = ratio * ratio + 4.f;
            const V weight = (clear_of(load(old.occupancy, i, cells)) + .01f) / (root * root) * inside(i);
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
        const float darkest = -largest(pooled[channels], cells, -1);
        black = std::min(std::max(*next.offset, darkest - K.MAX_BLACK), darkest), peak = largest(seen, n, 1);
    }

    void features(const Tile<1>& tile, Size first, Size stop) const {
        // The frame's luma, the background's and the dimming, from the row above to the row below, with edges repeated.
        const Size pitch = ceil_div(width, 2 * L) * 2 * L + 2 * L, tall = 2 * (stop - first) + 2;
        const Planes lumas(3, tall, pitch);
        const auto light_on = [&](V background) { return vmax(background - black, V{}) + K.MIN_LIGHT; };
        for (Size y = 0; y < tall; y++) {
            const Size from = clamped(2 * first + y - 1, height) * width, to = y * pitch + L;
            for (Size x = 0; x < width; x += L) {
                const V luma = load(seen + from, x, width);
                const V background = vmin(load(picture(BACKGROUND) + from, x, width), splat(peak));
                store(lumas[0] + to + x, luma), store(lumas[1] + to + x, background);
                store(lumas[2] + to + x, vclamp((luma - background) / light_on(background), -1, 1));
            }
            for (Size k = 0; k < 3; k++) {
                float* row = lumas[k] + to;
                row[-1] = row[0], std::fill(row + width, row + pitch - L, row[width - 1]);
            }
        }
        const auto size = [](V x) { return LN2 * log2_of(x + 1.f); };
        const auto with_sign = [&](V x) { return from_bits(bits(size(vabs(x))) ^ (bits(x) & INT32_MIN)); };
        for (Size y = 2 * first; y < 2 * stop; y++)
            for (Size cell = 0; cell < columns; cell += L) {
                V found[2][MASK_FEATURES];
                for (int half = 0; half < 2; half++) {
                    const Size x = 2 * cell + half * L, place = (y - 2 * first + 1) * pitch + L + x;
                    const auto at = [&](const float* plane) { return load(plane + y * width, x, width); };
                    const V luma = load(lumas[0] + place), background = load(lumas[1] + place);
                    const V change = luma - background, dimming = load(lumas[2] + place);
                    V edges[4] = {}, tint{};
                    for (const Size beside : {Size(-1), Size(1), -pitch, pitch}) {
                        const V own = load(lumas[0] + place + beside) - luma;
                        const V known = load(lumas[1] + place + beside) - background;
                        edges[0] += vabs(own), edges[1] += vabs(known), edges[2] += vabs(own - known);
                        edges[3] += vabs(load(lumas[2] + place + beside) - dimming);
                    }
                    for (Size c = 1; c < channels; c++)
                        tint += vabs(at(seen + c * n) - at(picture(BACKGROUND, c))) /
                                (at(old.spread + c * n) + K.MIN_SPREAD);
                    const auto from = [&](Picture k) { return luma - vmin(at(picture(k)), splat(peak)); };
                    const V spread = at(old.spread) + K.MIN_SPREAD, unusual = K.UNUSUAL_UNIT / spread;
                    const V unshadowed = vmax(vmax(change, -K.MAX_SHADOW * light_on(background) - change), V{});
                    const V gained = edges[0] - edges[1], recent = from(RECENT);
                    V* f = found[half];
                    f[0] = size(vabs(change) * unusual), f[1] = size(vabs(recent) * unusual);
                    f[2] = size(vmin(vabs(from(SETTLED)), vabs(change)) * unusual);
                    f[3] = size(unshadowed * unusual + K.UNUSUAL_UNIT * vmax(tint - 2.f, V{}));
                    f[4] = with_sign(K.CHANGE_UNIT * change), f[5] = with_sign(K.CHANGE_UNIT * (change - recent));
                    f[6] = size(K.MOTION_UNIT * vabs(from(LAST)));
                    f[7] = size(K.SPREAD_UNIT * spread), f[8] = size(K.SPREAD_UNIT * at(old.activity));
                    f[9] = size(K.NEW_EDGE_UNIT * vabs(edges[2] + gained));
                    f[10] = size(K.NEW_EDGE_UNIT * vabs(edges[2] - gained));
                    f[11] = size(K.OLD_EDGE_UNIT * edges[1]), f[12] = size(K.DIMMING_EDGE_UNIT * edges[3]);
                    f[13] = with_sign(luma), f[14] = K.DIMMING_UNIT * dimming, f[15] = V{};
                }
                for (int k = 0; k < MASK_FEATURES; k++) {
                    V even = found[0][k], odd = found[1][k];
                    unzip(even, odd);
                    if (k == 15) even = odd = K.MAP_UNIT * load(old.learning_rate + y / 2 * columns, cell, columns);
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

    // Call use(index, its row's end, value) for the pixels of some rows of cells, with the values of their cells.
    template <int Maps, class Use>
    void each_pixel(Size first, Size stop, const float* const (&maps)[Maps], const Use& use) const {
        for (Size y = 2 * first; y < 2 * stop; y++)
            for (Size cell = 0; cell < columns; cell += L) {
                V values[Maps][2];
                for (int k = 0; k < Maps; k++) {
                    values[k][0] = values[k][1] = load(maps[k] + y / 2 * columns, cell, columns);
                    interleave<2>(values[k]);
                }
                for (int half = 0; half < 2; half++)
                    use(y * width + 2 * cell + half * L, (y + 1) * width, values[0][half], values[Maps - 1][half]);
            }
    }

    V credence(V stood) const { return K.GHOST_FRAMES / (stood + K.GHOST_FRAMES); }

    // From the network's two answers to the log odds of an object, which take the place of the first.
    void find_objects(float* logit, const float* wrong) const {
        const Planes around(1, height, width), limit(1, rows, columns);
        succeed(dtmp_slide(threads, 1, rows, columns, 1, GUARD_CELLS, GUARD_CELLS, old.still, maps[STOOD]));
        in_bands([&](Size first, Size stop) {
            for (Size i = first * columns, end = stop * columns; i < end; i += L) {
                const V believed = credence(load(maps[STOOD], i, end)), before = load(old.ghost_score, i, end);
                const V discount = 1.f - K.GHOST_DISCOUNT * (1.f - believed);
                const V ghost = sigmoid(load(wrong, i, end)) * discount;
                const V ghost_score = before + K.GHOST_RATE * believed * (ghost - before);
                store(next.ghost_score, i, end, ghost_score), store(maps[RISE], i, end, ghost - before);
                store(limit[0], i, end, K.MAX_LOGIT - 2 * K.MAX_LOGIT * vmin(ghost, ghost_score));
            }
            each_pixel<1>(first, stop, {limit[0]},
                          [&](Size i, Size end, V most, V) { store(logit, i, end, vmin(load(logit, i, end), most)); });
        });
        succeed(dtmp_slide(threads, 1, height, width, 1, 1, 1, logit, around[0]));
        in_bands([&](Size first, Size stop) {
            const auto nearby = [&](Size y, Size x) { return load(around[0] + y * width, x, width); };
            each_cell(
                first, stop, nearby, [](V a, V b) { return vmax(a, b); },
                [&](Size i, Size end, V most) {
                    const V cover = sigmoid(most);
                    store(maps[CLEAR], i, end, clear_of(cover));
                    store(next.occupancy, i, end, vmax(cover, K.OCCUPANCY_DECAY * load(old.occupancy, i, end)));
                });
        });
        succeed(dtmp_slide(threads, 1, rows, columns, 1, GUARD_CELLS, GUARD_CELLS, next.occupancy, maps[NEARBY]));
    }

    void count_still(Size first, Size stop) const {
        const auto variation = [&](Size y, Size x) {
            V sum{};
            for (Size c = 0; c < channels; c++) {
                const auto at = [&](const float* plane) { return load(plane + y * width, x, width); };
                const V frame = at(seen + c * n);
                sum += vabs(frame - at(picture(LAST, c))) - K.STILL_SHARE * vabs(frame - at(picture(BACKGROUND, c))) -
                       2.f * at(old.spread + c * n);
            }
            return sum;
        };
        each_cell(
            first, stop, variation, [](V a, V b) { return a + b; },
            [&](Size i, Size end, V sum) {
                const V still = load(old.still, i, end), moving = positive(sum);
                const V counted = moving * (.5f * still) + (1.f - moving) * (still + 1.f);
                store(next.still, i, end, counted * (1.f - positive(load(maps[CLEAR], i, end))));
            });
    }

    void learn(float adapt, float absorb, bool frozen, float* known, float* rate, float* settle) const {
        const Size cells = rows * columns;
        const auto score = [&](Size i) { return load(next.ghost_score, i, cells); };
        const V cut = splat(sum_over(cells, score) > K.NEW_THRESHOLD * double(cells) ? exposed : 0);
        in_bands([&](Size first, Size stop) {
            count_still(first, stop);
            for (Size i = first * columns, end = stop * columns; i < end; i += L) {
                const auto at = [&](const float* map) { return load(map, i, end); };
                const auto put = [&](float* map, V value, V if_frozen) {
                    store(map, i, end, frozen ? if_frozen : value);
                };
                const V clear = at(maps[CLEAR]), away = clear_of(at(maps[NEARBY])), ghost_score = at(next.ghost_score);
                const V healing = vmax(ghost_score - K.GHOST_THRESHOLD, V{}) * vmin(2.f * clear, splat(exposed));
                const V stood = at(maps[STOOD]), absorbed = 1.f - positive(absorb - stood),
                        replaced = vmax(cut * positive(credence(stood) - .5f), absorbed);
                const V joins = absorbed * positive(at(old.still) - K.SETTLE_FRAMES) * positive(absorb - at(old.still));
                const V fresh = vmax(healing * (.5f / (1 - K.GHOST_THRESHOLD)), replaced);
                const V sound = vclamp(1.f - 2.f * at(maps[RISE]), 0, exposed), sure = away * sound;
                const V before = at(old.learning_rate);
                const V learning_rate = vmax(vmax(before / (1.f + sure * before), splat(1 / adapt)), fresh);
                const V cube = ghost_score * ghost_score * ghost_score;
                const V boosted = sure * learning_rate + K.GHOST_BOOST * clear * sound * credence(stood) * cube;
                put(next.still, joins * stood + (1.f - joins) * at(next.still), at(old.still));
                put(known, sure, away), put(next.learning_rate, learning_rate, before);
                put(rate, vmin(vmax(boosted, fresh), splat(1)), V{}), put(maps[SPREADING], sure * learning_rate, V{});
                put(settle, K.SETTLE_RATE * exposed * positive(at(next.still) - K.SETTLE_FRAMES) - clear, V{});
            }
            each_pixel<2>(first, stop, {rate, maps[SPREADING]}, [&](Size i, Size end, V share, V spreading) {
                for (Size c = 0; c < channels; c++) {
                    const V frame = load(seen + c * n, i, end);
                    const auto follow = [&](Picture k, V by) {  // and give the size of the difference
                        const V before = load(picture(k, c), i, end);
                        store(next.pictures + (k * channels + c) * n, i, end, before + by * (frame - before));
                        return vabs(frame - before);
                    };
                    const V size = follow(BACKGROUND, share), unrest = follow(RECENT, splat(K.RECENT_RATE));
                    follow(SETTLED, splat(K.SETTLED_RATE));
                    store(next.spread + c * n, i, end,
                          vmax(typical(load(old.spread + c * n, i, end), size, spreading), K.HEALED_SPREAD * share));
                    if (c == 0)
                        store(next.activity, i, end,
                              typical(load(old.activity, i, end), unrest, splat(K.ACTIVITY_RATE)));
                }
            });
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
            for (Size k = 0; k <= 5 * channels; k++) {
                float* x = k < 4 * channels   ? next.pictures + k * n
                           : k < 5 * channels ? next.spread + (k - 4 * channels) * n
                                              : next.activity;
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
       const float* activity, const float* occupancy, const float* learning_rate, const float* ghost_score,
       const float* still, const float* scale, const float* offset, float* new_pictures, float* new_spread,
       float* new_activity, float* new_occupancy, float* new_learning_rate, float* new_ghost_score, float* new_still,
       float* new_scale, float* new_offset, float* logit, float* known, float* rate, float* settle) {
    const BackgroundModel<const float> old{pictures,    spread, activity, occupancy, learning_rate,
                                           ghost_score, still,  scale,    offset};
    const BackgroundModel<float> next{new_pictures,    new_spread, new_activity, new_occupancy, new_learning_rate,
                                      new_ghost_score, new_still,  new_scale,    new_offset};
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
        step.find_objects(logit + i * n, ghost[0]);
        step.learn(float(adapt), float(absorb), frozen, known + i * n / 4, rate + i * n / 4, settle + i * n / 4);
        if (!frozen) step.standardise();
    });
    return 0;
}
END_KERNEL
