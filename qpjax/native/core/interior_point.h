/* Mehrotra's predictor-corrector method.
 *
 * Each constraint has a value w strictly within its limits. For a variable that is x, and for a row
 * it need not equal C x yet. Each finite limit is a side, with a slack s and a multiplier z. A
 * constraint whose limits meet has no sides. With R the residuals, a step solves
 *
 *     (the change in R) = -a R,    z ds + s dz = -b s z + e,
 *
 * where a = b = 1, and e is zero for the predictor and `centring mu - ds dz` for the corrector.
 *
 * On the homogeneous embedding, the iterates run off along a proof of infeasibility or
 * unboundedness if there is no solution. The point is divided by tau after every step, so only
 * theta, the relative change of tau, appears: a = 1 - centring + theta, and b = 1 + 2 theta.
 *
 * Memory is slower than division here, so ds and dz are worked out again wherever they are needed.
 *
 * References: J. Nocedal and S. J. Wright, "Numerical Optimization", 2006, section 16.6. P. Goulart
 * and Y. Chen, "Clarabel: an interior-point solver for conic programs with quadratic objectives",
 * 2024.
 */
#ifndef QPJAX_INTERIOR_POINT_H
#define QPJAX_INTERIOR_POINT_H

#include "kkt.h"

/* In a lane that lacks the side, z is zero. */
typedef struct {
    real s, z;
} Side;

/* What a direction has besides its vector. */
typedef struct {
    real theta, b, d_kappa;
    real target; /* Of the products s z. */
} Direction;

typedef struct {
    int homogeneous, equal_steps, refinements;
    double regularisation;
    Side *sides;
    Point point; /* Its values are w. The variables' multipliers are in their sides alone. */
    real kappa, pairs, mu, value, infeasibility;
    real *affine, *step;                 /* The two directions: dx, and then the rows' dy. */
    real *residuals, *plain, *of_excess; /* For the embedding. */
} InteriorPoint;

#define EACH_SIDE(sign, kind)                                                                      \
    _Pragma("GCC unroll 2") for (int sign = -1; sign <= 1;                                         \
                                 sign += 2) if ((kind) & (sign < 0 ? HAS_LOWER : HAS_UPPER))

static const double TO_BOUNDARY = 0.999, CAREFULLY_TO_BOUNDARY = 0.99;

static void read_interior_point(Reader *reader, const Problem *problem, InteriorPoint *method)
{
    method->homogeneous = read_int(reader);
    method->equal_steps = read_int(reader);
    method->refinements = read_int(reader);
    method->regularisation = read_double(reader);
    method->sides = reserve(reader, 2 * (size_t)problem->kept, sizeof(Side));
    method->point = reserve_point(reader, problem);
    method->affine = reserve_reals(reader, problem->kept);
    method->step = reserve_reals(reader, problem->kept);
    real **vectors[] = {&method->residuals, &method->plain, &method->of_excess};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_reals(reader, method->homogeneous ? problem->kept : 0);
}

/* Near a guess, with every product s z at least `mu`, in units. */
static void start_interior_point(InteriorPoint *method, const Problem *problem, const Units *units,
                                 Point guess, double mu)
{
    real *w = method->point.value, *y = method->point.multiplier;
    const real product = mu * units->objective;
    Side *side = method->sides;
    method->kappa = method->homogeneous ? product : ZERO;
    method->pairs = splat(method->homogeneous);
    for (int i = 0; i < problem->kept; i++) {
        if (i == problem->n)
            evaluate_rows(problem, LEFT_OUT, SIGNED, w);
        const int kind = problem->kinds[i];
        const mask is_fixed = problem->lower[i] >= problem->upper[i];
        const real lower = kind & HAS_LOWER ? problem->lower[i] : splat(-HUGE_VAL);
        const real upper = kind & HAS_UPPER ? problem->upper[i] : splat(HUGE_VAL);
        const real margin = lesser(sqrt(mu) * at(units->value, i), (upper - lower) * 0.3);
        const real value = i < problem->n ? guess.value[i] : w[i];
        w[i] = choose(is_fixed, problem->upper[i], clip(value, lower + margin, upper - margin));
        y[i] = only(is_fixed, guess.multiplier[i]);
        EACH_SIDE(sign, kind)
        {
            const real s = greater(sign < 0 ? w[i] - lower : upper - w[i], margin);
            const mask present = is_finite(s) & ~is_fixed;
            side->s = choose(present, s, splat(1));
            side->z = only(present, greater(product / s, (double)sign * guess.multiplier[i]));
            y[i] += (double)sign * side++->z;
            method->pairs += only(present, splat(1));
        }
    }
}

