/* Bound tightening: the range that each row leaves a variable, given the bounds of the others.
 *
 * Reference: E. D. Andersen and K. D. Andersen, "Presolving in linear programming", 1995.
 */
#ifndef QPJAX_RANGES_H
#define QPJAX_RANGES_H

#include "problem.h"

static const double ROUNDING = 1e-14; /* What it can do to a short sum. */

/* Every feasible x lies within them. */
typedef struct {
    real *lower, *upper;
} Ranges;

/* From `sign` times the row <= limit. No term can rise from its least by more than their sum can.
 */
static void tighten_by_row(const Problem *problem, Row row, double sign, real limit, Ranges ranges)
{
    real spare = limit, terms = absolute(limit);
    for (int k = 0; k < row.length; k++) {
        const real entry = sign * coefficient(&row, k);
        const real least = only(entry != 0, entry * limit_at(problem, row.columns[k], -entry));
        spare -= least;
        terms += absolute(least);
    }
    spare = greater(spare, ZERO) + ROUNDING * (row.length + 1) * terms;
    for (int k = 0; k < row.length && any(is_finite(spare)); k++) {
        const int j = row.columns[k];
        const real entry = sign * coefficient(&row, k);
        const real end = limit_at(problem, j, -entry) + spare / entry;
        ranges.upper[j] = choose(entry > 0, lesser(ranges.upper[j], end), ranges.upper[j]);
        ranges.lower[j] = choose(entry < 0, greater(ranges.lower[j], end), ranges.lower[j]);
    }
}

static void find_ranges(const Problem *problem, Ranges ranges)
{
    copy(ranges.lower, problem->lower, problem->n);
    copy(ranges.upper, problem->upper, problem->n);
    for (int block = 0; block < BLOCKS; block++)
        for (Row row = before_rows(&problem->matrices[block]);
             block != FACTORS && next_row(&row);) {
            const int i = problem->first[block] + row.number;
            tighten_by_row(problem, row, 1, problem->upper[i], ranges);
            tighten_by_row(problem, row, -1, -problem->lower[i], ranges);
        }
}

#endif
