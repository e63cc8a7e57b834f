/* One instance in each lane, in the form that every algorithm takes:
 *
 *     minimise    x'Qx / 2 + |F'x|^2 / 2 + c'x + offset
 *     subject to  lower <= C x <= upper
 *
 * The rows of C are the constraints. First come the variables themselves, then the equalities, the
 * columns of F, the rows of A that the plan keeps, and those that it only verifies. Two rows of A
 * that are each other's negative may be one constraint. A multiplier is positive at an upper limit.
 * A column of F has no limits: its multiplier equals its value.
 */
#ifndef QPJAX_PROBLEM_H
#define QPJAX_PROBLEM_H

#include "matrix.h"

/* The blocks of C below the variables, and the parts of Q: its strict upper triangle, and its
 * diagonal. */
enum { EQUALITIES, FACTORS, KEPT, LEFT_OUT, BLOCKS, TRIANGLE = BLOCKS, DIAGONAL, MATRICES };

/* What a constraint has in any lane. Limits that meet count only as fixed. */
enum { HAS_LOWER = 1, HAS_UPPER = 2, IS_FIXED = 4 };

typedef struct {
    int n, kept, count; /* Of constraints: the variables, all but those left out, and all. */
    int first[BLOCKS + 1];
    Matrix matrices[MATRICES];
    real *diagonal, *c, *lower, *upper, offset;
    uint8_t *kinds;
} Problem;

/* Each constraint's value, and its multiplier. The first n values are x. */
typedef struct {
    real *value, *multiplier;
} Point;

static Point reserve_point(Reader *reader, const Problem *problem)
{
    Point point;
    point.value = reserve_reals(reader, problem->count);
    point.multiplier = reserve_reals(reader, problem->count);
    return point;
}

static void read_problem(Reader *reader, Problem *problem)
{
    problem->first[0] = problem->n = read_int(reader);
    for (int k = 0; k < MATRICES; k++)
        problem->matrices[k] = read_matrix(reader);
    for (int block = 0; block < BLOCKS; block++)
        problem->first[block + 1] = problem->first[block] + problem->matrices[block].rows;
    problem->kept = problem->first[LEFT_OUT];
    problem->count = problem->first[BLOCKS];
    problem->diagonal = reserve_reals(reader, problem->n);
    problem->c = reserve_reals(reader, problem->n);
    problem->lower = reserve_reals(reader, problem->count);
    problem->upper = reserve_reals(reader, problem->count);
    problem->kinds = reserve(reader, (size_t)problem->kept, 1);
}

/* `ignored` has HAS_LOWER and HAS_UPPER for the limits that are only to be verified. */
static void classify(Problem *problem, const int32_t *ignored)
{
    for (int i = 0; i < problem->kept; i++) {
        const mask is_fixed = problem->lower[i] >= problem->upper[i];
        int kind = HAS_LOWER * any(is_finite(problem->lower[i]) & ~is_fixed) +
                   HAS_UPPER * any(is_finite(problem->upper[i]) & ~is_fixed);
        problem->kinds[i] =
            (uint8_t)((ignored ? kind & ~ignored[i] : kind) + IS_FIXED * any(is_fixed));
    }
}

INLINE int is_factor(const Problem *problem, int i)
{
    return i >= problem->first[FACTORS] && i < problem->first[KEPT];
}

/* The limit that a multiplier, or a side, of this sign presses on. */
INLINE real limit_at(const Problem *problem, int i, real sign)
{
    return choose(sign > 0, problem->upper[i], problem->lower[i]);
}

/* The values of the blocks before `end`, from the first n values. */
static void evaluate_rows(const Problem *problem, int end, Entries kind, real *values)
{
    fill(values + problem->n, problem->first[end] - problem->n, 0);
    for (int block = 0; block < end; block++)
        add_product(&problem->matrices[block], kind, values, values + problem->first[block]);
}

/* y += C' multipliers, without the variables' own. */
static void add_row_forces(const Problem *problem, Entries kind, const real *multipliers, real *y)
{
    for (int block = 0; block < LEFT_OUT; block++)
        add_transposed_product(&problem->matrices[block], kind, multipliers + problem->first[block],
                               y);
}

/* y = Q x, without F. */
static void multiply_hessian(const Problem *problem, Entries kind, const real *x, real *y)
{
    for (int j = 0; j < problem->n; j++)
        y[j] = (kind == ABSOLUTE ? absolute(problem->diagonal[j]) : problem->diagonal[j]) * x[j];
    add_product(&problem->matrices[TRIANGLE], kind, x, y);
    add_transposed_product(&problem->matrices[TRIANGLE], kind, x, y);
}

#endif
