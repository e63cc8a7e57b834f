/* Mehrotra's predictor-corrector method.
 *
 * Each finite limit is a side, with a slack s and a multiplier z. A constraint whose limits meet
 * has no sides, and a free multiplier. On the homogeneous embedding, x / tau tends to the solution
 * if there is one, and (x, y) to a proof of unboundedness or infeasibility if not. That takes one
 * more solve in each iteration, so without `homogeneous`, tau stays at one.
 *
 * References: J. Nocedal and S. J. Wright, "Numerical Optimization", 2006, section 16.6. P. Goulart
 * and Y. Chen, "Clarabel: an interior-point solver for conic programs with quadratic objectives",
 * 2024.
 */
#ifndef QPJAX_INTERIOR_POINT_H
#define QPJAX_INTERIOR_POINT_H

#include "kkt.h"

/* sign * value + s = limit. In a lane that lacks the side, s = 1, z = 0 and `present` is clear. */
typedef struct {
    real s, z, limit, residual, ds, dz, per_s, per_z;
    mask present;
} Side;

typedef struct {
    int homogeneous, refinements;
    double regularisation;
    int side_count, *constraints; /* Twice each side's constraint, plus one for an upper side. */
    Side *sides;
    Point point; /* Times tau. */
    real tau, kappa, pairs, mu;
    real quadratic, primal_error, dual_error; /* x'Qx, and the largest residuals in units. */
    real *Qx, *g, *r, *step, *of_bounds, *per_tau, *per_tau_of_bounds, *per_tau_r;
} InteriorPoint;

static const double TO_BOUNDARY = 0.99;

static void read_interior_point(Reader *reader, const Problem *problem, InteriorPoint *method)
{
    method->homogeneous = read_int(reader);
    method->refinements = read_int(reader);
    method->regularisation = read_double(reader);
    method->constraints = reserve(reader, 2 * (size_t)problem->kept, sizeof(int));
    method->sides = reserve(reader, 2 * (size_t)problem->kept, sizeof(Side));
    method->point = reserve_point(reader, problem);
    real **vectors[] = {&method->Qx,        &method->g,        &method->r,
                        &method->step,      &method->per_tau,  &method->per_tau_of_bounds,
                        &method->of_bounds, &method->per_tau_r};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_reals(reader, problem->kept);
}

INLINE mask is_fixed(const Problem *problem, int i)
{
    return problem->lower[i] >= problem->upper[i];
}

INLINE real signed_as(int code, real number) { return code & 1 ? number : -number; }

/* Near a guess, with every product s z at least `mu`, in units. `ignored` has a bit for the lower
 * and one for the upper limit of each constraint, if those are to be left out. */
static void start_interior_point(InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                                 const Units *units, const int32_t *ignored, Point guess, double mu)
{
    real *v = method->point.value, *y = method->point.multiplier;
    for (int j = 0; j < problem->n; j++)
        v[j] = clip(guess.value[j], problem->lower[j], problem->upper[j]);
    evaluate_rows(problem, LEFT_OUT, SIGNED, v);
    method->side_count = 0;
    method->tau = splat(1);
    method->kappa = method->homogeneous ? mu * units->objective : ZERO;
    method->pairs = splat(method->homogeneous);
    for (int i = 0; i < problem->kept; i++) {
        y[i] = only(is_fixed(problem, i), guess.multiplier[i]);
        for (int code = 2 * i; code < 2 * i + 2; code++) {
            real limit = code & 1 ? problem->upper[i] : -problem->lower[i];
            mask present = is_finite(limit) & ~is_fixed(problem, i);
            if (!any(present) || (ignored && ignored[i] >> (code & 1) & 1))
                continue;
            real least = sqrt(mu) * units->value[i], product = mu * units->objective;
            real z = greater(signed_as(code, guess.multiplier[i]), ZERO);
            real s = greater(limit - signed_as(code, v[i]),
                             product / greater(z, least * kkt->stiffness[i]));
            z = only(present, greater(z, product / s));
            method->constraints[method->side_count] = code;
            method->sides[method->side_count++] = (Side){.s = choose(present, s, splat(1)),
                                                         .z = z,
                                                         .limit = only(present, limit),
                                                         .present = present};
            method->pairs += only(present, splat(1));
            y[i] += signed_as(code, z);
        }
    }
}

