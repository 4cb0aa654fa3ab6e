// Block matching. The reference is denoisers/matching.py.
#include <vector>

#include "match.h"
#include "runtime.h"

namespace {

constexpr int VECTORS = int(ceil_div(SIDE, L)), PITCH = VECTORS * L;  // the lanes are displacements along a row
constexpr int CHUNK = 12;                                             // references that share their column sums
constexpr int CLASSES = 64;                                           // at least as many as a stack has patches
// A key is a distance whose lowest bits give way to the candidate's place, so no two are equal.
constexpr int32_t PLACE = 2047;
constexpr float OUTSIDE = 1e15f, NEVER = 1e38f;
static_assert(SIDE * PITCH <= PLACE + 1);

// How many of `count` floats lie below each lane of x.
INLINE I ranks(V x, const float* all, int count) {
    I rank{};
    for (int i = 0; i < count; i++) rank -= below(splat(all[i]), x);
    return rank;
}

// The places of the least keys under `limit`, in rising order. Their count is a power of two, and -1 fills the rest.
void choose(const V* keys, int group, float limit, int32_t* out) {
    // The least key of each class bounds the wanted ones from above, and few others pass that bound.
    V least[CLASSES / L];
    UNROLL_FOR (int k = 0; k < CLASSES / L; k++) least[k] = splat(NEVER);
    for (int n = 0; n + CLASSES / L <= SIDE * VECTORS; n += CLASSES / L)
        UNROLL_FOR (int k = 0; k < CLASSES / L; k++) least[k] = vmin(least[k], keys[n + k]);
    V bound = splat(limit);
    for (const V& x : least) {
        const I beyond = below(splat(float(group) - .5f), to_float(ranks(x, floats(least), CLASSES)));
        bound = vmin(bound, from_bits((beyond & bits(x)) | ((beyond ^ -1) & bits(bound))));
    }
    for (int i = 0; i < L; i++) limit = std::min(limit, float(bound[i]));

    float found[SIDE * PITCH + L];
    int count = 0;
    for (int n = 0; n < SIDE * VECTORS; n++)
        for (unsigned lanes = lanes_of(below(keys[n], splat(limit))); lanes; lanes &= lanes - 1)
            found[count++] = floats(keys + n)[lowest_bit(lanes)];
    store(found + count, splat(NEVER));
    int size = 1;
    while (2 * size <= std::min(count, group)) size *= 2;
    std::fill_n(out, group, -1);
    out[0] = ITSELF;
    for (int first = 0; first < count; first += L) {
        const I rank = ranks(load(found + first), found, count);
        for (int i = 0; i < std::min(L, count - first); i++) {
            const int place = reread<int32_t>(found + first + i) & PLACE;
            if (rank[i] < size) out[rank[i]] = place / PITCH * SIDE + place % PITCH;
        }
    }
}

}  // namespace

// guide (count, height, width) -> matches (count, references down, references across, group)
KERNEL(match, Size count, Size height, Size width, Size stride, Size group, double likeness, const float* guide,
       int32_t* matches) {
    const References rows{height, stride}, columns{width, stride};
    const Size pitch = width + PITCH, tall = height + SIDE;
    std::vector<float> padded(tall * pitch, OUTSIDE);
    for (Size i = 0; i < count; i++) {
        for (Size y = 0; y < height; y++)
            std::copy_n(guide + (i * height + y) * width, width, &padded[(y + REACH) * pitch + REACH]);
        parallel(threads, rows.count, [&](Size row) {
            const Scratch memory((CHUNK * SIDE + CHUNK * stride + 8) * VECTORS);
            V *keys = memory, *sums = keys + CHUNK * SIDE * VECTORS;
            const float* corner = &padded[rows[row] * pitch];
            for (Size first = 0; first < columns.count; first += CHUNK) {
                const Size stop = std::min(first + CHUNK, columns.count), left = columns[first];
                for (int down = 0; down < SIDE; down++) {
                    for (Size x = left; x < columns[stop - 1] + 8; x++) {
                        V sum[VECTORS] = {};
                        UNROLL_FOR (int y = 0; y < 8; y++) {
                            const V own = splat(corner[(REACH + y) * pitch + REACH + x]);
                            UNROLL_FOR (int n = 0; n < VECTORS; n++) {
                                const V apart = own - load(corner + (down + y) * pitch + x + n * L);
                                sum[n] += apart * apart;
                            }
                        }
                        UNROLL_FOR (int n = 0; n < VECTORS; n++) sums[(x - left) * VECTORS + n] = sum[n];
                    }
                    for (Size column = first; column < stop; column++)
                        UNROLL_FOR (int n = 0; n < VECTORS; n++) {
                            V sum = 1.f + (1.f - first_lanes(SIDE - n * L)) * NEVER;
                            const V* from = sums + (columns[column] - left) * VECTORS + n;
                            UNROLL_FOR (int x = 0; x < 8; x++) sum += from[x * VECTORS];
                            keys[((column - first) * SIDE + down) * VECTORS + n] = from_bits(
                                (bits(vmin(sum, splat(NEVER))) & ~PLACE) | (to_int(counting(n * L)) + down * PITCH));
                        }
                }
                for (Size column = first; column < stop; column++) {
                    V* own = keys + (column - first) * SIDE * VECTORS;
                    const int32_t place = REACH * PITCH + REACH, itself = 0x3f000000 | place;  // the least, at a half
                    floats(own)[place] = reread<float>(&itself);
                    choose(own, int(group), float(1 + 64 * likeness),
                           matches + ((i * rows.count + row) * columns.count + column) * group);
                }
            }
        });
    }
    return 0;
}
END_KERNEL
