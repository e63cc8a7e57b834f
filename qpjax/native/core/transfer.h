/* Between the caller's arrays, which have a row for each instance, and the lanes. */
#ifndef QPJAX_TRANSFER_H
#define QPJAX_TRANSFER_H

#include "core.h"
#include "problem.h"

static const double NO_LIMIT = 1e20; /* A limit from here on is infinite. */
enum { AHEAD = 512 };                /* The bytes to fetch early. */

/* A matrix's entry is the sum of the input's numbers that have it as their target. */
typedef struct {
    int input, length, count;
    const int32_t *places, *targets;
    double weight;
    double *shared; /* Room for the entries, if the plan has none and the batch shares them. */
} Source;

typedef struct {
    const Batch *batch;
    Source sources[MATRICES];
    int m, p;                               /* The lengths of b and b_eq. */
    const int32_t *upper_rows, *lower_rows; /* A row's place in b, and its negative's or -1. */
    int64_t instances[LANES];               /* Spare lanes repeat the last. */
    int count, shared_are_valid;
} Transfer;

static int is_shared(const Batch *batch, int input)
{
    for (int axis = 0; axis < batch->axes; axis++)
        if (batch->inputs[input].strides[axis])
            return 0;
    return 1;
}

static void read_transfer(Reader *reader, const Batch *batch, Problem *problem, Transfer *transfer)
{
    transfer->batch = batch;
    transfer->m = read_int(reader);
    transfer->p = problem->matrices[EQUALITIES].rows;
    transfer->upper_rows = read_array(reader);
    transfer->lower_rows = read_array(reader);
    for (int k = 0; k < MATRICES; k++) {
        Source *source = &transfer->sources[k];
        Matrix *matrix = &problem->matrices[k];
        source->input = read_int(reader);
        source->length = read_int(reader);
        source->count = read_int(reader);
        source->places = read_array(reader);
        source->targets = read_array(reader);
        source->weight = read_double(reader);
        if (source->count && is_shared(batch, source->input))
            matrix->shared = source->shared =
                reserve(reader, (size_t)matrix->entries, sizeof(double));
        else if (source->count)
            matrix->own = reserve_reals(reader, matrix->entries);
    }
}

/* Each lane's row of an array. Neighbouring numbers pass through a square, LANES at a time. */
typedef struct {
    char *lanes[LANES];
    int single, present, is_shared, length;
    int first; /* The place that the square begins at. */
    real square[LANES];
} Rows;

static Rows input_rows(const Transfer *transfer, int input, int length)
{
    const Batch *batch = transfer->batch;
    Rows rows = {.single = (int)batch->single,
                 .present = batch->inputs[input].data != NULL,
                 .is_shared = is_shared(batch, input),
                 .length = length,
                 .first = -LANES};
    for (int lane = 0; lane < LANES && rows.present; lane++)
        rows.lanes[lane] =
            (char *)batch->inputs[input].data +
            input_offset(batch, input, transfer->instances[lane]) * (rows.single ? 4 : 8);
    return rows;
}

static Rows output_rows(const Transfer *transfer, void *array, int length)
{
    Rows rows = {
        .single = (int)transfer->batch->single, .present = array != NULL, .length = length};
    for (int lane = 0; lane < transfer->count && rows.present; lane++)
        rows.lanes[lane] =
            (char *)array + transfer->instances[lane] * length * (rows.single ? 4 : 8);
    return rows;
}

INLINE double number_at(const Rows *rows, int lane, int place)
{
    return rows->single ? ((const float *)rows->lanes[lane])[place]
                        : ((const double *)rows->lanes[lane])[place];
}

static void fetch_square(Rows *rows, int first)
{
    real square[LANES];
    rows->first = first;
    if (!rows->single && first + LANES <= rows->length) {
        EACH_LANE(lane)
        {
            const double *numbers = (const double *)rows->lanes[lane] + first;
            square[lane] = *(const real *)numbers;
            __builtin_prefetch((const void *)((uintptr_t)numbers + AHEAD));
        }
        transpose_lanes(square);
        copy(rows->square, square, LANES);
        return;
    }
    for (int k = 0; k < LANES && first + k < rows->length; k++)
        EACH_LANE(lane) LANE(rows->square[k], lane) = number_at(rows, lane, first + k);
}

