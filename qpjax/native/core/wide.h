/* A `wide` is the widest vector of doubles that the compiler's target has.
 *
 * The compiler must not contract products and sums by itself: `multiply_add` says where, so that
 * one instance alone rounds as it does in a batch.
 */
#ifndef QPJAX_WIDE_H
#define QPJAX_WIDE_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the proofs rely on NaN and infinity: compile without -ffast-math"
#endif

#if defined(__AVX512F__) && defined(__AVX512DQ__) && defined(__FMA__)
#define WIDTH 8
#elif defined(__AVX2__) && defined(__FMA__)
#define WIDTH 4
#else
#define WIDTH 2
#endif

#if WIDTH > 2
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH_ENTRY(entry) for (int entry = 0; entry < WIDTH; entry++)

typedef double wide __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef int64_t wide_mask __attribute__((vector_size(8 * WIDTH)));

#define ZEROS ((wide){0})

INLINE wide broadcast(double a) { return a - ZEROS; }
INLINE wide wide_only(wide_mask m, wide a) { return (wide)(m & (wide_mask)a); }
INLINE wide wide_absolute(wide a) { return (wide)((wide_mask)a & INT64_MAX); }

INLINE wide wide_choose(wide_mask m, wide a, wide b)
{
    return (wide)((m & (wide_mask)a) | (~m & (wide_mask)b));
}

/* `greater` and `lesser` give `a` if either is NaN. */
#if WIDTH == 8
INLINE wide wide_multiply_add(wide a, wide b, wide c) { return _mm512_fmadd_pd(a, b, c); }
INLINE wide wide_greater(wide a, wide b) { return _mm512_max_pd(b, a); }
INLINE wide wide_lesser(wide a, wide b) { return _mm512_min_pd(b, a); }
INLINE wide wide_root(wide a) { return _mm512_sqrt_pd(a); }
INLINE int wide_any(wide_mask m) { return _mm512_movepi64_mask((__m512i)m) != 0; }
#elif WIDTH == 4
INLINE wide wide_multiply_add(wide a, wide b, wide c) { return _mm256_fmadd_pd(a, b, c); }
INLINE wide wide_greater(wide a, wide b) { return _mm256_max_pd(b, a); }
INLINE wide wide_lesser(wide a, wide b) { return _mm256_min_pd(b, a); }
INLINE wide wide_root(wide a) { return _mm256_sqrt_pd(a); }
INLINE int wide_any(wide_mask m) { return _mm256_movemask_pd((__m256d)m) != 0; }
#else
#ifdef __aarch64__
INLINE wide wide_multiply_add(wide a, wide b, wide c) { return vfmaq_f64(c, a, b); }
#else
INLINE wide wide_multiply_add(wide a, wide b, wide c) { return a * b + c; }
#endif
INLINE wide wide_greater(wide a, wide b) { return wide_choose(b > a, b, a); }
INLINE wide wide_lesser(wide a, wide b) { return wide_choose(b < a, b, a); }
INLINE wide wide_root(wide a) { return (wide){sqrt(a[0]), sqrt(a[1])}; }
INLINE int wide_any(wide_mask m) { return (m[0] | m[1]) != 0; }
#endif

INLINE void copy_wide(wide *to, const wide *from, int size)
{
    for (int i = 0; i < size; i++)
        to[i] = from[i];
}

/* Rows become columns. */
INLINE void transpose(wide *square)
{
#if WIDTH == 8
    wide pairs[8], quads[8];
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
    EACH_ENTRY(row)
    for (int column = 0; column < row; column++) {
        const double kept = square[row][column];
        square[row][column] = square[column][row];
        square[column][row] = kept;
    }
#endif
}

#endif
