// The vectors of simd.h as plain arrays, for compilers without GNU vector types, such as Microsoft's.
#pragma once

#define INLINE inline
#define UNROLL_FOR for
#define ROLLED_FOR for

template <class T>
struct alignas(4 * L) Lanes {
    T lane[L];
    T& operator[](Size i) { return lane[i]; }
    T operator[](Size i) const { return lane[i]; }
};
using V = Lanes<float>;
using I = Lanes<int32_t>;

#define EACH(Type, value)                         \
    Type out;                                     \
    for (int i = 0; i < L; i++) out[i] = (value); \
    return out
#define OPERATOR(Type, Scalar, op)                                        \
    inline Type operator op(Type a, Type b) { EACH(Type, a[i] op b[i]); } \
    inline Type operator op(Type a, Scalar b) { EACH(Type, a[i] op b); }  \
    inline Type operator op(Scalar a, Type b) { EACH(Type, a op b[i]); }  \
    inline Type& operator op##=(Type& a, Type b) { return a = a op b; }

OPERATOR(V, float, +)
OPERATOR(V, float, -)
OPERATOR(V, float, *)
OPERATOR(V, float, /)
OPERATOR(I, int32_t, +)
OPERATOR(I, int32_t, -)
OPERATOR(I, int32_t, &)
OPERATOR(I, int32_t, |)
OPERATOR(I, int32_t, ^)
OPERATOR(I, int32_t, <<)

inline void store(float* p, V x) { std::copy_n(x.lane, L, p); }
inline V splat(float x) { EACH(V, x); }
inline V vmax(V a, V b) { EACH(V, a[i] > b[i] ? a[i] : b[i]); }
inline V vmin(V a, V b) { EACH(V, a[i] < b[i] ? a[i] : b[i]); }
inline V to_float(I x) { EACH(V, float(x[i])); }
inline I to_int(V x) { EACH(I, int32_t(x[i])); }
inline I is_set(I x) { EACH(I, -int32_t(x[i] != 0)); }
inline I below(V a, V b) { EACH(I, -int32_t(a[i] < b[i])); }
inline void prefetch(const float*) {}

template <int (*From)(int), class Sequence>
inline V pick(V a, V b, Sequence) {
    EACH(V, From(i) < L ? a[From(i)] : b[From(i) - L]);
}

#undef EACH
#undef OPERATOR
