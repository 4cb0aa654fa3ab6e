#include "fft.h"

namespace {

constexpr int LARGEST_RADIX = 97;  // about where a plain butterfly costs as much as Bluestein's two transforms

// a - i b and a + i b
INLINE void split(Complex a, Complex b, Complex& minus, Complex& plus) {
    minus = {a.re + b.im, a.im - b.re}, plus = {a.re - b.im, a.im + b.re};
}

// A DFT of `radix` points that lie `span` apart. Radix is that number where it is known when compiling, or 0.
template <int Radix, bool Twiddled>
INLINE void butterfly(Complex* x, Size span, int radix, const Turn* twiddles, const Turn* roots) {
    const auto input = [&](int i) { return Twiddled ? x[i * span] * twiddles[i - 1] : x[i * span]; };
    const Complex first = x[0];
    if constexpr (Radix == 2) {
        const Complex second = input(1);
        x[0] = first + second, x[span] = first - second;
    } else if constexpr (Radix == 4) {
        const Complex b = input(1), c = input(2), d = input(3);
        x[0] = (first + c) + (b + d), x[2 * span] = (first + c) - (b + d);
        split(first - c, b - d, x[span], x[3 * span]);
    } else {
        const int size = Radix ? Radix : radix, half = size / 2;
        Complex sums[(Radix ? Radix : LARGEST_RADIX) / 2], differences[(Radix ? Radix : LARGEST_RADIX) / 2],
            all = first;
        for (int i = 0; i < half; i++) {
            const Complex a = input(i + 1), b = input(size - 1 - i);
            sums[i] = a + b, differences[i] = a - b, all = all + sums[i];
        }
        x[0] = all;
        for (int k = 0; k < half; k++) {
            const Turn* root = roots + k * half;
            Complex even = first + sums[0] * root->cos, odd = differences[0] * root->sin;
            for (int i = 1; i < half; i++)
                even = even + sums[i] * root[i].cos, odd = odd + differences[i] * root[i].sin;
            split(even, odd, x[(k + 1) * span], x[(size - 1 - k) * span]);
        }
    }
}

template <int Radix>
void pass(Complex* x, Size length, Size span, int radix, const Turn* twiddles, const Turn* roots) {
    for (Complex* block = x; block < x + length; block += span * radix) {
        butterfly<Radix, false>(block, span, radix, twiddles, roots);
        for (Size k = 1; k < span; k++)
            butterfly<Radix, true>(block + k, span, radix, twiddles + k * (radix - 1), roots);
    }
}

// The radices, or none if a prime factor is too large. The first needs no twiddles, so the largest goes there.
std::vector<int> radices(Size length) {
    std::vector<int> found;
    for (; length % 4 == 0; length /= 4) found.push_back(4);
    for (int radix = 2; radix <= LARGEST_RADIX; radix++)
        for (; length % radix == 0; length /= radix) found.push_back(radix);
    std::sort(found.rbegin(), found.rend());
    return length == 1 ? found : std::vector<int>();
}

}  // namespace

FFT::FFT(Size length) : place(length), length_(length) {
    Size span = 1;
    for (int radix : radices(length)) {
        Stage stage{radix, span, {}, {}};
        for (Size k = 0; k < span; k++)
            for (int i = 1; i < radix; i++) stage.twiddles.emplace_back(-2 * PI * double(k * i) / double(span * radix));
        for (int k = 1; k <= radix / 2; k++)
            for (int i = 1; i <= radix / 2; i++) stage.roots.emplace_back(2 * PI * k * i / radix);
        span *= radix;
        for (Size i = 0; i < length; i++) place[i] += int32_t(i / (length / span) % radix * stage.span);
        stages_.push_back(std::move(stage));
    }
    if (span == length) return;

    Size size = 2 * length - 1;
    while (radices(size).empty() || radices(size)[0] > 5) size++;
    longer_ = std::make_unique<FFT>(size);
    std::vector<Complex> filter(size);
    for (Size i = 0; i < length; i++) {
        place[i] = int32_t(i);
        chirp_.emplace_back(-PI * double(i * i % (2 * length)) / double(length));
        filter[longer_->place[i]] =
            filter[longer_->place[(size - i) % size]] = {splat(chirp_[i].cos), splat(-chirp_[i].sin)};
    }
    (*longer_)(filter.data());
    for (const Complex& value : filter)
        filter_.emplace_back(std::atan2(double(value.im[0]), value.re[0]),
                             std::hypot(double(value.re[0]), value.im[0]) / size);
}

void FFT::operator()(Complex* x) const {
    if (longer_) {
        const Size size = longer_->length_;
        const Scratch memory(4 * size);
        Complex *spectrum = complexes(memory), *product = spectrum + size;
        for (Size i = 0; i < size; i++) spectrum[longer_->place[i]] = i < length_ ? x[i] * chirp_[i] : Complex{};
        (*longer_)(spectrum);
        for (Size i = 0; i < size; i++) product[longer_->place[i]] = spectrum[i] * filter_[i];
        (*longer_)(product);  // the inverse transform, but for its order
        for (Size i = 0; i < length_; i++) x[i] = product[i ? size - i : 0] * chirp_[i];
    }
    for (const Stage& stage : stages_) {
        const int r = stage.radix;
        const auto run = r == 4   ? pass<4>
                         : r == 2 ? pass<2>
                         : r == 3 ? pass<3>
                         : r == 5 ? pass<5>
                         : r == 7 ? pass<7>
                                  : pass<0>;
        run(x, length_, stage.span, r, stage.twiddles.data(), stage.roots.data());
    }
}
