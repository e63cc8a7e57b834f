/* Solving `w = q + M t` on a face, and repairing the face one pivot at a time, for one instance.
 *
 * Each candidate constraint has a value and a multiplier. One is its input t, and one its w:
 *
 *     pinned in the reference face:   t is the value,        w is minus the multiplier
 *     free in the reference face:     t is the multiplier,   w is the value
 *
 * A candidate that has left its reference state is basic: its w is known, and its t is not. Its
 * output is its w, or minus its t if it is basic. The method holds outputs that meet every limit
 * and sign, and moves them in a straight line to the solution of the current face. The first
 * constraint in the way changes state. A small proximal term lets dependent rows and flat
 * directions be pivoted on like any other. Each round starts from the true residual, which removes
 * its bias.
 *
 * Reference: S. P. Dirkse and M. C. Ferris, "The PATH solver", 1995.
 */
#ifndef QPJAX_PATH_H
#define QPJAX_PATH_H

#include <float.h>

#include "dense.h"

typedef struct {
    int size, width, capacity; /* The candidates, the same padded, and the most pivots kept. */
    const double *M, *pinned;
    double *q, *lower, *upper;
    double *side, *output, *low, *high; /* The output must stay between the last two. */
    double *end, *t, *error;
    /* A pivot subtracts u u' / d from M. Only each u and 1 / d are kept. */
    int made, *places;
    double *rows, *reciprocals;
    double *weights;
    Combination terms;
} Path;

static const double PATH_REGULARISATION = 1e-6;
static const double PATH_ACCURACY = 5e-14; /* Of the end, relative to the size of the point. */
static const double MARGIN = 1e-6;         /* How far inside its limits a round starts, and */
static const double PASSED_OVER = 1e-9;    /* the violation that it ignores, by its residual. */
enum { MOST_IDLE_ROUNDS = 8, MOST_PIVOTS_PER_CANDIDATE = 3 };

static void read_path(Reader *reader, Path *path)
{
    path->size = read_int(reader);
    path->width = padded(path->size);
    path->capacity = read_int(reader);
    path->pinned = read_array(reader);
    path->M = read_array(reader);
    double **vectors[] = {&path->q,   &path->lower, &path->upper, &path->side, &path->output,
                          &path->low, &path->high,  &path->end,   &path->t,    &path->error};
    for (size_t k = 0; k < sizeof vectors / sizeof *vectors; k++)
        *vectors[k] = reserve_vectors(reader, 1, path->size);
    path->places = reserve(reader, (size_t)path->capacity, sizeof(int));
    path->rows = reserve_vectors(reader, path->capacity, path->size);
    path->reciprocals = reserve_vectors(reader, 1, path->capacity);
    path->weights = reserve_vectors(reader, TOGETHER, path->capacity);
    path->terms = reserve_combination(reader, path->size + path->capacity + 1);
}

INLINE double *pivot_row(const Path *path, int k)
{
    return path->rows + (ptrdiff_t)k * path->width;
}
INLINE int is_basic(const Path *path, int k)
{
    return (path->pinned[k] != 0) == (path->side[k] == 0);
}

INLINE wide_mask are_basic(const Path *path, int k)
{
    return (chunks(path->pinned)[k] != 0) == (chunks(path->side)[k] == 0);
}

/* What a side holds fixed: its limit if it is active, or else a multiplier of zero. */
INLINE wide held(const Path *path, int k)
{
    wide side = chunks(path->side)[k];
    return choose(side < 0, chunks(path->lower)[k], only(side > 0, chunks(path->upper)[k]));
}

/* An active constraint's output is minus its multiplier. An equality's has either sign. */
INLINE void set_intervals(Path *path, int k)
{
    wide side = chunks(path->side)[k], lower = chunks(path->lower)[k],
         upper = chunks(path->upper)[k];
    wide_mask pinned = chunks(path->pinned)[k] != 0, is_signed = lower < upper;
    chunks(path->low)[k] = choose(side == 0, choose(pinned, -upper, lower),
                                  only(~(is_signed & (side < 0)), broadcast(-HUGE_VAL)));
    chunks(path->high)[k] = choose(side == 0, choose(pinned, -lower, upper),
                                   only(~(is_signed & (side > 0)), broadcast(HUGE_VAL)));
}

