// Real arithmetic with as many digits as a torontonian needs. That is the alternating sum behind a
// click pattern's probability, whose terms cancel heavily.
//
// A number consists of `width` doubles, its "limbs". Width 1 is double precision, and width 2 is
// double-double. A wider number is in fixed point, with the whole part in its first limb and 24
// further bits in each other one, so that products of limbs are exact. `_backends/tasks/widths.py`
// says more.
//
// The methods name a number by its index in the memory. ZERO, ONE, HALF, SHRINK and
// RECIPROCALS + n, which holds 1/n!, are the indices of constants. FIRST, SECOND and THIRD are
// scratch.
//
// In fixed point, limb k is a signed integer with the place value 2^(−24k), and LIMB_BITS is that
// 24. In double-double, the number is the plain sum of its two limbs. DOUBLE and DOUBLE_DOUBLE are
// the widths 1 and 2. Fixed point has from 6 to 100 limbs. Fewer would be no better than
// double-double, and with at most 100 a sum of products of limbs is still exact in a double.

// A view of one memory of such numbers.
struct Wide {
    double* memory;
    int width;
    // This is the distance between limbs, in doubles. It is the warp's size, WARP, where the
    // memories of a warp's threads are interleaved.
    int step;

    __device__ double& limb(int number, int at) const {
        return memory[(number * width + at) * step];
    }

    // Set out = c + sign·a·b, for a sign of ±1. `out` may be the same number as any of the others.
    __device__ void add_product(int out, int c, double sign, int a, int b) const {
        if (width > DOUBLE_DOUBLE) return add_fixed_product(out, c, sign, a, b);
        const double x = sign * limb(a, 0), y = limb(b, 0), z = limb(c, 0);
        if (width == DOUBLE) {
            limb(out, 0) = fma(x, y, z);
            return;
        }
        // In double-double, `low` gets the exact rounding error of this product. So the compiler
        // must not fuse the product with the additions that follow.
        const double product = __dmul_rn(x, y);
        const double low = fma(sign * limb(a, 1), y, fma(x, limb(b, 1), fma(x, y, -product)));
        // The first bracket of `error` is the exact rounding error of this sum, and the second adds
        // the low parts. The last two lines split the result into a rounded double and what that
        // has lost.
        const double total = z + product, back = total - z;  // Knuth's two-sum
        const double error = ((z - (total - back)) + (product - back)) + (low + limb(c, 1));
        const double high = total + error;
        limb(out, 0) = high, limb(out, 1) = error - (high - total);
    }

    // Do `add_product` in fixed point, by long multiplication. It starts one limb beyond the last,
    // which gives only a carry, and works towards the first.
    // Limb k of the product is Σ a_l·b_{k−l}, over the limbs that exist. Rounding the carry to the
    // nearest integer leaves at most 2²³ in size in each limb, except the first, which keeps the
    // whole part. Limb k of `out` is written only when no limb from k on is needed any more, so
    // `out` may be one of the inputs.
    __device__ void add_fixed_product(int out, int c, double sign, int a, int b) const {
        double carry = 0;
#pragma unroll 1
        for (int at = width; at >= 0; --at) {
            // For at = width, `left` starts at 1, since b has no limb of that number.
            double sum = 0;
#pragma unroll 2
            for (int left = at == width; left < min(at + 1, width); ++left)
                sum = fma(limb(a, left), limb(b, at - left), sum);
            sum = fma(sign, sum, carry) + (at < width ? limb(c, at) : 0);
            carry = at > 0 ? rint(sum / (1 << LIMB_BITS)) : 0;
            if (at < width) limb(out, at) = sum - carry * (1 << LIMB_BITS);
        }
    }

    // Set a number to the value of a double. In fixed point, each limb takes the nearest integer
    // and passes the remainder on. Otherwise the first limb takes it all, and leaves 0 for the
    // second.
    __device__ void set(int number, double value) const {
        for (int at = 0; at < width; ++at) {
            const double part = width > DOUBLE_DOUBLE ? rint(value) : value;
            limb(number, at) = part, value = (value - part) * (1 << LIMB_BITS);
        }
    }

    // Set out = 1/√a, for a ≥ 1/2. Each Newton step y ← y + y·(1/2 − a·y²/2) doubles the correct
    // bits, starting from those of double precision.
    // This overwrites FIRST and SECOND, and `out` must differ from those and from a. The argument
    // is a Cholesky pivot of (I + a state's covariance)/2, where the vacuum's covariance is I. No
    // eigenvalue of that matrix is below 1/2, and so no pivot is.
    __device__ void inverse_root(int out, int a) const {
        double value = 0;
        // In fixed point, four limbs reach 72 bits behind the point, which is enough for a double.
        for (int at = width > DOUBLE_DOUBLE ? 3 : 0; at >= 0; --at)
            value = value / (1 << LIMB_BITS) + limb(a, at);
        set(out, 1 / sqrt(value));
        if (width == DOUBLE) return;
        // FIRST holds a/2. The start has about 51 correct bits, a double's 53 less two for its
        // roundings. The steps go on until they reach the 102 bits that double-double is reckoned
        // to keep, or all bits behind the fixed point.
        add_product(FIRST, ZERO, 1, a, HALF);
        for (int bits = 51; bits < (width == DOUBLE_DOUBLE ? 102 : LIMB_BITS * (width - 1));
             bits *= 2) {
            add_product(SECOND, ZERO, 1, FIRST, out);
            add_product(SECOND, HALF, -1, SECOND, out);
            add_product(out, out, 1, out, SECOND);
        }
    }

    // Set out = a·exp(b). SHRINK is 2^−squarings, and makes b small enough for the Taylor series up
    // to the power `terms`. The series is summed by Horner's rule, and then squared `squarings`
    // times.
    // That uses exp(b) = exp(b/2^squarings)^(2^squarings). FIRST holds the small argument, and
    // THIRD the series. `terms` is at least 1.
    __device__ void times_exp(int out, int a, int b, int terms, int squarings) const {
        add_product(FIRST, ZERO, 1, b, SHRINK);
        add_product(THIRD, RECIPROCALS + terms - 1, 1, RECIPROCALS + terms, FIRST);
        for (int n = terms - 2; n >= 0; --n) add_product(THIRD, RECIPROCALS + n, 1, THIRD, FIRST);
        for (int done = 0; done < squarings; ++done) add_product(THIRD, ZERO, 1, THIRD, THIRD);
        add_product(out, ZERO, 1, a, THIRD);
    }
};
