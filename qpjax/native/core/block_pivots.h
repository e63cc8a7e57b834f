/* Block pivots on a guessed face: solve on it, and then let every constraint that is broken enter,
 * and every one whose multiplier has the wrong sign leave. A good guess ends in a few rounds, at
 * the exact solution. A poor one may cycle, so the rounds are limited.
 *
 * Reference: M. Hintermueller, K. Ito and K. Kunisch, "The primal-dual active set strategy as a
 * semismooth Newton method", 2002.
 */
#ifndef QPJAX_BLOCK_PIVOTS_H
#define QPJAX_BLOCK_PIVOTS_H

#include "core.h"
#include "kkt.h"

/* All in the problem's units. */
static const double FACE_REGULARISATION = 1e-9, FACE_ACCURACY = 1e-13, OVERLOOKED = 1e-11;
/* A variable with no curvature and one bound has a finite gap only if its slope points at that
 * bound. So its cost is tilted by more than the slope's error. */
static const double TILT = 2e-12;
enum { MOST_REFINEMENTS = 5 };
/* What a round may be expected to mend: so many constraints, or this share of them. */
static const double MENDED = 4, MENDED_SHARE = 0.005;

typedef struct {
    real *side; /* -1 at the lower limit, 1 at the upper, and otherwise 0. */
    real *cost, *step;
    int gives_up; /* Whether to stop once the rounds that are left cannot mend the guess. */
} Face;

static void reserve_face(Reader *reader, const Problem *problem, Face *face)
{
    face->side = reserve_reals(reader, problem->kept);
    face->cost = reserve_reals(reader, problem->n);
    face->step = reserve_reals(reader, problem->kept);
}

/* The constraints whose multipliers outweigh their slacks. */
static void guess_face(Face *face, const Problem *problem, const Units *units, Point point)
{
    for (int i = 0; i < problem->kept; i++) {
        const int kind = problem->kinds[i];
        real pushed = multiply_add(point.multiplier[i], at(units->compliance, i), point.value[i]);
        mask above = kind & HAS_UPPER ? pushed >= problem->upper[i] : NONE;
        mask below = kind & HAS_LOWER ? pushed <= problem->lower[i] : NONE;
        above |= kind & IS_FIXED ? problem->lower[i] >= problem->upper[i] : NONE;
        face->side[i] = choose(above, splat(1), only(below, splat(-1)));
    }
}

static void tilt_costs(Face *face, const Problem *problem, const Units *units,
                       const real *curvature)
{
    for (int j = 0; j < problem->n; j++) {
        real tilt = TILT * multiply_add(at(units->stiffness, j), at(units->value, j),
                                        absolute(problem->c[j]));
        tilt = only(is_finite(problem->upper[j]), tilt) - only(is_finite(problem->lower[j]), tilt);
        face->cost[j] = problem->c[j] + only(curvature[j] <= 0, tilt);
    }
}

/* Puts the point on the face's bounds, and leaves the residuals in `step`. */
static void face_residuals(Face *face, const Problem *problem, Point point)
{
    const int n = problem->n, kept = problem->kept;
    real *v = point.value, *y = point.multiplier, *residuals = face->step;
    for (int j = 0; j < n; j++) {
        if (problem->kinds[j])
            v[j] = choose(face->side[j] != 0, limit_at(problem, j, face->side[j]), v[j]);
        residuals[j] = multiply_add(problem->diagonal[j], v[j], face->cost[j]);
    }
    for (int i = n; i < problem->first[KEPT]; i++)
        residuals[i] = is_factor(problem, i) ? -y[i] : -problem->upper[i];
    for (int i = problem->first[KEPT]; i < kept; i++) {
        y[i] = only(face->side[i] != 0, y[i]);
        residuals[i] = ZERO;
    }
    add_off_diagonal(problem, v, y, residuals);
    for (int i = problem->first[KEPT]; i < kept; i++) {
        v[i] = residuals[i];
        residuals[i] = only(face->side[i] != 0, v[i] - limit_at(problem, i, face->side[i]));
    }
}

/* The largest residual, beside the size of the point. */
static real face_error(const Face *face, const Problem *problem, const Units *units, Point point)
{
    real primal = ZERO, dual = ZERO, values = units->objective, multipliers = units->objective;
    for (int j = 0; j < problem->n; j++) {
        real slope = problem->kinds[j] ? only(face->side[j] == 0, face->step[j]) : face->step[j];
        dual = greater(dual, slope * slope * at(units->compliance, j));
        values = greater(values, point.value[j] * point.value[j] * at(units->stiffness, j));
    }
    for (int i = problem->n; i < problem->kept; i++) {
        const real y = point.multiplier[i];
        primal = greater(primal, face->step[i] * face->step[i] * at(units->stiffness, i));
        multipliers = greater(multipliers, y * y * at(units->compliance, i));
    }
    return root(greater(primal / values, dual / multipliers));
}

