/* A stage for a family whose matrices are shared, so that the plan has factorised a reference face.
 *
 * On that face the solution is affine in the data. Each candidate constraint adds one direction:
 * release it, or press on it. The stage reduces an instance to `w = q + M t` on the candidates,
 * proposes a face, repairs it, and lifts the answer to the whole problem.
 */
#ifndef QPJAX_FACE_STAGE_H
#define QPJAX_FACE_STAGE_H

#include "answer.h"
#include "nearest.h"
#include "path.h"
#include "splitting.h"
#include "transfer.h"

/* A map is a matrix that appends rows to a tape, and may read those that it has written. So it can
 * be a dense product or two triangular solves. Its result is the end of the tape. */
typedef struct {
    int costs, at_lower, data; /* The data are some costs, then lower limits, then upper ones. */
    const int32_t *data_places, *candidates;
    const double *data_origin, *origin, *value_units, *multiplier_units;
    double objective_unit;
    const int8_t *side; /* Of each variable, on the reference face. */
    Matrix reduce;      /* From one and the data, to q. */
    Matrix lift;        /* From those and t, to x and the other kept constraints' multipliers. */
    Nearest nearest;
    int resumes; /* Whether the given start competes with the nearest instance's. */
    Path path;
    Splitting splitting;
    real *tape, *q, *lower, *upper, *start, *rival, *sides;
    double *own_start;
} FaceStage;

static void read_face_stage(Reader *reader, FaceStage *stage)
{
    stage->costs = read_int(reader);
    stage->at_lower = read_int(reader);
    stage->data = read_int(reader);
    stage->data_places = read_array(reader);
    stage->data_origin = read_array(reader);
    stage->candidates = read_array(reader);
    stage->origin = read_array(reader);
    stage->value_units = read_array(reader);
    stage->multiplier_units = read_array(reader);
    stage->objective_unit = read_double(reader);
    stage->side = read_array(reader);
    stage->reduce = read_matrix(reader);
    stage->lift = read_matrix(reader);
    read_nearest(reader, &stage->nearest);
    stage->resumes = read_int(reader);
    read_path(reader, &stage->path);
    const int size = stage->path.size;
    read_splitting(reader, size, &stage->splitting);
    stage->tape =
        reserve_reals(reader, 1 + stage->data + size + stage->reduce.rows + stage->lift.rows);
    real **vectors[] = {&stage->q,     &stage->lower, &stage->upper,
                        &stage->start, &stage->rival, &stage->sides};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_reals(reader, size);
    stage->own_start = reserve_vectors(reader, 1, size);
}

/* Returns the end of the tape. */
static const real *apply_map(const Matrix *map, real *tape, int inputs)
{
    fill(tape + inputs, map->rows, 0);
    add_product(map, SIGNED, tape, tape + inputs);
    return tape + inputs + map->rows;
}

static void reduce(FaceStage *stage, const Problem *problem)
{
    const int size = stage->path.size;
    stage->tape[0] = splat(1);
    for (int k = 0; k < stage->data; k++) {
        const real *field = k < stage->costs                     ? problem->c
                            : k < stage->costs + stage->at_lower ? problem->lower
                                                                 : problem->upper;
        stage->tape[1 + k] = finite_part(field[stage->data_places[k]] - stage->data_origin[k]);
    }
    copy(stage->q, apply_map(&stage->reduce, stage->tape, 1 + stage->data) - size, size);
    for (int k = 0; k < size; k++) {
        const int i = stage->candidates[k];
        stage->lower[k] = (problem->lower[i] - stage->origin[k]) / stage->value_units[k];
        stage->upper[k] = (problem->upper[i] - stage->origin[k]) / stage->value_units[k];
    }
}

INLINE real inside(real value, real lower, real upper)
{
    value = clip(value, lower, upper);
    const real margin = 8 * DBL_EPSILON * (1 + absolute(value));
    return clip(value, lower + margin, upper - margin);
}

/* A constraint starts active if it had a multiplier. The path finds those that it broke. */
static void start_where_left(FaceStage *stage, const Problem *problem, const Transfer *transfer,
                             Point point)
{
    real most = splat(1);
    load_start(transfer, problem, point);
    evaluate_rows(problem, LEFT_OUT, SIGNED, point.value);
    for (int k = 0; k < stage->path.size; k++)
        most = greater(most, 1 + absolute(stage->q[k]));
    for (int k = 0; k < stage->path.size; k++) {
        const int i = stage->candidates[k];
        /* Too few candidates leave huge multipliers, beside which any residual would pass. */
        real y = clip(point.multiplier[i] / stage->multiplier_units[k], -most, most);
        real value = (point.value[i] - stage->origin[k]) / stage->value_units[k];
        real limit = choose(y > 0, stage->upper[k], stage->lower[k]);
        stage->start[k] = choose((y != 0) & is_finite(limit), limit + y,
                                 inside(value, stage->lower[k], stage->upper[k]));
    }
}

