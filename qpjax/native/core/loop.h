/* One instance after another, as a controller meets them. It allocates nothing.
 *
 * The first stages are openings that start from the last answer. A solve takes one of them or none,
 * and then the other stages in turn. Which of these routes pays depends on how the instances move,
 * so it takes the one that has lately needed the least work. A route that it knows little of
 * gets the benefit of the doubt.
 *
 * Reference: A. Garivier and E. Moulines, "On upper-confidence bound policies for switching bandit
 * problems", 2011.
 */
#ifndef QPJAX_LOOP_H
#define QPJAX_LOOP_H

#include <math.h>

#include "core.h"

typedef struct {
    const void *plan;
    void *memory; /* As much as the kernel needs for the plan. */
} LoopStage;

enum { ROUTES = 3 };
static const double MEMORY_DECAY = 0.995, DOUBT = 0.4;

/* The caller fills in the members up to `openings`, and begins with zeros in the others. */
typedef struct {
    Batch batch; /* One instance. Its start is its last answer. */
    Options options;
    const Kernel *kernel;
    const LoopStage *stages;
    int32_t stage_count, openings;
    int32_t changed, prepared; /* A bit for each input, and one for each stage. */
    int32_t has_answer;
    double costs[ROUTES], tries[ROUTES]; /* Sums, in which old solves count for less. */
} Loop;

/* What a matrix that stands still needs is worked out once, when a stage is prepared. */
static void note_changes(Loop *loop, int changed)
{
    changed &= 1 << Q | 1 << FACTOR | 1 << A | 1 << A_EQ;
    if (changed != loop->changed)
        loop->prepared = 0;
    loop->changed = changed;
    loop->batch.axes = loop->batch.shape[0] = 1;
    for (int input = 0; input < START; input++)
        loop->batch.inputs[input].strides[0] = changed >> input & 1;
}

/* An opening's number, or that of the first stage after them. */
static int choose_route(const Loop *loop)
{
    int best = loop->openings;
    double least = HUGE_VAL;
    for (int route = loop->openings; route >= 0 && loop->openings; route--) {
        const double tries = loop->tries[route];
        const double hope = tries ? loop->costs[route] / tries * (1 - DOUBT / sqrt(tries)) : 0;
        best = hope <= least ? route : best;
        least = fmin(least, hope);
    }
    return best;
}

static void note_cost(Loop *loop, int taken, double cost)
{
    for (int route = 0; route < ROUTES; route++) {
        loop->costs[route] = MEMORY_DECAY * loop->costs[route] + (route == taken ? cost : 0);
        loop->tries[route] = MEMORY_DECAY * loop->tries[route] + (route == taken);
    }
}

static void run_stage(Loop *loop, int number, int has_start)
{
    const LoopStage stage = loop->stages[number];
    const int64_t instance = 0;
    Options options = loop->options;
    options.most_iterations -= *loop->batch.iterations;
    if (!(loop->prepared >> number & 1))
        loop->kernel->prepare(stage.plan, &loop->batch, stage.memory);
    loop->prepared |= 1 << number;
    for (int part = 0; part < POINT_PARTS; part++)
        loop->batch.inputs[START + part].data = has_start ? loop->batch.point[part] : NULL;
    *loop->batch.stage = number;
    loop->kernel->solve(stage.memory, &options, &instance, 1);
}

/* `changed` has a bit for each input that differs from the last solve's. Stages before `first` are
 * left out. It returns the status. At a limit, the outputs are the best point so far. */
static int solve_next(Loop *loop, int changed, int first)
{
    int32_t *status = loop->batch.status, *iterations = loop->batch.iterations;
    const int has_choice = loop->has_answer && first == 0;
    const int route = has_choice               ? choose_route(loop)
                      : first > loop->openings ? first
                                               : loop->openings;
    Record record = {HUGE_VAL, 0};
    int is_spent = 0;
    note_changes(loop, changed);
    *status = ILL_CONDITIONED;
    *iterations = 0;
    loop->batch.record = &record;
    for (int number = route; number < loop->stage_count && *status >= ITERATION_LIMIT && !is_spent;
         number = number < loop->openings ? loop->openings : number + 1) {
        run_stage(loop, number, loop->has_answer || number != route);
        is_spent = *iterations >= iterations_allowed(&loop->options);
    }
    loop->batch.record = NULL;
    if (*status >= ITERATION_LIMIT && is_spent)
        *status = *iterations >= loop->options.most_iterations ? ITERATION_LIMIT : TIME_LIMIT;
    loop->has_answer = *status == SOLVED || (*status >= ITERATION_LIMIT && is_spent);
    if (has_choice && loop->has_answer)
        note_cost(loop, route, record.work * (*status == SOLVED ? 1 : 2));
    return *status;
}

#endif