/* The residuals, mu, and the KKT system with the predictor's right-hand side. */
static void measure(InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                    const Units *units, real concavity)
{
    const int n = problem->n, kept = problem->kept;
    const real *w = method->point.value, *y = method->point.multiplier;
    const Side *side = method->sides;
    real *rhs = method->affine, products = method->kappa, twice_value = ZERO, worst = ZERO;
    for (int j = 0; j < n; j++) {
        const int kind = problem->kinds[j];
        const real diagonal = problem->diagonal[j];
        real weight = ZERO;
        EACH_SIDE(sign, kind)
        {
            weight += side->z / side->s;
            products = multiply_add(side->s, side->z, products);
            side++;
        }
        if (kind & IS_FIXED)
            weight += only(problem->lower[j] >= problem->upper[j], RIGID * at(units->stiffness, j));
        *diagonal_entry(kkt, j) = diagonal + concavity + weight;
        if (method->refinements)
            kkt->weights[j] = weight;
        rhs[j] = multiply_add(diagonal, w[j], problem->c[j]);
        twice_value = multiply_add(w[j], rhs[j] + problem->c[j], twice_value);
    }
    if (problem->matrices[TRIANGLE].entries) {
        real *image = kkt->scratch[0];
        fill(image, n, 0);
        add_product(&problem->matrices[TRIANGLE], SIGNED, w, image);
        add_transposed_product(&problem->matrices[TRIANGLE], SIGNED, w, image);
        for (int j = 0; j < n; j++) {
            twice_value = multiply_add(w[j], image[j], twice_value);
            rhs[j] += image[j];
        }
    }
    add_row_forces(problem, SIGNED, y, rhs);
    fill(rhs + n, kept - n, 0);
    for (int block = 0; block < LEFT_OUT; block++)
        add_product(&problem->matrices[block], SIGNED, w, rhs + problem->first[block]);
    for (int i = n; i < kept; i++) {
        const int kind = problem->kinds[i], has_sides = kind & (HAS_LOWER | HAS_UPPER);
        real weight = at(units->stiffness, i) * (1 / RIGID), D = ZERO, residual = rhs[i] - w[i];
        mask counts = i < problem->first[KEPT] ? ALL : NONE;
        EACH_SIDE(sign, kind)
        {
            weight += side->z / side->s;
            products = multiply_add(side->s, side->z, products);
            counts |= side++->z > 0;
        }
        if (is_factor(problem, i)) {
            D = splat(1);
            residual = rhs[i] - y[i];
            twice_value += rhs[i] * rhs[i];
        } else if (i >= problem->first[KEPT]) {
            mask is_fixed = kind & IS_FIXED ? problem->lower[i] >= problem->upper[i] : NONE;
            D = only(~is_fixed, 1 / weight);
            counts |= is_fixed;
        }
        residual = only(counts, residual);
        worst = greater(worst, residual * residual * at(units->stiffness, i));
        *diagonal_entry(kkt, i) = -D;
        if (has_sides || method->refinements)
            kkt->weights[i] = D;
        rhs[i] = has_sides ? multiply_add(-D, y[i], residual) : residual;
    }
    method->value = twice_value / 2;
    method->mu = products / or_one(method->pairs);
    method->infeasibility = root(worst / units->objective);
}

