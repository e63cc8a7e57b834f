/* The active set's search for its most violated constraint.
 *
 * `values` is laid out like the limits. It holds x, and gets the values of the rows that are seen.
 */
#ifndef QPJAX_PRICING_H
#define QPJAX_PRICING_H

#include "dense_problem.h"

enum { POOL = 32, WORTH_POOLING = 6 * POOL };
static const double POOL_SHARE = 0.2; /* Of the worst violation, below which the pool is spent. */

/* Copies of some rows that were violated when all were last looked at. */
typedef struct {
    int rows[POOL];
    double *normals, *values;
    double floor; /* Zero if it is empty. */
} Pool;

static void reserve_pool(Reader *reader, int n, Pool *pool)
{
    pool->normals = reserve_vectors(reader, n, POOL);
    pool->values = reserve_vectors(reader, 1, POOL);
}

INLINE wide violation_of(const DenseProblem *dense, const double *values, int chunk)
{
    const wide value = chunks(values)[chunk];
    const wide excess =
        greater(value - chunks(dense->upper)[chunk], chunks(dense->lower)[chunk] - value);
    return excess * chunks(dense->scales)[chunk];
}

static double value_of_row(const DenseProblem *dense, int row, const double *x)
{
    const double *entry = dense->normals + row;
    double even = 0, odd = 0;
    int j = 0;
    for (; j + 1 < dense->n; j += 2, entry += 2 * dense->height) {
        even += entry[0] * x[j];
        odd += entry[dense->height] * x[j + 1];
    }
    return even + odd + (j < dense->n ? entry[0] * x[j] : 0);
}

/* Each lane of each part of the rows gives its worst. */
static void fill_pool(Pool *pool, const DenseProblem *dense, const double *values)
{
    const int first = dense->width / WIDTH, count = dense->height / WIDTH, parts = POOL / WIDTH;
    for (int part = 0; part < parts; part++) {
        const int begin = count * part / parts, end = count * (part + 1) / parts;
        Largest worst = largest_above(-HUGE_VAL);
        for (int k = begin; k < end; k++)
            consider(&worst, violation_of(dense, values, first + k));
        EACH_ENTRY(entry)
        pool->rows[part * WIDTH + entry] = begin * WIDTH + (int)greater(worst.place, ZEROS)[entry];
    }
    for (int j = 0; j < dense->n; j++)
        for (int k = 0; k < POOL; k++)
            pool->normals[j * POOL + k] = dense->normals[j * dense->height + pool->rows[k]];
}

static int most_violated_in_pool(Pool *pool, const DenseProblem *dense, double *values,
                                 double *violation)
{
    Largest worst = largest_above(pool->floor);
    for (int k = 0; k < dense->width / WIDTH; k++)
        consider(&worst, violation_of(dense, values, k));
    int found = place_of(worst, violation);
    clear(pool->values, POOL);
    add_all_rows(pool->values, pool->normals, POOL, values, dense->n, 0, POOL);
    for (int k = 0; k < POOL; k++) {
        const int place = dense->width + pool->rows[k];
        const double value = values[place] = pool->values[k];
        const double above = value - dense->upper[place], below = dense->lower[place] - value;
        const double excess = (above > below ? above : below) * dense->scales[place];
        found = excess > *violation ? place : found;
        *violation = excess > *violation ? excess : *violation;
    }
    return found;
}

/* Many rows are all looked at only when the pool is spent. */
static int most_violated(Pool *pool, const DenseProblem *dense, double *values, double noise,
                         double *violation)
{
    const int width = dense->width, height = dense->height;
    int place = pool->floor > noise ? most_violated_in_pool(pool, dense, values, violation) : -1;
    if (place >= 0)
        return place;
    Largest worst = largest_above(noise);
    clear(values + width, height);
    add_all_rows(values + width, dense->normals, height, values, dense->n, 0, height);
    for (int k = 0; k < (width + height) / WIDTH; k++)
        consider(&worst, violation_of(dense, values, k));
    place = place_of(worst, violation);
    if (place >= 0 && height >= WORTH_POOLING) {
        fill_pool(pool, dense, values);
        pool->floor = POOL_SHARE * *violation;
    }
    return place;
}

#endif
