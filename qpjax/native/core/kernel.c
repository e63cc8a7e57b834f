/* The core for one instruction set. It is compiled twice for each: with and without ONE_LANE. */
#include "active_set.h"
#include "face_stage.h"
#include "sparse_stage.h"
#ifndef NO_ADJOINTS /* An exported solver leaves these parts out. */
#include "adjoint.h"
#include "dictionary_adjoint.h"
#endif

enum {
    SPARSE,
    EQUALITIES_ONLY,
    ACTIVE_SET,
    DICTIONARY,
    FACE_ONLY,
    DICTIONARY_ADJOINT,
    DICTIONARY_FACE
};

static const double ROUND_SAVING = 0.4; /* Of a round of block pivots, beside an iteration. */

typedef struct {
    int method;
    double loosening; /* A last resort accepts this many times the residual. */
    double most_gap;
    Attempt attempt;
    Transfer transfer;
    union {
        SparseStage sparse;
        ActiveSet active_set;
        FaceStage face;
#ifndef NO_ADJOINTS
        DictionaryAdjoint adjoint;
#endif
    } of;
} Stage;

static size_t read_stage(const void *plan, const Batch *batch, char *memory, Stage *stage)
{
    Reader reader = {plan, plan, memory, 0};
    Problem *problem = &stage->attempt.problem;
    memset(stage, 0, sizeof *stage);
    reserve(&reader, 1, sizeof *stage);
    stage->method = read_int(&reader);
    stage->loosening = read_double(&reader);
    stage->most_gap = read_double(&reader);
    read_problem(&reader, problem);
    read_transfer(&reader, batch, problem, &stage->transfer);
    read_verifier(&reader, problem, &stage->attempt.verifier);
    stage->attempt.proposal = reserve_point(&reader, problem);
    stage->attempt.answer = reserve_point(&reader, problem);
    if (stage->method == ACTIVE_SET)
        reserve_active_set(&reader, problem, &stage->of.active_set);
    else if (stage->method == DICTIONARY)
        read_face_stage(&reader, &stage->of.face);
#ifndef NO_ADJOINTS
    else if (stage->method == DICTIONARY_ADJOINT || stage->method == DICTIONARY_FACE)
        read_dictionary_adjoint(&reader, problem, &stage->of.adjoint);
#endif
    else
        read_sparse_stage(&reader, problem, &stage->of.sparse);
    return reader.used;
}

static size_t memory_needed(const void *plan, const Batch *batch)
{
    Stage stage;
    return read_stage(plan, batch, NULL, &stage);
}

static void prepare(const void *plan, const Batch *batch, void *memory)
{
    Stage *stage = memory;
    read_stage(plan, batch, memory, stage);
    load_shared_matrices(&stage->transfer, &stage->attempt.problem);
}

/* Whether its limits only mark a face, and its multipliers may have either sign. */
static int is_adjoint(const Stage *stage)
{
    return stage->method == EQUALITIES_ONLY || stage->method == DICTIONARY_ADJOINT;
}

static void begin(Stage *stage, const Options *options)
{
    Attempt *attempt = &stage->attempt;
    Problem *problem = &attempt->problem;
    attempt->options = *options;
    attempt->options.residual *= stage->loosening;
    attempt->options.floor *= stage->loosening;
    attempt->verifier.tolerance = options->gap;
    attempt->options.gap = fmin(options->gap, stage->most_gap);
    attempt->open = NONE;
    EACH_LANE(lane) LANE(attempt->open, lane) = -(lane < stage->transfer.count);
    attempt->status = splat(ILL_CONDITIONED);
    attempt->iterations = attempt->rounds = attempt->value = ZERO;
    attempt->gap = attempt->shortfall = splat(HUGE_VAL);
    fill(attempt->answer.value, problem->n, 0);
    fill(attempt->answer.multiplier, problem->kept, 0);
    settle(attempt, load_instances(&stage->transfer, problem), INVALID_DATA);
    for (int k = 0; k < MATRICES; k++)
        attempt->verifier.has_units &= !problem->matrices[k].own && !attempt->verifier.by_mean;
    if (stage->method == SPARSE || stage->method == DICTIONARY) {
        Curvature *curvature = &attempt->verifier.curvature;
        find_curvature(&stage->of.sparse.kkt, problem, attempt->open, curvature);
        settle(attempt, ~curvature->convex, NON_CONVEX);
    }
    if (stage->method == SPARSE || stage->method == ACTIVE_SET || stage->method == DICTIONARY) {
        /* The active set leaves these to a stage that first looks at the convexity. */
        mask cross = limits_cross(problem, options->residual);
        settle(attempt, cross, stage->method == ACTIVE_SET ? ILL_CONDITIONED : INFEASIBLE);
    }
}

