// Small kernels that make the arrays that the other kernels read.
//
// These names come from common.cuh. A large grid takes several launches, and `first_block` is the
// first block of this one, so `thread_index(first_block)` numbers the thread in the whole grid.
// `cdouble` is a complex number in double precision, `cplx` is one in the job's precision, and
// `narrow` converts the first to the second. `mask` is an unsigned 64-bit integer.
#include "common/common.cuh"

// Read one number of `itemsize` bytes. `kind` is numpy's letter for its type: b for a boolean, i
// and u for signed and unsigned integers, f for a real number and c for a complex one. The last two
// must be in single or double precision.
__device__ inline cdouble number_at(const byte* at, int kind, int itemsize) {
    if (kind == 'c' && itemsize == 16) return {((const double*)at)[0], ((const double*)at)[1]};
    if (kind == 'c') return {((const float*)at)[0], ((const float*)at)[1]};
    if (kind == 'f') return {itemsize == 8 ? *(const double*)at : *(const float*)at, 0};
    // Integers and booleans are put together from their bytes, of which the lowest comes first.
    mask bits = 0;
    for (int place = 0; place < itemsize; ++place) bits |= (mask)at[place] << 8 * place;
    const int spare = 64 - 8 * itemsize;  // shifting by this and back extends the sign
    return {kind == 'i' ? (double)((long long)(bits << spare) >> spare) : (double)bits, 0};
}

// Copy the user's n × n matrices from the GPU's memory into a contiguous `stack`, as the kernels
// for hafnians and permanents read them. They may have any strides, and any type that `number_at`
// reads. Each is padded with zeros to `side` rows and columns, since a hafnian's vertices must come
// in whole pairs. `starts` has each matrix's address, and the steps are in bytes. A thread takes
// one of the stack's `count` entries.
extern "C" __global__ void gather_matrices(
    long long first_block, long long count, const long long* starts, long long row_step,
    long long column_step, int kind, int itemsize, int n, int side, cdouble* stack) {
    const long long at = thread_index(first_block), matrix = at / (side * side);
    if (at >= count) return;
    const int place = at - matrix * side * side, i = place / side, j = place % side;
    const byte* entry = (const byte*)(starts[matrix] + i * row_step + j * column_step);
    stack[at] = i < n && j < n ? number_at(entry, kind, itemsize) : cdouble{0, 0};
}

// Copy the edges to the output modes into contiguous rows in the job's precision, as draws read
// them. The source has an entry at row·row_step + mode·mode_step, so the copy can transpose it. A
// thread takes one of the `count` entries.
//
// The edges are the entries of the matrix whose hafnians are taken, with a row for each distinct
// vertex. A draw picks the output mode of a photon, and reads a vertex's edges to all `modes` of
// them.
extern "C" __global__ void lay_out_outputs(
    long long first_block, long long count, const cdouble* edges, int modes, long long row_step,
    long long mode_step, cplx* output_edges) {
    const long long at = thread_index(first_block);
    if (at < count)
        output_edges[at] = narrow(edges[at / modes * row_step + at % modes * mode_step]);
}

// Fill `uniforms`, which is shots × n, with the random numbers that `_core/random.py` makes on the
// host. They are each shot's numbers from index `skipped` on.
//
// The generator is Philox4x64-10, which turns a key and a counter into four numbers. A thread makes
// one such block of four, and each shot needs `blocks` of them. `identities` is shots × 2, with
// each shot's number and attempt.
//
// An attempt is one try at a shot, which a condition may reject. The two halves of the key come
// from the seed, and `purpose` gives each step of a shot a sequence of its own. A thread's `item`
// is one of the `count` = shots·blocks blocks. The host declares the constants in capitals ahead of
// this text, with the values from `_core/random.py`.
extern "C" __global__ void fill_uniforms(
    long long first_block, long long count, const long long* identities, mask low_key,
    mask high_key, long long purpose, int skipped, int n, int blocks, double* uniforms) {
    const long long item = thread_index(first_block), shot = item / blocks;
    if (item >= count) return;
    // The shot's numbers 4·block … 4·block + 3 are this thread's.
    const int block = skipped / 4 + item % blocks;
    // The counter is (block, attempt, shot, purpose).
    mask a = block, b = identities[2 * shot + 1], c = identities[2 * shot], d = purpose;
    // A round multiplies two of the four words by Philox's constants, which `_core/random.py` has.
    // The low halves of the 128-bit products become two new words, and the high halves are mixed
    // with the other two words and the key.
    for (int round = 0; round < 10; ++round) {
        const mask next_a = __umul64hi(SECOND_FACTOR, c) ^ b ^ low_key;
        const mask next_c = __umul64hi(FIRST_FACTOR, a) ^ d ^ high_key;
        b = SECOND_FACTOR * c, d = FIRST_FACTOR * a, a = next_a, c = next_c;
        low_key += LOW_KEY_STEP, high_key += HIGH_KEY_STEP;
    }
    // Write those of the four that are wanted. The top 53 bits of each give a double in [0, 1).
    // Each turn of the loop moves the next word into `a`.
    for (int at = 4 * block - skipped, end = min(at + 4, n); at < end; ++at, a = b, b = c, c = d)
        if (at >= 0) uniforms[shot * n + at] = (a >> 11) * 0x1p-53;
}
