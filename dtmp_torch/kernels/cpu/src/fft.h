// Complex FFTs of any length, L of them at once: each lane of a vector belongs to its own sequence.
#pragma once

#include <cmath>
#include <memory>
#include <vector>

#include "runtime.h"

constexpr double PI = 3.14159265358979323846;

struct Complex {
    V re, im;
    Complex() = default;
    INLINE Complex(V re, V im) : re(re), im(im) {}
    // GCC's own copy goes in halves of a vector, and the load that follows it stalls.
    INLINE Complex(const Complex& other) : re(other.re), im(other.im) {}
    INLINE Complex& operator=(const Complex& other) { return re = other.re, im = other.im, *this; }
};
struct Turn {
    float cos, sin;
    Turn(double angle, double size = 1) : cos(float(size * std::cos(angle))), sin(float(size * std::sin(angle))) {}
};
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, float b) { return {a.re * b, a.im * b}; }
INLINE Complex operator*(Complex a, Turn b) { return {a.re * b.cos - a.im * b.sin, a.im * b.cos + a.re * b.sin}; }
INLINE Complex* complexes(V* x) { return reinterpret_cast<Complex*>(x); }

class FFT {
   public:
    explicit FFT(Size length);
    // In place. Input i is to be put at place[i]; the output is in order.
    void operator()(Complex* x) const;
    std::vector<int32_t> place;

   private:
    struct Stage {
        int radix;
        Size span;  // the length of the transforms that it joins
        std::vector<Turn> twiddles, roots;
    };
    Size length_;
    std::vector<Stage> stages_;
    // A length with a large prime factor becomes a convolution with a chirp (Bluestein).
    std::unique_ptr<FFT> longer_;
    std::vector<Turn> chirp_, filter_;
};
