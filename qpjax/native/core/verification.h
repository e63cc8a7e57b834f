/* Checking an answer against the whole problem. It trusts nothing about where the answer is from.
 *
 * With y the rows' multipliers, g = Qx + c + C'y, and d the way from x to the optimum, weak duality
 * gives
 *
 *     f(x) - f* <= sum |y slack| + max over the bounds of (-g'd - d'Qd / 2).
 *
 * An answer is solved if it is feasible, and either this proves the gap that was asked for, or the
 * optimality conditions hold. Each row and each variable is judged by its own terms. Only a term
 * that is itself rounding error may be off by all of its size, so a big M excuses nothing.
 *
 * Reference: W. Oettli and W. Prager, Numerische Mathematik 6, 1964, for linear systems.
 */
#ifndef QPJAX_VERIFICATION_H
#define QPJAX_VERIFICATION_H

#include "convexity.h"
#include "core.h"
#include "ranges.h"

static const double NOISE = 2e-12;     /* Rounding error, as a share of the ordinary size. */
static const double MOST_EXTENT = 1e3; /* Times an ordinary size. A larger x excuses no more. */
static const double RUNAWAY = 1e7;     /* Times the farthest limit. */
/* A row's noise, as a multiple of the residual that is allowed, and as a share of its terms. */
static const double MOST_NOISE = 100, MOST_NOISE_SHARE = 1e-4;

typedef struct {
    Curvature curvature;
    int sweeps, by_mean, has_units;
    Sizes *columns;
    const double *planned_units;
    real *units; /* They even out the matrices. They are found only if an answer needs them. */
    real *gradient, *objective_gradient, *scratch, *sizes, *noise, *row_sizes;
    Ranges ranges;
    double tolerance; /* The gap that the caller asked for. */
} Verifier;

typedef struct {
    mask feasible, solved;
    real value, gap;
} Verdict;

static void read_verifier(Reader *reader, const Problem *problem, Verifier *verifier)
{
    read_curvature(reader, problem, &verifier->curvature);
    verifier->sweeps = read_int(reader);
    verifier->by_mean = read_int(reader);
    verifier->columns = reserve(reader, (size_t)problem->n + 1, sizeof(Sizes));
    verifier->planned_units = read_array(reader);
    verifier->units = reserve_reals(reader, problem->count);
    verifier->gradient = reserve_reals(reader, problem->n);
    verifier->objective_gradient = reserve_reals(reader, problem->n);
    verifier->scratch = reserve_reals(reader, problem->count);
    verifier->sizes = reserve_reals(reader, problem->n);
    verifier->noise = reserve_reals(reader, problem->n);
    verifier->row_sizes = reserve_reals(reader, problem->count);
    verifier->ranges.lower = reserve_reals(reader, problem->n);
    verifier->ranges.upper = reserve_reals(reader, problem->n);
}

static const real *balanced_units(Verifier *verifier, const Problem *problem)
{
    if (!verifier->has_units && verifier->planned_units)
        for (int i = 0; i < problem->count; i++)
            verifier->units[i] = splat(verifier->planned_units[i]);
    else if (!verifier->has_units)
        equilibrate(problem, verifier->sweeps, verifier->by_mean, verifier->units,
                    verifier->columns);
    verifier->has_units = 1;
    return verifier->units;
}

/* The error that each variable may have. It must be negligible by every measure of that variable's
 * size: beside the others in balanced units, beside its own bounds, and in the objective, whose
 * terms add up to `size`. */
static void find_noise(Verifier *verifier, const Problem *problem, const real *x, real size,
                       double relative)
{
    const real *units = balanced_units(verifier, problem);
    real extent = ZERO;
    for (int j = 0; j < problem->n; j++)
        extent = greater(extent, absolute(x[j]) / units[j]);
    real limit = ordinary_limit(problem, units, NEGLIGIBLE * extent);
    extent = choose(limit > 0, lesser(extent, MOST_EXTENT * limit), extent);
    for (int j = 0; j < problem->n; j++) {
        real bound = greater(absolute(problem->lower[j]), absolute(problem->upper[j]));
        real scale = lesser(extent * units[j], choose(bound > 0, bound, splat(HUGE_VAL)));
        scale = lesser(scale, size / absolute(problem->c[j]));
        verifier->noise[j] = relative * lesser(scale, root(size / problem->diagonal[j]));
    }
}

