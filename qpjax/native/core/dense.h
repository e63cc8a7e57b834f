/* Dense algebra within one instance. Here a `real` holds neighbouring entries of one vector, whose
 * length is padded with zeros to a multiple of MOST_LANES.
 */
#ifndef QPJAX_DENSE_H
#define QPJAX_DENSE_H

#include "core.h"
#include "plan.h"

INLINE int padded(int size) { return (size + MOST_LANES - 1) / MOST_LANES * MOST_LANES; }
INLINE real *chunks(const double *vector) { return (real *)vector; }

static inline double *reserve_vectors(Reader *reader, int count, int size)
{
    return reserve(reader, (size_t)count * (size_t)padded(size), sizeof(double));
}

INLINE void clear(double *vector, int size) { memset(vector, 0, sizeof(double) * (size_t)size); }

INLINE double sum_of(real numbers)
{
    double sums[LANES];
    memcpy(sums, &numbers, sizeof sums);
    for (int half = LANES / 2; half; half /= 2)
        for (int lane = 0; lane < half; lane++)
            sums[lane] += sums[lane + half];
    return sums[0];
}

INLINE double dot(const double *a, const double *b, int size)
{
    real sum = ZERO;
    for (int k = 0; k < size / LANES; k++)
        sum = multiply_add(chunks(a)[k], chunks(b)[k], sum);
    return sum_of(sum);
}

INLINE void add_scaled(double *y, double weight, const double *x, int size)
{
    for (int k = 0; k < size / LANES; k++)
        chunks(y)[k] = multiply_add(splat(weight), chunks(x)[k], chunks(y)[k]);
}

/* Some rows of a matrix, each with a weight. */
typedef struct {
    int count;
    const double **rows;
    double *weights;
} Combination;

static Combination reserve_combination(Reader *reader, int most)
{
    Combination terms = {0};
    terms.rows = reserve(reader, (size_t)most, sizeof(double *));
    terms.weights = reserve_vectors(reader, 1, most);
    return terms;
}

INLINE void add_term(Combination *terms, double weight, const double *row)
{
    terms->rows[terms->count] = row;
    terms->weights[terms->count] = weight;
    terms->count += weight != 0;
}

INLINE void combine_chunks(const int width, const Combination *terms, int first, real *y)
{
    real sums[8];
    copy(sums, y + first, width);
    for (int t = 0; t < terms->count; t++) {
        const real weight = splat(terms->weights[t]), *row = chunks(terms->rows[t]) + first;
        for (int k = 0; k < width; k++)
            sums[k] = multiply_add(weight, row[k], sums[k]);
    }
    copy(y + first, sums, width);
}

/* y += the terms, from entry `first` on. The combination is left empty. */
static void add_combination(double *y, Combination *terms, int first, int size)
{
    int k = first / LANES, end = size / LANES;
    for (; k + 8 <= end; k += 8)
        combine_chunks(8, terms, k, chunks(y));
    if (k + 4 <= end)
        combine_chunks(4, terms, k, chunks(y)), k += 4;
    if (k + 2 <= end)
        combine_chunks(2, terms, k, chunks(y)), k += 2;
    if (k < end)
        combine_chunks(1, terms, k, chunks(y));
    terms->count = 0;
}

/* y += matrix' x, for a matrix with `count` rows of length `size`. A zero in x costs nothing. */
static void add_rows(double *y, const double *matrix, const double *x, int count, int size,
                     Combination *terms)
{
    for (int i = 0; i < count; i++)
        add_term(terms, x[i], matrix + (ptrdiff_t)i * size);
    add_combination(y, terms, 0, size);
}

/* The largest of the numbers that it is shown, and the first place that has it. */
typedef struct {
    real value, place, next;
} Largest;

INLINE Largest largest_above(double floor)
{
    Largest largest = {splat(floor), splat(-1), ZERO};
    EACH_LANE(lane) largest.next[lane] = lane;
    return largest;
}

INLINE void consider(Largest *largest, real numbers)
{
    largest->place = choose(numbers > largest->value, largest->next, largest->place);
    largest->value = greater(largest->value, numbers);
    largest->next += LANES;
}

/* -1 if none was above the floor. */
INLINE int place_of(Largest largest, double *value)
{
    int best = 0;
    for (int lane = 1; lane < LANES; lane++)
        if (largest.value[lane] > largest.value[best] ||
            (largest.value[lane] == largest.value[best] &&
             largest.place[lane] < largest.place[best]))
            best = lane;
    *value = largest.value[best];
    return (int)largest.place[best];
}

#endif
