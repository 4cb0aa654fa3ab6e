// FrameDCT and its adjoint. The reference is operators/dct.py.
//
// A strip of 2 L neighbouring columns is transformed as one complex sequence of vectors, with Makhoul's reordering.
// The result is turned on its side, tile by tile, and strips of 2 L rows follow in the same way.
#include "fft.h"
#include "parts.h"
#include "signs.h"

namespace {

constexpr Size STRIP = 2 * L;

class DCT {
   public:
    explicit DCT(Size length) : length(length), fft_(length) {
        for (Size i = 0; i < length; i++) {
            order.push_back(int32_t(i % 2 ? length - 1 - i / 2 : i / 2));
            place.push_back(fft_.place[order[i]]);
            turns_.emplace_back(PI * double(i) / double(2 * length), std::sqrt((i ? .5 : 1.) / double(length)));
        }
    }

    // In place. Sample i is to be put at place[i].
    void forward(Complex* x) const {
        fft_(x);
        x[0] = x[0] * turns_[0].cos;
        for (Size k = 1; 2 * k <= length; k++) {
            const Complex sum = x[k] + x[length - k], difference = x[k] - x[length - k];
            const Complex turned{difference.im, 0.f - difference.re};
            const Turn turn = turns_[k];
            x[length - k] = sum * turn.sin - turned * turn.cos, x[k] = sum * turn.cos + turned * turn.sin;
        }
    }

    // Sample i comes out at x[order[i]].
    void inverse(const Complex* coefficients, Complex* x) const {
        x[fft_.place[0]] = coefficients[0] * turns_[0].cos;
        for (Size k = 1; 2 * k <= length; k++) {
            const Complex low = coefficients[k], high = coefficients[length - k];
            const Turn turn = turns_[k];
            const Complex a = low * turn.cos + high * turn.sin, b = low * turn.sin - high * turn.cos;
            x[fft_.place[k]] = {a.re + b.im, a.im - b.re}, x[fft_.place[length - k]] = {a.re - b.im, a.im + b.re};
        }
        fft_(x);
    }

    const Size length;
    std::vector<int32_t> order, place;

   private:
    FFT fft_;
    std::vector<Turn> turns_;
};

// The calling thread's tables for a length. It keeps the last few.
std::shared_ptr<const DCT> planned(Size length) {
    thread_local std::vector<std::shared_ptr<const DCT>> plans;
    for (const auto& plan : plans)
        if (plan->length == length) return plan;
    if (plans.size() == 8) plans.erase(plans.begin());
    return plans.emplace_back(std::make_shared<const DCT>(length));
}

// Turn a tile of STRIP × STRIP floats on its side. Its rows are from(i), and go to to(i).
template <class From, class To>
INLINE void turn_tile(const From& from, const To& to) {
    for (int down = 0; down < 2; down++)
        for (int across = 0; across < 2; across++) {
            V rows[L];
            UNROLL_FOR (int i = 0; i < L; i++) rows[i] = across ? from(down * L + i).im : from(down * L + i).re;
            transpose(rows);
            UNROLL_FOR (int i = 0; i < L; i++) (down ? to(across * L + i).im : to(across * L + i).re) = rows[i];
        }
}

struct Picture {
    Size height, width, m;
    std::shared_ptr<const DCT> down, across;
    Size tall = ceil_div(height, STRIP) * STRIP, wide = ceil_div(width, STRIP) * STRIP;

    Picture(Size height, Size width, Size m)
        : height(height), width(width), m(m), down(planned(height)), across(planned(width)) {}

    // Call visit(j, where) for each measurement j in a strip of rows, with its place among the strip's floats.
    template <class Visit>
    INLINE void each_chosen(const uint32_t* rows, Size top, const Visit& visit) const {
        Size j = std::lower_bound(rows, rows + m, uint64_t(top * width)) - rows;
        for (Size lane = 0; lane < STRIP; lane++) {
            const uint64_t first = (top + lane) * width, columns = width;
            for (uint64_t column; j < m && (column = rows[j] - first) < columns; j++) visit(j, column * STRIP + lane);
        }
    }

    // Call work(first, buffer) for each strip across `size` pixels, with a buffer of `room` complex vectors.
    template <class Work>
    void each_strip(Size threads, Size size, Size room, const Work& work) const {
        parallel_rows(threads, 1, size / STRIP, 2 * STRIP * (tall * wide / size), [&](Size, Size first, Size stop) {
            const Scratch buffer(2 * room);
            for (Size strip = first; strip < stop; strip++) work(strip * STRIP, complexes(buffer));
        });
    }

