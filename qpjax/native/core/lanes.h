/* A `real` holds one number of each of LANES instances: it is a `wide`, or with ONE_LANE a double.
 *
 * No operation mixes lanes, and a branch on `any` only skips work whose result would be discarded.
 * So an answer does not depend on its neighbours. The operations take a `wide` too.
 */
#ifndef QPJAX_LANES_H
#define QPJAX_LANES_H

#include "wide.h"

#ifdef ONE_LANE
/* A comparison gives 1 and not -1, so only a mask's lowest bit counts. */
#pragma GCC diagnostic ignored "-Wbool-operation"
#ifdef __clang__
#pragma GCC diagnostic ignored "-Wunknown-warning-option"
#pragma GCC diagnostic ignored "-Wbitwise-instead-of-logical"
#endif
#define LANES 1
#define LANE(a, lane) (&(a))[0 * (lane)]
#define FOR_TYPE(name, a) __extension__ _Generic((a), wide: wide_##name, default: one_##name)
typedef double real;
typedef int mask;
typedef uint64_t bits;
#else
#define LANES WIDTH
#define LANE(a, lane) (a)[lane]
#define FOR_TYPE(name, a) wide_##name
typedef wide real;
typedef wide_mask mask;
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
#endif

#define EACH_LANE(lane) for (int lane = 0; lane < LANES; lane++)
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
INLINE real one_choose(mask m, real a, real b) { return m & 1 ? a : b; }
INLINE real one_only(mask m, real a) { return m & 1 ? a : 0; }
INLINE real one_absolute(real a) { return fabs(a); }
INLINE real one_greater(real a, real b) { return b > a ? b : a; }
INLINE real one_lesser(real a, real b) { return b < a ? b : a; }
INLINE real one_root(real a) { return sqrt(a); }
INLINE int any(mask m) { return m & 1; }
INLINE void transpose_lanes(real *square) { (void)square; }

INLINE real one_multiply_add(real a, real b, real c)
{
#if WIDTH > 2 || defined(__aarch64__)
    return fma(a, b, c);
#else
    return a * b + c;
#endif
}
#else
INLINE int any(mask m) { return wide_any(m); }
INLINE void transpose_lanes(real *square) { transpose(square); }
#endif

INLINE int has_lane(mask m, int lane) { return (int)(LANE(m, lane) & 1); }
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

typedef union {
    real number;
    bits pattern;
} Bits;

INLINE bits bits_of(real a) { return ((Bits){.number = a}).pattern; }
INLINE real from_bits(bits a) { return ((Bits){.pattern = a}).number; }

/* A geometric mean, good to a tenth, from the numbers' exponent bits. */
typedef struct {
    bits exponents;
    real count;
} Mean;

INLINE void include(Mean *mean, real size)
{
    mask counts = (size > 0) & is_finite(size);
    mean->exponents += bits_of(only(counts, size)) >> 44;
    mean->count += only(counts, splat(1));
}

/* Zero if it has no positive number. */
static inline real mean_of(Mean mean)
{
    /* Below 2^52, an integer is the low bits of its sum with that number. */
    const real offset = splat(4503599627370496.0);
    const real total = from_bits(mean.exponents | bits_of(offset)) - offset;
    return from_bits(bits_of(total / greater(mean.count, splat(1)) + offset) << 44);
}

#endif