/* The residuals, mu, and the KKT system's D. */
static void measure(InteriorPoint *method, const Problem *problem, Kkt *kkt, const Units *units)
{
    const int n = problem->n;
    const real tau = method->tau, *y = method->point.multiplier;
    real *v = method->point.value, *weights = kkt->D;
    real products = tau * method->kappa, quadratic = ZERO, primal = ZERO, dual = ZERO;

    evaluate_rows(problem, LEFT_OUT, SIGNED, v);
    multiply_hessian(problem, SIGNED, v, method->Qx);
    for (int j = 0; j < n; j++) {
        quadratic = multiply_add(v[j], method->Qx[j], quadratic);
        method->g[j] = multiply_add(problem->c[j], tau, method->Qx[j] + y[j]);
    }
    add_row_forces(problem, SIGNED, y, method->g);
    for (int j = 0; j < n; j++)
        dual = greater(dual, absolute(method->g[j]) * units->value[j]);
    for (int i = 0; i < problem->kept; i++)
        weights[i] = kkt->stiffness[i] * (1 / ABSENT);
    for (int k = 0; k < method->side_count; k++) {
        const int code = method->constraints[k], i = code >> 1;
        Side *side = &method->sides[k];
        real product = side->s * side->z, inverse = only(side->present, 1 / product);
        side->per_s = inverse * side->z;
        side->per_z = inverse * side->s;
        side->residual =
            only(side->present, multiply_add(-side->limit, tau, signed_as(code, v[i]) + side->s));
        weights[i] = multiply_add(side->z, side->per_s, weights[i]);
        products += product;
        primal = greater(primal, side->residual * side->residual * kkt->stiffness[i]);
    }
    for (int i = 0; i < problem->kept; i++) {
        real residual = only(is_fixed(problem, i), v[i] - problem->upper[i] * tau);
        if (is_factor(problem, i)) {
            residual -= y[i];
            quadratic = multiply_add(y[i], y[i], quadratic);
            kkt->D[i] = splat(1);
        } else {
            kkt->D[i] =
                any(~is_fixed(problem, i)) ? only(~is_fixed(problem, i), 1 / weights[i]) : ZERO;
        }
        primal = greater(primal, residual * residual * kkt->stiffness[i]);
    }
    method->quadratic = quadratic;
    method->mu = products / or_one(method->pairs);
    method->primal_error = root(primal / units->objective) / tau;
    method->dual_error = dual / units->objective / tau;
}

INLINE real multiplier_step(const real *step, const real *of_bounds, int n, int i)
{
    return i < n ? of_bounds[i] : step[i];
}

/* The direction in which the solution moves with tau. */
static void solve_per_tau(InteriorPoint *method, const Problem *problem, const Kkt *kkt)
{
    real *r = method->per_tau_r;
    fill(r, problem->kept, 0);
    for (int k = 0; k < method->side_count; k++) {
        const Side *side = &method->sides[k];
        const int code = method->constraints[k];
        r[code >> 1] += signed_as(code, side->z * side->per_s * side->limit);
    }
    for (int i = 0; i < problem->kept; i++)
        r[i] = choose(is_fixed(problem, i), problem->upper[i], kkt->D[i] * r[i]);
    kkt_solve(kkt, problem, problem->c, r, method->refinements, method->per_tau,
              method->per_tau_of_bounds);
}

/* The change in c'x + limits'z + x'Qx / tau along a step. The sides' dz are the `offsets`, plus
 * their weights times the change of their values. */
