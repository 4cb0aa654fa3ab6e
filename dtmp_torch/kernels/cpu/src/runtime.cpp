// Scratch memory, the shared constants, and the library's identity.
#include "runtime.h"

#include <vector>

namespace {

struct Block {
    V* data;
    Size size;
};
struct Spares : std::vector<Block> {
    ~Spares() {
        for (Block block : *this) delete[] block.data;
    }
};
thread_local Spares spares;
#ifdef __SANITIZE_ADDRESS__
constexpr Size LARGEST_SPARE = 0;  // a larger block than was asked for would hide an overrun
#else
constexpr Size LARGEST_SPARE = (Size(64) << 20) / sizeof(V);
#endif

}  // namespace

Scratch::Scratch(Size vectors) {
    Block block{nullptr, 0};
    spares.reserve(32);  // more than are ever alive at once, so that the destructor cannot throw
    if (!spares.empty()) block = spares.back(), spares.pop_back();
    if (block.size < vectors) {
        delete[] block.data;
        block = {new V[vectors], vectors};
    }
    data_ = block.data, size_ = block.size;
}

Scratch::~Scratch() {
    if (size_ <= LARGEST_SPARE) spares.push_back({data_, size_});
    else delete[] data_;
}

Constants K;
EXPORT_CONSTANTS(Constants)
KERNEL(set_constants, const Constants* given) {
    (void)threads, K = *given;
    return 0;
}
END_KERNEL

// The build passes a digest of the sources, by which Python knows a library that is out of date.
#ifndef DIGEST
#define DIGEST 0
#endif
EXPORT Size dtmp_digest() { return DIGEST; }
