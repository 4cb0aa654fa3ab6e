// The learned prior. The reference is priors/shrinkage.py.
//
// Three stages follow one another down the rows of patches, a row apart, since each 3×3 block looks one row ahead.
// Only three rows of anything are alive at a time, so the work stays in the cache.
// Vectors of patches that are all quiet skip the three stages, and their hidden layers are zero.
#include <optional>
#include <vector>

#include "lapped.h"
#include "quiet.h"

namespace {

constexpr int WIDTH = PRIOR_WIDTH, BANDS = 16, FEATURES = 6 * BANDS;
constexpr int OCTAVE[8] = {0, 1, 2, 2, 3, 3, 3, 3}, START[5] = {0, 1, 2, 4, 8};

struct Layer {
    const float *weight, *bias;  // a null bias is zero
};
struct Network {
    Layer head, near[2], mix[2], tail;
    const float *skip, *share;
};

// Call put(k, g, output k of group g) for inputs x[In][2]. Two groups share each weight that is loaded.
template <int In, int Out, int Groups, class Put>
INLINE void dense(Layer layer, const V (*x)[2], const Put& put) {
    constexpr int AT_ONCE = 12 / Groups;
    for (int k = 0; k < Out; k += AT_ONCE) {
        const float* w = layer.weight + k * In;
        V sums[AT_ONCE][Groups];
        UNROLL_FOR (int j = 0; j < AT_ONCE * Groups; j++)
            sums[j / Groups][j % Groups] = splat(layer.bias ? layer.bias[k + j / Groups] : 0);
        for (int i = 0; i < In; i++)
            UNROLL_FOR (int j = 0; j < AT_ONCE * Groups; j++)
                sums[j / Groups][j % Groups] += w[j / Groups * In + i] * x[i][j % Groups];
        UNROLL_FOR (int j = 0; j < AT_ONCE * Groups; j++) put(k + j / Groups, j % Groups, sums[j / Groups][j % Groups]);
    }
}

// The mean of two arrays, which may be one and the same. Null stands for zeros.
struct Mean {
    const float *first, *second;
    INLINE V at(Size row, Size i, Size end) const {
        if (first == second) return first ? load(first + row, i, end) : V{};
        return (load(first + row, i, end) + load(second + row, i, end)) * .5f;
    }
};

struct Frame {
    const float *noisy, *basis, *gains;  // the background is the sum of `rank` pictures times their gains
    Size rank;
    Mean prediction, excess;
    float variance, memory;
    const Quiet* quiet;  // null if every patch is busy
    float kept;          // the share of the prediction that quiet patches keep, and that busy ones add to
    float *frames, *change, *new_excess, *sums;  // `change` may be null; `sums` is (rows, 2)
};

// The rows [first, stop) of one frame's patches.
class Band {
   public:
    Band(const Lapped& grid, const Network& net, const Frame& frame, Size first, Size stop)
        : grid(grid),
          net(net),
          frame(frame),
          first(first),
          stop(stop),
          N(grid.vectors),
          pitch(N + 2),
          memory(3 * grid.line_size() + 4 * grid.ring_size() + 3 * N * KEPT + 6 * WIDTH * pitch),
          lines(memory),
          rings(lines + 3 * grid.line_size()),
          kept(rings + 4 * grid.ring_size()),
          hidden(kept + 3 * N * KEPT),
          last_lanes(first_lanes(grid.columns - (N - 1) * L)),
          wanted(N, 1) {
        std::fill(hidden, hidden + 6 * WIDTH * pitch, V{});
        std::fill(rings + 3 * grid.ring_size(), kept, V{});
    }

    void run() {
        const Size top = std::max<Size>(first - 3, 0);
        read(top);
        for (Size lead = top; lead < stop + 2; lead++) {
            if (lead < grid.rows) {
                read(lead + 1);
                in_pairs(
                    lead, [&](const auto& n) { extract(lead, n); },
                    [&](Size n) { forget(lead, n), clear(0, lead, n); });
            } else {
                clear(0, lead);
            }
            if (const Size r = lead - 1; r >= grid.rows) clear(1, r);
            else if (r >= std::max<Size>(first - 2, 0))
                in_pairs(
                    r, [&](const auto& n) { refine(r, n); }, [&](Size n) { clear(1, r, n); });
            if (const Size r = lead - 2; r >= std::max<Size>(first - 1, 0)) {
                alpha = removed = V{};
                in_pairs(
                    r, [&](const auto& n) { apply_gains(r, n); }, [&](Size n) { pass(r, n); });
                if (r >= first) write(r);
            }
        }
    }

