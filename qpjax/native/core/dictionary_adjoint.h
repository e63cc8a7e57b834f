/* The stages of `adjoint.h` for a family with a dictionary. They factorise no KKT matrix.
 *
 * The reference face's factor takes the right-hand side to `w = q + M t` on the candidates, as in
 * `face_stage.h` and `path.h`. Only the block of M on the basic candidates is factorised. An
 * instance whose face differs from the reference elsewhere is left to the next stage.
 */
#ifndef QPJAX_DICTIONARY_ADJOINT_H
#define QPJAX_DICTIONARY_ADJOINT_H

#include "adjoint.h"
#include "face_stage.h"

/* The basic block of M, as L D L'. Row i of `upper` is column i of L D. */
typedef struct {
    int size, width, *places;
    double *upper, *reciprocals, *weights;
    double *rhs, *residual, *step;
} BasicBlock;

typedef struct {
    int held_count, free_count, size, width;
    const int32_t *held, *free; /* The other constraints, by their state on the reference face. */
    const int32_t *candidates;
    const double *pinned, *value_units, *multiplier_units, *M;
    Matrix reduce; /* From one, the costs and the held limits, to q. */
    Matrix lift;   /* From those and t, to x and the held constraints' multipliers. */
    real *tape, *q, *outputs;
    real *marked; /* The limit that holds each constraint, which is infinite off the face. */
    double *own_q, *t, *w;
    BasicBlock block;
    Combination terms;
} DictionaryAdjoint;

static const double LEAST_BASIC_PIVOT = 1e-10, RAISED_PIVOT = 1e-7; /* M is equilibrated. */
enum { FACE_ROUNDS = 12 };

static void read_dictionary_adjoint(Reader *reader, const Problem *problem,
                                    DictionaryAdjoint *stage)
{
    stage->held_count = read_int(reader);
    stage->free_count = read_int(reader);
    const int size = stage->size = read_int(reader);
    stage->width = padded(size);
    stage->held = read_array(reader);
    stage->free = read_array(reader);
    stage->candidates = read_array(reader);
    stage->pinned = read_array(reader);
    stage->value_units = read_array(reader);
    stage->multiplier_units = read_array(reader);
    stage->M = read_array(reader);
    stage->reduce = read_matrix(reader);
    stage->lift = read_matrix(reader);
    const int inputs = 1 + problem->n + stage->held_count + size;
    stage->tape = reserve_reals(reader, inputs + stage->reduce.rows + stage->lift.rows);
    stage->q = reserve_reals(reader, size);
    stage->marked = reserve_reals(reader, problem->count);
    stage->outputs = reserve_reals(reader, size);
    stage->terms = reserve_combination(reader, size + 1);
    BasicBlock *block = &stage->block;
    double **vectors[] = {&stage->own_q, &stage->t,        &stage->w,   &block->reciprocals,
                          &block->rhs,   &block->residual, &block->step};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_vectors(reader, 1, size);
    block->places = reserve(reader, (size_t)size, sizeof(int));
    block->weights = reserve_vectors(reader, TOGETHER, size);
    block->upper = reserve_vectors(reader, padded(size), size);
}

/* Some rows from `first` on, with the earlier pivots' updates, which read each row only once. */
static void begin_rows(BasicBlock *block, const DictionaryAdjoint *stage, int first)
{
    const int width = block->width, size = block->size, *places = block->places;
    const int begin = first / MOST_LANES * MOST_LANES;
    double *rows = block->upper + first * width, *restrict weights = block->weights;
    const double *sources[TOGETHER];
    for (int i = 0; i < TOGETHER; i++) {
        sources[i] =
            stage->M + (ptrdiff_t)places[first + i < size ? first + i : first] * stage->width;
        clear(rows + i * width + begin, MOST_LANES);
        clear(rows + i * width + width - MOST_LANES, MOST_LANES);
    }
    for (int j = first; j < size; j++)
        for (int i = 0; i < TOGETHER; i++)
            rows[i * width + j] = sources[i][places[j]];
    for (int k = 0; k < first; k++) {
        const double *restrict column = block->upper + k * width + first;
        const double scale = -block->reciprocals[k];
        for (int i = 0; i < TOGETHER; i++)
            weights[k * TOGETHER + i] = scale * column[i];
    }
    add_matrix_product(rows, weights, block->upper, first, first, width);
}

