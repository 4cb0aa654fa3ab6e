// A convolution over some rows of a picture. They are laid out with their zero border, and taken as one long row.
#pragma once

#include "runtime.h"

template <int Side, int Tall = Side>
class Tile {
    static constexpr int GROUPS = 3;  // vectors of pixels in the registers at once
    static constexpr int MARGIN = Side / 2, ABOVE = Tall / 2;
    const Size inputs, outputs, pitch, span;
    const Size plane = ceil_div(span + 2 * (ABOVE * pitch + MARGIN) + 2 * L, 2 * L) * 2 * L + L;  // odd, for the cache
    const Scratch memory{(inputs * plane + outputs * span) / L + 1};
    float *const padded = floats(memory), *const sums = padded + inputs * plane;

   public:
    // `outputs` is a multiple of 4.
    Tile(Size inputs, Size outputs, Size rows, Size width)
        : inputs(inputs),
          outputs(outputs),
          pitch(width + 2 * MARGIN),
          span(ceil_div(rows * pitch, GROUPS * L) * GROUPS * L) {
        const Size filled = MARGIN ? 0 : rows * pitch;  // without a border, the caller fills every row
        for (Size c = 0; c < inputs; c++) std::fill(padded + c * plane + filled, padded + (c + 1) * plane, 0.f);
    }

    // Row y of an input, from -ABOVE on, and of an output.
    float* in(Size c, Size y) const { return padded + c * plane + (y + ABOVE) * pitch + MARGIN; }
    const float* out(Size k, Size y) const { return sums + k * span + y * pitch; }

    // The weights are (outputs, inputs, Tall, Side), and a null bias is zero.
    void run(const float* weight, const float* bias, bool rectify) const {
        for (Size at = 0; at < span; at += GROUPS * L) {
            Size k = 0;
            if constexpr (L == 16)  // it has twice the registers
                for (; k + 8 <= outputs; k += 8) block<8>(weight, bias, rectify, k, at);
            for (; k < outputs; k += 4) block<4>(weight, bias, rectify, k, at);
        }
    }

   private:
    template <int OUTPUTS>
    INLINE void block(const float* weight, const float* bias, bool rectify, Size k, Size at) const {
        const Size next = inputs * Tall * Side;
        V sum[OUTPUTS * GROUPS];
        UNROLL_FOR (int j = 0; j < OUTPUTS * GROUPS; j++) sum[j] = splat(bias ? bias[k + j / GROUPS] : 0);
        const float* w = weight + k * next;
        for (Size c = 0; c < inputs; c++)
            for (int i = 0; i < Tall; i++) {
                const float* row = padded + c * plane + i * pitch + at;
                ROLLED_FOR (int tap = 0; tap < Side; tap++, w++) {
                    V pixels[GROUPS];
                    UNROLL_FOR (int g = 0; g < GROUPS; g++) pixels[g] = load(row + tap + g * L);
                    UNROLL_FOR (int j = 0; j < OUTPUTS * GROUPS; j++)
                        sum[j] += w[j / GROUPS * next] * pixels[j % GROUPS];
                }
            }
        UNROLL_FOR (int j = 0; j < OUTPUTS * GROUPS; j++)
            store(sums + (k + j / GROUPS) * span + at + j % GROUPS * L, rectify ? vmax(V{}, sum[j]) : sum[j]);
    }
};