static mask block_holds(const Problem *problem, int block, const real *values, const real *allowed)
{
    mask holds = ALL;
    for (int i = problem->first[block]; i < problem->first[block + 1]; i++)
        holds &=
            greater(values[i] - problem->upper[i], problem->lower[i] - values[i]) <= allowed[i];
    return holds;
}

/* A row may also be off by its variables' noise, and by a limit that is no more than that. It
 * counts only as far as all of them are small, so that a big M cannot magnify the noise of one. */
static void allow_for_noise(const Verifier *verifier, const Problem *problem, int block,
                            const real *values, double relative, real *allowed)
{
    const double excess = fmax(fmin(MOST_NOISE, MOST_NOISE_SHARE / relative), 1);
    for (Row row = before_rows(&problem->matrices[block]); next_row(&row);) {
        const int i = problem->first[block] + row.number;
        real terms = ZERO, possible = ZERO, present = ZERO, above_noise = ZERO;
        for (int k = 0; k < row.length; k++) {
            const int j = row.columns[k];
            const real entry = absolute(coefficient(&row, k)), size = absolute(values[j]);
            terms += entry * size;
            possible += entry * verifier->noise[j];
            present += entry * lesser(4 * size, verifier->noise[j]);
            above_noise += only(entry * size > 0, size / verifier->noise[j]);
        }
        const real most = excess * terms / above_noise;
        const real limit = absolute(limit_at(problem, i, values[i] - problem->upper[i]));
        allowed[i] += lesser(present, most) + only(limit < lesser(possible, most), limit);
    }
}

/* The allowances grow in three steps, since the first costs least and is mostly enough: a share of
 * the row's value, then of its terms, and then the noise. */
static mask rows_hold(Verifier *verifier, const Problem *problem, const real *values, real size,
                      double relative, mask wanted)
{
    real *allowed = verifier->scratch;
    int has_noise = 0;
    for (int block = 0; block < BLOCKS; block++) {
        const int first = problem->first[block], end = problem->first[block + 1];
        for (int i = first; i < end; i++)
            allowed[i] = relative * absolute(values[i]);
        if (block == FACTORS || !any(wanted & ~block_holds(problem, block, values, allowed)))
            continue;
        for (int j = 0; j < problem->n; j++)
            verifier->sizes[j] = relative * absolute(values[j]);
        add_product(&problem->matrices[block], ABSOLUTE, verifier->sizes, allowed + first);
        if (!any(wanted & ~block_holds(problem, block, values, allowed)))
            continue;
        if (!has_noise++)
            find_noise(verifier, problem, values, size, relative);
        allow_for_noise(verifier, problem, block, values, relative, allowed);
        wanted &= block_holds(problem, block, values, allowed);
    }
    return wanted;
}

/* Whether a variable that nothing holds back lies so far out that its terms would swallow a row's
 * error. */
static mask has_run_away(Verifier *verifier, const Problem *problem, const real *x)
{
    const real *units = NULL;
    real extent = ZERO;
    for (int j = 0; j < problem->n; j++) {
        const mask is_loose = (problem->diagonal[j] == 0) & ~is_finite(limit_at(problem, j, x[j]));
        if (!any(is_loose & (x[j] != 0)))
            continue;
        units = units ? units : balanced_units(verifier, problem);
        extent = greater(extent, only(is_loose, absolute(x[j]) / units[j]));
    }
    if (!units)
        return NONE;
    real farthest = ordinary_limit(problem, units, ZERO);
    for (int i = 0; i < problem->kept && any(extent > RUNAWAY * farthest); i++)
        farthest = greater(farthest, only(is_finite(nearer_limit(problem, i)),
                                          nearer_limit(problem, i) / units[i]));
    return (farthest > 0) & (extent > RUNAWAY * farthest);
}

