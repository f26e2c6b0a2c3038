// Four complex numbers in registers, which move to and from memory in chunks of 16 bytes.

struct Quad {
    cplx of[4];
};

enum : int {
    CHUNK_BYTES = 16,
    PER_CHUNK = CHUNK_BYTES / sizeof(cplx),
    QUAD_CHUNKS = 4 / PER_CHUNK
};
struct alignas(16) Chunk {
    cplx of[PER_CHUNK];
};

// The chunks of a quad are `step` bytes apart. In shared memory, the same chunks of neighbouring
// threads then lie side by side, and fill the banks. Both functions take a quad, or its first
// `entries`, and move on past them.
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