/* The block is quasi-definite, so each pivot's sign is known. One that vanishes is raised. */
static void factor_block(BasicBlock *block, const DictionaryAdjoint *stage)
{
    const int width = block->width;
    for (int i = 0; i < block->size; i++) {
        const int first = i - i % TOGETHER;
        double *upper = block->upper + i * width, weights[TOGETHER];
        if (i == first)
            begin_rows(block, stage, first);
        for (int k = first; k < i; k++)
            weights[k - first] = -block->upper[k * width + i] * block->reciprocals[k];
        add_all_rows(upper, block->upper + first * width, width, weights, i - first, i, width);
        const double sign = stage->pinned[block->places[i]] != 0 ? 1 : -1;
        block->reciprocals[i] =
            1 / (sign * upper[i] > LEAST_BASIC_PIVOT ? upper[i] : sign * RAISED_PIVOT);
    }
}

/* From `residual`, which it spoils, to `step`. */
static void solve_block(const BasicBlock *block)
{
    const int width = block->width;
    double *scaled = block->weights;
    for (int i = 0; i < block->size; i++) {
        const int first = padded(i + 1) - MOST_LANES;
        scaled[i] = block->residual[i] * block->reciprocals[i];
        add_scaled(block->residual + first, -scaled[i], block->upper + i * width + first,
                   width - first);
    }
    clear(block->step, width);
    for (int i = block->size - 1; i >= 0; i--) {
        wide sums = broadcast(0);
        for (int k = i / WIDTH; k < width / WIDTH; k++)
            sums = multiply_add(chunks(block->upper + i * width)[k], chunks(block->step)[k], sums);
        block->step[i] = scaled[i] - sum_of(sums) * block->reciprocals[i];
    }
}

/* Sets w from t. Returns the size of the basic candidates' residual. */
static double measure_block(DictionaryAdjoint *stage)
{
    const BasicBlock *block = &stage->block;
    double size = 0;
    memcpy(stage->w, stage->own_q, sizeof(double) * (size_t)stage->width);
    add_rows(stage->w, stage->M, stage->t, stage->size, stage->width, &stage->terms);
    clear(block->residual, block->width);
    for (int i = 0; i < block->size; i++) {
        block->residual[i] = block->rhs[i] - stage->w[block->places[i]];
        size = fabs(block->residual[i]) > size ? fabs(block->residual[i]) : size;
    }
    return size;
}

/* Finds one lane's t and w. Returns whether the refinement came to an end. */
static int solve_candidates(DictionaryAdjoint *stage, int lane, int most_restarts)
{
    BasicBlock *block = &stage->block;
    clear(stage->own_q, stage->width);
    block->size = 0;
    for (int is_pinned = 1; is_pinned >= 0; is_pinned--)
        for (int k = 0; k < stage->size; k++) {
            if ((stage->pinned[k] != 0) != is_pinned)
                continue;
            const double limit =
                LANE(stage->marked[stage->candidates[k]], lane) / stage->value_units[k];
            const int is_active = fabs(limit) < HUGE_VAL;
            stage->own_q[k] = LANE(stage->q[k], lane);
            stage->t[k] = is_pinned && is_active ? limit : 0;
            if (is_active != is_pinned) {
                block->places[block->size] = k;
                block->rhs[block->size++] = is_active ? limit : 0;
            }
        }
    block->width = padded(block->size);
    factor_block(block, stage);

    double size = measure_block(stage), last = HUGE_VAL;
    const double first = size;
    for (int pass = 0, restarts = 0; size > ADJOINT_ACCURACY * first; pass++) {
        const int stalls = size > STALLED * last;
        if (pass == MOST_PASSES || (stalls && restarts++ == most_restarts))
            break;
        last = pass && !stalls ? size : HUGE_VAL;
        for (int i = 0; i < block->size && stalls; i++) {
            block->rhs[i] -= block->residual[i];
            stage->t[block->places[i]] = 0;
        }
        if (stalls)
            measure_block(stage);
        solve_block(block);
        for (int i = 0; i < block->size; i++)
            stage->t[block->places[i]] += block->step[i];
        size = measure_block(stage);
    }
    return size <= 10 * ADJOINT_ACCURACY * first;
}