/* How far a variable can move down its slope. */
INLINE real room_of(const Problem *problem, int j, real x, real slope)
{
    return choose(slope > 0, x - problem->lower[j], problem->upper[j] - x);
}

/* The squared distance that the second fact of `convexity.h` allows, less the part from Q. */
static real coupled_reach(Verifier *verifier, const Problem *problem, const real *values)
{
    real reach = ZERO, *lengths = verifier->scratch;
    for (int j = 0; j < problem->n; j++) {
        real width = problem->upper[j] - problem->lower[j];
        reach += verifier->curvature.boxed[j] != 0 ? width * width : ZERO;
    }
    fill(lengths, problem->n, 1);
    evaluate_rows(problem, FACTORS, ABSOLUTE, lengths);
    for (int i = problem->n; i < problem->first[FACTORS]; i++) {
        real error = (values[i] - problem->upper[i]) / or_one(lengths[i]);
        reach += error * error;
    }
    return reach;
}

/* The most that a move within the bounds can gain. */
static real most_descent(Verifier *verifier, const Problem *problem, Ranges ranges,
                         const real *values)
{
    const Curvature *curvature = &verifier->curvature;
    real gain = ZERO, unstopped = ZERO;
    mask is_endless = NONE;
    for (int j = 0; j < problem->n; j++) {
        real slope = absolute(verifier->gradient[j]), bend = curvature->diagonal[j];
        real room = choose(verifier->gradient[j] > 0, values[j] - ranges.lower[j],
                           ranges.upper[j] - values[j]);
        room = greater(room, ZERO);
        real step = choose(bend > 0, lesser(room, slope / bend), room);
        real width = problem->upper[j] - problem->lower[j];
        gain += only(is_finite(step), step * (slope - greater(bend, ZERO) * step / 2));
        gain -= only(bend < 0, bend * width * width / 2);
        unstopped += only(~is_finite(step), slope * slope);
        is_endless |= ~is_finite(step) & (slope > 0);
    }
    real coupled = splat(HUGE_VAL);
    if (curvature->coupling > 0)
        coupled = root(unstopped * coupled_reach(verifier, problem, values) / curvature->coupling) +
                  unstopped / (2 * curvature->coupling * curvature->scale);
    return gain + only(is_endless, coupled);
}

/* Whether the slopes are rounding error, or else could gain no more than `allowed`. */
static mask is_stationary(Verifier *verifier, const Problem *problem, Point point, double relative,
                          real allowed)
{
    const int n = problem->n;
    const real *x = point.value, *units = balanced_units(verifier, problem);
    real *sizes = verifier->scratch, *cancelled = verifier->sizes;
    real quadratic = ZERO, linear = ZERO, unmet = ZERO;
    Mean slopes = {0};
    for (int i = 0; i < problem->kept; i++)
        sizes[i] = absolute(i < n ? x[i] : point.multiplier[i]);
    multiply_hessian(problem, ABSOLUTE, sizes, cancelled);
    for (int j = 0; j < n; j++) {
        quadratic += sizes[j] * cancelled[j];
        linear += sizes[j] * absolute(problem->c[j]);
        include(&slopes, (absolute(problem->c[j]) + cancelled[j]) * units[j]);
    }
    add_row_forces(problem, ABSOLUTE, sizes, cancelled);
    real noise = NOISE * mean_of(slopes);
    for (int j = 0; j < n; j++) {
        real g = verifier->gradient[j], own = verifier->objective_gradient[j];
        real terms = absolute(problem->c[j]) + absolute(own - problem->c[j]);
        mask is_noise = absolute(g) <= relative * (terms + 1e-2 * cancelled[j]) + noise / units[j];
        real room = room_of(problem, j, x[j], g);
        unmet += absolute(g) * choose(is_noise, lesser(room, sizes[j]), room);
    }
    /* Far along a flat direction, rounding would hide the slope that drove x there. */
    mask is_lost = (linear > 0) & (DBL_EPSILON * quadratic > 1e-4 * linear);
    return (unmet <= allowed + ROUNDING * quadratic) & ~is_lost;
}