static real gap_change(const InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                       const real *step, const real *of_bounds, const real *r, int is_per_tau)
{
    const int n = problem->n;
    real change = ZERO, twice = 2 / method->tau;
    for (int j = 0; j < n; j++)
        change += (problem->c[j] + twice * method->Qx[j]) * step[j];
    for (int i = 0; i < problem->kept; i++) {
        real limit =
            is_factor(problem, i) ? twice * method->point.multiplier[i] : problem->upper[i];
        change += only(is_fixed(problem, i), limit * multiplier_step(step, of_bounds, n, i));
    }
    for (int k = 0; k < method->side_count; k++) {
        const Side *side = &method->sides[k];
        const int code = method->constraints[k], i = code >> 1;
        real dv = multiply_add(kkt->D[i], multiplier_step(step, of_bounds, n, i), r[i]);
        real weight = side->z * side->per_s;
        change += side->limit *
                  (weight * signed_as(code, dv) + (is_per_tau ? -weight * side->limit : side->dz));
    }
    return change;
}

typedef struct {
    real tau, kappa;
    real primal, dual; /* The reciprocals of the longest steps that keep s and z positive. */
} Direction;

/* The step in tau that removes this share of the gap's residual, and the full step with it. */
static void follow_tau(InteriorPoint *method, const Problem *problem, const Kkt *kkt, real share,
                       real excess, Direction *direction)
{
    const real tau = method->tau, kappa = method->kappa, *y = method->point.multiplier;
    real residual = kappa + method->quadratic / tau;
    for (int j = 0; j < problem->n; j++)
        residual += problem->c[j] * method->point.value[j];
    for (int i = 0; i < problem->kept; i++)
        residual += only(is_fixed(problem, i), problem->upper[i] * y[i]);
    for (int k = 0; k < method->side_count; k++)
        residual += method->sides[k].limit * method->sides[k].z;
    real pivot = kappa / tau + method->quadratic / (tau * tau) -
                 gap_change(method, problem, kkt, method->per_tau, method->per_tau_of_bounds,
                            method->per_tau_r, 1);
    real change = gap_change(method, problem, kkt, method->step, method->of_bounds, method->r, 0);
    const real d_tau = direction->tau = (share * residual - excess / tau + change) / pivot;
    direction->kappa = -(excess + kappa * d_tau) / tau;
    for (int i = 0; i < problem->kept; i++) {
        method->step[i] += d_tau * method->per_tau[i];
        method->r[i] += d_tau * method->per_tau_r[i];
    }
    for (int j = 0; j < problem->n; j++)
        method->of_bounds[j] += d_tau * method->per_tau_of_bounds[j];
    for (int k = 0; k < method->side_count; k++) {
        Side *side = &method->sides[k];
        side->dz -= d_tau * side->z * side->per_s * side->limit;
    }
    direction->primal = direction->dual = greater(-d_tau / tau, -direction->kappa / kappa);
}

