// The transform of 8×8 patches every 4 pixels, streamed down a picture. The reference is denoisers/lapped.py.
//
// Neighbouring patches of a row are the lanes of a vector. Patch (r, c) starts at pixel (4 r - top, 4 c - left).
#pragma once

#include "runtime.h"

// `atoms` is 8×8, one a row. Even rows are symmetric and odd ones antisymmetric, which halves the products.
// It takes `Count` lines at once, which share each factor that is loaded: x(k, i) is entry i of line k.
template <int Count, class Get, class Put>
INLINE void forward8(const float* atoms, const Get& x, const Put& put) {
    UNROLL_FOR (int odd = 0; odd < 2; odd++) {
        V folded[Count][4];
        UNROLL_FOR (int j = 0; j < 4 * Count; j++) {
            const V near = x(j / 4, j % 4), far = x(j / 4, 7 - j % 4);
            folded[j / 4][j % 4] = odd ? near - far : near + far;
        }
        UNROLL_FOR (int u = odd; u < 8; u += 2) {
            V sums[Count];
            UNROLL_FOR (int i = 0; i < 4; i++) {
                const V factor = splat(atoms[8 * u + i]);
                UNROLL_FOR (int k = 0; k < Count; k++)
                    sums[k] = i ? sums[k] + factor * folded[k][i] : factor * folded[k][i];
            }
            UNROLL_FOR (int k = 0; k < Count; k++) put(k, u, sums[k]);
        }
    }
}

INLINE void inverse8(const float* atoms, const V* c, V* x) {
    UNROLL_FOR (int i = 0; i < 4; i++) {
        const float* a = atoms + i;
        const V even = a[0] * c[0] + a[16] * c[2] + a[32] * c[4] + a[48] * c[6];
        const V odd = a[8] * c[1] + a[24] * c[3] + a[40] * c[5] + a[56] * c[7];
        x[i] = even + odd, x[7 - i] = even - odd;
    }
}

struct Lapped {
    Size height, width;
    const float *analysis, *synthesis;
    int top, left;
    bool reflect;  // beyond the edges; otherwise the edge repeats
    Size rows = ceil_div(height + top, 4), columns = ceil_div(width + left, 4), vectors = ceil_div(columns, L);

    // Sizes in vectors: of a padded row of pixels, and of the eight half-transformed rows under a row of patches.
    Size line_size() const { return 4 * (vectors + 1); }
    Size ring_size() const { return 64 * vectors; }

    Size source(Size i, Size count) const {
        return clamped(!reflect ? i : i < 0 ? -i : i >= count ? 2 * count - 2 - i : i, count);
    }
    // The picture's row for row y of the padded one.
    Size row(Size y) const { return source(y - top, height); }
    // Where a line holds the picture's own pixels.
    float* pixels(V* line) const { return floats(line) + left; }

    // Pad a line and transform it across, as padded row y, for the vectors of patches that are `wanted`, or for all.
    void across(V* line, Size y, V* ring, const uint8_t* wanted = nullptr) const {
        float* p = pixels(line);
        for (Size x = -left; x < 0; x++) p[x] = p[source(x, width)];
        const Size end = 4 * columns + 4 - left;
        for (Size x = width; x < end; x++) p[x] = p[source(x, width)];
        std::fill(p + end, floats(line + line_size()), 0.f);
        V now[8] = {};
        for (Size n = 0; n <= vectors; n++) {
            const bool before = n > 0 && (!wanted || wanted[n - 1]);
            if (!before && wanted && (n == vectors || !wanted[n])) continue;
            V a = line[4 * n], b = line[4 * n + 1], c = line[4 * n + 2], d = line[4 * n + 3];
            unzip(a, b), unzip(c, d), unzip(a, c), unzip(b, d);
            const V next[4] = {a, b, c, d};
            if (before) {
                UNROLL_FOR (int i = 0; i < 4; i++) now[4 + i] = pick<shifted<1>>(now[i], next[i]);
                V* out = ring + (n - 1) * 64 + y % 8 * 8;
                forward8<1>(analysis, [&](int, int i) { return now[i]; }, [&](int, int u, V value) { out[u] = value; });
            }
            UNROLL_FOR (int i = 0; i < 4; i++) now[i] = next[i];
        }
    }

    // The coefficients [across][down] of vector n in patch row r, once `across` has had that row's eight lines.
    INLINE void down(const V* ring, Size r, Size n, V* out) const {
        const V* const halves[2] = {ring + n * 64 + r % 2 * 32, ring + n * 64 + (r + 1) % 2 * 32};
        const float* atoms = analysis;
        ROLLED_FOR (int u = 0; u < 8; u += 2)
            forward8<2>(
                atoms, [&](int k, int i) { return halves[i / 4][i % 4 * 8 + u + k]; },
                [&](int k, int v, V value) { out[8 * (u + k) + v] = value; });
    }

    // The way back for one frequency across: complete the upper four lines under patch row r, and start the lower.
    INLINE void up(const V* coefficients, Size r, Size n, int u, V* ring) const {
        V *upper = ring + n * 64 + r % 2 * 32, *lower = ring + n * 64 + (r + 1) % 2 * 32, x[8];
        inverse8(synthesis, coefficients, x);
        UNROLL_FOR (int i = 0; i < 4; i++) upper[8 * i + u] += x[i], lower[8 * i + u] = x[4 + i];
    }

    // `up` for all the frequencies of patches that have only their first coefficient.
    INLINE void up_flat(V coefficient, Size r, Size n, V* ring) const {
        V *upper = ring + n * 64 + r % 2 * 32, *lower = ring + n * 64 + (r + 1) % 2 * 32;
        UNROLL_FOR (int i = 0; i < 4; i++) {
            upper[8 * i] += synthesis[i] * coefficient, lower[8 * i] = synthesis[4 + i] * coefficient;
            UNROLL_FOR (int u = 1; u < 8; u++) lower[8 * i + u] = V{};
        }
    }

    // Bring padded row y, once complete, back to a line.
    void back(const V* ring, Size y, V* line) const {
        V before[4] = {};
        for (Size n = 0; n < vectors; n++) {
            V x[8];
            inverse8(synthesis, ring + n * 64 + y % 8 * 8, x);
            UNROLL_FOR (int i = 0; i < 4; i++) x[i] += pick<shifted<L - 1>>(before[i], x[4 + i]), before[i] = x[4 + i];
            interleave<4>(x);
            UNROLL_FOR (int i = 0; i < 4; i++) line[4 * n + i] = x[i];
        }
    }
};

// Whether `lapped.pad` reflects a picture, given the margin before it and the stride.
inline bool reflects(Size height, Size width, int margin, int stride) {
    const auto fits = [&](Size size) { return margin + ceil_div(size, stride) * stride - size < size; };
    return fits(height) && fits(width);
}

// Into how many bands of rows to cut each of `count` pictures. Each band computes a few rows of its neighbours again.
inline Size bands_for(Size threads, Size count, Size rows) {
    const Size wanted = count >= 4 * threads || count % threads == 0 ? 1 : threads;
    return std::max<Size>(std::min(wanted, rows / 6), 1);
}
