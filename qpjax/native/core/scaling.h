/* Equilibration. No matrix is rescaled: an LDL' without pivoting, and an interior point step, are
 * the same in any units. Only the start, the regularisation and the thresholds need to know them.
 *
 * References: D. Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in
 * matrices", 2001. A. R. Curtis and J. K. Reid, "On the automatic scaling of matrices for Gaussian
 * elimination", 1972.
 */
#ifndef QPJAX_SCALING_H
#define QPJAX_SCALING_H

#include "ranges.h"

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

/* The size of the nearer limit that is not zero. Zero or infinite if there is none. */
INLINE real nearer_limit(const Problem *problem, int i)
{
    const real low = absolute(problem->lower[i]), high = absolute(problem->upper[i]);
    return lesser(choose(low > 0, low, high), choose(high > 0, high, low));
}

/* What is gathered of a row's or a column's scaled entries: the largest, or else their mean. */
typedef struct {
    real largest;
    Mean mean;
} Sizes;

INLINE void note(Sizes *sizes, real size, int by_mean)
{
    if (by_mean)
        include(&sizes->mean, size);
    else
        sizes->largest = greater(sizes->largest, size);
}

INLINE real size_of(Sizes sizes, int by_mean)
{
    return or_one(by_mean ? mean_of(sizes.mean) : sizes.largest);
}

/* Scales each row to size one, and notes its entries in their columns' sizes. The last column is
 * that of the limits. */
INLINE void weigh_rows(const Problem *problem, int block, const int by_mean, const real *units,
                       real per_limit, Sizes *columns)
{
    for (Row row = before_rows(&problem->matrices[block]); next_row(&row);) {
        const real limit =
            by_mean ? nearer_limit(problem, problem->first[block] + row.number) * per_limit : ZERO;
        Sizes own = {0};
        real inverse = ZERO;
        for (int pass = 0; pass < 2; pass++) {
            for (int k = 0; k < row.length; k++) {
                const int j = row.columns[k];
                const real size = units[j] * absolute(coefficient(&row, k));
                note(pass ? &columns[j] : &own, pass ? size * inverse : size, by_mean);
            }
            note(pass ? &columns[problem->n] : &own, pass ? limit * inverse : limit, by_mean);
            inverse = pass ? inverse : 1 / size_of(own, by_mean);
        }
    }
}

/* Ruiz's sweeps bring the largest entry of each row and column to one. They stay near the user's
 * units, and pass over entries that fade away. The mean owes nothing to the user's units, and lets
 * the limits, the bounds and the costs settle what the matrices leave open. */
INLINE void sweep_columns(const Problem *problem, const int by_mean, real *units, real *per_limit,
                          Sizes *columns)
{
    const int n = problem->n;
    Sizes bends = {0}, slopes = {0};
    memset(columns, 0, sizeof *columns * (size_t)(n + 1));
    for (int block = 0; block < LEFT_OUT; block++)
        weigh_rows(problem, block, by_mean, units, *per_limit, columns);
    for (int j = 0; j < n; j++) {
        note(&bends, root(absolute(problem->diagonal[j])) * units[j], by_mean);
        note(&slopes, absolute(problem->c[j]) * units[j], by_mean);
    }
    const real per_bend = 1 / size_of(bends, by_mean), per_slope = 1 / size_of(slopes, by_mean);
    for (int j = 0; j < n; j++) {
        note(&columns[j], root(absolute(problem->diagonal[j])) * units[j] * per_bend, by_mean);
        if (by_mean) {
            const real bound = nearer_limit(problem, j) * *per_limit / units[j];
            include(&columns[j].mean, only(columns[j].mean.count == 0,
                                           absolute(problem->c[j]) * units[j] * per_slope));
            include(&columns[j].mean, 1 / bound);
            include(&columns[n].mean, bound);
        }
        units[j] /= by_mean ? size_of(columns[j], 1) : root(size_of(columns[j], 0));
    }
    *per_limit /= root(size_of(columns[n], by_mean));
}

/* Units for the variables that even out the matrices, and each row's length in them. They are
 * known up to a common factor. `columns` has room for one more than the variables. */
static void equilibrate(const Problem *problem, int sweeps, int by_mean, real *units,
                        Sizes *columns)
{
    real per_limit = splat(1);
    fill(units, problem->n, 1);
    for (int sweep = 0; sweep < sweeps; sweep++)
        if (by_mean)
            sweep_columns(problem, 1, units, &per_limit, columns);
        else
            sweep_columns(problem, 0, units, &per_limit, columns);
    evaluate_rows(problem, BLOCKS, ABSOLUTE, units);
    for (int i = problem->n; i < problem->count; i++)
        units[i] = or_one(units[i]);
}

/* How far from zero a limit ordinarily lies, in these units. Zero if none does. */
static real ordinary_limit(const Problem *problem, const real *units, real floor)
{
    Mean mean = {0};
    for (int i = 0; i < problem->kept; i++) {
        const real nearer = nearer_limit(problem, i) / units[i];
        include(&mean, only(nearer > floor, nearer));
    }
    return mean_of(mean);
}

/* All else follows from the units of the variables and the objective. */
static void size_rows(const Problem *problem, Units *units)
{
    real *unit = units->value.own;
    evaluate_rows(problem, LEFT_OUT, ABSOLUTE, unit);
    for (int i = problem->n; i < problem->kept; i++)
        unit[i] = or_one(unit[i]);
    derive_stiffness(problem, units);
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
    size_rows(problem, units);
}

/* Where limits span many orders, no one size suits. A variable that has a range takes that. */
static void size_units_by_range(const Problem *problem, Ranges ranges, Units *units)
{
    real *unit = units->value.own, largest = ZERO;
    for (int j = 0; j < problem->n; j++) {
        const real width = ranges.upper[j] - ranges.lower[j];
        unit[j] = choose((width > 0) & is_finite(width), width, unit[j]);
        largest =
            greater(largest, unit[j] * (absolute(problem->c[j]) + problem->diagonal[j] * unit[j]));
    }
    units->objective = or_one(largest);
    size_rows(problem, units);
}

#endif
