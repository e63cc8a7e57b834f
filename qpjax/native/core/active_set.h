/* The dual active-set method, for small dense problems with a definite Q, one lane at a time.
 *
 * From the unconstrained minimiser it adds the most violated constraint, and drops those whose
 * multipliers reach zero. Each row of `basis` is a slot. A free slot's row is orthogonal to every
 * active constraint, and the free rows are orthonormal in Q's inner product. An occupied slot's row
 * has product one with its own constraint, and zero with the other active ones. So every change is
 * a dense update of rank two.
 *
 * Reference: D. Goldfarb and A. Idnani, "A numerically stable dual method for solving strictly
 * convex quadratic programs", 1983.
 */
#ifndef QPJAX_ACTIVE_SET_H
#define QPJAX_ACTIVE_SET_H

#include "answer.h"
#include "dense.h"

typedef struct {
    int n, width, rows, height; /* The variables and the other constraints, and both padded. */
    int has_hessian, has_normals, is_definite;
    double *hessian, *normals; /* The second is C' without the variables. */
    double *first_basis, *basis;
    double *scales, *lower, *upper, *values; /* Of the variables, and from `width` on, the rows. */
    double *c, *weights, *normal, *products, *direction, *row;
    double *sides, *duals; /* Each slot's, with a side of zero if it is free. */
    int *members;
    Combination terms;
} ActiveSet;

static const double LEAST_PIVOT = 1e-10; /* As a share of the diagonal. */
static const double VIOLATION = 1e-13, DEPENDENT = 1e-12;

static void reserve_active_set(Reader *reader, const Problem *problem, ActiveSet *set)
{
    const int n = set->n = problem->n;
    set->rows = problem->kept - n;
    set->width = padded(n);
    set->height = padded(set->rows);
    set->hessian = reserve_vectors(reader, n, n);
    set->normals = reserve_vectors(reader, n, set->rows);
    set->first_basis = reserve_vectors(reader, n, n);
    set->basis = reserve_vectors(reader, n, n);
    double **long_vectors[] = {&set->scales, &set->lower, &set->upper, &set->values};
    for (size_t k = 0; k < sizeof long_vectors / sizeof *long_vectors; k++)
        *long_vectors[k] = reserve_vectors(reader, 1, set->width + set->height);
    double **vectors[] = {&set->c,         &set->weights, &set->normal, &set->products,
                          &set->direction, &set->row,     &set->sides,  &set->duals};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_vectors(reader, 1, n);
    set->members = reserve(reader, (size_t)n, sizeof(int));
    set->terms = reserve_combination(reader, n + 1);
}

INLINE double *slot_row(const ActiveSet *set, double *matrix, int slot)
{
    return matrix + slot * set->width;
}

/* The inverse of Q's Cholesky factor. `basis` holds the factor meanwhile. */
static int factor_hessian(ActiveSet *set)
{
    const int n = set->n, width = set->width;
    memcpy(set->basis, set->hessian, sizeof(double) * (size_t)(n * width));
    clear(set->first_basis, n * width);
    for (int i = 0; i < n; i++) {
        double *upper = slot_row(set, set->basis, i), *inverse = slot_row(set, set->first_basis, i);
        for (int k = 0; k < i; k++)
            add_term(&set->terms, -set->basis[k * width + i], slot_row(set, set->basis, k));
        add_combination(upper, &set->terms, i, width);
        if (!(upper[i] > LEAST_PIVOT * set->hessian[i * width + i]))
            return 0;
        inverse[i] = 1;
        for (int k = 0; k < i; k++)
            add_term(&set->terms, -set->basis[k * width + i], slot_row(set, set->first_basis, k));
        add_combination(inverse, &set->terms, 0, padded(i));
        const double scale = 1 / sqrt(upper[i]);
        for (int k = 0; k < width / LANES; k++) {
            chunks(upper)[k] *= scale;
            chunks(inverse)[k] *= scale;
        }
    }
    return 1;
}

static void load_hessian(ActiveSet *set, const Problem *problem, int lane)
{
    const int n = set->n, width = set->width;
    clear(set->hessian, n * width);
    add_to_dense(&problem->matrices[TRIANGLE], lane, set->hessian, width, 1);
    for (int i = 0; i < n; i++) {
        set->hessian[i * width + i] = problem->diagonal[i][lane];
        for (int j = 0; j < i; j++)
            set->hessian[i * width + j] = set->hessian[j * width + i];
    }
    for (int k = problem->first[FACTORS] - n; k < problem->first[KEPT] - n; k++) {
        clear(set->row, width);
        for (int j = 0; j < n; j++)
            set->row[j] = set->normals[j * set->height + k];
        for (int j = 0; j < n; j++)
            add_scaled(slot_row(set, set->hessian, j), set->row[j], set->row, width);
    }
    set->is_definite = factor_hessian(set);
}

