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
#include "pricing.h"
#include "transfer.h"

typedef struct {
    DenseProblem dense;
    double *basis, *values; /* The second is laid out like the limits. */
    double *weights, *normal, *products, *direction, *row;
    /* Each slot's. The side is zero if it is free, and only an inequality's can leave. */
    double *sides, *can_leave, *duals;
    int *members;
    Pool pool;
    double rounding; /* What the data may be off by. */
} ActiveSet;

static const double VIOLATION = 1e-13, HINTED_VIOLATION = 1e-9, DEPENDENT = 1e-12, NEARLY = 100;

static void reserve_active_set(Reader *reader, const Problem *problem, ActiveSet *set)
{
    const int n = problem->n;
    reserve_dense_problem(reader, problem, &set->dense);
    set->basis = set->dense.scratch;
    set->values = reserve_vectors(reader, 1, padded(n) + padded(problem->kept - n));
    double **vectors[] = {&set->weights, &set->normal, &set->products,  &set->direction,
                          &set->row,     &set->sides,  &set->can_leave, &set->duals};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_vectors(reader, 1, n);
    reserve_pool(reader, n, &set->pool);
    set->members = reserve(reader, (size_t)n, sizeof(int));
}

static double length_of_x(const ActiveSet *set)
{
    wide squares = ZEROS;
    for (int k = 0; k < set->dense.width / WIDTH; k++) {
        wide scaled = chunks(set->values)[k] * chunks(set->dense.scales)[k];
        squares = multiply_add(scaled, scaled, squares);
    }
    return sqrt(sum_of(squares));
}

/* y += the slots' rows, times their weights. */
static void add_slots(const ActiveSet *set, double *y)
{
    const int width = set->dense.width;
    add_rows(y, set->basis, set->weights, set->dense.n, width, &set->dense.terms);
}

/* A Householder reflection turns one of the free rows into the direction. Returns its slot. */
static int enter(ActiveSet *set, double curvature)
{
    const int n = set->dense.n, width = set->dense.width;
    Largest largest = largest_above(0);
    double size;
    for (int k = 0; k < width / WIDTH; k++)
        consider(&largest, absolute(chunks(set->weights)[k]));
    const int slot = place_of(largest, &size);
    const double norm = copysign(sqrt(curvature), set->weights[slot]);
    const wide per_curvature = broadcast(1 / curvature);
    const wide reflection = broadcast(1 / (curvature + set->weights[slot] * norm));
    wide *own = chunks(set->basis + slot * width);
    for (int k = 0; k < width / WIDTH; k++) {
        chunks(set->row)[k] = chunks(set->direction)[k] + norm * own[k];
        chunks(set->weights)[k] *= -reflection;
        chunks(set->products)[k] *= only(chunks(set->sides)[k] != 0, -per_curvature);
    }
    add_outer_products(set->basis, n, width, set->weights, set->row, set->products, set->direction);
    for (int k = 0; k < width / WIDTH; k++)
        own[k] = chunks(set->direction)[k] * per_curvature;
    return slot;
}

static void leave(ActiveSet *set, int slot)
{
    const int n = set->dense.n, width = set->dense.width;
    double *own = set->basis + slot * width, *overlaps = set->products;
    clear(set->row, width);
    add_all_rows(set->row, set->dense.hessian, width, own, n, 0, width);
    multiply_square(set->basis, set->row, width, overlaps);
    const double per_square = 1 / overlaps[slot];
    for (int k = 0; k < n; k++)
        if (k != slot)
            add_scaled(set->basis + k * width, -overlaps[k] * per_square, own, width);
    for (int k = 0; k < width / WIDTH; k++)
        chunks(own)[k] *= sqrt(per_square);
    set->sides[slot] = set->can_leave[slot] = set->duals[slot] = 0;
}