/* How a constraint's value changes along the predictor. A row's follows from its multiplier's. */
INLINE real affine_move(const InteriorPoint *method, const Problem *problem, const Kkt *kkt, int i,
                        real b)
{
    if (i < problem->n)
        return -method->affine[i];
    return kkt->weights[i] * multiply_add(b, method->point.multiplier[i], -method->affine[i]);
}

/* A side's e, from the predictor's relative change of its slack. */
INLINE real excess_of(Side side, real relative_ds, const Direction *predictor, real target)
{
    real of_s = predictor->theta + relative_ds,
         of_z = predictor->theta - predictor->b - relative_ds;
    return only(side.z > 0, multiply_add(-side.s * side.z, of_s * of_z, target));
}

/* The reciprocals of the longest steps that keep s, and z, positive. */
typedef struct {
    real primal, dual;
} Reach;

INLINE Reach first_reach(const InteriorPoint *method, const Direction *direction)
{
    real reach = greater(-direction->theta, -direction->d_kappa / method->kappa);
    return method->homogeneous ? (Reach){reach, reach} : (Reach){ZERO, ZERO};
}

static Reach predictor_reach(const InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                             const Direction *predictor)
{
    const Side *side = method->sides;
    real least = splat(HUGE_VAL), most = -least;
    for (int i = 0, kept = problem->kept; i < kept; i++) {
        const int kind = problem->kinds[i];
        if (!(kind & (HAS_LOWER | HAS_UPPER)))
            continue;
        const real move = affine_move(method, problem, kkt, i, predictor->b);
        EACH_SIDE(sign, kind)
        {
            real relative = choose(side->z > 0, (sign < 0 ? move : -move) / side->s, splat(NAN));
            least = lesser(least, relative);
            most = greater(most, relative);
            side++;
        }
    }
    Reach reach = first_reach(method, predictor);
    return (Reach){greater(reach.primal, -predictor->theta - least),
                   greater(reach.dual, predictor->b - predictor->theta + most)};
}

/* The right-hand side of what the corrector adds. Returns the sum of the e. */
static real correction(const InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                       const Direction *predictor, real target)
{
    const Side *side = method->sides;
    real total = ZERO;
    for (int i = 0, kept = problem->kept; i < kept; i++) {
        const int kind = problem->kinds[i];
        real sum = ZERO;
        if (kind & (HAS_LOWER | HAS_UPPER)) {
            const real move = affine_move(method, problem, kkt, i, predictor->b);
            EACH_SIDE(sign, kind)
            {
                real per_s = 1 / side->s;
                real excess =
                    excess_of(*side++, (sign < 0 ? move : -move) * per_s, predictor, target);
                sum = multiply_add(sign < 0 ? -excess : excess, per_s, sum);
                total += excess;
            }
            sum = i < problem->n ? sum : sum * kkt->weights[i];
        }
        method->step[i] = sum;
    }
    return total;
}