/* How far one lane's values plus multipliers are from meeting `w = q + M t`. */
static double misfit(FaceStage *stage, const real *start, int lane)
{
    Path *path = &stage->path;
    double sum = 0;
    clear(path->error, path->width);
    for (int k = 0; k < path->size; k++) {
        const real within = clip(start[k], stage->lower[k], stage->upper[k]);
        const double value = LANE(within, lane), y = LANE(start[k], lane) - value;
        path->t[k] = path->pinned[k] != 0 ? value : y;
        path->error[k] = LANE(stage->q[k], lane) - (path->pinned[k] != 0 ? -y : value);
    }
    add_rows(path->error, path->M, path->t, path->size, path->width, &path->terms);
    for (int k = 0; k < path->size; k++)
        sum += fabs(path->error[k]);
    return sum;
}

/* Each lane keeps the start that it has, or takes the given one if that fits better. */
static void take_better_start(FaceStage *stage, Attempt *attempt, const Transfer *transfer)
{
    mask keeps = NONE;
    copy(stage->rival, stage->start, stage->path.size);
    start_where_left(stage, &attempt->problem, transfer, attempt->proposal);
    EACH_LANE(lane)
    if (has_lane(attempt->open, lane))
        LANE(keeps, lane) =
            -(misfit(stage, stage->rival, lane) < misfit(stage, stage->start, lane));
    for (int k = 0; k < stage->path.size; k++)
        stage->start[k] = choose(keeps, stage->rival[k], stage->start[k]);
}

static void propose(FaceStage *stage, Attempt *attempt, const Transfer *transfer)
{
    const int size = stage->path.size;
    if (stage->nearest.count) {
        for (int k = 0; k < size; k++) {
            stage->nearest.features[k] = stage->q[k];
            stage->nearest.features[size + k] = finite_part(stage->lower[k]);
            stage->nearest.features[2 * size + k] = finite_part(stage->upper[k]);
        }
        recall_nearest(&stage->nearest, stage->lower, stage->upper, stage->start);
        if (stage->resumes)
            take_better_start(stage, attempt, transfer);
    } else {
        start_where_left(stage, &attempt->problem, transfer, attempt->proposal);
    }
    if (stage->splitting.most_steps)
        attempt->iterations +=
            take_steps(&stage->splitting, stage->path.pinned, stage->q, stage->lower, stage->upper,
                       &attempt->options, attempt->open, stage->start);
}

/* Leaves the lane's outputs in `start`, and its sides. */
static int repair(FaceStage *stage, const Attempt *attempt, int lane)
{
    Path *path = &stage->path;
    for (int k = 0; k < path->width; k++) {
        const int exists = k < path->size;
        path->q[k] = exists ? LANE(stage->q[k], lane) : 0;
        path->lower[k] = exists ? LANE(stage->lower[k], lane) : -HUGE_VAL;
        path->upper[k] = exists ? LANE(stage->upper[k], lane) : HUGE_VAL;
        stage->own_start[k] = exists ? LANE(stage->start[k], lane) : 0;
    }
    begin_path(path, stage->own_start);
    const int changes =
        path->capacity ? follow_path(path, &attempt->options, LANE(attempt->iterations, lane)) : 0;
    for (int k = 0; k < path->size; k++) {
        LANE(stage->start[k], lane) = path->output[k];
        LANE(stage->sides[k], lane) = path->side[k];
    }
    return changes;
}

/* From the candidates' outputs and sides. An active bound is met to the last bit. */
static void lift(FaceStage *stage, const Problem *problem, Point point)
{
    const int n = problem->n, size = stage->path.size;
    real *t = stage->tape + 1 + stage->data;
    for (int k = 0; k < size; k++) {
        const real side = stage->sides[k], output = stage->start[k];
        if (stage->path.pinned[k] != 0)
            t[k] = choose(side == 0, -output, choose(side < 0, stage->lower[k], stage->upper[k]));
        else
            t[k] = only(side != 0, -output);
    }
    const real *whole =
        apply_map(&stage->lift, stage->tape, 1 + stage->data + size) - problem->kept;
    for (int j = 0; j < n; j++) {
        const real side = point.multiplier[j] = splat(stage->side[j]);
        const real limit = limit_at(problem, j, side);
        point.value[j] = choose((side != 0) & is_finite(limit), limit, whole[j]);
    }
    copy(point.multiplier + n, whole + n, problem->kept - n);
    for (int k = 0; k < size; k++) {
        const int i = stage->candidates[k];
        const real side = stage->sides[k], output = stage->start[k];
        const real value = stage->path.pinned[k] != 0 ? -output : output;
        point.value[i] = choose(side != 0, limit_at(problem, i, side),
                                stage->origin[k] + stage->value_units[k] * value);
        point.multiplier[i] = only(side != 0, -output * stage->multiplier_units[k]);
    }
}

static void solve_by_dictionary(FaceStage *stage, Attempt *attempt, const Transfer *transfer)
{
    reduce(stage, &attempt->problem);
    propose(stage, attempt, transfer);
    fill(stage->sides, stage->path.size, 0);
    EACH_LANE(lane)
    if (has_lane(attempt->open, lane))
        LANE(attempt->iterations, lane) += repair(stage, attempt, lane);
    lift(stage, &attempt->problem, attempt->proposal);
    Units units = {.value.shared = attempt->verifier.planned_units};
    units.objective = splat(stage->objective_unit);
    submit_exact(attempt, &units, attempt->open);
}

#endif
