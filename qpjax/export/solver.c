/* qpjax's core, then one family's plans, and last the functions of solver.h.
 *
 * It is C99 with the vector types of GCC and Clang. It uses the widest vectors that the compiler's
 * flags allow, so -O3 -march=native is fastest.
 */
#include "solver.h"

#if !defined(__GNUC__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || __SIZEOF_INT__ != 4 ||     \
    __SIZEOF_DOUBLE__ != 8
#error "it needs GCC or Clang, and a little-endian machine with a 32-bit int and a 64-bit double"
#endif

/* As in qpjax's own build, short loops are unrolled, and neighbouring scalars stay scalars. */
#if defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__) && !defined(__clang__)
#pragma GCC optimize("peel-loops", "no-tree-slp-vectorize")
#endif

#define ONE_LANE
#define KERNEL qpjax_kernel
#include "kernel.c"
#include "loop.h"

/* ---- The family ---- */

/* The first so many stages start from the last answer, and the first so many are the model's. */
enum { STAGE_COUNT = $stage_count, OPENING_COUNT = $openings, LEARNED_COUNT = $learned };

static const Options accuracy = $accuracy;
static const size_t plan_starts[STAGE_COUNT] = $plan_starts;
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wpragmas" /* Only new compilers know the last of these. */
#pragma GCC diagnostic ignored "-Wunknown-warning-option"
#pragma GCC diagnostic ignored "-Wunterminated-string-initialization"
static const char all_plans[][128] __attribute__((aligned(64))) = $plans;
#pragma GCC diagnostic pop

/* Each input is in `data` from `start` on, or else it is `shared`, in the plans, or absent. */
static const struct {
    int varies, start;
    const double *shared;
} family_inputs[START] = $inputs;

const char *const qpjax_variable_names[QPJAX_N] = $names;
$patterns
/* ---- The functions of solver.h ---- */

/* What a loop remembers is the end of its struct. */
enum { HISTORY_START = offsetof(Loop, has_answer), HISTORY_BYTES = sizeof(Loop) - HISTORY_START };
typedef char history_fits[HISTORY_BYTES <= sizeof((qpjax_solution *)0)->history ? 1 : -1];

static int run_loop(qpjax_workspace *workspace, const double *data, qpjax_solution *solution)
{
    /* No stage runs twice in a solve, so they all take the same memory in turn. */
    void *memory = workspace->memory + -(uintptr_t)workspace->memory % 64;
    LoopStage stages[STAGE_COUNT];
    for (int k = 0; k < STAGE_COUNT; k++)
        stages[k] = (LoopStage){(const char *)&all_plans + plan_starts[k], memory};

    int32_t status, iterations, stage;
    Loop loop = {.batch = {.point = {solution->x, solution->dual_ineq, solution->dual_eq,
                                     solution->dual_lb, solution->dual_ub},
                           .value = &solution->details.value,
                           .gap_bound = &solution->details.gap_bound,
                           .status = &status,
                           .iterations = &iterations,
                           .stage = &stage},
                 .options = accuracy,
                 .kernel = &KERNEL,
                 .stages = stages,
                 .stage_count = STAGE_COUNT,
                 .openings = OPENING_COUNT};
    int changed = 0;
    for (int k = 0; k < START; k++) {
        loop.batch.inputs[k].data =
            family_inputs[k].varies ? data + family_inputs[k].start : family_inputs[k].shared;
        changed |= family_inputs[k].varies << k;
    }
    memcpy((char *)&loop + HISTORY_START, solution->history, HISTORY_BYTES);
    loop.has_answer = solution->is_start != 0;
    solve_next(&loop, changed, 0);
    memcpy(solution->history, (char *)&loop + HISTORY_START, HISTORY_BYTES);
    solution->details.iterations = iterations;
    solution->fell_back = stage >= LEARNED_COUNT;
    return status;
}

static void fill_with_nan(double *numbers, int count)
{
    for (int k = 0; k < count; k++)
        numbers[k] = (double)NAN;
}

static qpjax_details details_of_failure(int status, int iterations)
{
    const double value = status == INFEASIBLE  ? HUGE_VAL
                         : status == UNBOUNDED ? -HUGE_VAL
                                               : (double)NAN;
    return (qpjax_details){value, HUGE_VAL, iterations};
}

int qpjax_solve_next(qpjax_workspace *workspace, const double *data, qpjax_solution *solution)
{
    if (!solution)
        return INVALID_DATA;
    solution->details.iterations = solution->fell_back = 0;
    const int status = workspace && data ? run_loop(workspace, data, solution) : INVALID_DATA;
    solution->is_start = status == SOLVED;
    if (status != SOLVED) {
        fill_with_nan(solution->x, QPJAX_N);
        fill_with_nan(solution->dual_lb, QPJAX_N);
        fill_with_nan(solution->dual_ub, QPJAX_N);
        fill_with_nan(solution->dual_ineq, QPJAX_INEQUALITIES);
        fill_with_nan(solution->dual_eq, QPJAX_EQUALITIES);
        solution->details = details_of_failure(status, solution->details.iterations);
    }
    return status;
}

int qpjax_solve_with(qpjax_workspace *workspace, const double *data, double *x,
                     qpjax_details *details)
{
    if (!workspace || !x) {
        fill_with_nan(x, x ? QPJAX_N : 0);
        if (details)
            *details = details_of_failure(INVALID_DATA, 0);
        return INVALID_DATA;
    }
    qpjax_solution *solution = memset(&workspace->solution, 0, sizeof *solution);
    const int status = qpjax_solve_next(workspace, data, solution);
    memcpy(x, solution->x, sizeof solution->x);
    if (details)
        *details = solution->details;
    return status;
}

int qpjax_solve(const double *data, double *x)
{
    static qpjax_workspace workspace;
    return qpjax_solve_with(&workspace, data, x, NULL);
}

const char *qpjax_message(int status)
{
    switch (status) {
    case QPJAX_SOLVED:
        return "solved";
    case QPJAX_INFEASIBLE:
        return "infeasible: no point meets every constraint";
    case QPJAX_UNBOUNDED:
        return "unbounded: the objective falls without end";
    case QPJAX_NON_CONVEX:
        return "not convex: the objective curves down in some direction";
    case QPJAX_INVALID_DATA:
        return "invalid data: a NaN, an infinity outside b, lb and ub, or a null pointer";
    case QPJAX_ITERATION_LIMIT:
        return "stopped at the iteration limit";
    case QPJAX_ILL_CONDITIONED:
        return "too ill-conditioned for its answer to be proven";
    default:
        return "not a status";
    }
}
