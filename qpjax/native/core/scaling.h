/* Equilibration. No matrix is rescaled: an LDL' without pivoting, and an interior point step, are
 * the same in any units. Only the start, the regularisation and the thresholds need to know them.
 *
 * Reference: R. Sinkhorn and P. Knopp, "Concerning nonnegative matrices and doubly stochastic
 * matrices", 1967.
 */
#ifndef QPJAX_SCALING_H
#define QPJAX_SCALING_H

#include "problem.h"

typedef struct {
    Numbers value;      /* A typical one of each constraint. */
    real objective;     /* A typical change of it. */
    Numbers stiffness;  /* A typical multiplier over a typical value, */
    Numbers compliance; /* and the reciprocal. */
} Units;

static const double NEGLIGIBLE = 1e-13; /* Beside the largest number of its kind. */

/* They are the plan's if it has some, and otherwise each instance's own. */
static void read_units(Reader *reader, const Problem *problem, Units *units)
{
    Numbers *vectors[] = {&units->value, &units->stiffness, &units->compliance};
    units->objective = splat(read_double(reader));
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        if (!(vectors[k]->shared = read_array(reader)))
            vectors[k]->own = reserve_reals(reader, problem->kept);
}

static void derive_stiffness(const Problem *problem, Units *units)
{
    const real per_objective = 1 / units->objective, *value = units->value.own;
    for (int i = 0; i < problem->kept; i++)
        units->stiffness.own[i] =
            1 / (units->compliance.own[i] = value[i] * value[i] * per_objective);
}

/* Units for the variables that even out the matrices, and each row's length in them. They are
 * known up to a common factor. `scratch` has room for every constraint and every variable. */
static void equilibrate(const Problem *problem, int sweeps, real *units, real *scratch)
{
    const int n = problem->n;
    real *weights = scratch + problem->count;
    fill(units, n, 1);
    for (int sweep = 0; sweep < sweeps; sweep++) {
        real heaviest = ZERO, stiffest = ZERO;
        evaluate_rows(problem, LEFT_OUT, ABSOLUTE, units);
        for (int i = n; i < problem->kept; i++)
            scratch[i] = 1 / or_one(units[i]);
        fill(weights, n, 0);
        add_row_forces(problem, ABSOLUTE, scratch, weights);
        for (int j = 0; j < n; j++) {
            scratch[j] = root(absolute(problem->diagonal[j])) * units[j];
            heaviest = greater(heaviest, weights[j] *= units[j]);
            stiffest = greater(stiffest, scratch[j]);
        }
        real per_weight = 1 / or_one(heaviest), per_stiffness = 1 / or_one(stiffest);
        for (int j = 0; j < n; j++)
            units[j] /= or_one(greater(weights[j] * per_weight, scratch[j] * per_stiffness));
    }
    evaluate_rows(problem, BLOCKS, ABSOLUTE, units);
    for (int i = n; i < problem->count; i++)
        units[i] = or_one(units[i]);
}

/* How far from zero a limit ordinarily lies, in these units. Zero if none does. */
static real ordinary_limit(const Problem *problem, const real *units, real floor)
{
    Mean mean = {0};
    for (int i = 0; i < problem->kept; i++) {
        real low = absolute(problem->lower[i]), high = absolute(problem->upper[i]);
        real nearer = lesser(choose(low > 0, low, high), choose(high > 0, high, low)) / units[i];
        include(&mean, only(nearer > floor, nearer));
    }
    return mean_of(mean);
}

/* From the matrices' units to those of the solution, which lies where the limits or the curvature
 * stop it. A variable whose cost is more than `most_cost` ordinary ones is taken to be tiny. */
static void size_units(const Problem *problem, const real *balanced, double most_cost, Units *units)
{
    const int n = problem->n;
    Mean slopes = {0}, bends = {0}, terms = {0};
    real steepest = ZERO, stiffest = ZERO;
    for (int j = 0; j < n; j++) {
        steepest = greater(steepest, absolute(problem->c[j]) * balanced[j]);
        stiffest = greater(stiffest, problem->diagonal[j] * balanced[j] * balanced[j]);
    }
    for (int j = 0; j < n; j++) {
        real slope = absolute(problem->c[j]) * balanced[j];
        real bend = problem->diagonal[j] * balanced[j] * balanced[j];
        include(&slopes, only(slope > NEGLIGIBLE * steepest, slope));
        include(&bends, only(bend > NEGLIGIBLE * stiffest, bend));
    }
    /* Limits that should be zero are often rounding errors, which must not set the scale. */
    real demand = ZERO;
    for (int i = 0; i < problem->kept; i++)
        demand = greater(demand, greater(problem->lower[i], -problem->upper[i]) / balanced[i]);
    real to_limits = ordinary_limit(problem, balanced, 1e-4 * demand);
    real to_minimum = mean_of(slopes) / mean_of(bends);
    real size = choose(to_limits > 0, to_limits, to_minimum);
    size = or_one(choose(to_minimum > 0, lesser(size, to_minimum), size));

    real *unit = units->value.own;
    for (int j = 0; j < n; j++) {
        real width = problem->upper[j] - problem->lower[j];
        unit[j] = choose(width > 0, lesser(size * balanced[j], width), size * balanced[j]);
        include(&terms, unit[j] * (absolute(problem->c[j]) + problem->diagonal[j] * unit[j]));
    }
    units->objective = or_one(mean_of(terms));
    for (int j = 0; j < n; j++) {
        real most = most_cost * units->objective;
        unit[j] = lesser(unit[j], most / absolute(problem->c[j]));
        unit[j] = lesser(unit[j], root(most / absolute(problem->diagonal[j])));
    }
    /* A fixed variable takes no part in a row's length, which takes the M out of a big-M row. */
    for (int j = 0; j < n; j++)
        unit[j] = choose(problem->upper[j] > problem->lower[j], unit[j], 1e-6 * unit[j]);
    evaluate_rows(problem, LEFT_OUT, ABSOLUTE, unit);
    for (int i = n; i < problem->kept; i++)
        unit[i] = or_one(unit[i]);
    derive_stiffness(problem, units);
}

#endif