   private:
    static constexpr int KEPT = 3 * 64 + BANDS;  // for a vector of patches: r, p, b, and the features of r - p

    const Lapped grid;
    const Network& net;
    const Frame& frame;
    const Size first, stop, N, pitch;
    const Scratch memory;
    V *const lines, *const rings, *const kept, *const hidden;
    const V last_lanes;
    std::vector<uint8_t> wanted;  // the vectors that need the lines that are being read
    V alpha{}, removed{};

    // Call work(n) for the vectors n[0] and perhaps n[1] of row r that have a busy patch, and skip(n) for each other.
    template <class Work, class Skip>
    void in_pairs(Size r, const Work& work, const Skip& skip) {
        Size pair[2], count = 0;
        for (Size n = 0; n < N; n++) {
            if (frame.quiet && !frame.quiet->any_busy(r, n)) skip(n);
            else pair[count++] = n;
            if (count == 2) work(pair), count = 0;
        }
        if (const Size one[1] = {count ? pair[0] : 0}; count) work(one);
    }

    // A row of a hidden layer is (WIDTH, pitch), with a vector of zeros at either end.
    V* state(int layer, Size r) const { return hidden + (3 * layer + (r + 3) % 3) * WIDTH * pitch + 1; }
    void clear(int layer, Size r) { std::fill_n(state(layer, r) - 1, WIDTH * pitch, V{}); }
    void clear(int layer, Size r, Size n) {
        V* out = state(layer, r) + n;
        for (Size k = 0, step = pitch; k < WIDTH; k++) out[k * step] = V{};
    }
    V inside(Size n) const { return n == N - 1 ? last_lanes : splat(1); }
    V busy(Size r, Size n) const { return frame.quiet ? inside(n) * frame.quiet->busy(r, n) : inside(n); }

    // A row of the background, in a line.
    void compose(Size row, float* out) const {
        const Size width = grid.width;
        for (Size k = 0; k < frame.rank; k++) {
            const float gain = frame.gains[k], *picture = frame.basis + k * grid.height * width + row;
            for (Size x = 0; x < width; x += L)
                store(out + x, (k ? load(out + x) : V{}) + gain * load(picture, x, width));
        }
    }

    // Ask for the row that `read` or `write` will want when it comes to the next row of patches.
    void expect(const float* picture, Size row) const {
        const Size first = row + 4 * grid.width, stop = std::min(first + grid.width, grid.height * grid.width);
        for (Size i = first; picture && i < stop; i += 16) prefetch(picture + i);
    }

    // The four lines that rows r - 1 and r of the patches share.
    void read(Size r) {
        for (Size n = 0; frame.quiet && n < N; n++)
            wanted[n] = (r > 0 && frame.quiet->any_busy(r - 1, n)) || (r < grid.rows && frame.quiet->any_busy(r, n));
        if (std::count(wanted.begin(), wanted.end(), 1))
            for (Size y = 4 * r; y < 4 * r + 4; y++) read_line(y);
    }

    void read_line(Size y) {
        const Size row = grid.row(y) * grid.width, size = grid.line_size(), width = grid.width;
        float *r = grid.pixels(lines), *p = grid.pixels(lines + size), *b = grid.pixels(lines + 2 * size);
        const float* noisy = frame.noisy + row;
        const Mean prediction = frame.prediction;
        compose(row, b);
        for (Size x = 0; x < width; x += L)
            store(r + x, load(noisy, x, width) - load(b + x)), store(p + x, prediction.at(row, x, width));
        const float* ahead[3] = {frame.noisy, prediction.second, frame.basis};
        for (int k = 0; k < 3; k++) {
            if (!frame.quiet) expect(ahead[k], row);  // the search for quiet tiles has just read them
            grid.across(lines + k * size, y, rings + k * grid.ring_size(), wanted.data());
        }
    }

    // Fetch the excess as the last energies, and store the new one.
    INLINE void remember(Size r, Size n, V* energies) const {
        const Size columns = grid.columns;
        const Mean old = frame.excess;
        const float variance = frame.variance, memory = frame.memory;
        float* out = first <= r && r < stop ? frame.new_excess : nullptr;
        const V known = busy(r, n);
        for (int band = 0; band < BANDS; band++) {
            const Size row = (r * BANDS + band) * columns;
            const V before = old.at(row, n * L, columns), now = known * (energies[band] - variance);
            energies[5 * BANDS + band] = vmax(before, V{});
            if (out) store(out + row, n * L, columns, now + memory * (before - now));
            if (r + 1 == grid.rows) continue;
            const Size below =
                row + BANDS * columns + n * L;  // sixteen short runs are too many for the processor to foresee
            if (old.first) prefetch(old.first + below), prefetch(old.second + below);
            if (out) prefetch(out + below);
        }
    }