/* It is fastest if the places mostly follow each other. */
INLINE real get(Rows *rows, int place, double absent)
{
    if (LANES == 1 || !rows->present || rows->is_shared)
        return splat(rows->present ? number_at(rows, 0, place) : absent);
    if ((unsigned)(place - rows->first) >= LANES)
        fetch_square(rows, place);
    return rows->square[place - rows->first];
}

static void put_one(const Rows *rows, int place, real number)
{
    for (int lane = 0; lane < LANES && rows->lanes[lane]; lane++)
        if (rows->single)
            ((float *)rows->lanes[lane])[place] = (float)LANE(number, lane);
        else
            ((double *)rows->lanes[lane])[place] = LANE(number, lane);
}

static void put_vector(const Rows *rows, const real *vector)
{
    int place = 0;
    for (; place + LANES <= rows->length && rows->present && !rows->single; place += LANES) {
        real square[LANES];
        copy(square, vector + place, LANES);
        transpose_lanes(square);
        EACH_LANE(lane)
        if (rows->lanes[lane])
            *(real *)((double *)rows->lanes[lane] + place) = square[lane];
    }
    for (; place < rows->length && rows->present; place++)
        put_one(rows, place, vector[place]);
}

static void load_shared_matrices(Transfer *transfer, Problem *problem)
{
    double poison = 0;
    for (int k = 0; k < MATRICES; k++) {
        const Source *source = &transfer->sources[k];
        const void *data = transfer->batch->inputs[source->input].data;
        if (!source->shared)
            continue;
        memset(source->shared, 0, sizeof(double) * (size_t)problem->matrices[k].entries);
        for (int e = 0; e < source->count; e++) {
            int place = source->places[e];
            double entry = transfer->batch->single ? ((const float *)data)[place]
                                                   : ((const double *)data)[place];
            source->shared[source->targets[e]] += source->weight * entry;
            poison += 0 * entry;
        }
    }
    transfer->shared_are_valid = poison == 0;
}

INLINE real as_limit(real number)
{
    return choose(absolute(number) < NO_LIMIT, number, number * HUGE_VAL);
}

/* Returns the lanes that hold a NaN, or an infinity that is no limit. */
static mask load_instances(const Transfer *transfer, Problem *problem)
{
    const int n = problem->n;
    mask valid = transfer->shared_are_valid ? ALL : NONE;
    for (int k = 0; k < MATRICES; k++) {
        const Source source = transfer->sources[k];
        real *entries = problem->matrices[k].own;
        if (!entries)
            continue;
        Rows rows = input_rows(transfer, source.input, source.length);
        fill(entries, problem->matrices[k].entries, 0);
        for (int e = 0; e < source.count; e++) {
            real entry = get(&rows, source.places[e], 0);
            entries[source.targets[e]] += source.weight * entry;
            valid &= is_finite(entry);
        }
    }
    fill(problem->c, n, 1);
    fill(problem->diagonal, n, 0);
    add_product(&problem->matrices[DIAGONAL], SIGNED, problem->c, problem->diagonal);

    real *lower = problem->lower, *upper = problem->upper;
    Rows c = input_rows(transfer, C, n), lb = input_rows(transfer, LB, n),
         ub = input_rows(transfer, UB, n);
    Rows b = input_rows(transfer, B, transfer->m), negated_b = b;
    Rows b_eq = input_rows(transfer, B_EQ, transfer->p), offset = input_rows(transfer, OFFSET, 1);
    valid &= is_finite(problem->offset = get(&offset, 0, 0));
    for (int j = 0; j < n; j++) {
        valid &= is_finite(problem->c[j] = get(&c, j, 0));
        lower[j] = as_limit(get(&lb, j, -HUGE_VAL));
        upper[j] = as_limit(get(&ub, j, HUGE_VAL));
    }
    for (int i = n; i < problem->first[KEPT]; i++)
        valid &= is_finite(lower[i] = upper[i] = i < n + transfer->p ? get(&b_eq, i - n, 0) : ZERO);
    for (int i = problem->first[KEPT], row = 0; i < problem->count; i++, row++) {
        int negative = transfer->lower_rows[row];
        lower[i] = negative < 0 ? splat(-HUGE_VAL) : -as_limit(get(&negated_b, negative, 0));
        upper[i] = as_limit(get(&b, transfer->upper_rows[row], 0));
    }
    for (int i = 0; i < problem->count; i++)
        valid &= ~(is_nan(lower[i]) | is_nan(upper[i]));
    return ~valid;
}

