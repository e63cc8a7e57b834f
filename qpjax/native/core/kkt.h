/* The linear system behind every Newton step, every face and every derivative:
 *
 *     [ Q + W   C' ] [dx]   [ g ]
 *     [   C    -D  ] [dy] = [ r ]
 *
 * The right-hand side is a residual, so the solution is subtracted from the point. W and D are
 * diagonal. W is multiplier over slack for a variable's bounds, and huge if one holds it. D is
 * slack over multiplier for a row, zero if it holds with equality, huge if it plays no part, and
 * one for a column of F. A regularised copy is factorised, so that dependent rows and a singular Q
 * are harmless. Each step starts from the true residual, which takes that error out again.
 */
#ifndef QPJAX_KKT_H
#define QPJAX_KKT_H

#include "ldl.h"
#include "scaling.h"

static const double RIGID = 1e60; /* The W or D that takes something out, in its units. */

typedef struct {
    Ldl ldl;
    const int32_t *targets[MATRICES], *diagonal_targets; /* Where the entries go in L. */
    int fill_count;
    const int32_t *fill; /* The entries of L that the matrix lacks. */
    real *weights;       /* W, and then D. W is kept only for refinement. */
    real *scratch[2];
    double least_regularisation;
} Kkt;

static void read_kkt(Reader *reader, const Problem *problem, Kkt *kkt)
{
    read_ldl(reader, &kkt->ldl);
    for (int k = 0; k < MATRICES; k++)
        kkt->targets[k] = read_array(reader);
    kkt->diagonal_targets = read_array(reader);
    kkt->fill_count = read_int(reader);
    kkt->fill = read_array(reader);
    kkt->weights = reserve_reals(reader, problem->kept);
    kkt->scratch[0] = reserve_reals(reader, problem->kept);
    kkt->scratch[1] = reserve_reals(reader, problem->kept);
}

INLINE real *diagonal_entry(const Kkt *kkt, int i) { return &kkt->ldl.L[kkt->diagonal_targets[i]]; }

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

/* The caller has set the diagonal. It also solves for one right-hand side, in place. */
static void kkt_factor(const Kkt *kkt, const Problem *problem, const Units *units,
                       double regularisation, real *rhs)
{
    real *L = kkt->ldl.L;
    for (int k = 0, count = kkt->fill_count; k < count; k++)
        L[kkt->fill[k]] = ZERO;
    for (int block = 0; block < LEFT_OUT; block++)
        scatter(kkt, problem, block);
    scatter(kkt, problem, TRIANGLE);
    const Shifts shifts = {problem->n, fmax(regularisation, kkt->least_regularisation),
                           units->stiffness, units->compliance};
    ldl_factor(&kkt->ldl, &shifts, rhs);
    ldl_solve_back(&kkt->ldl, rhs);
}

/* Adds what is not on the diagonal: Q's triangles and C' y for the variables, and C x for the rows.
 */
static void add_off_diagonal(const Problem *problem, const real *x, const real *y, real *sums)
{
    add_product(&problem->matrices[TRIANGLE], SIGNED, x, sums);
    add_transposed_product(&problem->matrices[TRIANGLE], SIGNED, x, sums);
    add_row_forces(problem, SIGNED, y, sums);
    for (int block = 0; block < LEFT_OUT; block++)
        add_product(&problem->matrices[block], SIGNED, x, sums + problem->first[block]);
}

/* In place, with some steps of iterative refinement. */
static void kkt_solve(const Kkt *kkt, const Problem *problem, int refinements, real *solution)
{
    real *rhs = kkt->scratch[0], *excess = kkt->scratch[1];
    if (refinements)
        copy(rhs, solution, problem->kept);
    ldl_solve(&kkt->ldl, solution);
    for (int pass = 0; pass < refinements; pass++) {
        for (int i = 0; i < problem->kept; i++) {
            real own = i < problem->n ? problem->diagonal[i] + kkt->weights[i] : -kkt->weights[i];
            excess[i] = own * solution[i] - rhs[i];
        }
        add_off_diagonal(problem, solution, solution, excess);
        ldl_solve(&kkt->ldl, excess);
        for (int i = 0; i < problem->kept; i++)
            solution[i] -= excess[i];
    }
}

#endif
