/* The solve of `adjoint.h` for a family with a dictionary, which factorises no KKT matrix.
 *
 * The reference face's factor takes the right-hand side to `w = q + M t` on the candidates, as in
 * `face_stage.h` and `path.h`. Only the block of M on the basic candidates is factorised. An
 * instance whose face differs from the reference elsewhere is left to the next stage.
 */
#ifndef QPJAX_DICTIONARY_ADJOINT_H
#define QPJAX_DICTIONARY_ADJOINT_H

#include "adjoint.h"
#include "face_stage.h"

/* The basic block of M, as L D L'. Row i of `upper` is column i of L D, and `lower` is I - L. */
typedef struct {
    int size, width, *places;
    double *upper, *lower, *reciprocals, *weights;
    double *rhs, *residual, *step;
} BasicBlock;

typedef struct {
    int held_count, free_count, size, width;
    const int32_t *held, *free; /* The other constraints, by their state on the reference face. */
    const int32_t *candidates;
    const double *pinned, *value_units, *multiplier_units, *M;
    Matrix reduce; /* From one, the costs and the held limits, to q. */
    Matrix lift;   /* From those and t, to x and the held constraints' multipliers. */
    real *tape, *q, *limits, *outputs;
    double *own_q, *t, *w;
    BasicBlock block;
    Combination terms;
} DictionaryAdjoint;

static const double LEAST_BASIC_PIVOT = 1e-10, RAISED_PIVOT = 1e-7; /* M is equilibrated. */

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
    stage->limits = reserve_reals(reader, size);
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
    block->lower = reserve_vectors(reader, size, size);
}

/* Some rows from `first` on, with the earlier pivots' updates, which read each row only once. */
static void begin_rows(BasicBlock *block, const DictionaryAdjoint *stage, int first)
{
    const int width = block->width;
    double *rows = block->upper + first * width;
    clear(rows, TOGETHER * width);
    for (int i = first; i < first + TOGETHER && i < block->size; i++) {
        const double *row = stage->M + (ptrdiff_t)block->places[i] * stage->width;
        for (int j = i; j < block->size; j++)
            block->upper[i * width + j] = row[block->places[j]];
    }
    for (int k = 0; k < first; k++)
        for (int i = 0; i < TOGETHER; i++)
            block->weights[k * TOGETHER + i] =
                -block->upper[k * width + first + i] * block->reciprocals[k];
    add_matrix_product(rows, block->weights, block->upper, first, first, width);
}

/* The block is quasi-definite, so each pivot's sign is known. One that vanishes is raised. */
static void factor_block(BasicBlock *block, const DictionaryAdjoint *stage)
{
    const int width = block->width;
    for (int i = 0; i < block->size; i++) {
        const int first = i - i % TOGETHER;
        double *upper = block->upper + i * width, *lower = block->lower + i * width;
        if (i == first)
            begin_rows(block, stage, first);
        for (int k = 0; k < first; k++)
            lower[k] = block->weights[k * TOGETHER + i - first];
        for (int k = first; k < padded(i); k++)
            lower[k] = k < i ? -block->upper[k * width + i] * block->reciprocals[k] : 0;
        add_all_rows(upper, block->upper + first * width, width, lower + first, i - first, i,
                     width);
        const double sign = stage->pinned[block->places[i]] != 0 ? 1 : -1;
        block->reciprocals[i] =
            1 / (sign * upper[i] > LEAST_BASIC_PIVOT ? upper[i] : sign * RAISED_PIVOT);
    }
}

/* From `residual`, which it spoils, to `step`. */
static void solve_block(const BasicBlock *block)
{
    const int width = block->width;
    clear(block->step, width);
    for (int i = 0; i < block->size; i++) {
        const int first = padded(i + 1) - MOST_LANES;
        block->step[i] = block->residual[i] * block->reciprocals[i];
        add_scaled(block->residual + first, -block->step[i], block->upper + i * width + first,
                   width - first);
    }
    for (int i = block->size - 1; i > 0; i--)
        add_scaled(block->step, block->step[i], block->lower + i * width, padded(i));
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
static int solve_candidates(DictionaryAdjoint *stage, int lane)
{
    BasicBlock *block = &stage->block;
    clear(stage->own_q, stage->width);
    block->size = 0;
    for (int is_pinned = 1; is_pinned >= 0; is_pinned--)
        for (int k = 0; k < stage->size; k++) {
            if ((stage->pinned[k] != 0) != is_pinned)
                continue;
            const double limit = stage->limits[k][lane];
            const int is_active = fabs(limit) < HUGE_VAL;
            stage->own_q[k] = stage->q[k][lane];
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
        if (pass == MOST_PASSES || (stalls && restarts++ == MOST_RESTARTS))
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

/* Infinite off the face. */
INLINE real marked_limit(const Problem *problem, int i)
{
    return choose(is_finite(problem->lower[i]), problem->lower[i], problem->upper[i]);
}

static void solve_equalities_by_dictionary(DictionaryAdjoint *stage, Attempt *attempt)
{
    const Problem *problem = &attempt->problem;
    const Point answer = attempt->answer;
    const int n = problem->n, size = stage->size, data = 1 + n + stage->held_count;
    real *held = stage->tape + 1 + n, *t = stage->tape + data;
    mask fits = attempt->open;
    stage->tape[0] = splat(1);
    copy(stage->tape + 1, problem->c, n);
    for (int k = 0; k < stage->held_count; k++) {
        const real limit = marked_limit(problem, stage->held[k]);
        fits &= is_finite(limit);
        held[k] = finite_part(limit);
    }
    for (int k = 0; k < stage->free_count; k++)
        fits &= ~is_finite(marked_limit(problem, stage->free[k]));
    for (int k = 0; k < size; k++)
        stage->limits[k] = marked_limit(problem, stage->candidates[k]) / stage->value_units[k];
    copy(stage->q, apply_map(&stage->reduce, stage->tape, data) - size, size);

    fill(t, size, 0);
    fill(stage->outputs, size, 0);
    EACH_LANE(lane)
    {
        if (fits[lane] && !solve_candidates(stage, lane))
            fits[lane] = 0;
        for (int k = 0; k < size && fits[lane]; k++) {
            t[k][lane] = stage->t[k];
            stage->outputs[k][lane] = stage->w[k];
        }
    }

    const real *whole = apply_map(&stage->lift, stage->tape, data + size) - n - stage->held_count;
    copy(answer.value, whole, n);
    for (int k = 0; k < stage->held_count; k++) {
        answer.value[stage->held[k]] = held[k];
        answer.multiplier[stage->held[k]] = whole[n + k];
    }
    for (int k = 0; k < size; k++) {
        const int i = stage->candidates[k], is_pinned = stage->pinned[k] != 0;
        const mask is_active = is_finite(stage->limits[k]);
        const real value = is_pinned ? t[k] : stage->outputs[k];
        const real multiplier = is_pinned ? -stage->outputs[k] : t[k];
        answer.value[i] =
            choose(is_active, marked_limit(problem, i), value * stage->value_units[k]);
        answer.multiplier[i] = only(is_active, multiplier * stage->multiplier_units[k]);
    }
    settle(attempt, fits, SOLVED);
}

#endif