    // Quiet patches add nothing to the excess.
    void forget(Size r, Size n) const {
        if (r < first || r >= stop) return;
        const Size columns = grid.columns;
        const Mean old = frame.excess;
        const float memory = frame.memory;
        for (Size row = r * BANDS * columns; row < (r + 1) * BANDS * columns; row += columns)
            store(frame.new_excess + row, n * L, columns, memory * old.at(row, n * L, columns));
    }

    // The transforms, the features and the first layer.
    template <int Groups>
    void extract(Size r, const Size (&vectors)[Groups]) {
        V features[FEATURES][2];
        const float precision = 1 / frame.variance;
        for (int g = 0; g < Groups; g++) {
            const Size n = vectors[g];
            V* c = kept + (r % 3 * N + n) * KEPT;
            for (int k = 0; k < 3; k++) grid.down(rings + k * grid.ring_size(), r, n, c + 64 * k);
            V all[FEATURES];
            UNROLL_FOR (int band = 0; band < BANDS; band++) {
                const int u0 = START[band % 4], u1 = START[band % 4 + 1], v0 = START[band / 4],
                          v1 = START[band / 4 + 1];
                V e[5] = {};
                for (int u = u0; u < u1; u++)
                    UNROLL_FOR (int v = v0; v < v1; v++) {
                        const V x = c[8 * u + v], p = c[64 + 8 * u + v], b = c[128 + 8 * u + v];
                        e[0] += (x - p) * (x - p), e[1] += p * p, e[2] += b * b, e[3] += x * x,
                            e[4] += (x + b) * (x + b);
                    }
                UNROLL_FOR (int k = 0; k < 5; k++) all[k * BANDS + band] = e[k] * (1.f / float((u1 - u0) * (v1 - v0)));
            }
            all[2 * BANDS] = all[4 * BANDS] = V{};  // the background's brightness is left out
            remember(r, n, all);
            for (int i = 0; i < FEATURES; i += 4) {  // several at once, or each would wait for its own polynomial
                V four[4];
                UNROLL_FOR (int j = 0; j < 4; j++)
                    four[j] = vmin(all[i + j] * precision + K.MIN_ENERGY, splat(K.MAX_ENERGY));
                UNROLL_FOR (int j = 0; j < 4; j++) four[j] = log2_of(four[j]);
                UNROLL_FOR (int j = 0; j < 4; j++) features[i + j][g] = four[j];
            }
            for (int band = 0; band < BANDS; band++) c[192 + band] = features[band][g];
        }
        V* out = state(0, r);
        const Size step = pitch;
        dense<FEATURES, WIDTH, Groups>(net.head, features,
                                       [&](int k, int g, V x) { out[k * step + vectors[g]] = vmax(x, V{}); });
        for (Size n : vectors) trim(out, r, n);
    }

    // Past the last patch, and in the quiet part of a wide vector, a hidden layer is zero.
    void trim(V* out, Size r, Size n) const {
        if (n < N - 1 && L <= TILE) return;
        const V lanes = busy(r, n);
        for (int k = 0; k < WIDTH; k++) out[k * pitch + n] *= lanes;
    }

    template <int Groups, class Put>
    INLINE void block(int layer, Size r, const Size (&vectors)[Groups], const Put& put) const {
        const V* rows[3] = {state(layer, r - 1), state(layer, r), state(layer, r + 1)};
        const Size step = pitch;
        V near[WIDTH][2];
        for (int k = 0; k < WIDTH; k++) {
            const float* w = net.near[layer].weight + 9 * k;
            UNROLL_FOR (int g = 0; g < Groups; g++) {
                V sums[3] = {splat(net.near[layer].bias[k]), V{}, V{}};
                UNROLL_FOR (int i = 0; i < 9; i++)
                    sums[i / 3] += w[i] * load(floats(rows[i / 3] + k * step + vectors[g]) + i % 3 - 1);
                near[k][g] = vmax(sums[0] + sums[1] + sums[2], V{});
            }
        }
        dense<WIDTH, WIDTH, Groups>(net.mix[layer], near,
                                    [&](int k, int g, V x) { put(k, g, x + rows[1][k * step + vectors[g]]); });
    }