static void finish(Stage *stage)
{
    const Transfer *transfer = &stage->transfer;
    const Batch *batch = transfer->batch;
    Attempt *attempt = &stage->attempt;
    const Point answer = attempt->answer;
    for (int lane = 0; lane < transfer->count; lane++) {
        batch->status[transfer->instances[lane]] = (int32_t)LANE(attempt->status, lane);
        batch->iterations[transfer->instances[lane]] += (int32_t)LANE(attempt->iterations, lane);
    }
    if (batch->record) {
        const double shortfall = LANE(attempt->shortfall, 0);
        batch->record->work +=
            1 + LANE(attempt->iterations, 0) - ROUND_SAVING * LANE(attempt->rounds, 0);
        if (*batch->status >= ITERATION_LIMIT && shortfall > batch->record->shortfall)
            return;
        batch->record->shortfall = shortfall;
    }

    /* Rounding x moves the value, and the value is rounded itself. */
    real rounding = absolute(attempt->value);
    for (int j = 0; j < attempt->problem.n && batch->single; j++)
        rounding +=
            absolute(answer.value[j]) * (absolute(attempt->problem.c[j]) +
                                         absolute(answer.value[j] * attempt->problem.diagonal[j]));
    attempt->gap += batch->single ? 2 * FLT_EPSILON * rounding : ZERO;

    store_point(transfer, &attempt->problem, answer, !is_adjoint(stage), attempt->proposal.value);
    const Rows value = output_rows(transfer, batch->value, 1);
    const Rows gap = output_rows(transfer, batch->gap_bound, 1);
    put_one(&value, 0, attempt->value);
    put_one(&gap, 0, attempt->gap);
}

static void solve(void *memory, const Options *options, const int64_t *instances, int count)
{
    Stage *stage = memory;
    stage->transfer.count = count;
    EACH_LANE(lane) stage->transfer.instances[lane] = instances[lane < count ? lane : count - 1];
    begin(stage, options);
    if (any(stage->attempt.open)) {
        if (stage->method == SPARSE)
            solve_sparse(&stage->of.sparse, &stage->attempt, &stage->transfer);
#ifndef NO_ADJOINTS
        else if (stage->method == EQUALITIES_ONLY)
            solve_equalities(&stage->of.sparse, &stage->attempt);
        else if (stage->method == FACE_ONLY)
            find_face(&stage->of.sparse, &stage->attempt, &stage->transfer);
        else if (stage->method == DICTIONARY_FACE)
            find_face_by_dictionary(&stage->of.adjoint, &stage->attempt, &stage->transfer);
        else if (stage->method == DICTIONARY_ADJOINT)
            solve_equalities_by_dictionary(&stage->of.adjoint, &stage->attempt);
#endif
        else if (stage->method == ACTIVE_SET)
            solve_by_active_set(&stage->of.active_set, &stage->attempt, &stage->transfer);
        else
            solve_by_dictionary(&stage->of.face, &stage->attempt, &stage->transfer);
    }
    finish(stage);
}

const Kernel KERNEL = {LANES, memory_needed, prepare, solve};
