// A pattern's signs stay packed as they were drawn: a set bit negates its pixel.
#pragma once

#include "simd.h"

// The words that a picture's signs take. A vector that straddles the last pixel may read two beyond it.
constexpr Size sign_words(Size pixels) { return ceil_div(pixels, 32) + 2; }

// x, for the pixels from `pixel` on, times their signs.
INLINE V with_signs(V x, const uint32_t* signs, Size pixel) {
    const uint32_t* word = signs + (pixel >> 5);
    return flipped(x, uint32_t((word[0] | uint64_t(word[1]) << 32) >> (pixel & 31)));
}
