/* A proposal: Douglas-Rachford steps on `w = q + M t`, whose sizes are learned.
 *
 * A step clips each value to its limits, and then solves the linear equations with one shared
 * resolvent R. With z a value plus its multiplier,
 *
 *     v = clip(z),    z += relaxation (R (2v - z - q) + free q - v) + momentum (the last change).
 *
 * The steps are in single precision, and all lanes share each pass over R.
 *
 * Reference: R. Sambharya and B. Stellato, "Learning algorithm hyperparameters for fast parametric
 * convex optimization", 2024.
 */
#ifndef QPJAX_SPLITTING_H
#define QPJAX_SPLITTING_H

#include "core.h"
#include "plan.h"

enum { STRIP = 32, FLOATS = 2 * WIDTH }; /* R is stored in strips of so many columns. */

typedef float floats __attribute__((vector_size(8 * WIDTH), aligned(4)));

typedef struct {
    int size, width, most_steps, schedule; /* The last sizes of the schedule are repeated. */
    double enough; /* An instance stops once its squared residual is below this times the gap. */
    const double *units;
    const float *relaxation, *momentum, *resolvent;
    float *z, *change, *lower, *upper, *q, *free_q, *reflected,
        *residual; /* A row for each lane. */
} Splitting;

static void read_splitting(Reader *reader, int size, Splitting *steps)
{
    steps->size = size;
    steps->width = (size + STRIP - 1) / STRIP * STRIP;
    steps->most_steps = read_int(reader);
    steps->schedule = read_int(reader);
    steps->enough = read_double(reader);
    steps->units = read_array(reader);
    steps->relaxation = read_array(reader);
    steps->momentum = read_array(reader);
    steps->resolvent = read_array(reader);
    float **tables[] = {&steps->z, &steps->change, &steps->lower,     &steps->upper,
                        &steps->q, &steps->free_q, &steps->reflected, &steps->residual};
    for (size_t k = 0; k < sizeof tables / sizeof *tables; k++)
        *tables[k] =
            reserve(reader, steps->most_steps ? LANES * (size_t)steps->width : 0, sizeof(float));
}

INLINE floats add_float_product(float a, floats b, floats c)
{
#if WIDTH == 8
    return _mm512_fmadd_ps(_mm512_set1_ps(a), b, c);
#elif WIDTH == 4
    return _mm256_fmadd_ps(_mm256_set1_ps(a), b, c);
#elif defined(__aarch64__)
    return vfmaq_n_f32(c, b, a);
#else
    return a * b + c;
#endif
}

/* Inlined, it would have too few registers for its sums. */
__attribute__((noinline)) static void multiply_resolvent(const Splitting *steps)
{
    const int size = steps->size, width = steps->width;
    for (int first = 0; first < width; first += 2 * FLOATS) {
        const float *row =
            steps->resolvent + (ptrdiff_t)(first / STRIP) * size * STRIP + first % STRIP;
        floats sums[LANES][2] = {0};
        for (int j = 0; j < size; j++, row += STRIP) {
            const floats left = ((const floats *)row)[0], right = ((const floats *)row)[1];
            EACH_LANE(lane)
            {
                const float weight = steps->reflected[lane * width + j];
                sums[lane][0] = add_float_product(weight, left, sums[lane][0]);
                sums[lane][1] = add_float_product(weight, right, sums[lane][1]);
            }
        }
        EACH_LANE(lane)
        for (int half = 0; half < 2; half++)
            ((floats *)(steps->residual + lane * width + first))[half] = sums[lane][half];
    }
}

INLINE float clipped(const Splitting *steps, int k)
{
    const float above = steps->z[k] < steps->lower[k] ? steps->lower[k] : steps->z[k];
    return above > steps->upper[k] ? steps->upper[k] : above;
}

INLINE void spread(float *table, int width, int k, real numbers)
{
    numbers = only(absolute(numbers) > 1e-25, clip(numbers, splat(-1e30), splat(1e30)));
    EACH_LANE(lane) table[lane * width + k] = (float)LANE(numbers, lane);
}

static void begin_steps(Splitting *steps, const double *pinned, const real *q, const real *lower,
                        const real *upper, const real *start)
{
    const int width = steps->width;
    float *tables[] = {steps->z,     steps->change, steps->lower,
                       steps->upper, steps->q,      steps->free_q};
    for (size_t k = 0; k < sizeof tables / sizeof *tables; k++)
        memset(tables[k], 0, sizeof(float) * LANES * (size_t)width);
    for (int k = 0; k < steps->size; k++) {
        const double unit = steps->units[k], per_unit = 1 / unit;
        const real value = clip(start[k], lower[k], upper[k]);
        spread(steps->z, width, k, value * per_unit + (start[k] - value) * unit);
        spread(steps->lower, width, k, lower[k] * per_unit);
        spread(steps->upper, width, k, upper[k] * per_unit);
        spread(steps->q, width, k, q[k] * (pinned[k] != 0 ? unit : per_unit));
        spread(steps->free_q, width, k, pinned[k] != 0 ? ZERO : q[k] * per_unit);
    }
}

/* Returns the lane's squared residual before the step. */
static double advance(const Splitting *steps, int lane, int step)
{
    const int first = lane * steps->width,
              place = step < steps->schedule ? step : steps->schedule - 1;
    const float relaxation = steps->relaxation[place], momentum = steps->momentum[place];
    floats squares = {0};
    for (int k = first; k < first + steps->width; k++)
        steps->residual[k] += steps->free_q[k] - clipped(steps, k);
    for (int k = first; k < first + steps->width; k += FLOATS) {
        const floats residual = *(floats *)(steps->residual + k);
        floats *change = (floats *)(steps->change + k);
        *change = relaxation * residual + momentum * *change;
        *(floats *)(steps->z + k) += *change;
        squares += residual * residual;
    }
    double sum = 0;
    for (int k = 0; k < FLOATS; k++)
        sum += squares[k];
    return sum;
}

/* Improves the `moving` lanes' starts, and returns the steps that each took. */
static real take_steps(Splitting *steps, const double *pinned, const real *q, const real *lower,
                       const real *upper, const Options *options, mask moving, real *start)
{
    real taken = ZERO;
    begin_steps(steps, pinned, q, lower, upper, start);
    for (int step = 0; step < fmin(steps->most_steps, iterations_allowed(options)) && any(moving);
         step++) {
        for (int k = 0; k < LANES * steps->width; k++)
            steps->reflected[k] = 2 * clipped(steps, k) - steps->z[k] - steps->q[k];
        multiply_resolvent(steps);
        taken += only(moving, splat(1));
        EACH_LANE(lane)
        if (has_lane(moving, lane))
            LANE(moving, lane) = -(advance(steps, lane, step) > steps->enough * options->gap);
    }
    for (int k = 0; k < steps->size; k++) {
        real z = ZERO, value = ZERO;
        EACH_LANE(lane) LANE(z, lane) = steps->z[lane * steps->width + k];
        EACH_LANE(lane) LANE(value, lane) = clipped(steps, lane * steps->width + k);
        real limit = choose(z < value, lower[k], upper[k]);
        start[k] =
            choose(z == value, value * steps->units[k], limit + (z - value) / steps->units[k]);
    }
    return taken;
}

#endif