/* The minimiser on the marked face, with the candidates' values. Returns the lanes that have it. */
static mask solve_marked(DictionaryAdjoint *stage, const Problem *problem, mask lanes,
                         int most_restarts, Point point)
{
    const int n = problem->n, size = stage->size, data = 1 + n + stage->held_count;
    const real *marked = stage->marked;
    real *held = stage->tape + 1 + n, *t = stage->tape + data;
    stage->tape[0] = splat(1);
    copy(stage->tape + 1, problem->c, n);
    for (int k = 0; k < stage->held_count; k++) {
        lanes &= is_finite(marked[stage->held[k]]);
        held[k] = finite_part(marked[stage->held[k]]);
    }
    for (int k = 0; k < stage->free_count; k++)
        lanes &= ~is_finite(marked[stage->free[k]]);
    copy(stage->q, apply_map(&stage->reduce, stage->tape, data) - size, size);

    fill(t, size, 0);
    fill(stage->outputs, size, 0);
    EACH_LANE(lane)
    {
        if (LANE(lanes, lane) && !solve_candidates(stage, lane, most_restarts))
            LANE(lanes, lane) = 0;
        for (int k = 0; k < size && LANE(lanes, lane); k++) {
            LANE(t[k], lane) = stage->t[k];
            LANE(stage->outputs[k], lane) = stage->w[k];
        }
    }

    const real *whole = apply_map(&stage->lift, stage->tape, data + size) - n - stage->held_count;
    copy(point.value, whole, n);
    fill(point.multiplier, problem->kept, 0);
    for (int k = 0; k < stage->held_count; k++) {
        point.value[stage->held[k]] = held[k];
        point.multiplier[stage->held[k]] = whole[n + k];
    }
    for (int k = 0; k < size; k++) {
        const int i = stage->candidates[k], is_pinned = stage->pinned[k] != 0;
        const mask is_active = is_finite(marked[i]);
        const real value = is_pinned ? t[k] : stage->outputs[k];
        const real multiplier = is_pinned ? -stage->outputs[k] : t[k];
        point.value[i] = choose(is_active, marked[i], value * stage->value_units[k]);
        point.multiplier[i] = only(is_active, multiplier * stage->multiplier_units[k]);
    }
    return lanes;
}

static void solve_equalities_by_dictionary(DictionaryAdjoint *stage, Attempt *attempt)
{
    const Problem *problem = &attempt->problem;
    for (int i = 0; i < problem->count; i++)
        stage->marked[i] =
            choose(is_finite(problem->lower[i]), problem->lower[i], problem->upper[i]);
    settle(attempt, solve_marked(stage, problem, attempt->open, MOST_RESTARTS, attempt->answer),
           SOLVED);
}

/* Lets every broken candidate enter, and those with a wrong sign leave. Returns the lanes in which
 * some did. */
static mask exchange_candidates(DictionaryAdjoint *stage, const Problem *problem, Point point)
{
    mask changed = NONE;
    for (int k = 0; k < stage->size; k++) {
        const int i = stage->candidates[k];
        const real lower = problem->lower[i], upper = problem->upper[i], mark = stage->marked[i];
        const real y = point.multiplier[i], within = clip(point.value[i], lower, upper);
        const mask enters = absolute(point.value[i] - within) > OVERLOOKED * stage->value_units[k];
        const mask leaves = (lower < upper) & (choose(mark == upper, -y, y) >
                                               OVERLOOKED * stage->multiplier_units[k]);
        stage->marked[i] = choose(enters, within, choose(leaves, splat(HUGE_VAL), mark));
        changed |= enters | leaves;
    }
    return changed;
}

/* `find_face` by block pivots, for an answer that this dictionary's splitting steps have given. The
 * other constraints were verified with that answer. A lane that fails keeps it. */
static void find_face_by_dictionary(DictionaryAdjoint *stage, Attempt *attempt,
                                    const Transfer *transfer)
{
    const Problem *problem = &attempt->problem;
    const Point answer = attempt->answer, point = attempt->proposal;
    load_start(transfer, problem, answer);
    for (int i = 0; i < problem->count; i++) {
        const real lower = problem->lower[i], upper = problem->upper[i], y = answer.multiplier[i];
        const real limit = i < problem->n ? answer.value[i] : limit_at(problem, i, y);
        const mask binds = (lower >= upper) | ((y != 0) & ((limit == lower) | (limit == upper)));
        stage->marked[i] = choose(binds, limit, splat(HUGE_VAL));
    }
    mask moving = attempt->open;
    for (int round = 0; round < FACE_ROUNDS && any(moving); round++) {
        moving = solve_marked(stage, problem, moving, 0, point);
        const mask rests = moving & ~exchange_candidates(stage, problem, point);
        for (int i = 0; i < problem->kept; i++) {
            answer.value[i] = choose(rests, point.value[i], answer.value[i]);
            answer.multiplier[i] = choose(rests, point.multiplier[i], answer.multiplier[i]);
        }
        settle(attempt, rests, SOLVED);
        moving &= ~rests;
    }
}

#endif
