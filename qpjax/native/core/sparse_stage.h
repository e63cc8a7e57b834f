/* A stage that factorises each instance's own KKT matrix: block pivots from a guess, and then the
 * interior point method, with a crossover to the exact face. The plan may leave out either.
 */
#ifndef QPJAX_SPARSE_STAGE_H
#define QPJAX_SPARSE_STAGE_H

#include "answer.h"
#include "block_pivots.h"
#include "interior_point.h"
#include "nearest.h"
#include "transfer.h"

typedef struct {
    int rounds;           /* Of block pivots from the guess. */
    int most_iterations;  /* Of the interior point method. */
    int crossover_rounds; /* With none, its own iterates are verified. */
    int resumes;          /* Whether to start from the point that it is given. */
    int scales_by_range;
    double start_mu, first_goal, most_cost;
    const double *mean; /* A guess that suits any instance: x, then the multipliers. */
    const int32_t *ignored;
    int is_relaxed; /* Whether some limits are only verified. */
    Nearest nearest;
    Kkt kkt;
    Face face;
    InteriorPoint method;
    Units units;
    Point guess;
    real *cone_limits;
    double *zeros;
} SparseStage;

static const double GOAL_SHARE = 1e-2, LAST_GOAL = 1e-15, LAG = 1e-5;
/* Rows that were dependent until they were rounded to floats must stay so. */
static const double FLOAT_REGULARISATION = 1e-8;
enum { RAY_ROUNDS = 12 };
enum { PATIENCE = 8, HOMOGENEOUS_PATIENCE = 25 }; /* Iterations that may pass without progress. */

static void read_sparse_stage(Reader *reader, const Problem *problem, SparseStage *stage)
{
    stage->rounds = read_int(reader);
    stage->most_iterations = read_int(reader);
    stage->crossover_rounds = read_int(reader);
    stage->resumes = read_int(reader);
    stage->scales_by_range = read_int(reader);
    stage->start_mu = read_double(reader);
    stage->first_goal = read_double(reader);
    stage->most_cost = read_double(reader);
    read_units(reader, problem, &stage->units);
    stage->mean = read_array(reader);
    stage->ignored = read_array(reader);
    stage->is_relaxed = problem->count > problem->kept;
    for (int i = 0; i < problem->kept && stage->ignored; i++)
        stage->is_relaxed |= stage->ignored[i] != 0;
    read_nearest(reader, &stage->nearest);
    read_interior_point(reader, problem, &stage->method);
    read_kkt(reader, problem, &stage->kkt);
    reserve_face(reader, problem, &stage->face);
    stage->guess = reserve_point(reader, problem);
    const int entries = problem->matrices[TRIANGLE].entries + problem->matrices[FACTORS].entries;
    stage->cone_limits = reserve_reals(reader, 2 * problem->kept);
    stage->zeros = reserve(reader, (size_t)entries, sizeof(double));
}

/* The past instances are kept with their values as they are, and their multipliers as moves. */
static void guess_nearest(SparseStage *stage, const Problem *problem)
{
    const int size = problem->kept;
    real *features = stage->nearest.features, *v = stage->guess.value;
    for (int i = 0; i < size; i++) {
        features[i] = i < problem->n ? problem->c[i] : ZERO;
        features[size + i] = finite_part(problem->lower[i]);
        features[2 * size + i] = finite_part(problem->upper[i]);
    }
    recall_nearest(&stage->nearest, problem->lower, problem->upper, v);
    for (int i = 0; i < size; i++) {
        real value = clip(v[i], problem->lower[i], problem->upper[i]);
        stage->guess.multiplier[i] = (v[i] - value) * at(stage->units.stiffness, i);
        v[i] = value;
    }
}

static void make_guess(SparseStage *stage, const Problem *problem, const Transfer *transfer)
{
    const Point guess = stage->guess;
    if (stage->nearest.count) {
        guess_nearest(stage, problem);
        return;
    }
    if (stage->resumes) {
        load_start(transfer, problem, guess);
    } else {
        for (int j = 0; j < problem->n; j++)
            guess.value[j] = splat(stage->mean ? stage->mean[j] : 0);
        for (int i = 0; i < problem->kept; i++)
            guess.multiplier[i] = splat(stage->mean ? stage->mean[problem->n + i] : 0);
    }
    if (stage->rounds)
        evaluate_rows(problem, LEFT_OUT, SIGNED, guess.value);
}

/* From the proposal and the face's sides. Returns the lanes whose proposal was feasible. */
static mask pivot_and_submit(SparseStage *stage, Attempt *attempt, int rounds, mask lanes)
{
    const Curvature *curvature = &attempt->verifier.curvature;
    tilt_costs(&stage->face, &attempt->problem, &stage->units, curvature->diagonal);
    attempt->rounds -= attempt->iterations;
    lanes = pivot_in_blocks(&stage->face, &attempt->problem, &stage->kkt, &stage->units,
                            curvature->concavity, rounds, &attempt->options, lanes,
                            attempt->proposal, &attempt->iterations);
    attempt->rounds += attempt->iterations;
    return any(lanes) ? submit_exact(attempt, &stage->units, lanes).feasible : NONE;
}