/* `size` is the sum of the value's terms. */
INLINE real with_rounding(real gap, real value, real size)
{
    return gap + ROUNDING * (size + absolute(value) + gap);
}

/* It must be within the caller's tolerance, and within the stage's goal, which may be nearer. */
static mask is_small(const Verifier *verifier, real gap, real value, real size,
                     const Options *options)
{
    const real bound = with_rounding(gap, value, size);
    const real least_optimum = choose(value > 0, value - bound, -value);
    return ((bound <= verifier->tolerance * least_optimum) | (gap <= options->floor * size)) &
           ((bound <= options->gap * least_optimum) |
            (gap <= fmin(options->residual, options->gap) * size));
}

/* It reads x and the kept rows' multipliers, moves them within their bounds and signs, and fills in
 * the rest of the point. Only the `wanted` lanes can pass. */
static Verdict verify(Verifier *verifier, const Problem *problem, Point point,
                      const Options *options, mask wanted)
{
    const int n = problem->n;
    real *x = point.value, *y = point.multiplier;
    real *g = verifier->gradient, *own = verifier->objective_gradient;
    real value = ZERO, size = ZERO, rows_gap = ZERO;
    Verdict verdict;

    for (int j = 0; j < n; j++)
        x[j] = clip(x[j], problem->lower[j], problem->upper[j]);
    evaluate_rows(problem, BLOCKS, SIGNED, x);
    multiply_hessian(problem, SIGNED, x, own);
    add_transposed_product(&problem->matrices[FACTORS], SIGNED, x + problem->first[FACTORS], own);
    for (int j = 0; j < n; j++) {
        value += x[j] * (own[j] / 2 + problem->c[j]);
        size += absolute(x[j]) * (absolute(own[j]) + absolute(problem->c[j]));
        g[j] = own[j] += problem->c[j];
    }
    for (int i = n; i < problem->kept; i++) {
        real limit = limit_at(problem, i, y[i]);
        y[i] = is_factor(problem, i) ? ZERO : only(is_finite(limit), y[i]);
        rows_gap += only(y[i] != 0, absolute(y[i] * (limit - x[i])));
    }
    add_row_forces(problem, SIGNED, y, g);
    copy(y + problem->first[FACTORS], x + problem->first[FACTORS], problem->matrices[FACTORS].rows);

    verdict.value = value + problem->offset;
    const Ranges bounds = {problem->lower, problem->upper};
    real gap = rows_gap + most_descent(verifier, problem, bounds, x);
    wanted &= is_finite(size) & ~is_nan(gap) & ~has_run_away(verifier, problem, x);
    verdict.feasible = rows_hold(verifier, problem, x, size, options->residual, wanted);
    verdict.solved = verdict.feasible & is_small(verifier, gap, verdict.value, size, options);

    /* Where only the slopes spoil the proof, the rows may stop what the bounds do not. */
    const real allowed =
        lesser(options->residual * size,
               greater(options->floor * size, verifier->tolerance * absolute(verdict.value)));
    mask near = verdict.feasible & ~verdict.solved & (rows_gap <= allowed + ROUNDING * size);
    if (any(near)) {
        find_ranges(problem, verifier->ranges);
        const real descent = most_descent(verifier, problem, verifier->ranges, x);
        gap = choose(near, lesser(gap, rows_gap + descent), gap);
        verdict.solved |= near & is_small(verifier, gap, verdict.value, size, options);
    }
    if (any(near &= ~verdict.solved))
        near &= is_stationary(verifier, problem, point, options->residual, allowed);
    verdict.solved |= near;
    /* A solved answer's bound is within the tolerance, or there is none. */
    gap = with_rounding(gap, verdict.value, size);
    verdict.gap =
        choose(near & (gap > verifier->tolerance * absolute(verdict.value)), splat(HUGE_VAL), gap);

    /* A bound takes up the slope if the variable is on it, or if the proposal says that it does. */
    for (int j = 0; j < n; j++) {
        real room = room_of(problem, j, x[j], g[j]);
        y[j] = only((room == 0) | (is_finite(room) & (y[j] * g[j] < 0)), -g[j]);
    }
    return verdict;
}

#endif
