/* What can be proven about Q's curvature, which turns a small residual into a small gap.
 *
 * For any move d,
 *
 *     d'Qd >= sum(diagonal d^2)
 *     d'Qd / scale + |unit rows of A_eq times d|^2 + |d on the boxed variables|^2 >= coupling |d|^2
 *
 * The second covers variables with neither bounds nor curvature. Only a plan can supply it.
 */
#ifndef QPJAX_CONVEXITY_H
#define QPJAX_CONVEXITY_H

#include <float.h>

#include "kkt.h"

typedef struct {
    real *diagonal; /* Negative for a Q that is only nearly convex. */
    real concavity; /* What makes such a Q convex. */
    mask convex;
    double coupling, scale;
    const double *boxed, *planned_diagonal;
    int is_known;
} Curvature;

static const double CONVEXITY_TOLERANCE = 1e-5; /* Of the largest eigenvalue. */
static const double CURVED_SHARE = 1e-8;        /* Of its diagonal, which Q may be above. */
enum { POWER_STEPS = 30 };

static void read_curvature(Reader *reader, const Problem *problem, Curvature *curvature)
{
    curvature->planned_diagonal = read_array(reader);
    curvature->boxed = read_array(reader);
    curvature->coupling = read_double(reader);
    curvature->scale = read_double(reader);
    curvature->diagonal = reserve_reals(reader, problem->n);
}

/* Whether Q, with its diagonal times `share` and plus `shift`, has a Cholesky factor. */
static mask is_definite(Kkt *kkt, const Problem *problem, double share, real shift)
{
    const Numbers ones = {.own = kkt->scratch[0]};
    const Shifts shifts = {problem->kept, 1e-100, ones, ones};
    fill(kkt->ldl.L, kkt->ldl.entries, 0);
    scatter(kkt, problem, TRIANGLE);
    for (int j = 0; j < problem->n; j++)
        *diagonal_entry(kkt, j) = share * problem->diagonal[j] + shift;
    fill(kkt->scratch[0], problem->kept, 1);
    fill(kkt->scratch[1], problem->kept, 0);
    return ldl_factor(&kkt->ldl, &shifts, kkt->scratch[1]);
}

/* An estimate from below, by the power method. */
static real largest_eigenvalue(const Problem *problem, real *vector, real *image)
{
    real largest = ZERO, quotient = ZERO;
    for (int j = 0; j < problem->n; j++) {
        vector[j] = splat(sin(1.0 + 7.0 * j * j));
        largest = greater(largest, problem->diagonal[j]);
    }
    for (int step = 0; step < POWER_STEPS; step++) {
        real peak = ZERO, product = ZERO, squares = ZERO;
        multiply_hessian(problem, SIGNED, vector, image);
        for (int j = 0; j < problem->n; j++) {
            peak = greater(peak, absolute(image[j]));
            product += vector[j] * image[j];
            squares += vector[j] * vector[j];
        }
        quotient = product / or_one(squares);
        for (int j = 0; j < problem->n; j++)
            vector[j] = image[j] / or_one(peak);
    }
    return greater(largest, quotient);
}

/* The tests go from cheap to dear: diagonal dominance, and then factorisations with shifts. */
static void prove_curvature(Kkt *kkt, const Problem *problem, mask wanted, Curvature *curvature)
{
    const int n = problem->n;
    real *diagonal = curvature->diagonal;
    mask proven = ALL;
    curvature->concavity = ZERO;
    fill(kkt->scratch[0], n, 1);
    multiply_hessian(problem, ABSOLUTE, kkt->scratch[0], diagonal);
    for (int j = 0; j < n; j++)
        proven &= (diagonal[j] = 2 * problem->diagonal[j] - diagonal[j]) >= 0;

    const double shares[] = {CURVED_SHARE, -8 * sqrt(n) * DBL_EPSILON};
    for (int k = 0; k < 2 && any(wanted & ~proven); k++) {
        mask passes = is_definite(kkt, problem, 1 - shares[k], ZERO) & ~proven;
        for (int j = 0; j < n; j++)
            diagonal[j] =
                choose(passes, fmax(shares[k], 0) / 2 * problem->diagonal[j], diagonal[j]);
        proven |= passes;
    }
    if (any(wanted & ~proven)) {
        real largest = largest_eigenvalue(problem, kkt->scratch[0], kkt->scratch[1]);
        mask nearly = ~proven & is_definite(kkt, problem, 1, CONVEXITY_TOLERANCE * largest);
        for (double share = 1e-10; any(wanted & nearly & ~proven); share *= 10) {
            real shift = share * CONVEXITY_TOLERANCE * largest;
            mask passes =
                nearly & ~proven & (share > 0.5 ? ALL : is_definite(kkt, problem, 1, shift));
            curvature->concavity = choose(passes, shift, curvature->concavity);
            for (int j = 0; j < n; j++)
                diagonal[j] = choose(passes, -shift, diagonal[j]);
            proven |= passes;
        }
    }
    curvature->convex = proven;
}

/* A shared Q is looked at only once. */
static void find_curvature(Kkt *kkt, const Problem *problem, mask wanted, Curvature *curvature)
{
    const int varies = problem->matrices[TRIANGLE].own || problem->matrices[DIAGONAL].own;
    if (curvature->is_known && !varies)
        return;
    curvature->is_known = 1;
    if (!curvature->planned_diagonal) {
        prove_curvature(kkt, problem, varies ? wanted : ALL, curvature);
        return;
    }
    for (int j = 0; j < problem->n; j++) {
        curvature->diagonal[j] = splat(curvature->planned_diagonal[j]);
        curvature->concavity = greater(curvature->concavity, -curvature->diagonal[j]);
    }
    curvature->convex = ALL;
}

#endif
