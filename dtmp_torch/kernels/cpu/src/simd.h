// Vectors of L floats. The sources are compiled once for each instruction set, with LANES set to suit it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>

#ifndef LANES
#define LANES 4
#endif
constexpr int L = LANES;
using Size = int64_t;

#if defined(__GNUC__) && !defined(PLAIN_LANES)
#define INLINE inline __attribute__((always_inline))
#define UNROLL_FOR _Pragma("GCC unroll 24") for
#define ROLLED_FOR _Pragma("GCC unroll 1") for

#if defined(__AVX512F__) && LANES == 16
#define INTRINSIC(name) _mm512_##name##_ps
#elif defined(__AVX__) && LANES == 8
#define INTRINSIC(name) _mm256_##name##_ps
#elif defined(__SSE2__) && LANES == 4
#define INTRINSIC(name) _mm_##name##_ps
#endif
#ifdef INTRINSIC
#include <immintrin.h>
#endif

typedef float V __attribute__((vector_size(4 * L)));
typedef int32_t I __attribute__((vector_size(4 * L)));

// Not by memcpy, after which the compiler would read every pointer and size from memory again.
typedef float Unaligned __attribute__((vector_size(4 * L), aligned(4)));
INLINE void store(float* p, V x) { *reinterpret_cast<Unaligned*>(p) = x; }

INLINE V splat(float x) { return x - V{}; }
#if defined(INTRINSIC) && LANES == 16  // GCC 12's unmasked forms warn of a variable that they leave uninitialised
INLINE V vmax(V a, V b) { return _mm512_maskz_max_ps(0xffff, a, b); }
INLINE V vmin(V a, V b) { return _mm512_maskz_min_ps(0xffff, a, b); }
#elif defined(INTRINSIC)  // GCC would compare and blend
INLINE V vmax(V a, V b) { return INTRINSIC(max)(a, b); }
INLINE V vmin(V a, V b) { return INTRINSIC(min)(a, b); }
#else
INLINE V vmax(V a, V b) { return a > b ? a : b; }
INLINE V vmin(V a, V b) { return a < b ? a : b; }
#endif
INLINE void prefetch(const float* p) { __builtin_prefetch(p); }
INLINE V to_float(I x) { return __builtin_convertvector(x, V); }
INLINE I to_int(V x) { return __builtin_convertvector(x, I); }
INLINE I is_set(I x) { return x != 0; }
INLINE I below(V a, V b) { return a < b; }

template <int (*From)(int), int... Lane>
INLINE V pick(V a, V b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, From(Lane)...);
#else
    return __builtin_shuffle(a, b, I{From(Lane)...});
#endif
}
#else
#include "plain_lanes.h"
#endif

// Lane i of the result is lane From(i) of a followed by b.
template <int (*From)(int)>
INLINE V pick(V a, V b) {
    return pick<From>(a, b, std::make_integer_sequence<int, L>());
}

template <class To, class From>
INLINE To reread(const From* x) {
    To y;
    std::memcpy(&y, x, sizeof y);
    return y;
}
INLINE I bits(V x) { return reread<I>(&x); }
INLINE V from_bits(I x) { return reread<V>(&x); }
INLINE V load(const float* p) { return reread<V>(p); }
INLINE V vabs(V x) { return from_bits(bits(x) & INT32_MAX); }
INLINE V vclamp(V x, float low, float high) { return vmin(vmax(x, splat(low)), splat(high)); }
// 1 where x is above zero, and 0 elsewhere.
INLINE V positive(V x) { return from_bits(is_set(bits(vmax(x, V{})) & INT32_MAX) & 0x3f800000); }
INLINE float* floats(V* x) { return reinterpret_cast<float*>(x); }
INLINE const float* floats(const V* x) { return reinterpret_cast<const float*>(x); }

// As load and store at `at`, for a row that stops at `end`. Lanes past it read as zero.
INLINE V load(const float* row, Size at, Size end) {
    if (at + L <= end) return load(row + at);
#if defined(INTRINSIC) && LANES == 16
    return at < end ? V(_mm512_maskz_loadu_ps(__mmask16((1 << (end - at)) - 1), row + at)) : V{};
#elif defined(INTRINSIC) && LANES == 8
    return at < end ? V(_mm256_maskload_ps(row + at, __m256i(I{0, 1, 2, 3, 4, 5, 6, 7} < int32_t(end - at)))) : V{};
#else
    float part[L] = {};
    for (Size i = at; i < end; i++) part[i - at] = row[i];
    return load(part);
#endif
}
INLINE void store(float* row, Size at, Size end, V x) {
    if (at + L <= end) return store(row + at, x);
    UNROLL_FOR (int i = 0; i < L - 1; i++)
        if (at + i < end) row[at + i] = x[i];
}

