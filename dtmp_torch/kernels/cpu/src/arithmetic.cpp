// Runs of torch's pointwise operations and sums, as arithmetic.py lists them. The references are torch's own.
#include <cmath>

#include "plane.h"

namespace {

constexpr int AXES = 4, INPUTS = 4, CHUNK = 512;
enum Code : Size { COPY, ADD, MUL, DIV, ADDCMUL, LERP, MAX, MIN, LT, LE, EQ, NE, WHERE, ABS, SQRT, RSQRT, LOG, SHRINK };
enum Type : Size { FLOAT, BOOL, LONG, NUMBER };

// A number has its bits in `offset`. Offsets and strides count bytes, and the last axis is the row.
struct Operand {
    Size type, array, offset, stride[AXES];
};
struct Instruction {
    Size code, sums, inputs, size[AXES];  // with `sums`, the results are added to `out`, which may have strides of 0
    Operand out, in[INPUTS];
};

// n values as floats: where they lie, or in `spare`.
INLINE const float* read(const Operand& x, const char* at, Size n, float* spare) {
    const Size step = x.stride[AXES - 1];
    if (x.type == FLOAT && step == sizeof(float)) return reinterpret_cast<const float*>(at);
    if (x.type == NUMBER || !step) std::fill_n(spare, n, x.type == BOOL ? float(*at) : reread<float>(at));
    else if (x.type == BOOL && step == 1) std::copy_n(reinterpret_cast<const uint8_t*>(at), n, spare);
    else for (Size i = 0; i < n; i++) spare[i] = x.type == BOOL ? float(at[i * step]) : reread<float>(at + i * step);
    return spare;
}

INLINE void write(const Operand& x, char* at, Size n, const float* __restrict values) {
    const Size step = x.stride[AXES - 1];
    if (x.type == BOOL && step == 1) for (Size i = 0; i < n; i++) at[i] = values[i] != 0;
    else for (Size i = 0; i < n; i++) {
        if (x.type == FLOAT) *reinterpret_cast<float*>(at + i * step) = values[i];
        else if (x.type == LONG) *reinterpret_cast<Size*>(at + i * step) = std::llrint(std::trunc(values[i]));
        else at[i * step] = values[i] != 0;
    }
}

INLINE float pick(bool first, float a, float b) { return first ? a : b; }

INLINE void compute(Size code, Size n, const float* const* in, float* __restrict out) {
    const float *a = in[0], *b = in[1], *c = in[2], *d = in[3];
#define EACH(name, value) case name: for (Size i = 0; i < n; i++) out[i] = (value); break
    switch (code) {
        EACH(COPY, a[i]);
        EACH(ADD, a[i] + b[i] * c[i]);
        EACH(MUL, a[i] * b[i]);
        EACH(DIV, a[i] / b[i]);
        EACH(ADDCMUL, a[i] + d[i] * b[i] * c[i]);
        EACH(LERP, pick(std::abs(c[i]) < .5f, a[i], b[i]) + (c[i] - float(std::abs(c[i]) >= .5f)) * (b[i] - a[i]));
        EACH(MAX, (a[i] > b[i]) | (a[i] != a[i]) ? a[i] : b[i]);
        EACH(MIN, (a[i] < b[i]) | (a[i] != a[i]) ? a[i] : b[i]);
        EACH(LT, a[i] < b[i]);
        EACH(LE, a[i] <= b[i]);
        EACH(EQ, a[i] == b[i]);
        EACH(NE, a[i] != b[i]);
        EACH(WHERE, pick(a[i] != 0, b[i], c[i]));
        EACH(ABS, std::abs(a[i]));
        EACH(SQRT, std::sqrt(a[i]));
        EACH(RSQRT, 1 / std::sqrt(a[i]));
        EACH(LOG, std::log(a[i]) * b[i]);
        EACH(SHRINK, pick(std::abs(a[i]) <= b[i], 0, a[i]));
    }
}

void execute(const Instruction& op, const Size* addresses) {
    alignas(64) float spares[INPUTS + 2][CHUNK];
    const float* in[INPUTS] = {};
    const char* held[INPUTS] = {};  // what each spare was filled from, so that a repeated value is spread once
    const Size row = op.size[3], step = op.out.stride[3];
    for (Size i = 0; i < op.size[0]; i++)
        for (Size j = 0; j < op.size[1]; j++)
            for (Size k = 0; k < op.size[2]; k++)
                for (Size first = 0; first < row; first += CHUNK) {
                    const auto place = [&](const Operand& x) {
                        const Size within = i * x.stride[0] + j * x.stride[1] + k * x.stride[2] + first * x.stride[3];
                        return reinterpret_cast<char*>(addresses[x.array] + x.offset + within);
                    };
                    Size n = std::min<Size>(CHUNK, row - first);
                    for (Size m = 0; m < op.inputs; m++) {
                        const Operand& x = op.in[m];
                        const char* at = x.type == NUMBER ? reinterpret_cast<const char*>(&x.offset) : place(x);
                        if (at != held[m] || x.stride[3]) in[m] = read(x, held[m] = at, n, spares[m]);
                    }
                    char* at = place(op.out);
                    const bool direct = !op.sums && op.out.type == FLOAT && step == sizeof(float);
                    float* out = direct ? reinterpret_cast<float*>(at) : spares[INPUTS];
                    compute(op.code, n, in, out);
                    if (op.sums) {
                        if (!step) out[0] = float(sum_over(n, [&](Size x) { return load(out, x, n); })), n = 1;
                        const float* before = read(op.out, at, n, spares[INPUTS + 1]);
                        for (Size x = 0; x < n; x++) out[x] += before[x];
                    }
                    if (!direct) write(op.out, at, n, out);
                }
}

}  // namespace

// `addresses` has that of each array, by its number.
KERNEL(arithmetic, Size count, const int64_t* program, const int64_t* addresses) {
    (void)threads;
    for (Size i = 0; i < count; i++) execute(reinterpret_cast<const Instruction*>(program)[i], addresses);
    return 0;
}
END_KERNEL
