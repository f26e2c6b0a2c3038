// Four complex numbers in registers, which move to and from memory in chunks of 16 bytes.

struct Quad {
    cplx of[4];
};

enum : int { PER_CHUNK = 16 / sizeof(cplx), QUAD_CHUNKS = 4 / PER_CHUNK };
struct alignas(16) Chunk {
    cplx of[PER_CHUNK];
};

// The chunks of one quad are STEP apart, and several quads may follow each other.
template <int STEP> __device__ inline Quad load(const Chunk* chunks, int which = 0) {
    Quad quad;
#pragma unroll
    for (int at = 0; at < QUAD_CHUNKS; ++at) {
        const Chunk chunk = chunks[(which * QUAD_CHUNKS + at) * STEP];
#pragma unroll
        for (int i = 0; i < PER_CHUNK; ++i) quad.of[at * PER_CHUNK + i] = chunk.of[i];
    }
    return quad;
}
template <int STEP> __device__ inline void store(Chunk* chunks, const Quad& quad, int which = 0) {
#pragma unroll
    for (int at = 0; at < QUAD_CHUNKS; ++at) {
        Chunk chunk;
#pragma unroll
        for (int i = 0; i < PER_CHUNK; ++i) chunk.of[i] = quad.of[at * PER_CHUNK + i];
        chunks[(which * QUAD_CHUNKS + at) * STEP] = chunk;
    }
}
