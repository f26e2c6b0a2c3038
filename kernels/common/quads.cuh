// A "quad" is four complex numbers that a thread keeps in registers. It moves to and from memory in
// "chunks" of 16 bytes, which is the most that one instruction loads.

struct Quad {
    cplx of[4];
};

// A chunk holds one complex number in double precision and two in single, so a quad takes four
// chunks or two. `cplx` is the complex type of the job's precision (common.cuh).
enum : int {
    CHUNK_BYTES = 16,
    PER_CHUNK = CHUNK_BYTES / sizeof(cplx),
    QUAD_CHUNKS = 4 / PER_CHUNK
};
struct alignas(16) Chunk {
    cplx of[PER_CHUNK];
};

// Load a quad, or its first `entries`, and advance `from` past them. Its chunks are `step` bytes
// apart. With a large step, the same chunks of neighbouring threads can lie side by side, so that
// they use different banks of shared memory. `moved` adds a number of bytes to a pointer. Only
// whole chunks are moved, so `entries` should be a multiple of PER_CHUNK.
template <int entries = 4> __device__ inline Quad load(const Chunk*& from, int step = CHUNK_BYTES) {
    Quad quad = {};
#pragma unroll
    for (int at = 0; at < entries; at += PER_CHUNK, from = moved(from, step)) {
        const Chunk chunk = *from;
#pragma unroll
        for (int i = 0; i < PER_CHUNK; ++i) quad.of[at + i] = chunk.of[i];
    }
    return quad;
}
// Store a quad, or its first `entries`, in the layout of `load`, and advance `to` past them.
template <int entries = 4>
__device__ inline void store(Chunk*& to, const Quad& quad, int step = CHUNK_BYTES) {
#pragma unroll
    for (int at = 0; at < entries; at += PER_CHUNK, to = moved(to, step)) {
        Chunk chunk;
#pragma unroll
        for (int i = 0; i < PER_CHUNK; ++i) chunk.of[i] = quad.of[at + i];
        *to = chunk;
    }
}