/* The predictor if there is no `last` direction, and otherwise its corrector. */
static Direction find_direction(InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                                const Direction *last, real centring)
{
    const int n = problem->n;
    const real share = method->homogeneous ? 1 - centring : splat(1),
               target = centring * method->mu;
    const real *v = method->point.value, *y = method->point.multiplier;
    real *r = method->r, *g = method->g;
    Direction direction = {0};

    fill(r, problem->kept, 0);
    for (int k = 0; k < method->side_count; k++) {
        const int code = method->constraints[k];
        Side *side = &method->sides[k];
        real excess = side->s * side->z;
        if (last)
            excess += multiply_add(side->ds, side->dz, -target);
        side->ds = excess; /* These two hold their constant terms until the solve is done. */
        side->dz = multiply_add(share * side->z, side->residual, -excess) * side->per_s;
        r[code >> 1] -= signed_as(code, side->dz);
    }
    for (int i = 0; i < problem->kept; i++) {
        real limit = is_factor(problem, i) ? y[i] : problem->upper[i] * method->tau;
        r[i] = choose(is_fixed(problem, i), share * (limit - v[i]), kkt->D[i] * r[i]);
    }
    for (int j = 0; j < n && last && method->homogeneous; j++)
        g[j] *= share;
    kkt_solve(kkt, problem, g, r, method->refinements, method->step, method->of_bounds);
    if (method->homogeneous) {
        real excess =
            method->tau * method->kappa + (last ? last->tau * last->kappa - target : ZERO);
        follow_tau(method, problem, kkt, share, excess, &direction);
    }
    for (int k = 0; k < method->side_count; k++) {
        const int code = method->constraints[k], i = code >> 1;
        Side *side = &method->sides[k];
        real dy = multiplier_step(method->step, method->of_bounds, n, i);
        real dv = signed_as(code, multiply_add(kkt->D[i], dy, r[i]));
        side->dz = multiply_add(side->z * side->per_s, dv, side->dz);
        side->ds = -multiply_add(side->s, side->dz, side->ds) * side->per_z;
        direction.primal = greater(direction.primal, -side->ds * side->per_s);
        direction.dual = greater(direction.dual, -side->dz * side->per_z);
    }
    return direction;
}

/* One iteration for the `moving` lanes, after `measure`. Returns those whose step was finite. */
static mask iterate(InteriorPoint *method, const Problem *problem, Kkt *kkt, real concavity,
                    mask moving)
{
    const int n = problem->n;
    real *v = method->point.value, *y = method->point.multiplier;
    kkt_factor(kkt, problem, splat(method->regularisation), 1, concavity);
    if (method->homogeneous)
        solve_per_tau(method, problem, kkt);

    const Direction predictor = find_direction(method, problem, kkt, NULL, ZERO);
    real left = 1 - 1 / greater(splat(1), greater(predictor.primal, predictor.dual));
    const Direction corrector =
        find_direction(method, problem, kkt, &predictor, left * left * left);
    real length = greater(corrector.primal, corrector.dual);
    length = lesser(TO_BOUNDARY / length, splat(1));

    real sum = corrector.tau;
    for (int i = 0; i < problem->kept; i++)
        sum += method->step[i];
    moving &= is_finite(sum) & (length > 0);
    for (int j = 0; j < n; j++)
        v[j] += only(moving, length * method->step[j]);
    for (int i = 0; i < problem->kept; i++) {
        real dy = multiplier_step(method->step, method->of_bounds, n, i);
        y[i] = only(is_fixed(problem, i), y[i] + only(moving, length * dy));
    }
    for (int k = 0; k < method->side_count; k++) {
        Side *side = &method->sides[k];
        side->s += only(moving, length * side->ds);
        side->z += only(moving, length * side->dz);
        y[method->constraints[k] >> 1] += signed_as(method->constraints[k], side->z);
    }
    method->tau += only(moving, length * corrector.tau);
    method->kappa += only(moving, length * corrector.kappa);
    return moving;
}

/* The iterate as a proposal. Returns the sides whose multipliers outweigh their slacks. */
static void read_iterate(const InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                         Point point, real *sides)
{
    const real per_tau = 1 / method->tau;
    for (int i = 0; i < problem->kept; i++) {
        point.value[i] = method->point.value[i] * per_tau;
        point.multiplier[i] = method->point.multiplier[i] * per_tau;
        sides[i] = only(is_fixed(problem, i), splat(1));
    }
    for (int k = 0; k < method->side_count; k++) {
        const int code = method->constraints[k], i = code >> 1;
        const Side *side = &method->sides[k];
        mask binds =
            (side->z * kkt->compliance[i] > side->s) & (signed_as(code, point.multiplier[i]) > 0);
        sides[i] = choose(binds, signed_as(code, splat(1)), sides[i]);
    }
}

#endif
