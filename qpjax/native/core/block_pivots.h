/* Block pivots on a guessed face: solve on it, and then let every constraint that is broken enter,
 * and every one whose multiplier has the wrong sign leave. A good guess ends in a few rounds, at
 * the exact solution. A poor one may cycle, so the rounds are limited.
 *
 * Reference: M. Hintermueller, K. Ito and K. Kunisch, "The primal-dual active set strategy as a
 * semismooth Newton method", 2002.
 */
#ifndef QPJAX_BLOCK_PIVOTS_H
#define QPJAX_BLOCK_PIVOTS_H

#include "kkt.h"

/* All in the problem's units. */
static const double FACE_REGULARISATION = 1e-8, BOUND_SHARE = 1e-12;
static const double FACE_ACCURACY = 1e-13, OVERLOOKED = 1e-11;
/* A variable with no curvature and one bound has a finite gap only if its slope points at that
 * bound. So its cost is tilted by more than the slope's error. */
static const double TILT = 2e-12;
enum { MOST_REFINEMENTS = 5 };

typedef struct {
    real *side; /* -1 at the lower limit, 1 at the upper, and otherwise 0. */
    real *g, *r, *step, *cost;
} Face;

static void reserve_face(Reader *reader, const Problem *problem, Face *face)
{
    real **vectors[] = {&face->side, &face->g, &face->r, &face->step, &face->cost};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_reals(reader, problem->kept);
}

/* The constraints whose multipliers outweigh their slacks. */
static void guess_face(Face *face, const Problem *problem, const Kkt *kkt, Point point)
{
    for (int i = 0; i < problem->kept; i++) {
        real pushed = multiply_add(point.multiplier[i], kkt->compliance[i], point.value[i]);
        mask above = (pushed >= problem->upper[i]) | (problem->lower[i] >= problem->upper[i]);
        face->side[i] = choose(above, splat(1), only(pushed <= problem->lower[i], splat(-1)));
    }
}

static void tilt_costs(Face *face, const Problem *problem, const Kkt *kkt, const Units *units,
                       const real *curvature)
{
    for (int j = 0; j < problem->n; j++) {
        real tilt = TILT * (absolute(problem->c[j]) + kkt->stiffness[j] * units->value[j]);
        tilt = only(is_finite(problem->upper[j]), tilt) - only(is_finite(problem->lower[j]), tilt);
        face->cost[j] = problem->c[j] + only(curvature[j] <= 0, tilt);
    }
}

/* Puts the point on the face's bounds, and finds what is left of the optimality conditions. Returns
 * its largest entry. */
static real face_residuals(Face *face, const Problem *problem, const Kkt *kkt, const Units *units,
                           Point point)
{
    const int n = problem->n;
    real *v = point.value, *y = point.multiplier;
    real primal = ZERO, dual = ZERO, largest_value = splat(1), largest_multiplier = splat(1);
    const real per_objective = 1 / units->objective;
    for (int i = 0; i < problem->kept; i++)
        y[i] = only(face->side[i] != 0, y[i]);
    for (int j = 0; j < n; j++)
        v[j] = choose(face->side[j] != 0, limit_at(problem, j, face->side[j]), v[j]);
    evaluate_rows(problem, LEFT_OUT, SIGNED, v);
    multiply_hessian(problem, SIGNED, v, face->g);
    add_row_forces(problem, SIGNED, y, face->g);
    for (int i = 0; i < problem->kept; i++) {
        real per_multiplier = units->value[i] * per_objective;
        real per_value = per_multiplier * kkt->stiffness[i];
        real target = is_factor(problem, i) ? y[i] : limit_at(problem, i, face->side[i]);
        face->r[i] = only(face->side[i] != 0, target - v[i]);
        primal = greater(primal, absolute(face->r[i]) * per_value);
        largest_value = greater(largest_value, absolute(v[i]) * per_value);
        largest_multiplier = greater(largest_multiplier, absolute(y[i]) * per_multiplier);
        if (i < n) {
            face->g[i] += face->cost[i];
            dual = greater(dual, only(face->side[i] == 0, absolute(face->g[i])) * per_multiplier);
        }
    }
    return greater(primal / largest_value, dual / largest_multiplier);
}

static void factor_face(const Face *face, const Problem *problem, Kkt *kkt, real concavity)
{
    for (int i = 0; i < problem->kept; i++)
        kkt->D[i] = is_factor(problem, i) ? splat(1)
                                          : only(face->side[i] == 0, ABSENT * kkt->compliance[i]);
    kkt_factor(kkt, problem, splat(FACE_REGULARISATION), BOUND_SHARE, concavity);
}

/* One Newton step, for the `moving` lanes. An inactive row's value follows from its tiny dy. */
static void step_on_face(Face *face, const Problem *problem, const Kkt *kkt, Point point,
                         mask moving)
{
    real *step = face->step, *v = point.value, *y = point.multiplier;
    solve_regularised(kkt, problem, face->g, face->r, step, face->g);
    for (int j = 0; j < problem->n; j++) {
        v[j] = choose(moving, v[j] + step[j], v[j]);
        y[j] = choose(moving, face->g[j], y[j]);
    }
    for (int i = problem->n; i < problem->kept; i++) {
        v[i] = multiply_add(kkt->D[i], step[i], v[i]);
        y[i] = choose(moving, y[i] + step[i], y[i]);
    }
}

/* Returns the lanes in which some constraint has changed its side. */
static mask exchange(Face *face, const Problem *problem, const Kkt *kkt, const Units *units,
                     Point point, mask moving)
{
    mask changed = NONE;
    for (int i = 0; i < problem->kept; i++) {
        if (i == problem->n && (i = problem->first[KEPT]) == problem->kept)
            break;
        real margin = OVERLOOKED * units->value[i], side = face->side[i], v = point.value[i];
        mask leaves = (side * point.multiplier[i] * kkt->compliance[i] < -margin) &
                      (problem->lower[i] < problem->upper[i]);
        mask above = v > problem->upper[i] + margin, below = v < problem->lower[i] - margin;
        mask changes = moving & (leaves | ((side == 0) & (above | below)));
        face->side[i] = choose(changes, only(~leaves, choose(above, splat(1), splat(-1))), side);
        changed |= changes;
    }
    return changed;
}

/* From the face's sides and a point near it. Returns the lanes that have come to rest. */
static mask pivot_in_blocks(Face *face, const Problem *problem, Kkt *kkt, const Units *units,
                            real concavity, int rounds, mask moving, Point point, real *iterations)
{
    mask changed = moving, rested = NONE;
    real made = ZERO, refined = ZERO, last = splat(HUGE_VAL);
    for (;;) {
        real error = face_residuals(face, problem, kkt, units, point);
        mask stalled = (refined > 1) & ((error > last / 2) | (refined > MOST_REFINEMENTS));
        rested |= moving & ~changed & ((error <= FACE_ACCURACY) | stalled);
        moving &= ~rested & ~(changed & (made >= (double)rounds));
        if (!any(moving))
            break;
        if (any(moving & changed))
            factor_face(face, problem, kkt, concavity);
        made += only(moving & changed, splat(1));
        refined = only(~changed, refined) + 1;
        last = error;
        step_on_face(face, problem, kkt, point, moving);
        changed = exchange(face, problem, kkt, units, point, moving);
    }
    *iterations += made;
    return rested;
}

#endif