    template <int Groups>
    void refine(Size r, const Size (&vectors)[Groups]) {
        V* out = state(1, r);
        const Size step = pitch;
        block(0, r, vectors, [&](int k, int g, V x) { out[k * step + vectors[g]] = x; });
        for (Size n : vectors) trim(out, r, n);
    }

    // The second block, the gains, and the first half of the inverse transform.
    template <int Groups>
    void apply_gains(Size r, const Size (&vectors)[Groups]) {
        V last[WIDTH][2], out[2][3 * BANDS];
        block(1, r, vectors, [&](int k, int g, V x) { last[k][g] = vmax(x, V{}); });
        dense<WIDTH, 3 * BANDS, Groups>(net.tail, last, [&](int k, int g, V x) { out[g][k] = x; });
        for (int g = 0; g < Groups; g++) {
            const Size n = vectors[g];
            const V* c = kept + (r % 3 * N + n) * KEPT;
            V *gain = out[g], *discount = gain + BANDS, *cover = discount + BANDS,
              extra = splat(net.tail.bias[3 * BANDS]);
            for (int k = 0; k < WIDTH; k++) extra += net.tail.weight[3 * BANDS * WIDTH + k] * last[k][g];
            for (int band = 0; band < BANDS; band++) gain[band] += net.skip[band] * c[192 + band];
            for (int k = 0; k < 3 * BANDS; k += 4)
                UNROLL_FOR (int j = k; j < k + 4; j++) out[g][j] = sigmoid(out[g][j]);
            cover[0] = V{};
            V passed{}, dropped{};
            const V lanes = busy(r, n);
            for (int band = 0; band < BANDS; band++) {  // from discount and cover to the factors of p and b
                const V rest = 1.f - gain[band], lost = K.MAX_DISCOUNT * discount[band] * rest;
                discount[band] = rest - lost - frame.kept, cover[band] *= lost;
                passed += net.share[band] * gain[band], dropped += net.share[band] * (lost - cover[band]);
                if constexpr (L > TILE) gain[band] *= lanes, discount[band] *= lanes, cover[band] *= lanes;
            }
            alpha += lanes * (passed + K.MAX_EXTRA_ALPHA * sigmoid(extra)), removed += lanes * dropped;
            for (int u = 0; u < 8; u++) {
                V mixed[8];
                UNROLL_FOR (int v = 0; v < 8; v++) {
                    const int band = 4 * OCTAVE[v] + OCTAVE[u], i = 8 * u + v;
                    mixed[v] = gain[band] * c[i] + discount[band] * c[64 + i] - cover[band] * c[128 + i];
                }
                if (L > TILE && u == 0 && frame.quiet) mixed[0] += quiet_mean(r, n, inside(n) - lanes);
                grid.up(mixed, r, n, u, rings + 3 * grid.ring_size());
            }
        }
    }

    // The first coefficient of the quiet patches in these lanes, which is their only one.
    V quiet_mean(Size r, Size n, V lanes) {
        alpha += lanes * (frame.quiet->gain / 64), removed += lanes * (1 - frame.kept);
        float flat = 0;  // the coefficient of a line of ones
        for (int i = 0; i < 8; i++) flat += grid.analysis[i];
        return lanes * (frame.quiet->gain * flat * flat) * frame.quiet->mean(r, n);
    }

    void pass(Size r, Size n) { grid.up_flat(quiet_mean(r, n, inside(n)), r, n, rings + 3 * grid.ring_size()); }

