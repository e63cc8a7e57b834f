/* A `real` holds one number of each of LANES instances.
 *
 * No operation mixes lanes, and a branch on `any` only skips work whose result would be discarded.
 * So an answer does not depend on its neighbours. The compiler must not contract products and
 * sums by itself: `multiply_add` says where, so that every number of lanes rounds alike.
 */
#ifndef QPJAX_LANES_H
#define QPJAX_LANES_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the proofs rely on NaN and infinity: compile without -ffast-math"
#endif
#ifndef LANES
#define LANES 2
#endif

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE(lane) for (int lane = 0; lane < LANES; lane++)

typedef double real __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define ZERO ((real){0})
#define NONE ((mask){0})
#define ALL (~NONE)

INLINE real splat(double a) { return a - ZERO; }
INLINE real choose(mask m, real a, real b) { return (real)((m & (mask)a) | (~m & (mask)b)); }
INLINE real only(mask m, real a) { return (real)(m & (mask)a); }
INLINE real absolute(real a) { return (real)((bits)a & (UINT64_MAX >> 1)); }
INLINE mask is_finite(real a) { return absolute(a) < HUGE_VAL; }
INLINE mask is_nan(real a) { return ~(absolute(a) <= HUGE_VAL); }

/* `greater` and `lesser` give `a` if either is NaN. */
#if LANES == 8
INLINE real multiply_add(real a, real b, real c) { return _mm512_fmadd_pd(a, b, c); }
INLINE real greater(real a, real b) { return _mm512_max_pd(b, a); }
INLINE real lesser(real a, real b) { return _mm512_min_pd(b, a); }
INLINE real root(real a) { return _mm512_sqrt_pd(a); }
INLINE int any(mask m) { return _mm512_movepi64_mask((__m512i)m) != 0; }
#elif LANES == 4
INLINE real multiply_add(real a, real b, real c) { return _mm256_fmadd_pd(a, b, c); }
INLINE real greater(real a, real b) { return _mm256_max_pd(b, a); }
INLINE real lesser(real a, real b) { return _mm256_min_pd(b, a); }
INLINE real root(real a) { return _mm256_sqrt_pd(a); }
INLINE int any(mask m) { return _mm256_movemask_pd((__m256d)m) != 0; }
#else
INLINE real multiply_add(real a, real b, real c)
{
#if defined(__aarch64__) && LANES == 2
    return vfmaq_f64(c, a, b);
#elif defined(__FMA__) || defined(__aarch64__)
    return splat(fma(a[0], b[0], c[0]));
#else
    return a * b + c;
#endif
}
INLINE real greater(real a, real b) { return choose(b > a, b, a); }
INLINE real lesser(real a, real b) { return choose(b < a, b, a); }
INLINE real root(real a)
{
    EACH_LANE(lane) a[lane] = sqrt(a[lane]);
    return a;
}
INLINE int any(mask m) { return (m[0] | m[LANES - 1]) != 0; }
#endif

INLINE real clip(real a, real low, real high) { return lesser(greater(a, low), high); }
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

/* Rows become columns. */
INLINE void transpose(real *square)
{
#if LANES == 8
    real pairs[8], quads[8];
    for (int k = 0; k < 8; k += 2) {
        pairs[k] = _mm512_unpacklo_pd(square[k], square[k + 1]);
        pairs[k + 1] = _mm512_unpackhi_pd(square[k], square[k + 1]);
    }
    for (int k = 0; k < 4; k++) {
        const int first = k / 2 * 4 + k % 2;
        quads[first] = _mm512_shuffle_f64x2(pairs[first], pairs[first + 2], 0x88);
        quads[first + 2] = _mm512_shuffle_f64x2(pairs[first], pairs[first + 2], 0xdd);
    }
    for (int k = 0; k < 4; k++) {
        square[k] = _mm512_shuffle_f64x2(quads[k], quads[k + 4], 0x88);
        square[k + 4] = _mm512_shuffle_f64x2(quads[k], quads[k + 4], 0xdd);
    }
#else
    EACH_LANE(row)
    for (int column = 0; column < row; column++) {
        const double kept = square[row][column];
        square[row][column] = square[column][row];
        square[column][row] = kept;
    }
#endif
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

/* Zero if it has no positive number. */
static inline real mean_of(Mean mean)
{
    /* Below 2^52, an integer is the low bits of its sum with that number. */
    const real offset = splat(4503599627370496.0);
    const real total = (real)(mean.exponents | (bits)offset) - offset;
    return (real)((bits)(total / greater(mean.count, splat(1)) + offset) << 44);
}

#endif