/* Goes through the sides along the corrector. It finds their reach, or with `lengths`, moves. */
INLINE Reach sweep_corrector(InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                             const Direction *predictor, const Direction *corrector,
                             const Reach *lengths)
{
    const int n = problem->n, kept = problem->kept;
    real *w = method->point.value, *y = method->point.multiplier, falls[2] = {ZERO, ZERO};
    Side *side = method->sides;
    for (int i = 0; i < kept; i++) {
        const int kind = problem->kinds[i], has_sides = kind & (HAS_LOWER | HAS_UPPER);
        if (!has_sides && !lengths)
            continue;
        const real change = -(method->step[i] + method->affine[i]);
        if (!has_sides) {
            if (i < n)
                w[i] = multiply_add(lengths->primal, change, w[i]);
            else if (i < problem->first[KEPT] || kind & IS_FIXED)
                y[i] = multiply_add(lengths->dual, change, y[i]);
            continue;
        }
        const real first_move = affine_move(method, problem, kkt, i, predictor->b);
        real per_s[2] = {0}, pushes[2] = {0}, sum = ZERO, multiplier = ZERO;
        const Side *own = side;
        EACH_SIDE(sign, kind)
        {
            real inverse = per_s[sign > 0] = 1 / own->s;
            real relative = (sign < 0 ? first_move : -first_move) * inverse;
            pushes[sign > 0] = excess_of(*own++, relative, predictor, corrector->target) * inverse;
            sum += sign < 0 ? -pushes[0] : pushes[1];
        }
        const real move =
            i < n ? change : kkt->weights[i] * (multiply_add(corrector->b, y[i], change) - sum);
        EACH_SIDE(sign, kind)
        {
            real ds = only(side->z > 0, sign < 0 ? move : -move), relative = ds * per_s[sign > 0];
            real dz = multiply_add(-side->z, corrector->b + relative, pushes[sign > 0]);
            if (lengths) {
                side->s = multiply_add(lengths->primal, ds, side->s);
                side->z = multiply_add(lengths->dual, dz, side->z);
                multiplier += sign < 0 ? -side->z : side->z;
            } else {
                falls[0] = greater(falls[0], -relative);
                falls[1] = greater(falls[1], -dz / side->z);
            }
            side++;
        }
        if (lengths)
            w[i] = multiply_add(lengths->primal, move, w[i]);
        if (lengths && i >= n && kind & IS_FIXED)
            multiplier = choose(problem->lower[i] >= problem->upper[i],
                                multiply_add(lengths->dual, change, y[i]), multiplier);
        if (lengths && i >= n)
            y[i] = multiplier;
    }
    Reach reach = first_reach(method, corrector);
    return (Reach){greater(reach.primal, falls[0] - corrector->theta),
                   greater(reach.dual, falls[1] - corrector->theta)};
}

/* The embedding's own solve. With `plain`, it spans the directions for every a and b. */
static void prepare_embedding(InteriorPoint *method, const Problem *problem, const Kkt *kkt)
{
    const Side *side = method->sides;
    for (int i = 0; i < problem->kept; i++) {
        real multiplier = ZERO;
        EACH_SIDE(sign, problem->kinds[i]) multiplier += (double)sign * side++->z;
        method->of_excess[i] = i < problem->n ? -multiplier : -multiplier * kkt->weights[i];
        method->residuals[i] -= method->of_excess[i];
        if (i < problem->n)
            method->residuals[i] =
                only(problem->lower[i] < problem->upper[i], method->residuals[i]);
    }
    kkt_solve(kkt, problem, method->refinements, method->of_excess);
    copy(method->plain, method->affine, problem->kept);
}

/* What a direction does to the duality gap, apart from the products s z. */
static real gap_change(const InteriorPoint *method, const Problem *problem, const real *direction)
{
    real change = ZERO;
    for (int i = 0; i < problem->kept; i++)
        change += (i < problem->n ? -direction[i] : direction[i]) * method->residuals[i];
    return change;
}

/* Finds the theta that lets the gap's residual fall with the others, and adds what it takes to
 * `vector`. The corrector's is `of_sides`, less the predictor, and `excess` is the sum of its e. */
static void embed(InteriorPoint *method, const Problem *problem, real centring, real excess,
                  real kappa_excess, int is_corrector, Direction *direction)
{
    const real products = method->mu * method->pairs, share = 1 - centring;
    const real of_plain = gap_change(method, problem, method->plain);
    const real of_excess = gap_change(method, problem, method->of_excess);
    const real of_sides = is_corrector ? gap_change(method, problem, method->step) : ZERO;
    const real theta =
        (share * of_plain + centring * (of_excess - products) + of_sides + excess + kappa_excess) /
        (products - of_plain - of_excess);
    direction->theta = theta;
    direction->b = 1 + 2 * theta;
    direction->d_kappa = kappa_excess - method->kappa * (1 + theta);
    for (int i = 0; i < problem->kept; i++) {
        real whole = (share + theta) * method->plain[i] + (centring + theta) * method->of_excess[i];
        if (is_corrector)
            method->step[i] += whole - method->affine[i];
        else
            method->affine[i] = whole;
    }
}

