// Real arithmetic of any width: double, double-double, or fixed point with limbs of 24 bits.
// `_tasks/widths.py` describes them. A number is an index into a thread's memory.

struct Wide {
    double* memory;  // the limbs of a warp's threads are interleaved
    int width;

    __device__ double& limb(int number, int at) const {
        return memory[(number * width + at) * WARP];
    }

    // out = c + sign·a·b, for a sign of ±1. `out` may be any of the others.
    __device__ void add_product(int out, int c, double sign, int a, int b) const {
        if (width > DOUBLE_DOUBLE) return add_fixed_product(out, c, sign, a, b);
        const double x = sign * limb(a, 0), y = limb(b, 0), z = limb(c, 0);
        if (width == DOUBLE) {
            limb(out, 0) = fma(x, y, z);
            return;
        }
        const double product = __dmul_rn(x, y);  // which must not be fused with what follows
        const double low = fma(sign * limb(a, 1), y, fma(x, limb(b, 1), fma(x, y, -product)));
        const double total = z + product, back = total - z;  // Knuth's two-sum
        const double error = ((z - (total - back)) + (product - back)) + (low + limb(c, 1));
        const double high = total + error;
        limb(out, 0) = high, limb(out, 1) = error - (high - total);
    }

    // The limbs go from one beyond the last to the first, each with its carry.
    __device__ void add_fixed_product(int out, int c, double sign, int a, int b) const {
        double carry = 0;
#pragma unroll 1
        for (int at = width; at >= 0; --at) {
            double sum = 0;
#pragma unroll 2
            for (int left = at == width; left < min(at + 1, width); ++left)
                sum = fma(limb(a, left), limb(b, at - left), sum);
            sum = fma(sign, sum, carry) + (at < width ? limb(c, at) : 0);
            carry = at > 0 ? rint(sum / (1 << LIMB_BITS)) : 0;
            if (at < width) limb(out, at) = sum - carry * (1 << LIMB_BITS);
        }
    }

    __device__ void set(int number, double value) const {
        for (int at = 0; at < width; ++at) {
            const double part = width > DOUBLE_DOUBLE ? rint(value) : value;
            limb(number, at) = part, value = (value - part) * (1 << LIMB_BITS);
        }
    }

    // out = 1/√a for a ≥ 1/2, from double precision by Newton's method.
    __device__ void inverse_root(int out, int a) const {
        double value = 0;
        for (int at = width > DOUBLE_DOUBLE ? 3 : 0; at >= 0; --at)
            value = value / (1 << LIMB_BITS) + limb(a, at);
        set(out, 1 / sqrt(value));
        if (width == DOUBLE) return;
        add_product(FIRST, ZERO, 1, a, HALF);
        for (int bits = 51; bits < (width == DOUBLE_DOUBLE ? 102 : LIMB_BITS * (width - 1));
             bits *= 2) {
            add_product(SECOND, ZERO, 1, FIRST, out);
            add_product(SECOND, HALF, -1, SECOND, out);
            add_product(out, out, 1, out, SECOND);
        }
    }

    // out = a·exp(b), where SHRINK is 2^−squarings and makes b small enough for the series.
    __device__ void times_exp(int out, int a, int b, int terms, int squarings) const {
        add_product(FIRST, ZERO, 1, b, SHRINK);
        add_product(THIRD, RECIPROCALS + terms - 1, 1, RECIPROCALS + terms, FIRST);
        for (int n = terms - 2; n >= 0; --n) add_product(THIRD, RECIPROCALS + n, 1, THIRD, FIRST);
        for (int done = 0; done < squarings; ++done) add_product(THIRD, ZERO, 1, THIRD, THIRD);
        add_product(out, ZERO, 1, a, THIRD);
    }
};