/* One over each constraint's length, in the variables that give Q a unit diagonal. */
static void measure_rows(ActiveSet *set)
{
    real *squares = chunks(set->scales + set->width);
    clear(set->scales, set->width + set->height);
    for (int j = 0; j < set->n; j++) {
        const real *column = chunks(set->normals + j * set->height);
        const real weight = splat(1 / set->hessian[j * set->width + j]);
        set->scales[j] = 1 / sqrt(weight[0]);
        for (int k = 0; k < set->height / LANES; k++)
            squares[k] = multiply_add(weight * column[k], column[k], squares[k]);
    }
    for (int k = 0; k < set->height / LANES; k++)
        squares[k] = 1 / root(or_one(squares[k]));
}

/* What the instances share is worked out once. */
static void load_lane(ActiveSet *set, const Problem *problem, int lane)
{
    const Matrix *matrices = problem->matrices;
    const int n = set->n, was_loaded = set->has_hessian && set->has_normals;
    if (!set->has_normals) {
        clear(set->normals, n * set->height);
        for (int block = 0; block < LEFT_OUT; block++)
            add_to_dense(&matrices[block], lane, set->normals + problem->first[block] - n, 1,
                         set->height);
    }
    if (!set->has_hessian)
        load_hessian(set, problem, lane);
    if (!was_loaded && set->is_definite)
        measure_rows(set);
    set->has_normals = !matrices[EQUALITIES].own && !matrices[FACTORS].own && !matrices[KEPT].own;
    set->has_hessian = !matrices[TRIANGLE].own && !matrices[DIAGONAL].own && !matrices[FACTORS].own;
    for (int k = 0; k < set->width + set->height; k++) {
        int i = k < set->width ? k : k - set->width + n;
        int exists = k < set->width ? k < n : i < problem->kept && !is_factor(problem, i);
        set->lower[k] = exists ? problem->lower[i][lane] : -HUGE_VAL;
        set->upper[k] = exists ? problem->upper[i][lane] : HUGE_VAL;
        if (k < set->width)
            set->c[k] = k < n ? problem->c[k][lane] : 0;
    }
}

static void evaluate_dense_rows(ActiveSet *set)
{
    clear(set->values + set->width, set->height);
    add_rows(set->values + set->width, set->normals, set->values, set->n, set->height, &set->terms);
}

static double length_of_x(const ActiveSet *set)
{
    real squares = ZERO;
    for (int k = 0; k < set->width / LANES; k++) {
        real scaled = chunks(set->values)[k] * chunks(set->scales)[k];
        squares = multiply_add(scaled, scaled, squares);
    }
    return sqrt(sum_of(squares));
}

static int most_violated(ActiveSet *set, double noise, double *violation)
{
    Largest worst = largest_above(noise);
    evaluate_dense_rows(set);
    for (int k = 0; k < (set->width + set->height) / LANES; k++) {
        real value = chunks(set->values)[k];
        real excess = greater(value - chunks(set->upper)[k], chunks(set->lower)[k] - value);
        consider(&worst, excess * chunks(set->scales)[k]);
    }
    return place_of(worst, violation);
}

static void multiply_basis(ActiveSet *set, const double *vector, double *products)
{
    for (int slot = 0; slot < set->n; slot++)
        products[slot] = dot(slot_row(set, set->basis, slot), vector, set->width);
}

/* A Householder reflection turns one of the free rows into the direction. Returns its slot. */
static int enter(ActiveSet *set, double curvature)
{
    const double *products = set->products;
    int slot = -1;
    for (int k = 0; k < set->n; k++)
        if (set->sides[k] == 0 && (slot < 0 || fabs(products[k]) > fabs(products[slot])))
            slot = k;
    const double norm = copysign(sqrt(curvature), products[slot]);
    const double per_curvature = 1 / curvature,
                 reflection = 1 / (curvature + products[slot] * norm);
    double *own = slot_row(set, set->basis, slot);
    for (int k = 0; k < set->width; k++) {
        set->row[k] = set->direction[k] + norm * own[k];
        own[k] = set->direction[k] * per_curvature;
    }
    for (int k = 0; k < set->n; k++) {
        int is_free = set->sides[k] == 0;
        if (k != slot && products[k] != 0)
            add_scaled(slot_row(set, set->basis, k),
                       -products[k] * (is_free ? reflection : per_curvature),
                       is_free ? set->row : set->direction, set->width);
    }
    return slot;
}

static void leave(ActiveSet *set, int slot)
{
    double *own = slot_row(set, set->basis, slot), *overlaps = set->products;
    clear(set->row, set->width);
    add_rows(set->row, set->hessian, own, set->n, set->width, &set->terms);
    multiply_basis(set, set->row, overlaps);
    for (int k = 0; k < set->n; k++)
        if (k != slot)
            add_scaled(slot_row(set, set->basis, k), -overlaps[k] / overlaps[slot], own,
                       set->width);
    for (int k = 0; k < set->width / LANES; k++)
        chunks(own)[k] *= 1 / sqrt(overlaps[slot]);
    set->sides[slot] = set->duals[slot] = 0;
}