constexpr Size ceil_div(Size a, Size b) { return (a + b - 1) / b; }
INLINE Size clamped(Size i, Size count) { return std::min(std::max<Size>(i, 0), count - 1); }

INLINE float total(V x) {
    float sum = 0;
    for (int i = 0; i < L; i++) sum += x[i];
    return sum;
}

// first, first + 1, and so on.
INLINE V counting(Size first) {
    V lane{};
    for (int i = 0; i < L; i++) lane[i] = float(i);
    return lane + float(first);
}

// 1 in the first `count` lanes and 0 in the rest.
INLINE V first_lanes(Size count) { return vmin(vmax(float(count) - counting(0), V{}), splat(1)); }

// One bit for each lane of a comparison's answer.
INLINE unsigned lanes_of(I set) {
#if defined(INTRINSIC) && LANES == 16
    return _mm512_movepi32_mask(__m512i(set));
#elif defined(INTRINSIC)
    return unsigned(INTRINSIC(movemask)(from_bits(set)));
#else
    unsigned word = 0;
    for (int i = 0; i < L; i++) word |= unsigned(set[i] & 1) << i;
    return word;
#endif
}

// The place of the lowest bit that is set, read from the exponent of its float.
INLINE int lowest_bit(unsigned word) {
    const float power = float(word & (0u - word));
    return (reread<int32_t>(&power) >> 23) - 127;
}

// x, negated in the lanes whose bit is set.
INLINE V flipped(V x, uint32_t word) {
    I bit{};
    for (int i = 0; i < L; i++) bit[i] = 1 << i;
    return from_bits(bits(x) ^ (is_set(bit & int32_t(word)) & INT32_MIN));
}

template <int By>
constexpr int shifted(int i) {
    return i + By;
}
template <int Odd>
constexpr int every_other(int i) {
    return 2 * i + Odd;
}
template <int Half>
constexpr int in_turn(int i) {
    return Half * L / 2 + i / 2 + i % 2 * L;
}
template <int Block, int Second>
constexpr int block_swap(int i) {
    return (i & Block ? L + i - Block : i) + Second * Block;
}

// From 2 L floats in order to their even and their odd ones, and back.
INLINE void unzip(V& a, V& b) {
    const V even = pick<every_other<0>>(a, b);
    b = pick<every_other<1>>(a, b), a = even;
}
INLINE void zip(V& a, V& b) {
    const V low = pick<in_turn<0>>(a, b);
    b = pick<in_turn<1>>(a, b), a = low;
}

// Interleave Side vectors, lane by lane.
template <int Side>
INLINE void interleave(V* x) {
    if constexpr (Side == 4) zip(x[0], x[2]), zip(x[1], x[3]), zip(x[0], x[1]), zip(x[2], x[3]);
    else zip(x[0], x[1]);
}

// The sums of each four neighbours among 4 L floats.
INLINE V sums_of_four(const V* x) {
#if defined(INTRINSIC) && LANES == 8
    const V sums = _mm256_hadd_ps(_mm256_hadd_ps(x[0], x[1]), _mm256_hadd_ps(x[2], x[3]));
    return _mm256_permutevar8x32_ps(sums, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
#else
    V a = x[0], b = x[1], c = x[2], d = x[3];
    unzip(a, b), unzip(c, d);
    a += b, c += d;
    unzip(a, c);
    return a + c;
#endif
}

template <int Block = L / 2>
INLINE void transpose(V* rows) {
    UNROLL_FOR (int i = 0; i < L; i++) {
        if (i & Block) continue;
        const V a = rows[i], b = rows[i + Block];
        rows[i] = pick<block_swap<Block, 0>>(a, b), rows[i + Block] = pick<block_swap<Block, 1>>(a, b);
    }
    if constexpr (Block > 1) transpose<Block / 2>(rows);
}

// For positive, normal x; within 1.2e-4. A float's bits, read as an integer, are nearly its logarithm.
INLINE V log2_of(V x) {
    const V m = from_bits((bits(x) & 0x7fffff) | 0x3f800000);
    const V rest = (-1.5056474f + 3.0496954f * m) + m * m * (-2.0994701f + m * (0.63553593f - 0.080014079f * m));
    return to_float(bits(x) - 0x3f800000) * (1.f / (1 << 23)) + rest;
}

// Within 1e-4 of itself, and of what it lacks to 1.
INLINE V sigmoid(V x) {
    const V power = vmin(vmax(x * -1.44269504f + 127.f, splat(87)), splat(167));
    const I whole = to_int(power);
    const V f = power - to_float(whole);
    return 1.f /
           (1.f + from_bits(whole << 23) * ((0.9999245f + 0.6958335f * f) + f * f * (0.2260672f + 0.0780245f * f)));
}
