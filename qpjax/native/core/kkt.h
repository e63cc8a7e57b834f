/* The linear system behind every Newton step, every face and every derivative:
 *
 *     [ Q   C' ] [dx]   [-g]
 *     [ C  -D  ] [dy] = [ r]
 *
 * D is diagonal: slack over multiplier for an inequality, zero for a constraint that holds with
 * equality, one for a column of F, and huge for a constraint that plays no part. The variables'
 * own rows are folded into Q. A regularised copy is factorised, so that dependent rows and a
 * singular Q are harmless. Each step starts from the true residual, which takes that error out.
 */
#ifndef QPJAX_KKT_H
#define QPJAX_KKT_H

#include "ldl.h"
#include "scaling.h"

static const double ABSENT = 1e60; /* The D of a constraint that plays no part, in its units. */

typedef struct {
    Ldl ldl;
    const int32_t *targets[MATRICES], *diagonal_targets; /* Where the entries go in L. */
    real *compliance;                                    /* D for a stiffness of one, in units. */
    real *stiffness;                                     /* Its reciprocal. */
    real *D, *bound_weights, *least;
    real *residual, *slope, *correction[2];
} Kkt;

static void read_kkt(Reader *reader, const Problem *problem, Kkt *kkt)
{
    read_ldl(reader, &kkt->ldl);
    for (int k = 0; k < MATRICES; k++)
        kkt->targets[k] = read_array(reader);
    kkt->diagonal_targets = read_array(reader);
    real **vectors[] = {&kkt->compliance, &kkt->stiffness,     &kkt->D,
                        &kkt->least,      &kkt->bound_weights, &kkt->residual,
                        &kkt->slope,      &kkt->correction[0], &kkt->correction[1]};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_reals(reader, problem->kept);
}

static void kkt_set_units(Kkt *kkt, const Problem *problem, const Units *units)
{
    real per_objective = 1 / units->objective;
    for (int i = 0; i < problem->kept; i++) {
        kkt->compliance[i] = units->value[i] * units->value[i] * per_objective;
        kkt->stiffness[i] = 1 / kkt->compliance[i];
    }
}

static void scatter(const Kkt *kkt, const Problem *problem, int which)
{
    const Matrix matrix = problem->matrices[which];
    const int32_t *targets = kkt->targets[which];
    real *L = kkt->ldl.L;
    if (matrix.own)
        for (int k = 0; k < matrix.entries; k++)
            L[targets[k]] = matrix.own[k];
    else
        for (int k = 0; k < matrix.entries; k++)
            L[targets[k]] = splat(matrix.shared[k]);
}

/* For the D that the caller has set. A bound needs no regularisation to be stable, so it may have
 * far less. `concavity` is added to Q's diagonal. */
static void kkt_factor(Kkt *kkt, const Problem *problem, real regularisation, double of_bounds,
                       real concavity)
{
    real *L = kkt->ldl.L;
    fill(L, kkt->ldl.entries, 0);
    for (int block = 0; block < LEFT_OUT; block++)
        scatter(kkt, problem, block);
    scatter(kkt, problem, TRIANGLE);
    for (int j = 0; j < problem->n; j++) {
        real weight = 1 / multiply_add(of_bounds * regularisation, kkt->compliance[j], kkt->D[j]);
        kkt->bound_weights[j] = weight;
        kkt->least[j] = multiply_add(regularisation, kkt->stiffness[j], weight);
        L[kkt->diagonal_targets[j]] = problem->diagonal[j] + concavity + kkt->least[j];
    }
    for (int i = problem->n; i < problem->kept; i++)
        L[kkt->diagonal_targets[i]] = kkt->least[i] =
            -multiply_add(regularisation, kkt->compliance[i], kkt->D[i]);
    ldl_factor(&kkt->ldl, kkt->least);
}

/* `step` gets dx, and then the other constraints' dy. `of_bounds` gets the variables' own dy. */
static void solve_regularised(const Kkt *kkt, const Problem *problem, const real *g, const real *r,
                              real *step, real *of_bounds)
{
    const int n = problem->n;
    for (int j = 0; j < n; j++)
        step[j] = multiply_add(kkt->bound_weights[j], r[j], -g[j]);
    copy(step + n, r + n, problem->kept - n);
    ldl_solve(&kkt->ldl, step);
    for (int j = 0; j < n; j++)
        of_bounds[j] = kkt->bound_weights[j] * (step[j] - r[j]);
}

/* The same, with some steps of iterative refinement. */
static void kkt_solve(const Kkt *kkt, const Problem *problem, const real *g, const real *r,
                      int refinements, real *step, real *of_bounds)
{
    const int n = problem->n;
    real *slope = kkt->slope, *residual = kkt->residual;
    solve_regularised(kkt, problem, g, r, step, of_bounds);
    for (int pass = 0; pass < refinements; pass++) {
        multiply_hessian(problem, SIGNED, step, slope);
        add_row_forces(problem, SIGNED, step, slope);
        copy(residual, step, n);
        evaluate_rows(problem, LEFT_OUT, SIGNED, residual);
        for (int j = 0; j < n; j++)
            slope[j] += g[j] + of_bounds[j];
        for (int i = 0; i < problem->kept; i++)
            residual[i] = r[i] - residual[i] + kkt->D[i] * (i < n ? of_bounds[i] : step[i]);
        solve_regularised(kkt, problem, slope, residual, kkt->correction[0], kkt->correction[1]);
        for (int i = 0; i < problem->kept; i++)
            step[i] += kkt->correction[0][i];
        for (int j = 0; j < n; j++)
            of_bounds[j] += kkt->correction[1][j];
    }
}

#endif