/* One iteration for the `moving` lanes, after `measure`. Returns those whose step was finite. */
static mask iterate(InteriorPoint *method, const Problem *problem, const Kkt *kkt,
                    const Units *units, mask moving)
{
    const int kept = problem->kept;
    Direction predictor = {.b = splat(1)}, corrector = predictor;
    if (method->homogeneous)
        copy(method->residuals, method->affine, kept);
    kkt_factor(kkt, problem, units, method->regularisation, method->affine);
    if (method->homogeneous) {
        copy(method->affine, method->residuals, kept);
        kkt_solve(kkt, problem, method->refinements, method->affine);
        prepare_embedding(method, problem, kkt);
        embed(method, problem, ZERO, ZERO, ZERO, 0, &predictor);
    }
    Reach reach = predictor_reach(method, problem, kkt, &predictor);
    const real left = 1 - 1 / greater(splat(1), greater(reach.primal, reach.dual));
    const real centring = left * left * left;
    corrector.target = centring * method->mu;
    const real excess = correction(method, problem, kkt, &predictor, corrector.target);
    kkt_solve(kkt, problem, method->refinements, method->step);
    if (method->homogeneous)
        embed(method, problem, centring, excess,
              corrector.target - predictor.theta * predictor.d_kappa, 1, &corrector);

    reach = sweep_corrector(method, problem, kkt, &predictor, &corrector, NULL);
    if (method->homogeneous || method->equal_steps)
        reach.primal = reach.dual = greater(reach.primal, reach.dual);
    const real share = splat(method->homogeneous ? CAREFULLY_TO_BOUNDARY : TO_BOUNDARY);
    Reach lengths = {share / greater(share, reach.primal), share / greater(share, reach.dual)};
    moving &= is_finite(excess + corrector.theta + method->step[0]) & (lengths.primal > 0) &
              (lengths.dual > 0);
    const real per_tau = 1 / (1 + lengths.primal * corrector.theta);
    method->kappa = choose(moving, (method->kappa + lengths.primal * corrector.d_kappa) * per_tau,
                           method->kappa);
    lengths = (Reach){only(moving, lengths.primal * per_tau), only(moving, lengths.dual * per_tau)};
    /* A lane that stands still must not take up a NaN from its direction. */
    for (int i = 0;
         i < kept && any(~moving & ~is_finite(excess + corrector.theta + method->step[0])); i++) {
        method->affine[i] = only(moving, method->affine[i]);
        method->step[i] = only(moving, method->step[i]);
    }
    predictor.theta = only(moving, predictor.theta);
    predictor.b = only(moving, predictor.b);
    corrector.b = only(moving, corrector.b);
    corrector.target = only(moving, corrector.target);
    sweep_corrector(method, problem, kkt, &predictor, &corrector, &lengths);
    return moving;
}

/* The iterate as a proposal, and the sides whose multipliers outweigh their slacks. */
static void read_iterate(const InteriorPoint *method, const Problem *problem, const Units *units,
                         Point point, real *face)
{
    const Side *side = method->sides;
    for (int i = 0; i < problem->kept; i++) {
        real multiplier = i < problem->n ? ZERO : method->point.multiplier[i];
        face[i] = only(problem->lower[i] >= problem->upper[i], splat(1));
        real strongest = splat(1);
        EACH_SIDE(sign, problem->kinds[i])
        {
            real strength = side->z * at(units->compliance, i) / side->s;
            face[i] = choose(strength > strongest, splat(sign), face[i]);
            strongest = greater(strongest, strength);
            multiplier += i < problem->n ? (double)sign * side->z : ZERO;
            side++;
        }
        point.value[i] = method->point.value[i];
        point.multiplier[i] = multiplier;
    }
}

#endif