/* What one run of the interior point method has come to. */
typedef struct {
    real iterations, best, kappa, idle;
    mask stopped, rays;
} Progress;

/* Beside the goal for the relative gap, which is a multiple of that for the rows. */
static real interior_error(const SparseStage *stage, const Attempt *attempt)
{
    const InteriorPoint *method = &stage->method;
    const Options *options = &attempt->options;
    real size = absolute(method->value + attempt->problem.offset);
    real gap = method->mu * method->pairs / (size + 1e-3 * stage->units.objective);
    double leeway = stage->first_goal > 0 ? 1 : fmax(options->gap / options->residual, 1);
    return greater(gap, leeway * method->infeasibility);
}

/* On the embedding, kappa outgrows tau if there is no solution. The regularisation slows the run
 * along the certificate, so the iterate is also tried without what lags far behind. */
static void look_for_certificates(SparseStage *stage, Attempt *attempt, mask lanes,
                                  Progress *progress)
{
    const Point point = stage->method.point, ray = attempt->proposal;
    const Problem *problem = &attempt->problem;
    const Units *units = &stage->units;
    lanes &= stage->method.kappa > units->objective;
    for (int cleans = 0; cleans < 2 && any(lanes & attempt->open); cleans++) {
        real least_value = ZERO, least_multiplier = ZERO;
        for (int i = 0; i < problem->kept && cleans; i++)
            if (i < problem->n)
                least_value =
                    greater(least_value, LAG * absolute(point.value[i]) / at(units->value, i));
            else
                least_multiplier = greater(least_multiplier, LAG * absolute(point.multiplier[i]) *
                                                                 at(units->value, i));
        for (int i = 0; i < problem->kept; i++) {
            const real unit = at(units->value, i), value = point.value[i], y = point.multiplier[i];
            ray.value[i] = only(absolute(value) >= least_value * unit, value);
            ray.multiplier[i] = only(absolute(y) * unit >= least_multiplier, y);
        }
        const double relative = attempt->options.residual;
        settle(attempt,
               lanes &
                   proves_infeasible(&attempt->verifier, problem, units, ray.multiplier, relative),
               INFEASIBLE);
        progress->rays |=
            lanes & attempt->open & is_ray(&attempt->verifier, problem, units, ray.value);
    }
}

/* Iterates until each open lane has met the goal, or has stopped for good. */
static void approach(SparseStage *stage, Attempt *attempt, double goal, Progress *progress)
{
    InteriorPoint *method = &stage->method;
    const Problem *problem = &attempt->problem;
    for (mask moving = attempt->open & ~progress->stopped;;) {
        measure(method, problem, &stage->kkt, &stage->units, attempt->verifier.curvature.concavity);
        look_for_certificates(stage, attempt, moving, progress);
        const real error = interior_error(stage, attempt);
        /* The embedding closes in on a certificate as kappa grows, though the error may rise. */
        const mask advances =
            (error < 0.9 * progress->best) | (method->kappa > 1.1 * progress->kappa);
        progress->idle = only(~(moving & advances), progress->idle);
        progress->best = choose(moving, lesser(progress->best, error), progress->best);
        progress->kappa = choose(moving, greater(progress->kappa, method->kappa), progress->kappa);
        moving &= attempt->open & ~(error <= goal);
        const mask is_spent =
            (progress->idle >= (method->homogeneous ? HOMOGENEOUS_PATIENCE : (double)PATIENCE)) |
            (progress->iterations >= (double)stage->most_iterations) | spent(attempt) |
            (method->kappa > 1e40 * stage->units.objective);
        progress->stopped |= progress->rays | (moving & is_spent);
        if (!any(moving &= ~progress->stopped))
            return;
        progress->stopped |= moving & ~iterate(method, problem, &stage->kkt, &stage->units, moving);
        progress->idle += only(moving, splat(1));
        progress->iterations += only(moving, splat(1));
        attempt->iterations += only(moving, splat(1));
    }
}

/* Ever nearer goals, each followed by a proposal. Returns the lanes that have a ray of descent. */
static mask follow_central_path(SparseStage *stage, Attempt *attempt, mask *feasible)
{
    const Problem *problem = &attempt->problem;
    Progress progress = {.best = splat(HUGE_VAL)};
    start_interior_point(&stage->method, problem, &stage->units, stage->guess, stage->start_mu);
    double goal = fmax(stage->first_goal, attempt->options.gap / 2);
    for (mask lanes; any(lanes = attempt->open & ~progress.stopped); goal *= GOAL_SHARE) {
        approach(stage, attempt, goal, &progress);
        lanes &= attempt->open & ~progress.rays;
        if (goal <= stage->first_goal && any(lanes)) {
            read_iterate(&stage->method, problem, &stage->units, attempt->proposal,
                         stage->face.side);
            *feasible |= pivot_and_submit(stage, attempt, stage->crossover_rounds, lanes);
        }
        lanes &= attempt->open & (goal <= attempt->options.gap ? ALL : progress.stopped);
        if (any(lanes)) {
            read_iterate(&stage->method, problem, &stage->units, attempt->proposal,
                         stage->face.side);
            *feasible |= submit(attempt, lanes).feasible;
        }
        progress.stopped |= goal < LAST_GOAL ? ALL : NONE;
        /* No nearer goal can mend a limit that the method does not see. */
        if (stage->is_relaxed && goal <= GOAL_SHARE * attempt->options.gap)
            progress.stopped |= ~*feasible;
    }
    settle(attempt, spent(attempt), ITERATION_LIMIT);
    return progress.rays & attempt->open;
}