/* Each slot's product with a constraint's normal, scaled and turned to this side. */
static void multiply_normal(ActiveSet *set, int place, double side)
{
    const DenseProblem *dense = &set->dense;
    const int width = dense->width;
    const double scale = side * dense->scales[place];
    if (place < width) {
        for (int k = 0; k < width; k++)
            set->products[k] = scale * set->basis[k * width + place];
        return;
    }
    for (int j = 0; j < dense->n; j++)
        set->normal[j] = scale * dense->normals[j * dense->height + place - width];
    multiply_square(set->basis, set->normal, width, set->products);
}

/* Raises a violated constraint's multiplier until it holds. Returns zero if nothing can mend it. */
static int add_constraint(ActiveSet *set, int place, double violation, int *steps_left)
{
    const DenseProblem *dense = &set->dense;
    const int width = dense->width;
    const double side = set->values[place] > dense->upper[place] ? 1 : -1;
    wide *products = chunks(set->products), *duals = chunks(set->duals);
    for (double dual = 0, rate; *steps_left > 0;) {
        --*steps_left;
        Largest soonest = largest_above(0);
        wide squares = ZEROS;
        multiply_normal(set, place, side);
        for (int k = 0; k < width / WIDTH; k++) {
            const wide weight = only(chunks(set->sides)[k] == 0, products[k]);
            const wide_mask falls = (chunks(set->can_leave)[k] != 0) & (products[k] > DEPENDENT);
            squares = multiply_add(chunks(set->weights)[k] = weight, weight, squares);
            consider(&soonest, only(falls, products[k] / only(duals[k] > 0, duals[k])));
        }
        const int leaving = place_of(soonest, &rate);
        const double curvature = sum_of(squares);
        /* A copy of the active rows that only rounding has told apart is left to the verifier. */
        if (dual == 0 && sqrt(curvature) <= NEARLY * set->rounding &&
            violation <= set->rounding * length_of_x(set)) {
            dense->lower[place] = -(dense->upper[place] = HUGE_VAL);
            return 1;
        }
        const int enters = curvature > DEPENDENT * DEPENDENT && violation * rate <= curvature;
        if (!enters && leaving < 0)
            return 0;
        const double length = enters ? violation / curvature : 1 / rate;
        clear(set->direction, width);
        add_slots(set, set->direction);
        add_scaled(set->values, -length, set->direction, width);
        for (int k = 0; k < width / WIDTH; k++)
            duals[k] -= only(chunks(set->sides)[k] != 0, length * products[k]);
        dual += length;
        violation -= length * curvature;
        if (enters) {
            const int slot = enter(set, curvature);
            set->members[slot] = place;
            set->sides[slot] = side;
            set->can_leave[slot] = dense->lower[place] < dense->upper[place];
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
    const DenseProblem *dense = &set->dense;
    const int n = dense->n, width = dense->width;
    for (int pass = 0; pass < 2; pass++) {
        memcpy(set->row, dense->c, sizeof(double) * (size_t)width);
        add_all_rows(set->row, dense->hessian, width, set->values, n, 0, width);
        multiply_square(set->basis, set->row, width, set->products);
        for (int k = 0; k < width / WIDTH; k++)
            chunks(set->weights)[k] = chunks(set->duals)[k] = -chunks(set->products)[k];
        if (pass == 1)
            return;
        for (int k = 0; k < n; k++) {
            if (set->sides[k] == 0)
                continue;
            const int place = set->members[k];
            const double limit = set->sides[k] > 0 ? dense->upper[place] : dense->lower[place];
            set->weights[k] = set->sides[k] * dense->scales[place] * (limit - set->values[place]);
        }
        add_slots(set, set->values);
    }
}

/* What was active at the start will mostly be so again, so it needs no search. */
static void add_hinted(ActiveSet *set, const real *hints, int lane, double noise, int *steps_left)
{
    const DenseProblem *dense = &set->dense;
    for (int k = 0; k < dense->n + dense->m; k++) {
        const int row = k - dense->n, place = row < 0 ? k : dense->width + row;
        if (LANE(hints[row < 0 ? dense->variables[k] : dense->rows[row]], lane) == 0)
            continue;
        double value = set->values[place];
        if (row >= 0)
            value = set->values[place] = value_of_row(dense, row, set->values);
        const double above = value - dense->upper[place], below = dense->lower[place] - value;
        const double violation = (above > below ? above : below) * dense->scales[place];
        if (violation > noise && !add_constraint(set, place, violation, steps_left))
            return;
    }
}

/* Returns the steps that it took, or -1 if it could not finish. It stops at the caller's limits. */
static int solve_lane(ActiveSet *set, const Options *options, const real *hints, int lane)
{
    const int width = set->dense.width;
    const int most_steps = (int)fmin(20.0 * set->dense.n + 100, options->most_iterations);
    int steps_left = most_steps;
    double violation;
    set->pool.floor = 0;
    set->rounding = fmin(options->residual, 1e-6);
    memcpy(set->basis, set->dense.inverse_factor, sizeof(double) * (size_t)(width * width));
    double *const cleared[] = {set->sides, set->can_leave, set->duals, set->values, set->normal};
    for (size_t k = 0; k < sizeof cleared / sizeof *cleared; k++)
        clear(cleared[k], width);
    multiply_square(set->basis, set->dense.c, width, set->weights);
    for (int k = 0; k < width / WIDTH; k++)
        chunks(set->weights)[k] = -chunks(set->weights)[k];
    add_slots(set, set->values);
    const double first = length_of_x(set);
    if (hints)
        add_hinted(set, hints, lane, HINTED_VIOLATION * first, &steps_left);
    for (;;) {
        const double noise = VIOLATION * (first + length_of_x(set));
        const int place = most_violated(&set->pool, &set->dense, set->values, noise, &violation);
        if (place < 0)
            break;
        if (most_steps - steps_left >= iterations_allowed(options))
            return most_steps - steps_left;
        if (!add_constraint(set, place, violation, &steps_left))
            return steps_left == 0 && most_steps >= options->most_iterations ? most_steps : -1;
    }
    polish(set);
    return most_steps - steps_left;
}

static void store_lane(const ActiveSet *set, Attempt *attempt, int lane)
{
    const DenseProblem *dense = &set->dense;
    const Point point = attempt->proposal;
    for (int k = 0; k < dense->n; k++) {
        const int j = dense->variables[k];
        LANE(point.value[j], lane) = set->values[k];
        LANE(attempt->verifier.curvature.diagonal[j], lane) =
            dense->curved_share * dense->hessian[k * dense->width + k];
    }
    for (int k = 0; k < dense->n; k++) {
        if (set->sides[k] == 0)
            continue;
        const int place = set->members[k], is_bound = place < dense->width;
        const int i = is_bound ? dense->variables[place] : dense->rows[place - dense->width];
        const double dual = set->can_leave[k] != 0 && set->duals[k] < 0 ? 0 : set->duals[k];
        LANE(point.multiplier[i], lane) = set->sides[k] * dense->scales[place] * dual;
        LANE(point.value[i], lane) = set->sides[k] > 0 ? dense->upper[place] : dense->lower[place];
    }
}

static void solve_by_active_set(ActiveSet *set, Attempt *attempt, const Transfer *transfer)
{
    const Problem *problem = &attempt->problem;
    const real *hints = transfer->batch->inputs[START].data ? attempt->answer.multiplier : NULL;
    mask finished = NONE;
    if (hints)
        load_start(transfer, problem, attempt->answer);
    substitute_fixed(&set->dense, problem);
    find_idle_rows(&set->dense, problem);
    copy(attempt->proposal.value, set->dense.fixed, problem->kept);
    fill(attempt->proposal.multiplier, problem->kept, 0);
    fill(attempt->verifier.curvature.diagonal, problem->n, 0);
    EACH_LANE(lane)
    {
        if (!has_lane(attempt->open, lane))
            continue;
        load_lane(&set->dense, problem, lane);
        const int steps =
            set->dense.is_definite ? solve_lane(set, &attempt->options, hints, lane) : -1;
        if (steps < 0)
            continue;
        LANE(finished, lane) = -1;
        LANE(attempt->iterations, lane) += steps;
        store_lane(set, attempt, lane);
    }
    if (any(finished))
        submit(attempt, finished);
}

#endif