INLINE real finite_part(real number) { return only(is_finite(number), number); }

INLINE int part_length(const Transfer *transfer, const Problem *problem, int part)
{
    return part == DUAL_INEQ ? transfer->m : part == DUAL_EQ ? transfer->p : problem->n;
}

/* The caller's start, or what an earlier stage left. Only x is given of the values. */
static void load_start(const Transfer *transfer, const Problem *problem, Point point)
{
    Rows parts[POINT_PARTS];
    for (int part = 0; part < POINT_PARTS; part++)
        parts[part] = input_rows(transfer, START + part, part_length(transfer, problem, part));
    fill(point.multiplier, problem->count, 0);
    for (int j = 0; j < problem->n; j++) {
        point.value[j] = finite_part(get(&parts[X], j, 0));
        point.multiplier[j] = finite_part(get(&parts[DUAL_UB], j, 0) - get(&parts[DUAL_LB], j, 0));
    }
    for (int k = 0; k < transfer->p; k++)
        point.multiplier[problem->n + k] = finite_part(get(&parts[DUAL_EQ], k, 0));
    for (int i = problem->first[KEPT], row = 0; i < problem->kept; i++, row++) {
        int negative = transfer->lower_rows[row];
        real below = negative < 0 ? ZERO : get(&parts[DUAL_INEQ], negative, 0);
        point.multiplier[i] =
            finite_part(get(&parts[DUAL_INEQ], transfer->upper_rows[row], 0) - below);
    }
}

/* With `clipped`, an inequality's multiplier goes to the side that its sign says. Otherwise it goes
 * to the side that has a limit. */
static void store_point(const Transfer *transfer, const Problem *problem, Point point, int clipped,
                        real *scratch)
{
    Rows parts[POINT_PARTS];
    for (int part = 0; part < POINT_PARTS; part++)
        parts[part] = output_rows(transfer, transfer->batch->point[part],
                                  part_length(transfer, problem, part));
    put_vector(&parts[X], point.value);
    put_vector(&parts[DUAL_EQ], point.multiplier + problem->n);
    for (int part = DUAL_LB; part <= DUAL_UB; part++) {
        for (int j = 0; j < problem->n; j++) {
            real y = point.multiplier[j];
            mask at_lower = clipped ? y < 0 : is_finite(problem->lower[j]);
            scratch[j] = part == DUAL_LB ? only(at_lower, -y) : only(~at_lower, y);
        }
        put_vector(&parts[part], scratch);
    }
    for (int lane = 0; lane < transfer->count && transfer->m; lane++)
        memset(parts[DUAL_INEQ].lanes[lane], 0, (size_t)transfer->m * (parts[X].single ? 4 : 8));
    for (int i = problem->first[KEPT], row = 0; i < problem->kept; i++, row++) {
        real y = point.multiplier[i];
        mask at_lower = clipped ? y < 0 : is_finite(problem->lower[i]);
        if (any(~at_lower & (y != 0)))
            put_one(&parts[DUAL_INEQ], transfer->upper_rows[row], only(~at_lower & (y != 0), y));
        if (transfer->lower_rows[row] >= 0 && any(at_lower))
            put_one(&parts[DUAL_INEQ], transfer->lower_rows[row], only(at_lower, -y));
    }
}

#endif
