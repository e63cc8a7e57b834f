/* A `real` holds one number of each of LANES instances: a `wide` of them, or with ONE_LANE, one.
 *
 * No operation mixes lanes, and a branch on `any` only skips work whose result would be discarded.
 * So an answer does not depend on its neighbours. The operations take either type.
 */
#ifndef QPJAX_LANES_H
#define QPJAX_LANES_H

#include "wide.h"

#ifdef ONE_LANE
#define LANES 1
#define FOR_TYPE(name, a) __extension__ _Generic((a), wide: wide_##name, default: one_##name)
#else
#define LANES WIDTH
#define FOR_TYPE(name, a) wide_##name
#endif
#define EACH_LANE(lane) for (int lane = 0; lane < LANES; lane++)

typedef double real __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define ZERO ((real){0})
#define NONE ((mask){0})
#define ALL (~NONE)

#define choose(m, a, b) FOR_TYPE(choose, b)(m, a, b)
#define only(m, a) FOR_TYPE(only, a)(m, a)
#define absolute(a) FOR_TYPE(absolute, a)(a)
#define multiply_add(a, b, c) FOR_TYPE(multiply_add, c)(a, b, c)
#define greater(a, b) FOR_TYPE(greater, a)(a, b)
#define lesser(a, b) FOR_TYPE(lesser, a)(a, b)
#define root(a) FOR_TYPE(root, a)(a)
#define clip(a, low, high) lesser(greater(a, low), high)

#ifdef ONE_LANE
INLINE real one_choose(mask m, real a, real b) { return (real)((m & (mask)a) | (~m & (mask)b)); }
INLINE real one_only(mask m, real a) { return (real)(m & (mask)a); }
INLINE real one_absolute(real a) { return (real){fabs(a[0])}; }
INLINE real one_greater(real a, real b) { return (real){b[0] > a[0] ? b[0] : a[0]}; }
INLINE real one_lesser(real a, real b) { return (real){b[0] < a[0] ? b[0] : a[0]}; }
INLINE real one_root(real a) { return (real){sqrt(a[0])}; }
INLINE int any(mask m) { return m[0] != 0; }
INLINE void transpose_lanes(real *square) { (void)square; }

INLINE real one_multiply_add(real a, real b, real c)
{
#if WIDTH > 2 || defined(__aarch64__)
    return (real){fma(a[0], b[0], c[0])};
#else
    return a * b + c;
#endif
}
#else
INLINE int any(mask m) { return wide_any(m); }
INLINE void transpose_lanes(real *square) { transpose(square); }
#endif

INLINE real splat(double a) { return a - ZERO; }
INLINE mask is_finite(real a) { return absolute(a) < HUGE_VAL; }
INLINE mask is_nan(real a) { return ~(absolute(a) <= HUGE_VAL); }
INLINE real or_one(real size) { return choose((size > 0) & is_finite(size), size, splat(1)); }

INLINE void fill(real *vector, int size, double number)
{
    for (int i = 0; i < size; i++)
        vector[i] = splat(number);
}

INLINE void copy(real *to, const real *from, int size)
{
    for (int i = 0; i < size; i++)
        to[i] = from[i];
}

/* A vector that the lanes may share, which then takes an eighth of the cache. */
typedef struct {
    const double *shared;
    real *own;
} Numbers;

INLINE real at(Numbers numbers, int i)
{
    return numbers.own ? numbers.own[i] : splat(numbers.shared[i]);
}

/* A geometric mean, good to a tenth, from the numbers' exponent bits. */
typedef struct {
    bits exponents;
    real count;
} Mean;

INLINE void include(Mean *mean, real size)
{
    mask counts = (size > 0) & is_finite(size);
    mean->exponents += (bits)only(counts, size) >> 44;
    mean->count += only(counts, splat(1));
}

/* Zero if it has no positive number. Clang cannot pass a Mean to a function on a Cortex-M. */
INLINE real mean_of(Mean mean)
{
    /* Below 2^52, an integer is the low bits of its sum with that number. */
    const real offset = splat(4503599627370496.0);
    const real total = (real)(mean.exponents | (bits)offset) - offset;
    return (real)((bits)(total / greater(mean.count, splat(1)) + offset) << 44);
}

#endif
