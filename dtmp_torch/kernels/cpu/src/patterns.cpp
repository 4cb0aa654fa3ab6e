// The reference is operators/patterns.py, and docs/formats.md specifies the scheme.
#include "runtime.h"
#include "signs.h"

static INLINE uint32_t mix(uint32_t x) {
    x = (x ^ x >> 16) * 0x21F0AAADu;
    x = (x ^ x >> 15) * 0x735A2D97u;
    return x ^ x >> 15;
}

// frames (count) -> signs (count, sign_words(pixels)), rows (count, m)
KERNEL(draw, Size count, Size pixels, Size m, Size key, const int64_t* frames, uint32_t* signs, uint32_t* rows) {
    parallel_rows(threads, count, m, 8, [=](Size t, Size first, Size stop) {
        const uint32_t own = uint32_t(key), salt = mix(uint32_t(frames[t]) ^ own),
                       used = uint32_t(ceil_div(pixels, 32));
        const Size words = sign_words(pixels), chosen = m, step = pixels / m, spare = pixels % m;
        uint32_t *sign = signs + t * words, *row = rows + t * m;
        for (Size i = words * first / chosen, end = words * stop / chosen; i < end; i++)
            sign[i] = mix((mix(uint32_t(i)) ^ salt) + own);
        for (Size j = first; j < stop; j++) row[j] = mix((mix(used + uint32_t(j)) ^ salt) + own);
        Size edge = first * pixels / chosen, carried = first * pixels % chosen;
        for (Size j = first; j < stop; j++) {  // edge is j * pixels / m, without a division
            carried += spare;
            const Size more = carried >= chosen, width = step + more;
            row[j] = uint32_t(edge + (row[j] * width >> 32));
            edge += width, carried -= more * chosen;
        }
    });
    return 0;
}
END_KERNEL