    void sample(Size threads, const float* x, const uint32_t* signs, const uint32_t* rows, float* y) const {
        const Scratch memory(tall * wide / L);
        Complex* half = complexes(memory);  // (strips of rows, wide)
        each_strip(threads, wide, tall, [&](Size left, Complex* line) {
            for (Size i = 0; i < height; i++) {
                const float* row = x + i * width;
                if (left + STRIP < width) prefetch(row + left + STRIP);  // it arrives during this strip's transform
                line[down->place[i]] = {with_signs(load(row, left, width), signs, i * width + left),
                                        with_signs(load(row, left + L, width), signs, i * width + left + L)};
            }
            std::fill(line + height, line + tall, Complex{});
            down->forward(line);
            for (Size top = 0; top < tall; top += STRIP) {
                Complex* tile = half + top / STRIP * wide + left;
                turn_tile([&](int i) -> Complex& { return line[top + i]; }, [&](int i) -> Complex& { return tile[i]; });
            }
        });
        each_strip(threads, tall, width, [&](Size top, Complex* line) {
            const Complex* strip = half + top / STRIP * wide;
            for (Size i = 0; i < width; i++) line[across->place[i]] = strip[i];
            across->forward(line);
            each_chosen(rows, top, [&](Size j, Size where) { y[j] = floats(&line->re)[where]; });
        });
    }

    void spread(Size threads, const float* y, const uint32_t* signs, const uint32_t* rows, const float* onto,
                float* x) const {
        const Scratch memory(tall * wide / L);
        Complex* half = complexes(memory);  // (strips of columns, tall)
        each_strip(threads, tall, 2 * width, [&](Size top, Complex* chosen) {
            Complex* line = chosen + width;
            std::fill(chosen, line, Complex{});
            each_chosen(rows, top, [&](Size j, Size where) { floats(&chosen->re)[where] = y[j]; });
            across->inverse(chosen, line);
            for (Size left = 0; left < wide; left += STRIP) {
                Complex* tile = half + left / STRIP * tall + top;
                turn_tile([&](int i) -> Complex& { return line[across->order[std::min(left + i, width - 1)]]; },
                          [&](int i) -> Complex& { return tile[i]; });
            }
        });
        each_strip(threads, wide, height, [&](Size left, Complex* line) {
            down->inverse(half + left / STRIP * tall, line);
            for (Size i = 0; i < height; i++)
                UNROLL_FOR (int part = 0; part < 2; part++) {
                    if (const Size next = i * width + left + STRIP; left + STRIP < width)
                        prefetch(part || !onto ? x + next : onto + next);
                    const Size at = left + part * L;
                    const Complex& both = line[down->order[i]];
                    const V value = with_signs(part ? both.im : both.re, signs, i * width + at);
                    store(x + i * width, at, width, onto ? load(onto + i * width, at, width) + value : value);
                }
        });
    }
};

}  // namespace

// x (count, height, width) -> y (count, m). Picture i has pattern i % patterns.
KERNEL(dct_sample, Size count, Size patterns, Size height, Size width, Size m, const uint32_t* signs,
       const uint32_t* rows, const float* x, float* y) {
    const Picture picture(height, width, m);
    const Size n = height * width;
    parallel_rows(threads, count, 1, 4 * n, [&](Size i, Size, Size) {
        picture.sample(threads, x + i * n, signs + i % patterns * sign_words(n), rows + i % patterns * m, y + i * m);
    });
    return 0;
}
END_KERNEL

// The adjoint, added to `onto` unless that is null.
KERNEL(dct_spread, Size count, Size patterns, Size height, Size width, Size m, const uint32_t* signs,
       const uint32_t* rows, const float* y, NULLABLE const float* onto, float* x) {
    const Picture picture(height, width, m);
    const Size n = height * width;
    parallel_rows(threads, count, 1, 4 * n, [&](Size i, Size, Size) {
        picture.spread(threads, y + i * m, signs + i % patterns * sign_words(n), rows + i % patterns * m,
                       onto ? onto + i * n : nullptr, x + i * n);
    });
    return 0;
}
END_KERNEL
