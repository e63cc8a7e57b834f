/* A proposal: the solution of the most similar past instance.
 *
 * Instances are compared in the directions of their data that best predict their faces. A past
 * value plus its multiplier is kept relative to the nearer limit, since limits move.
 */
#ifndef QPJAX_NEAREST_H
#define QPJAX_NEAREST_H

#include "matrix.h"

enum { DIMENSIONS = 16 };

typedef struct {
    int count, size;
    Matrix directions; /* Of the data, the lower limits and the upper limits, one after another. */
    Matrix places;     /* From a place and one, to half the squared distances, less a constant. */
    const double *centre;
    const int8_t *from_upper;
    const float *offsets;
    real *features, *distances;
} Nearest;

static void read_nearest(Reader *reader, Nearest *nearest)
{
    nearest->count = read_int(reader);
    nearest->size = read_int(reader);
    nearest->directions = read_matrix(reader);
    nearest->centre = read_array(reader);
    nearest->places = read_matrix(reader);
    nearest->from_upper = read_array(reader);
    nearest->offsets = read_array(reader);
    nearest->features = reserve_reals(reader, 3 * nearest->size);
    nearest->distances = reserve_reals(reader, nearest->count);
}

/* The caller has put the instance's features in place. It gets each value plus its multiplier. */
static void recall_nearest(const Nearest *nearest, const real *lower, const real *upper,
                           real *start)
{
    real place[DIMENSIONS + 1], least = splat(HUGE_VAL), closest = ZERO;
    for (int d = 0; d < DIMENSIONS; d++)
        place[d] = splat(-nearest->centre[d]);
    add_product(&nearest->directions, SIGNED, nearest->features, place);
    place[DIMENSIONS] = splat(1);
    fill(nearest->distances, nearest->count, 0);
    add_product(&nearest->places, SIGNED, place, nearest->distances);
    for (int index = 0; index < nearest->count; index++) {
        const real distance = nearest->distances[index];
        closest = choose(distance < least, splat(index), closest);
        least = lesser(least, distance);
    }
    ptrdiff_t rows[LANES];
    EACH_LANE(lane) rows[lane] = (ptrdiff_t)LANE(closest, lane) * nearest->size;
    for (int k = 0; k < nearest->size; k++) {
        real offset = ZERO, half = (upper[k] - lower[k]) / 2;
        mask from_upper = NONE;
        EACH_LANE(lane) LANE(offset, lane) = nearest->offsets[rows[lane] + k];
        EACH_LANE(lane) LANE(from_upper, lane) = -nearest->from_upper[rows[lane] + k];
        real limit = choose(from_upper, upper[k], lower[k]);
        offset = choose(from_upper, greater(offset, -half), lesser(offset, half));
        start[k] = only(is_finite(limit), limit) + offset;
    }
}

#endif