/* Curvature slows the embedding's run along a ray. So its last iterate is projected on the
 * directions that have no curvature and that no limit stops. Returns the lanes that get a ray. */
static mask project_on_rays(SparseStage *stage, Attempt *attempt)
{
    const Problem *problem = &attempt->problem;
    const Point ray = attempt->proposal;
    const real *x = stage->method.point.value;
    Problem cone = *problem;
    real length = ZERO, rounds = ZERO;
    cone.lower = stage->cone_limits;
    cone.upper = stage->cone_limits + problem->kept;
    for (int j = 0; j < problem->n; j++)
        length = greater(length, absolute(x[j]) / at(stage->units.value, j));
    for (int i = 0; i < problem->kept; i++) {
        cone.lower[i] = only(~is_finite(problem->lower[i]), problem->lower[i]);
        cone.upper[i] = only(~is_finite(problem->upper[i]), problem->upper[i]);
        stage->face.side[i] = only(cone.lower[i] == cone.upper[i], splat(1));
        ray.value[i] = i < problem->n ? x[i] / or_one(length) : ZERO;
        ray.multiplier[i] = ZERO;
    }
    fill(stage->face.cost, problem->n, 0);
    pivot_in_blocks(&stage->face, &cone, &stage->kkt, &stage->units, ZERO, RAY_ROUNDS,
                    &attempt->options, attempt->open, ray, &rounds);
    return attempt->open & is_ray(&attempt->verifier, problem, &stage->units, ray.value);
}

/* A run with no objective finds a feasible point, which makes a ray a proof of unboundedness. Or it
 * proves that there is none, which curvature can keep the first run from doing. */
static void decide_feasibility(SparseStage *stage, Attempt *attempt, mask lanes, mask rays)
{
    const Problem whole = attempt->problem;
    Matrix *curved[] = {&attempt->problem.matrices[TRIANGLE], &attempt->problem.matrices[FACTORS]};
    mask others = attempt->open & ~lanes, feasible = NONE;
    for (int k = 0; k < 2; k++) {
        memset(stage->zeros, 0, sizeof(double) * (size_t)curved[k]->entries);
        curved[k]->own = NULL;
        curved[k]->shared = stage->zeros;
    }
    fill(whole.c, whole.n, 0);
    fill(whole.diagonal, whole.n, 0);
    attempt->open = lanes;
    follow_central_path(stage, attempt, &feasible);
    attempt->open |= feasible;
    settle(attempt, feasible & rays, UNBOUNDED);
    settle(attempt, feasible, ILL_CONDITIONED);
    attempt->open |= others;
    attempt->problem = whole;
}

static void solve_sparse(SparseStage *stage, Attempt *attempt, const Transfer *transfer)
{
    Problem *problem = &attempt->problem;
    if (transfer->batch->single && !stage->method.homogeneous)
        stage->kkt.least_regularisation = FLOAT_REGULARISATION;
    classify(problem, stage->ignored);
    if (stage->units.value.own)
        size_units(problem, balanced_units(&attempt->verifier, problem), stage->most_cost,
                   &stage->units);
    if (stage->scales_by_range) {
        find_ranges(problem, attempt->verifier.ranges);
        size_units_by_range(problem, attempt->verifier.ranges, &stage->units);
    }
    make_guess(stage, problem, transfer);
    if (stage->rounds) {
        copy(attempt->proposal.value, stage->guess.value, problem->kept);
        copy(attempt->proposal.multiplier, stage->guess.multiplier, problem->kept);
        guess_face(&stage->face, problem, &stage->units, stage->guess);
        stage->face.gives_up = stage->resumes;
        pivot_and_submit(stage, attempt, stage->rounds, attempt->open);
        stage->face.gives_up = 0;
        if (any(spent(attempt))) {
            submit(attempt, spent(attempt));
            settle(attempt, spent(attempt), ITERATION_LIMIT);
        }
    }
    if (!stage->rounds && !stage->most_iterations) {
        copy(attempt->proposal.value, stage->guess.value, problem->n);
        copy(attempt->proposal.multiplier, stage->guess.multiplier, problem->kept);
        submit_exact(attempt, &stage->units, attempt->open);
    }
    if (stage->most_iterations && any(attempt->open)) {
        mask feasible = NONE, rays = follow_central_path(stage, attempt, &feasible);
        const mask in_doubt = stage->method.homogeneous ? attempt->open : NONE;
        if (any(in_doubt & ~rays))
            rays |= project_on_rays(stage, attempt);
        if (any(rays | (in_doubt & ~feasible)))
            decide_feasibility(stage, attempt, rays | (in_doubt & ~feasible), rays);
    }
}

#endif