    void write(Size r) {
        frame.sums[2 * r] = total(alpha), frame.sums[2 * r + 1] = total(removed);
        const Size width = grid.width;
        for (Size y = std::max<Size>(4 * r, 4); y < std::min(4 * r + 4, grid.height + 4); y++) {
            const Size row = (y - 4) * width;
            expect(frame.frames, row), expect(frame.change, row);
            grid.back(rings + 3 * grid.ring_size(), y, lines);
            float *change = grid.pixels(lines), *behind = floats(lines + grid.line_size()), *out = frame.frames + row;
            compose(row, behind);
            for (Size x = 0; frame.quiet && x < width; x += L)
                store(change + x, load(change + x) + frame.kept * frame.prediction.at(row, x, width));
            for (Size x = 0; x < width; x += L) store(out, x, width, load(behind + x) + load(change + x));
            if (frame.change) std::copy_n(change, width, frame.change + row);
        }
    }
};

// What frame t of a clip takes from `held` frames of `size` floats: its own if `offset` is negative, and otherwise
// the two beside frame t + offset, mirrored at the ends.
Mean taken(const float* x, Size size, Size clip, Size t, Size held, Size offset) {
    if (!x) return {nullptr, nullptr};
    x += clip * held * size;
    if (offset < 0) return {x + t * size, x + t * size};
    const Size at = t + offset;
    return {x + clamped(at > 0 ? at - 1 : 1, held) * size, x + clamped(at + 1 < held ? at + 1 : at - 1, held) * size};
}

// The rows of patches between which `bands` bands take about equally long.
std::vector<Size> band_edges(const Lapped& grid, const Quiet* quiet, Size bands) {
    constexpr Size BUSY_COST = 7;  // in quiet vectors
    std::vector<Size> before(grid.rows + 1), edges(bands + 1);
    for (Size r = 0; r < grid.rows; r++) {
        before[r + 1] = before[r] + grid.vectors;
        for (Size n = 0; quiet && n < grid.vectors; n++) before[r + 1] += BUSY_COST * quiet->any_busy(r, n);
    }
    for (Size b = 1; b <= bands; b++)
        edges[b] = std::lower_bound(before.begin(), before.end(), before.back() * b / bands) - before.begin();
    return edges;
}

}  // namespace

// noisy (clips, T, height, width), variance (clips, T), gains (clips, T, rank) and basis (clips, rank, height, width)
// -> frames, change, new_excess (clips, T, rows, BANDS, columns) and slopes (clips, T, 2). `prediction` and `excess`
// are read as `taken` says. Null gains stand for a stream: they are all 1, and the new excess remembers the old.
// Given `limits`, a stream skips its quiet tiles.
KERNEL(shrink, Size clips, Size T, Size height, Size width, Size rank, const float* analysis, const float* synthesis,
       const float* share, const float* weights, NULLABLE const QuietLimits* limits, const float* noisy,
       const float* variance, NULLABLE const float* gains, const float* basis, NULLABLE const float* prediction,
       Size predictions, Size prediction_offset, NULLABLE const float* excess, Size excesses, Size excess_offset,
       float* frames, NULLABLE float* change, float* new_excess, float* slopes) {
    const auto layer = [&](int outputs, int inputs, bool biased = true) {
        const Layer next{weights, biased ? weights + outputs * inputs : nullptr};
        weights += outputs * (inputs + biased);
        return next;
    };
    Network net;
    net.head = layer(WIDTH, FEATURES);
    for (int i = 0; i < 2; i++) net.near[i] = layer(WIDTH, 9), net.mix[i] = layer(WIDTH, WIDTH, false);
    net.tail = layer(3 * BANDS + 1, WIDTH), net.skip = weights, net.share = share;

    const Lapped grid{height, width, analysis, synthesis, 4, 4, reflects(height, width, 4, 4)};
    const Size count = clips * T, n = height * width, patches = grid.rows * grid.columns;
    const Size bands = bands_for(threads, count, grid.rows);
    std::vector<float> sums(count * grid.rows * 2);
    const float one = 1;
    if (count * n < TASK_FLOATS / 2) threads = 1;
    parallel(bands > 1 ? 1 : threads, count, [&](Size i) {
        const Size clip = i / T, t = i % T;
        std::optional<Quiet> quiet;
        if (limits && prediction && !gains)
            quiet.emplace(threads, height, width, noisy + i * n, basis + i * n, prediction + i * n, variance[i],
                          *limits);
        const Frame frame{noisy + i * n,
                          basis + clip * rank * n,
                          gains ? gains + i * rank : &one,
                          rank,
                          taken(prediction, n, clip, t, predictions, prediction_offset),
                          taken(excess, patches * BANDS, clip, t, excesses, excess_offset),
                          variance[i],
                          gains ? 0 : K.EXCESS_MEMORY,
                          quiet ? &*quiet : nullptr,
                          quiet ? limits->kept : 0,
                          frames + i * n,
                          change ? change + i * n : nullptr,
                          new_excess + i * patches * BANDS,
                          sums.data() + i * grid.rows * 2};
        const std::vector<Size> edges = band_edges(grid, frame.quiet, bands);
        parallel(threads, bands, [&](Size b) {
            if (edges[b] < edges[b + 1]) Band(grid, net, frame, edges[b], edges[b + 1]).run();
        });
    });
    for (Size i = 0; i < 2 * count; i++) {
        double sum = 0;
        for (Size r = 0; r < grid.rows; r++) sum += sums[(i / 2 * grid.rows + r) * 2 + i % 2];
        slopes[i] = float(sum / double(patches));
    }
    return 0;
}
END_KERNEL