/* It also solves for the residuals. */
static void factor_face(const Face *face, const Problem *problem, const Kkt *kkt,
                        const Units *units, real concavity)
{
    for (int j = 0; j < problem->n; j++) {
        real weight =
            problem->kinds[j] ? only(face->side[j] != 0, RIGID * at(units->stiffness, j)) : ZERO;
        *diagonal_entry(kkt, j) = problem->diagonal[j] + concavity + weight;
    }
    for (int i = problem->n; i < problem->first[KEPT]; i++)
        *diagonal_entry(kkt, i) = splat(is_factor(problem, i) ? -1 : 0);
    for (int i = problem->first[KEPT]; i < problem->kept; i++)
        *diagonal_entry(kkt, i) = only(face->side[i] == 0, -RIGID * at(units->compliance, i));
    kkt_factor(kkt, problem, units, FACE_REGULARISATION, face->step);
}

/* Takes the solved step in the `moving` lanes. What a huge W or D holds still shows in its tiny
 * step: a bound's multiplier, or an inactive row's change of value. With `exchanges`, constraints
 * then change their sides, and it returns how many did. */
static real step_on_face(Face *face, const Problem *problem, const Units *units, Point point,
                         mask moving, int exchanges)
{
    real *v = point.value, *y = point.multiplier;
    real changed = ZERO;
    for (int i = 0, n = problem->n, kept = problem->kept; i < kept; i++) {
        const int kind = problem->kinds[i];
        const real step = only(moving, face->step[i]);
        real value, multiplier;
        if (i < n) {
            value = v[i] -= step;
            if (!kind)
                continue;
            multiplier = y[i] = choose(moving, -RIGID * at(units->stiffness, i) * step, y[i]);
        } else {
            multiplier = y[i] -= step;
            if (i < problem->first[KEPT])
                continue;
            value = multiply_add(-RIGID * at(units->compliance, i), step, v[i]);
        }
        if (!exchanges || !(kind & (HAS_LOWER | HAS_UPPER)))
            continue;
        const real margin = OVERLOOKED * at(units->value, i), side = face->side[i];
        mask leaves = side * multiplier * at(units->compliance, i) < -margin;
        leaves &= kind & IS_FIXED ? problem->lower[i] < problem->upper[i] : ALL;
        const mask above = kind & HAS_UPPER ? value > problem->upper[i] + margin : NONE;
        const mask below = kind & HAS_LOWER ? value < problem->lower[i] - margin : NONE;
        const mask changes = moving & (leaves | ((side == 0) & (above | below)));
        face->side[i] = choose(changes, only(~leaves, choose(above, splat(1), splat(-1))), side);
        changed += only(changes, splat(1));
    }
    return changed;
}

/* From the face's sides and a point near it. Returns the lanes that have come to rest. */
static mask pivot_in_blocks(Face *face, const Problem *problem, const Kkt *kkt, const Units *units,
                            real concavity, int rounds, const Options *options, mask moving,
                            Point point, real *iterations)
{
    mask changed = moving, rested = NONE;
    real made = ZERO, refined = ZERO, last = splat(HUGE_VAL);
    for (;;) {
        const mask is_spent = *iterations + made >= iterations_allowed(options);
        if (!any(moving &= ~(changed & ((made >= (double)rounds) | is_spent))))
            break;
        face_residuals(face, problem, point);
        if (any(moving & ~changed)) {
            const real error = face_error(face, problem, units, point);
            const mask stalled =
                (refined > 1) & (~(error < last / 2) | (refined > MOST_REFINEMENTS));
            rested |= moving & ~changed & ((error <= FACE_ACCURACY) | stalled);
            last = error;
        }
        if (!any(moving &= ~rested))
            break;
        if (any(moving & changed))
            factor_face(face, problem, kkt, units, concavity);
        else
            ldl_solve(&kkt->ldl, face->step);
        made += only(moving & changed, splat(1));
        refined = only(~changed, refined) + 1;
        const real changes = step_on_face(face, problem, units, point, moving, 1);
        changed = changes > 0;
        if (face->gives_up)
            moving &=
                changes <= ((double)rounds - made) * fmax(MENDED, MENDED_SHARE * problem->kept);
    }
    for (int j = 0; j < problem->n; j++)
        point.multiplier[j] = face->side[j];
    *iterations += made;
    return rested;
}

#endif