/* Raises a violated constraint's multiplier until it holds. Returns zero if nothing can mend it. */
static int add_constraint(ActiveSet *set, int place, double violation, int *steps_left)
{
    const int n = set->n, width = set->width;
    const double side = set->values[place] > set->upper[place] ? 1 : -1;
    clear(set->normal, width);
    for (int j = 0; j < n; j++)
        set->normal[j] =
            side * set->scales[place] *
            (place < width ? j == place : set->normals[j * set->height + place - width]);
    for (double dual = 0; (*steps_left)-- > 0;) {
        double curvature = 0, length = HUGE_VAL;
        int leaving = -1;
        multiply_basis(set, set->normal, set->products);
        for (int k = 0; k < n; k++) {
            const double product = set->products[k];
            set->weights[k] = set->sides[k] == 0 ? product : 0;
            curvature += set->weights[k] * product;
            if (set->sides[k] != 0 && product > DEPENDENT && set->duals[k] < length * product &&
                set->lower[set->members[k]] < set->upper[set->members[k]])
                length = set->duals[leaving = k] / product;
        }
        const int enters = curvature > DEPENDENT * DEPENDENT && violation <= length * curvature;
        if (!enters && leaving < 0)
            return 0;
        length = enters ? violation / curvature : length;
        clear(set->direction, width);
        add_rows(set->direction, set->basis, set->weights, n, width, &set->terms);
        add_scaled(set->values, -length, set->direction, width);
        for (int k = 0; k < n; k++)
            set->duals[k] -= set->sides[k] == 0 ? 0 : length * set->products[k];
        dual += length;
        violation -= length * curvature;
        if (enters) {
            const int slot = enter(set, curvature);
            set->members[slot] = place;
            set->sides[slot] = side;
            set->duals[slot] = dual;
            return 1;
        }
        leave(set, leaving);
    }
    return 0;
}

/* A Newton step on the final face takes out the errors that the updates have gathered. */
static void polish(ActiveSet *set)
{
    for (int pass = 0; pass < 2; pass++) {
        memcpy(set->row, set->c, sizeof(double) * (size_t)set->width);
        add_rows(set->row, set->hessian, set->values, set->n, set->width, &set->terms);
        multiply_basis(set, set->row, set->products);
        for (int k = 0; k < set->n; k++) {
            const int place = set->sides[k] != 0 ? set->members[k] : 0;
            const double limit = set->sides[k] > 0 ? set->upper[place] : set->lower[place];
            set->duals[k] = -set->products[k];
            set->weights[k] = set->sides[k] == 0 ? -set->products[k]
                                                 : set->sides[k] * set->scales[place] *
                                                       (limit - set->values[place]);
        }
        if (pass == 0)
            add_rows(set->values, set->basis, set->weights, set->n, set->width, &set->terms);
    }
}

/* Returns the steps that it took, or -1 if it could not finish. */
static int solve_lane(ActiveSet *set, int most_steps)
{
    int steps_left = most_steps, place;
    double violation;
    memcpy(set->basis, set->first_basis, sizeof(double) * (size_t)(set->n * set->width));
    clear(set->sides, set->width);
    clear(set->duals, set->width);
    clear(set->values, set->width);
    multiply_basis(set, set->c, set->products);
    for (int k = 0; k < set->n; k++)
        set->weights[k] = -set->products[k];
    add_rows(set->values, set->basis, set->weights, set->n, set->width, &set->terms);
    const double first = length_of_x(set);
    while ((place = most_violated(set, VIOLATION * (first + length_of_x(set)), &violation)) >= 0)
        if (!add_constraint(set, place, violation, &steps_left))
            return -1;
    polish(set);
    return most_steps - steps_left;
}

static void solve_by_active_set(ActiveSet *set, Attempt *attempt)
{
    const Problem *problem = &attempt->problem;
    const Point point = attempt->proposal;
    const int most_steps = (int)fmin(20.0 * set->n + 100, attempt->options.most_iterations);
    mask finished = NONE;
    fill(point.value, problem->kept, 0);
    fill(point.multiplier, problem->kept, 0);
    EACH_LANE(lane)
    {
        if (!attempt->open[lane])
            continue;
        load_lane(set, problem, lane);
        const int steps = set->is_definite ? solve_lane(set, most_steps) : -1;
        if (steps < 0)
            continue;
        finished[lane] = -1;
        attempt->iterations[lane] += steps;
        for (int j = 0; j < set->n; j++)
            point.value[j][lane] = set->values[j];
        for (int k = 0; k < set->n; k++) {
            if (set->sides[k] == 0)
                continue;
            const int place = set->members[k],
                      i = place < set->width ? place : place - set->width + set->n;
            const double dual =
                set->lower[place] < set->upper[place] ? fmax(set->duals[k], 0) : set->duals[k];
            point.multiplier[i][lane] = set->sides[k] * set->scales[place] * dual;
            point.value[i][lane] = set->sides[k] > 0 ? set->upper[place] : set->lower[place];
        }
    }
    /* The factor has shown that Q is definite. No more is claimed of it. */
    fill(attempt->verifier.curvature.diagonal, set->n, 0);
    if (any(finished))
        submit(attempt, finished);
}

#endif
