/* Derivatives of a solution. One stage finds the face that it lies on, and another solves the
 * optimality conditions of that face for a new right-hand side. They are symmetric, so one solve
 * serves both the tangent and the adjoint.
 *
 * The right-hand side comes as a QP's costs and limits, and a finite limit marks the face. The
 * answer is that QP's minimiser on the face, whatever the signs of its multipliers.
 *
 * A face with a flat direction or with dependent rows has a singular system. Refinement then stalls
 * at the part of the right-hand side that no solution can meet. That part is dropped and the solve
 * begins again, which gives a pseudo-inverse and not the reciprocal of the regularisation.
 */
#ifndef QPJAX_ADJOINT_H
#define QPJAX_ADJOINT_H

#include "sparse_stage.h"

static const double ADJOINT_ACCURACY = 1e-10; /* Of the residual, beside the first one. */
static const double STALLED = 0.9;            /* The share of a residual that a pass leaves. */
static const double COLD_MU = 30;
enum { MOST_PASSES = 16, MOST_RESTARTS = 2 };

/* Fills in the rows' values, and the face's sides. Returns the lanes that are on that face. */
static mask read_face(SparseStage *stage, const Attempt *attempt, Point point)
{
    const Problem *problem = &attempt->problem;
    mask is_on_face = ALL;
    evaluate_rows(problem, LEFT_OUT, SIGNED, point.value);
    guess_face(&stage->face, problem, &stage->units, point);
    for (int i = 0; i < problem->kept; i++) {
        const real y = point.multiplier[i], slack = limit_at(problem, i, y) - point.value[i];
        const real noise = attempt->options.residual * at(stage->units.value, i);
        if (problem->kinds[i] & (HAS_LOWER | HAS_UPPER))
            is_on_face &= (absolute(slack) <= noise) | (y == 0) |
                          ((stage->face.side[i] != 0) & (y * stage->face.side[i] < 0));
    }
    return is_on_face;
}

/* From a verified answer to one whose multipliers are zero off its face. An interior point that is
 * near enough in value may still be far from telling which constraints bind, so it is solved on. */
static void find_face(SparseStage *stage, Attempt *attempt, const Transfer *transfer)
{
    Problem *problem = &attempt->problem;
    const Point answer = attempt->answer, given = stage->guess;
    classify(problem, NULL);
    size_units(problem, balanced_units(&attempt->verifier, problem), stage->most_cost,
               &stage->units);
    load_start(transfer, problem, answer);
    settle(attempt, read_face(stage, attempt, answer), SOLVED);
    if (!any(attempt->open))
        return;
    find_curvature(&stage->kkt, problem, attempt->open, &attempt->verifier.curvature);
    solve_sparse(stage, attempt, transfer);
    if (any(attempt->open)) {
        SparseStage afresh = *stage;
        afresh.resumes = 0;
        afresh.start_mu = COLD_MU;
        solve_sparse(&afresh, attempt, transfer);
        load_start(transfer, problem, given);
    }
    const mask failed = attempt->status != SOLVED;
    for (int i = 0; i < problem->kept; i++) {
        answer.value[i] = choose(failed, given.value[i], answer.value[i]);
        answer.multiplier[i] = choose(failed, given.multiplier[i], answer.multiplier[i]);
    }
    const mask is_exact = read_face(stage, attempt, answer);
    for (int i = 0; i < problem->kept; i++)
        answer.multiplier[i] = only(is_exact | (stage->face.side[i] != 0), answer.multiplier[i]);
}

/* The system is linear in the costs and limits, so its units come from the matrices alone. */
static void take_matrix_units(SparseStage *stage, Attempt *attempt)
{
    const Problem *problem = &attempt->problem;
    const real *balanced = balanced_units(&attempt->verifier, problem);
    Mean bends = {0};
    copy(stage->units.value.own, balanced, problem->kept);
    for (int j = 0; j < problem->n; j++)
        include(&bends, problem->diagonal[j] * balanced[j] * balanced[j]);
    for (int i = problem->first[FACTORS]; i < problem->first[KEPT]; i++)
        include(&bends, balanced[i] * balanced[i]);
    stage->units.objective = or_one(mean_of(bends));
    derive_stiffness(problem, &stage->units);
}

/* The largest of what `face_residuals` has left, in units. */
static real residual_size(const Face *face, const Problem *problem, const Units *units)
{
    real squares = ZERO;
    for (int j = 0; j < problem->n; j++)
        squares = greater(squares, only(face->side[j] == 0,
                                        face->step[j] * face->step[j] * at(units->compliance, j)));
    for (int i = problem->n; i < problem->kept; i++)
        squares = greater(squares, face->step[i] * face->step[i] * at(units->stiffness, i));
    return root(squares);
}

/* Takes the residuals out of these lanes' costs and limits, and puts their point back at zero. */
static void drop_residuals(Face *face, Problem *problem, Point point, mask lanes)
{
    for (int i = 0; i < problem->kept; i++) {
        const real residual = only(lanes, face->step[i]);
        if (i < problem->n) {
            face->cost[i] -= only(face->side[i] == 0, residual);
        } else {
            problem->lower[i] += residual;
            problem->upper[i] += residual;
        }
        point.value[i] = only(~lanes, point.value[i]);
        point.multiplier[i] = only(~lanes, point.multiplier[i]);
    }
}

/* By a factorisation of each instance's own face. */
static void solve_equalities(SparseStage *stage, Attempt *attempt)
{
    Problem *problem = &attempt->problem;
    const Point point = attempt->answer;
    const Units *units = &stage->units;
    Face *face = &stage->face;
    classify(problem, NULL);
    take_matrix_units(stage, attempt);
    for (int i = 0; i < problem->kept; i++)
        face->side[i] = choose(is_finite(problem->lower[i]), splat(-1),
                               only(is_finite(problem->upper[i]), splat(1)));
    copy(face->cost, problem->c, problem->n);
    fill(point.value, problem->kept, 0);
    fill(point.multiplier, problem->kept, 0);

    face_residuals(face, problem, point);
    const real goal = ADJOINT_ACCURACY * residual_size(face, problem, units);
    real last = splat(HUGE_VAL), restarts = ZERO;
    factor_face(face, problem, &stage->kkt, units, ZERO);
    mask moving = attempt->open;
    for (int pass = 1;; pass++) {
        step_on_face(face, problem, units, point, moving, 0);
        face_residuals(face, problem, point);
        const real size = residual_size(face, problem, units);
        const mask stalls = size > STALLED * last;
        moving &= (size > goal) & ~(stalls & (restarts >= (double)MOST_RESTARTS));
        if (!any(moving) || pass == MOST_PASSES)
            break;
        last = choose(stalls, splat(HUGE_VAL), size);
        if (any(moving & stalls)) {
            restarts += only(stalls, splat(1));
            drop_residuals(face, problem, point, moving & stalls);
            face_residuals(face, problem, point);
        }
        ldl_solve(&stage->kkt.ldl, face->step);
    }
    for (int j = 0; j < problem->n; j++)
        point.multiplier[j] = only(face->side[j] != 0, point.multiplier[j]);
    settle(attempt, ALL, SOLVED);
}

#endif