/* From each candidate's value plus its multiplier. */
static void begin_path(Path *path, const double *start)
{
    for (int k = 0; k < path->width / WIDTH; k++) {
        wide sum = chunks(start)[k], lower = chunks(path->lower)[k], upper = chunks(path->upper)[k];
        wide side = choose((lower >= upper) | (sum >= upper), broadcast(1),
                           only(sum <= lower, broadcast(-1)));
        chunks(path->side)[k] = side;
        set_intervals(path, k);
        chunks(path->output)[k] =
            choose((side != 0) | (chunks(path->pinned)[k] != 0), held(path, k) - sum, sum);
    }
}

static void read_inputs(Path *path)
{
    for (int k = 0; k < path->width / WIDTH; k++)
        chunks(path->t)[k] = choose(are_basic(path, k), -chunks(path->output)[k], held(path, k));
}

static void copy_row(Path *path, int place, int made)
{
    memcpy(pivot_row(path, made), path->M + (ptrdiff_t)place * path->width,
           sizeof(double) * (size_t)path->width);
}

/* The next row has had the pivots before `first`. */
static const double *finish_pivot(Path *path, int place, int direction, int first)
{
    const int made = path->made++;
    double *row = pivot_row(path, made);
    for (int k = first; k < made; k++)
        add_term(&path->terms, -pivot_row(path, k)[place] * path->reciprocals[k],
                 pivot_row(path, k));
    add_combination(row, &path->terms, path->width);

    const int own_sign = path->pinned[place] != 0 ? 1 : -1, sign = own_sign * direction;
    const double least = PATH_REGULARISATION * (direction > 0 ? 1 : 1e-3);
    double diagonal = row[place] + own_sign * PATH_REGULARISATION + (direction - 1);
    diagonal = sign * (sign * diagonal > least ? sign * diagonal : least);
    row[place] = diagonal - direction;
    path->reciprocals[made] = 1 / diagonal;
    path->places[made] = place;
    return row;
}

/* Swaps a candidate's input and output: in if `direction` is 1, and back out if it is -1. */
static const double *pivot(Path *path, int place, int direction)
{
    copy_row(path, place, path->made);
    return finish_pivot(path, place, direction, 0);
}

/* Several pivots in, which read each earlier row only once. */
static void pivot_together(Path *path, const int *places)
{
    const int first = path->made;
    for (int i = 0; i < TOGETHER; i++) {
        copy_row(path, places[i], first + i);
        for (int k = 0; k < first; k++)
            path->weights[k * TOGETHER + i] = -pivot_row(path, k)[places[i]] * path->reciprocals[k];
    }
    add_matrix_product(pivot_row(path, first), path->weights, pivot_row(path, 0), first, 0,
                       path->width);
    for (int i = 0; i < TOGETHER; i++)
        finish_pivot(path, places[i], 1, first);
}

/* Drops the pivots, and makes one for each basic candidate. Returns whether they fit. */
static int pivot_afresh(Path *path)
{
    int places[TOGETHER], waiting = 0;
    path->made = 0;
    for (int k = 0; k < path->size; k++) {
        if (!is_basic(path, k))
            continue;
        if (path->made + waiting == path->capacity)
            return 0;
        places[waiting++] = k;
        if (waiting == TOGETHER) {
            pivot_together(path, places);
            waiting = 0;
        }
    }
    for (int i = 0; i < waiting; i++)
        pivot(path, places[i], 1);
    return 1;
}

INLINE double peak_of(wide sizes)
{
    double peak = 0;
    EACH_ENTRY(entry) peak = sizes[entry] > peak ? sizes[entry] : peak;
    return peak;
}

/* Sets `end` to the solution of the current face, and returns the residual of the start. */
static double aim(Path *path, double margin)
{
    const int count = path->width / WIDTH;
    wide *output = chunks(path->output), *end = chunks(path->end), *error = chunks(path->error);
    wide residual = ZEROS;
    for (int k = 0; k < count; k++) {
        /* Margins that all differ keep two constraints from reaching their limits together. */
        wide low = chunks(path->low)[k], high = chunks(path->high)[k], jitter = ZEROS;
        EACH_ENTRY(entry) jitter[entry] = (int)((unsigned)(k * WIDTH + entry) * 40503u % 65536u);
        wide own = lesser(broadcast(margin), (high - low) / 8) * (1 + jitter / 65536);
        output[k] = clip(output[k], low + own, high - own);
        end[k] = chunks(path->q)[k];
    }
    read_inputs(path);
    add_rows(path->end, path->M, path->t, path->size, path->width, &path->terms);
    for (int k = 0; k < count; k++) {
        error[k] = only(are_basic(path, k), end[k] - held(path, k));
        end[k] = choose(are_basic(path, k), output[k], end[k]) + error[k];
        residual = greater(residual, absolute(error[k]));
    }
    for (int k = 0; k < path->made; k++) {
        const double *entry = path->rows + path->places[k];
        double remaining = path->error[path->places[k]];
        for (int j = 0; j < k; j++)
            remaining += path->terms.weights[j] * entry[(ptrdiff_t)j * path->width];
        path->terms.weights[k] = -remaining * path->reciprocals[k];
        path->terms.rows[k] = pivot_row(path, k);
    }
    path->terms.count = path->made;
    add_combination(path->end, &path->terms, path->width);
    return peak_of(residual);
}

