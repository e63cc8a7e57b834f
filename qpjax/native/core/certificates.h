/* Proofs that an instance has no solution. Like the verifier, they trust nothing of their source.
 */
#ifndef QPJAX_CERTIFICATES_H
#define QPJAX_CERTIFICATES_H

#include "verification.h"

static const double CERTIFICATE_ERROR = 1e-9;

/* Returns the lanes in which two limits cross. Limits that cross only by rounding are made to meet.
 */
static mask limits_cross(Problem *problem, double relative)
{
    mask cross = NONE;
    for (int i = 0; i < problem->count; i++) {
        real lower = problem->lower[i], upper = problem->upper[i];
        cross |= (lower == HUGE_VAL) | (upper == -HUGE_VAL) |
                 (lower - upper > relative * (absolute(lower) + absolute(upper)));
        problem->lower[i] = lesser(lower, upper);
    }
    return cross;
}

/* Farkas' lemma: whether the rows, weighted by their multipliers, add up to one that no x within
 * the bounds can meet. Along a variable with no bound, the proof reaches a billion times as far as
 * any limit demands. Limits that contradict each other by less than `relative` do not count. */
static mask proves_infeasible(Verifier *verifier, const Problem *problem, const Units *units,
                              const real *multipliers, double relative)
{
    const int n = problem->n;
    real *weights = verifier->scratch, *row = verifier->gradient, *terms = verifier->sizes;
    real support = ZERO, size = ZERO, leak = ZERO, reach = splat(1);
    for (int i = 0; i < problem->kept; i++)
        reach =
            greater(reach, greater(problem->lower[i], -problem->upper[i]) / at(units->value, i));
    for (int i = n; i < problem->kept; i++) {
        real limit = limit_at(problem, i, multipliers[i]);
        weights[i] = is_factor(problem, i) ? ZERO : only(is_finite(limit), multipliers[i]);
        support += only(is_finite(limit), weights[i] * limit);
        size += only(is_finite(limit), absolute(weights[i] * limit));
    }
    fill(row, n, 0);
    add_row_forces(problem, SIGNED, weights, row);
    for (int i = n; i < problem->kept; i++)
        weights[i] = absolute(weights[i]);
    fill(terms, n, 0);
    add_row_forces(problem, ABSOLUTE, weights, terms);
    for (int j = 0; j < n; j++) {
        real limit = limit_at(problem, j, -row[j]);
        mask counts = absolute(row[j]) > ROUNDING * terms[j];
        support -= only(counts & is_finite(limit), row[j] * limit);
        size += only(counts & is_finite(limit), absolute(row[j] * limit));
        leak += only(counts & ~is_finite(limit), absolute(row[j]) * at(units->value, j));
    }
    return -support - relative * size > leak * reach / CERTIFICATE_ERROR;
}

/* Whether the objective falls along this direction, with no limit and no curvature to stop it. */
static mask is_ray(Verifier *verifier, const Problem *problem, const Units *units,
                   const real *direction)
{
    const int n = problem->n;
    real *d = verifier->scratch, *bent = verifier->gradient;
    real descent = ZERO, terms = ZERO, length = ZERO, error = ZERO, bend = ZERO, stiffest = ZERO;
    copy(d, direction, n);
    evaluate_rows(problem, LEFT_OUT, SIGNED, d);
    multiply_hessian(problem, SIGNED, d, bent);
    add_transposed_product(&problem->matrices[FACTORS], SIGNED, d + problem->first[FACTORS], bent);
    for (int j = 0; j < n; j++) {
        /* However faint, a variable's own curvature or bound stops its part of the descent. */
        const mask is_stopped =
            (verifier->curvature.diagonal[j] > 0) | is_finite(limit_at(problem, j, d[j]));
        descent -= only(~is_stopped, problem->c[j] * d[j]);
        terms += absolute(problem->c[j] * d[j]);
        bend += d[j] * bent[j];
        length = greater(length, absolute(d[j]) / at(units->value, j));
        stiffest =
            greater(stiffest, problem->diagonal[j] * at(units->value, j) * at(units->value, j));
        error = greater(error, absolute(bent[j]) * at(units->value, j) / units->objective);
    }
    for (int i = 0; i < problem->kept; i++)
        error = greater(error, only(is_finite(limit_at(problem, i, d[i])),
                                    absolute(d[i]) / at(units->value, i)));
    /* The size of the curvature's terms, which for F are not on the diagonal. */
    real bend_terms = stiffest * length * length, *sizes = verifier->row_sizes;
    for (int j = 0; j < n; j++)
        sizes[j] = absolute(d[j]);
    evaluate_rows(problem, KEPT, ABSOLUTE, sizes);
    for (int i = problem->first[FACTORS]; i < problem->first[KEPT]; i++)
        bend_terms += sizes[i] * sizes[i];
    return (descent > CERTIFICATE_ERROR * terms) &
           (error <= CERTIFICATE_ERROR * lesser(length, descent / units->objective)) &
           (bend <= 8 * DBL_EPSILON * bend_terms);
}

#endif