/* Its place, or -1 if there is none, and the share of the way to it. */
static int first_in_the_way(const Path *path, double slack, double *share)
{
    Largest nearest = largest_above(-2);
    for (int k = 0; k < path->width / WIDTH; k++) {
        wide end = chunks(path->end)[k], output = chunks(path->output)[k];
        wide low = chunks(path->low)[k], high = chunks(path->high)[k];
        wide_mask below = end < low - slack, outside = below | (end > high + slack);
        wide reach =
            wide_any(outside) ? (choose(below, low, high) - output) / (end - output) : ZEROS;
        consider(&nearest, choose(outside, -reach, broadcast(-2)));
    }
    const int place = place_of(nearest, share);
    *share = *share < 0 ? -*share : 0;
    return place;
}

/* Moves up to the constraint in the way, changes its state, and updates the end. */
static void flip(Path *path, int place, double share)
{
    double *output = path->output, *end = path->end;
    const int direction = is_basic(path, place) ? -1 : 1, is_below = end[place] < path->low[place];
    const double *row = pivot(path, place, direction);
    const double was_held = held(path, place / WIDTH)[place % WIDTH];
    const double change = ((is_below ? path->low : path->high)[place] - end[place]) *
                          path->reciprocals[path->made - 1];
    for (int k = 0; k < path->width / WIDTH; k++) {
        chunks(output)[k] += share * (chunks(end)[k] - chunks(output)[k]);
        chunks(end)[k] += change * chunks(row)[k];
    }
    path->side[place] = path->side[place] != 0                   ? 0
                        : is_below == (path->pinned[place] != 0) ? 1
                                                                 : -1;
    set_intervals(path, place / WIDTH);
    output[place] = -direction * was_held;
    end[place] = -direction * (was_held + change);
}

/* Returns the number of changes of state. The verifier says whether they have led anywhere. */
static int follow_path(Path *path, const Options *options, double spent)
{
    int most = MOST_PIVOTS_PER_CANDIDATE * path->size + path->capacity;
    const int count = path->width / WIDTH;
    int afresh = 1, idle_rounds = 0, changes = 0;
    wide sizes = broadcast(DBL_MIN);
    for (int k = 0; k < count; k++)
        sizes = greater(sizes, absolute(chunks(path->output)[k]) + absolute(chunks(path->q)[k]));
    const double size = peak_of(sizes);
    for (double last = size; idle_rounds < MOST_IDLE_ROUNDS && changes < most;) {
        if (afresh && !pivot_afresh(path))
            break;
        double residual = aim(path, MARGIN * last), share;
        const double slack = PATH_ACCURACY * size + PASSED_OVER * residual;
        int place, idle = 1;
        while ((place = first_in_the_way(path, slack, &share)) >= 0 &&
               path->made < path->capacity &&
               changes < (most = (int)fmin(most, iterations_allowed(options) - spent))) {
            flip(path, place, share);
            changes++;
            idle = 0;
        }
        for (int k = 0; k < count && place < 0; k++)
            chunks(path->output)[k] =
                clip(chunks(path->end)[k], chunks(path->low)[k], chunks(path->high)[k]);
        /* The next residual is expected to be smaller by as much as this one was. */
        const double shrinkage = afresh || residual > last ? 1 : residual / last;
        if (idle && (place < 0 ? !(residual * shrinkage > PATH_ACCURACY * size) : afresh))
            break;
        afresh = place >= 0 || (idle && !afresh && shrinkage > 0.1 && idle_rounds == 2);
        idle_rounds += idle;
        last = residual;
    }
    return changes;
}

#endif
