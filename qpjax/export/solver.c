/* The face method of qpjax, for one instance at a time. C99, with no allocation.
 *
 * Constraints have one numbering: the variables' bounds, then the rows of A, then the equalities.
 * Each is two-sided, and has a value and a multiplier, which is positive at an upper limit.
 *
 * The KKT matrix of one reference face is factorised in advance. On that face, one of each
 * constraint's two numbers is an input, and the other follows from the inputs:
 *
 *     pinned in the reference face:   t is the value,        w is minus the multiplier
 *     free in the reference face:     t is the multiplier,   w is the value
 *
 * A stage lets some constraints, its candidates, change state, and for them w = q + M t. The first
 * stage has those that training showed to matter. It proposes a face, repairs it by pivots, and
 * verifies the answer against the whole problem. If that fails, the last stage has them all.
 *
 * It differs from the Python in three ways.
 *
 *   - The reference face is kept as sparse LU factors, and not as dense columns.
 *   - There is no full solver. If the last stage fails too, it starts again up to three times.
 *   - The model's splitting steps are left out where pivots alone should be faster for a call.
 *
 * Every loop is bounded. A call follows at most five paths, each with at most 3 * candidates +
 * capacity changes of state, where capacity is the number of pivots that the workspace holds.
 *
 * The algorithm is the same for every family. The family's numbers are at the end of the file.
 */
#include "solver.h"

#include <float.h>
#include <limits.h>
#include <math.h>
#include <stddef.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the proofs rely on NaN and infinity: compile this file without -ffast-math"
#endif
#if DBL_MANT_DIG < 53 || INT_MAX < 2147483647
#error "this solver needs a 64-bit double and a 32-bit int"
#endif

/* ---- What is known of a family ---- */

/* Stored by columns. Each is one run of consecutive rows, followed by some scattered entries. */
typedef struct {
    int height, width;
    const int *value_starts, *row_starts; /* Where each column begins in `values` and `rows`. */
    const int *first_rows;                /* Of the runs. */
    const int *rows;                      /* Of the scattered entries. */
    const double *values;
} Matrix;

/* A vector of the problem. */
typedef struct {
    int start; /* In `data`, or -1 if it is shared. */
    int size;
    const double *shared;
} Field;

/* The reference face. Its unknowns are the free variables and the pinned rows' multipliers. */
typedef struct {
    const signed char *pinned, *side;
    const double *c;                  /* The usual costs, */
    const double *value, *multiplier; /* and the solution for those and the usual limits. */
    /* The LU factors without their diagonals, and the constraint that each of their rows and
     * columns belongs to. That is -1 for the extra ones of a low-rank Q. */
    Matrix L, U;
    const double *reciprocals;
    const int *equations, *unknowns;
    const double *equation_units, *unknown_units;
} Face;

typedef struct {
    int size;
    int capacity; /* The most pivots that are kept. Zero if splitting steps do all the work. */
    const int *candidates;
    const double *origin, *units; /* Of the values. A multiplier's is objective_unit / units. */
    Matrix M;                     /* If it has no columns, each is solved for when needed. */
    const double *q;              /* For the usual costs and limits. */
    /* How q follows those that moved in training. Empty unless that is faster than the factors. */
    Matrix by_cost, by_limit;
} Stage;

/* Past instances, placed so that those with similar faces are close. */
enum { DIMENSIONS = 16 };
typedef struct {
    int count;
    Matrix by_q, by_lower, by_upper;
    const double *centre;
    const float *places;
    /* Each candidate's value plus its multiplier, from the nearer of its limits. */
    const signed char *from_upper;
    const float *offsets;
} Neighbours;

/* Douglas-Rachford steps, with learned sizes. The last of the schedule is repeated. */
typedef struct {
    int most_steps, schedule;
    double enough; /* They stop once the squared residual is below this times TOLERANCE. */
    const double *units;
    const float *relaxation, *momentum, *resolvent;
} Splitting;

/* With d any move, d'Qd >= sum(diagonal d^2). Also, if `coupling` is not zero,
 * d'Qd / scale + |unit rows of A_eq times d|^2 + |d on the boxed variables|^2 >= coupling |d|^2. */
typedef struct {
    const double *diagonal;
    double coupling, scale;
    const signed char *boxed;
} Curvature;

typedef struct {
    int n, first_equality, count;
    Field c, b, b_eq, lb, ub, offset;
    const int *upper_rows, *lower_rows; /* A row's place in b, and that of its negative or -1. */
    Matrix Q, factor;                   /* The Hessian is Q + factor factor'. */
    const double *diagonal;             /* The Hessian's. */
    Matrix R;                           /* The rows and the equalities. */
    Matrix loaded;                      /* R', with only the rows that the first stage loads. */
    const double *units;                /* Of the variables, which even out R, and then of R x. */
    const double *row_sizes;
    double objective_unit, typical_x;
    Curvature curvature;
    Face face;
    Stage first, last;
    Neighbours neighbours;
    Splitting splitting;
} Family;

static const Family family;

typedef qpjax_workspace Work;

static const double TOLERANCE = 1e-6; /* The relative gap that counts as optimal. */
static const double NO_LIMIT = 1e20;  /* A limit from here on is infinite. */

/* ---- Vectors and matrices. Inner loops of a fixed length are vectorised even at -O2. ---- */

static double lesser(double a, double b) { return b < a ? b : a; }
static double greater(double a, double b) { return b > a ? b : a; }
static double clip(double a, double low, double high) { return lesser(greater(a, low), high); }

static double peak(const double *vector, int size)
{
    double most = 0;
    for (int i = 0; i < size; i++)
        most = greater(most, fabs(vector[i]));
    return most;
}

static void fill(double *vector, int size, double number)
{
    for (int i = 0; i < size; i++)
        vector[i] = number;
}

static inline void add_one(double *restrict sum, int size, double weight,
                           const double *restrict term)
{
    for (; size >= 4; size -= 4, sum += 4, term += 4)
        for (int i = 0; i < 4; i++)
            sum[i] += weight * term[i];
    for (int i = 0; i < size; i++)
        sum[i] += weight * term[i];
}

/* A weighted sum of vectors. It takes four at a time, which saves loads and stores. */
typedef struct {
    double *total;
    int size, waiting;
    double weights[4];
    const double *terms[4];
} Sum;

static void add_four(double *restrict total, const Sum *sum)
{
    const double *a = sum->terms[0], *b = sum->terms[1], *c = sum->terms[2], *d = sum->terms[3];
    double p = sum->weights[0], q = sum->weights[1], r = sum->weights[2], s = sum->weights[3];
    int size = sum->size;
    for (; size >= 4; size -= 4, total += 4, a += 4, b += 4, c += 4, d += 4)
        for (int i = 0; i < 4; i++)
            total[i] += (p * a[i] + q * b[i]) + (r * c[i] + s * d[i]);
    for (int i = 0; i < size; i++)
        total[i] += (p * a[i] + q * b[i]) + (r * c[i] + s * d[i]);
}

static void add_term(Sum *sum, double weight, const double *term)
{
    if (weight == 0)
        return;
    sum->weights[sum->waiting] = weight;
    sum->terms[sum->waiting] = term;
    if (++sum->waiting == 4) {
        add_four(sum->total, sum);
        sum->waiting = 0;
    }
}

static void finish_sum(const Sum *sum)
{
    for (int k = 0; k < sum->waiting; k++)
        add_one(sum->total, sum->size, sum->weights[k], sum->terms[k]);
}

typedef struct {
    int first, run, scattered;
    const int *rows;
    const double *values;
} Column;

static inline Column column_of(const Matrix *matrix, int j)
{
    int scattered = matrix->row_starts[j + 1] - matrix->row_starts[j];
    int run = matrix->value_starts[j + 1] - matrix->value_starts[j] - scattered;
    return (Column){matrix->first_rows[j], run, scattered, matrix->rows + matrix->row_starts[j],
                    matrix->values + matrix->value_starts[j]};
}

static inline void add_column(double *y, double weight, Column column)
{
    add_one(y + column.first, column.run, weight, column.values);
    for (int k = 0; k < column.scattered; k++)
        y[column.rows[k]] += weight * column.values[column.run + k];
}

static double dot(Column column, const double *x)
{
    double total = 0;
    for (int k = 0; k < column.run; k++)
        total += column.values[k] * x[column.first + k];
    for (int k = 0; k < column.scattered; k++)
        total += column.values[column.run + k] * x[column.rows[k]];
    return total;
}

/* The same two, with the sizes of the column's entries. */
static void add_sizes(double *y, double weight, Column column)
{
    for (int k = 0; k < column.run; k++)
        y[column.first + k] += weight * fabs(column.values[k]);
    for (int k = 0; k < column.scattered; k++)
        y[column.rows[k]] += weight * fabs(column.values[column.run + k]);
}

static double dot_sizes(Column column, const double *x)
{
    double total = 0;
    for (int k = 0; k < column.run; k++)
        total += fabs(column.values[k]) * x[column.first + k];
    for (int k = 0; k < column.scattered; k++)
        total += fabs(column.values[column.run + k]) * x[column.rows[k]];
    return total;
}

static double entry(Column column, int row)
{
    if (row >= column.first && row < column.first + column.run)
        return column.values[row - column.first];
    for (int k = 0; k < column.scattered; k++)
        if (column.rows[k] == row)
            return column.values[column.run + k];
    return 0;
}

/* y += matrix x. A zero in x costs nothing. */
static void add_product(double *y, const Matrix *matrix, const double *x)
{
    Sum sum = {.total = y, .size = matrix->height};
    for (int j = 0; j < matrix->width; j++) {
        if (x[j] == 0)
            continue;
        Column column = column_of(matrix, j);
        if (column.run == matrix->height)
            add_term(&sum, x[j], column.values);
        else
            add_column(y, x[j], column);
    }
    finish_sum(&sum);
}

static void add_hessian_product(double *y, const double *x)
{
    add_product(y, &family.Q, x);
    for (int k = 0; k < family.factor.width; k++) {
        Column column = column_of(&family.factor, k);
        add_column(y, dot(column, x), column);
    }
}

/* y += R' multipliers, for the constraints from `begin` to before `end`. */
static void add_pull(double *y, const double *multipliers, int begin, int end)
{
    for (int i = begin; i < end; i++) {
        if (multipliers[i] == 0)
            continue;
        Column row = column_of(&family.loaded, i - family.n);
        if (row.run + row.scattered > 0)
            add_column(y, multipliers[i], row);
        else
            for (int j = 0; j < family.n; j++)
                y[j] += multipliers[i] * entry(column_of(&family.R, j), i - family.n);
    }
}

/* ---- Reading an instance ---- */

static const double *field(const Field *which, const double *data)
{
    return which->start < 0 ? which->shared : data + which->start;
}

static int is_valid(const Field *which, const double *data, int may_be_infinite)
{
    for (int i = 0; which->start >= 0 && i < which->size; i++) {
        double number = data[which->start + i];
        if (may_be_infinite ? isnan(number) : !isfinite(number))
            return 0;
    }
    return 1;
}

static double as_limit(double number)
{
    return fabs(number) < NO_LIMIT ? number : number * HUGE_VAL;
}

static void read_limits(Work *w, const double *data)
{
    const double *lb = field(&family.lb, data), *ub = field(&family.ub, data);
    const double *b = field(&family.b, data), *b_eq = field(&family.b_eq, data);
    double *lower = w->whole.lower, *upper = w->whole.upper;
    for (int j = 0; j < family.n; j++) {
        lower[j] = as_limit(lb[j]);
        upper[j] = as_limit(ub[j]);
    }
    for (int i = family.n; i < family.first_equality; i++) {
        int negative = family.lower_rows[i - family.n];
        lower[i] = negative < 0 ? -HUGE_VAL : -as_limit(b[negative]);
        upper[i] = as_limit(b[family.upper_rows[i - family.n]]);
    }
    for (int i = family.first_equality; i < family.count; i++)
        lower[i] = upper[i] = as_limit(b_eq[i - family.first_equality]);
}

/* What a constraint's side holds fixed: its limit if it is active, or a multiplier of zero. */
static double held(int side, double lower, double upper)
{
    return side < 0 ? lower : side > 0 ? upper : 0;
}

/* ---- The reference face. Everything here is a change from its usual solution. ---- */

static void solve_factors(double *y)
{
    const Face *face = &family.face;
    for (int k = 0; k < face->L.width; k++)
        if (y[k] != 0)
            add_column(y, -y[k], column_of(&face->L, k));
    for (int k = face->U.width - 1; k >= 0; k--)
        if (y[k] != 0) {
            y[k] *= face->reciprocals[k];
            add_column(y, -y[k], column_of(&face->U, k));
        }
}

/* From `input`, and the costs in `slope`, to x and the rows' multipliers. If `fully`, also to the
 * rows' values and the bounds' multipliers. */
static void respond(Work *w, int fully)
{
    const Face *face = &family.face;
    const int n = family.n, count = family.count;
    const double *input = w->whole.input;
    double *value = w->whole.value, *multiplier = w->whole.multiplier, *move = w->whole.move;
    double *slope = w->whole.slope, *y = w->whole.unknowns;

    for (int i = 0; i < count; i++) {
        value[i] = face->pinned[i] && i < n ? input[i] : 0;
        multiplier[i] = face->pinned[i] ? 0 : input[i];
        move[i] = 0;
    }
    add_hessian_product(slope, value);
    add_pull(slope, multiplier, n, count);
    add_product(value + n, &family.R, value);

    for (int k = 0; k < face->L.width; k++) {
        int i = face->equations[k];
        y[k] = i < 0 ? 0 : i < n ? -slope[i] - input[i] : input[i] - value[i];
        y[k] *= face->equation_units[k];
    }
    solve_factors(y);
    for (int k = 0; k < face->L.width; k++) {
        int i = face->unknowns[k];
        if (i >= 0)
            (i < n ? value : multiplier)[i] = move[i] = y[k] * face->unknown_units[k];
    }
    if (!fully)
        return;
    add_hessian_product(slope, move);
    add_pull(slope, move, n, count);
    add_product(value + n, &family.R, move);
    for (int j = 0; j < n; j++)
        if (face->pinned[j])
            multiplier[j] = -slope[j];
}

static void clear_inputs(Work *w)
{
    fill(w->whole.slope, family.n, 0);
    fill(w->whole.input, family.count, 0);
}

/* The instance's costs, with each pinned constraint at its limit. */
static void set_inputs(Work *w, const double *c)
{
    const Face *face = &family.face;
    for (int j = 0; j < family.n; j++)
        w->whole.slope[j] = c[j] - face->c[j];
    for (int i = 0; i < family.count; i++) {
        double limit = held(face->side[i], w->whole.lower[i], w->whole.upper[i]);
        w->whole.input[i] = face->side[i] && isfinite(limit) ? limit - face->value[i] : 0;
    }
}

static void set_candidates(Work *w, const Stage *stage, const double *t)
{
    for (int k = 0; k < stage->size; k++) {
        double unit = w->path.pinned[k] ? stage->units[k] : family.objective_unit / stage->units[k];
        w->whole.input[stage->candidates[k]] = t[k] * unit;
    }
}

static void add_outputs(const Work *w, const Stage *stage, double *outputs)
{
    for (int k = 0; k < stage->size; k++) {
        int i = stage->candidates[k];
        if (w->path.pinned[k])
            outputs[k] -= w->whole.multiplier[i] * stage->units[k] / family.objective_unit;
        else
            outputs[k] += w->whole.value[i] / stage->units[k];
    }
}

/* outputs += M t. */
static void add_response(Work *w, const Stage *stage, const double *t, double *outputs)
{
    if (stage->M.width > 0) {
        add_product(outputs, &stage->M, t);
        return;
    }
    clear_inputs(w);
    set_candidates(w, stage, t);
    respond(w, 1);
    add_outputs(w, stage, outputs);
}

static void scale_limits(Work *w, const Stage *stage)
{
    for (int k = 0; k < stage->size; k++) {
        int i = stage->candidates[k];
        w->path.pinned[k] = family.face.pinned[i];
        w->path.lower[k] = (w->whole.lower[i] - stage->origin[k]) / stage->units[k];
        w->path.upper[k] = (w->whole.upper[i] - stage->origin[k]) / stage->units[k];
    }
}

static int has_columns_for(const Matrix *matrix, const double *x)
{
    for (int j = 0; j < matrix->width; j++)
        if (x[j] != 0 && matrix->value_starts[j] == matrix->value_starts[j + 1])
            return 0;
    return 1;
}

/* The instance as a stage sees it: q, and the candidates' limits. */
static void reduce(Work *w, const Stage *stage, const double *c)
{
    scale_limits(w, stage);
    set_inputs(w, c);
    for (int k = 0; k < stage->size; k++) {
        w->whole.input[stage->candidates[k]] = 0;
        w->path.q[k] = stage->q[k];
    }
    if (stage->by_cost.width > 0 && has_columns_for(&stage->by_cost, w->whole.slope) &&
        has_columns_for(&stage->by_limit, w->whole.input)) {
        add_product(w->path.q, &stage->by_cost, w->whole.slope);
        add_product(w->path.q, &stage->by_limit, w->whole.input);
    } else {
        respond(w, 1);
        add_outputs(w, stage, w->path.q);
    }
}

static int is_member(const Work *w, int k) { return w->path.pinned[k] == (w->path.side[k] == 0); }

static double held_on_path(const Work *w, int k)
{
    return held(w->path.side[k], w->path.lower[k], w->path.upper[k]);
}

static void read_t(Work *w, const Stage *stage)
{
    for (int k = 0; k < stage->size; k++)
        w->path.t[k] = is_member(w, k) ? -w->path.output[k] : held_on_path(w, k);
}

/* From the path's point to the whole problem's. An active bound is met to the last bit. */
static void lift(Work *w, const Stage *stage, const double *c, int fully)
{
    signed char *side = w->whole.side;
    read_t(w, stage);
    set_inputs(w, c);
    set_candidates(w, stage, w->path.t);
    respond(w, fully);
    add_one(w->whole.value, family.count, 1, family.face.value);
    add_one(w->whole.multiplier, family.count, 1, family.face.multiplier);
    for (int i = 0; i < family.count; i++)
        side[i] = family.face.side[i];
    for (int k = 0; k < stage->size; k++) {
        int i = stage->candidates[k];
        side[i] = w->path.side[k];
        /* Steps stop short of the face's solution, and their own values prove the smaller gap. */
        if (stage->capacity == 0)
            w->whole.value[i] = stage->origin[k] + stage->units[k] * w->path.start[k];
    }
    for (int i = 0; i < family.count; i++) {
        double lower = w->whole.lower[i], upper = w->whole.upper[i];
        if (isinf(held(side[i], lower, upper)))
            side[i] = 0;
        if (side[i] == 0 || (side[i] * w->whole.multiplier[i] < 0 && lower < upper))
            w->whole.multiplier[i] = 0;
        if (i < family.n)
            w->whole.value[i] =
                side[i] ? held(side[i], lower, upper) : clip(w->whole.value[i], lower, upper);
    }
}

/* ---- Proposals. A start is each candidate's value plus its multiplier. ---- */

static void add_limits(Work *w, double *place, const Matrix *directions, const double *limits)
{
    for (int k = 0; k < directions->width; k++)
        w->path.t[k] = isfinite(limits[k]) ? limits[k] : 0;
    add_product(place, directions, w->path.t);
}

static int nearest_neighbour(Work *w)
{
    const Neighbours *past = &family.neighbours;
    double place[DIMENSIONS] = {0};
    float rough[DIMENSIONS], least = HUGE_VALF;
    int nearest = 0;

    add_product(place, &past->by_q, w->path.q);
    add_limits(w, place, &past->by_lower, w->path.lower);
    add_limits(w, place, &past->by_upper, w->path.upper);
    for (int d = 0; d < DIMENSIONS; d++)
        rough[d] = (float)clip(place[d] - past->centre[d], -1e15, 1e15);
    for (int index = 0; index < past->count; index++) {
        const float *other = past->places + index * DIMENSIONS;
        float squares[4] = {0};
        for (int d = 0; d < DIMENSIONS; d += 4)
            for (int i = 0; i < 4; i++)
                squares[i] += (other[d + i] - rough[d + i]) * (other[d + i] - rough[d + i]);
        float distance = (squares[0] + squares[1]) + (squares[2] + squares[3]);
        if (distance < least) {
            least = distance;
            nearest = index;
        }
    }
    return nearest;
}

static void start_at_neighbour(Work *w)
{
    const Neighbours *past = &family.neighbours;
    const int size = family.first.size, row = nearest_neighbour(w) * size;
    for (int k = 0; k < size; k++) {
        double lower = w->path.lower[k], upper = w->path.upper[k], half = (upper - lower) / 2;
        double offset = (double)past->offsets[row + k];
        double limit = past->from_upper[row + k] ? upper : lower;
        offset = past->from_upper[row + k] ? greater(offset, -half) : lesser(offset, half);
        w->path.start[k] = (isfinite(limit) ? limit : 0) + offset;
    }
}

static double inside(double value, double lower, double upper)
{
    value = clip(value, lower, upper);
    double margin = 8 * DBL_EPSILON * (1 + fabs(value));
    return clip(value, lower + margin, upper - margin);
}

static void start_on_reference_face(Work *w, const Stage *stage)
{
    for (int k = 0; k < stage->size; k++) {
        double lower = w->path.lower[k], upper = w->path.upper[k];
        int side = fabs(lower) <= fabs(upper) ? -1 : 1;
        if (w->path.pinned[k] && isfinite(held(side, lower, upper)))
            w->path.start[k] = held(side, lower, upper) + side * fabs(w->path.q[k]);
        else
            w->path.start[k] = inside(0, lower, upper);
    }
}

/* At the point that was lifted last. The path finds the constraints that it breaks. */
static void start_where_left(Work *w, const Stage *stage)
{
    scale_limits(w, stage);
    for (int k = 0; k < stage->size; k++) {
        int i = stage->candidates[k], side = w->whole.side[i];
        double lower = w->path.lower[k], upper = w->path.upper[k];
        double value = (w->whole.value[i] - stage->origin[k]) / stage->units[k];
        double multiplier = w->whole.multiplier[i] * stage->units[k] / family.objective_unit;
        w->path.start[k] =
            side ? held(side, lower, upper) + multiplier : inside(value, lower, upper);
    }
}

/* y += matrix x, for a symmetric matrix in single precision. */
static void add_rough_product(float *restrict y, const float *matrix, const float *x, int size)
{
    for (int j = 0; j < size - size % 4; j += 4) {
        const float *a = matrix + j * size, *b = a + size, *c = b + size, *d = c + size;
        float p = x[j], q = x[j + 1], r = x[j + 2], s = x[j + 3], *total = y;
        int left = size;
        for (; left >= 8; left -= 8, total += 8, a += 8, b += 8, c += 8, d += 8)
            for (int i = 0; i < 8; i++)
                total[i] += (p * a[i] + q * b[i]) + (r * c[i] + s * d[i]);
        for (int i = 0; i < left; i++)
            total[i] += (p * a[i] + q * b[i]) + (r * c[i] + s * d[i]);
    }
    for (int j = size - size % 4; j < size; j++)
        for (int i = 0; i < size; i++)
            y[i] += x[j] * matrix[j * size + i];
}

static float rounded(double number) { return (float)clip(number, -1e30, 1e30); }

static float stepped_value(const Work *w, int k)
{
    float z = w->steps.z[k], above = z < w->steps.lower[k] ? w->steps.lower[k] : z;
    return above > w->steps.upper[k] ? w->steps.upper[k] : above;
}

/* Improves the start. A step clips each value to its limits, and then solves w = q + M t. */
static int take_steps(Work *w, double goal)
{
    const Splitting *steps = &family.splitting;
    const int size = family.first.size;
    double squares = HUGE_VAL;
    int step = 0;

    for (int k = 0; k < size; k++) {
        double unit = steps->units[k], start = w->path.start[k];
        double value = clip(start, w->path.lower[k], w->path.upper[k]);
        w->steps.z[k] = rounded(value / unit + (start - value) * unit);
        w->steps.q[k] = rounded(w->path.pinned[k] ? w->path.q[k] * unit : w->path.q[k] / unit);
        w->steps.lower[k] = rounded(w->path.lower[k] / unit);
        w->steps.upper[k] = rounded(w->path.upper[k] / unit);
        w->steps.change[k] = 0;
    }
    for (; step < steps->most_steps && squares > goal; step++) {
        int place = step < steps->schedule ? step : steps->schedule - 1;
        for (int k = 0; k < size; k++) {
            float value = stepped_value(w, k);
            w->steps.reflected[k] = 2 * value - w->steps.z[k] - w->steps.q[k];
            w->steps.residual[k] = (w->path.pinned[k] ? 0 : w->steps.q[k]) - value;
        }
        add_rough_product(w->steps.residual, steps->resolvent, w->steps.reflected, size);
        squares = 0;
        for (int k = 0; k < size; k++) {
            float residual = w->steps.residual[k];
            w->steps.change[k] *= steps->momentum[place];
            w->steps.change[k] += steps->relaxation[place] * residual;
            w->steps.z[k] += w->steps.change[k];
            squares += (double)(residual * residual);
        }
    }
    for (int k = 0; k < size; k++) {
        float z = w->steps.z[k], value = stepped_value(w, k);
        int side = z <= w->steps.lower[k] ? -1 : z >= w->steps.upper[k];
        double limit = held(side, w->path.lower[k], w->path.upper[k]), unit = steps->units[k];
        w->path.start[k] = side ? limit + (double)(z - value) / unit : (double)value * unit;
    }
    return step;
}

/* ---- Pivots ----
 *
 * A candidate that has left its reference state is a member: its w is known, and its t is not. A
 * candidate's output is its w, or minus its t if it is a member. The path holds a point that meets
 * every limit and sign, and moves it in a straight line to the solution of the current face. The
 * first constraint in the way changes state.
 *
 * A small proximal term lets dependent rows and flat directions be pivoted on like any other. Each
 * round starts from the true residual, which removes that term's bias and the rounding errors.
 */

/* A smaller one is less stable, but needs fewer rounds on a face that is nearly singular. */
static const double REGULARISATIONS[] = {1e-6, 1e-9, 1e-12};
static const double ACCURACY = 5e-14;  /* Of the end, relative to the size of the point. */
static const double MARGIN = 1e-6;     /* How far inside its limits a round starts, by residual. */
static const double OVERLOOKED = 1e-9; /* The violation that a round passes over, likewise. */
enum { MOST_IDLE_ROUNDS = 8, MOST_PIVOTS_PER_CANDIDATE = 3 };

typedef enum { ARRIVED, DRIFTING, EXHAUSTED } Ending;

/* Sets what the output must stay within. An active constraint's is minus its multiplier. */
static void set_side(Work *w, int k, int side)
{
    double lower = w->path.lower[k], upper = w->path.upper[k];
    w->path.side[k] = (signed char)side;
    if (side == 0) {
        w->path.low[k] = w->path.pinned[k] ? -upper : lower;
        w->path.high[k] = w->path.pinned[k] ? -lower : upper;
    } else {
        w->path.low[k] = side < 0 && lower < upper ? 0 : -HUGE_VAL;
        w->path.high[k] = side > 0 && lower < upper ? 0 : HUGE_VAL;
    }
}

static void begin_path(Work *w, const Stage *stage)
{
    for (int k = 0; k < stage->size; k++) {
        double start = w->path.start[k], lower = w->path.lower[k], upper = w->path.upper[k];
        int side = lower >= upper || start >= upper ? 1 : start <= lower ? -1 : 0;
        set_side(w, k, side);
        w->path.output[k] = side || w->path.pinned[k] ? held(side, lower, upper) - start : start;
    }
}

/* Swaps a candidate's input and output: in if `direction` is 1, and back out if it is -1. That
 * subtracts u u' / d from the matrix. Only u and 1 / d are kept, and u is returned. */
static const double *pivot(Work *w, const Stage *stage, int place, int direction)
{
    const int size = stage->size, made = w->pivots.made++;
    double *row = w->pivots.rows + (size_t)made * (size_t)size;
    Sum sum = {.total = row, .size = size};

    fill(row, size, 0);
    if (stage->M.width > 0) {
        add_column(row, 1, column_of(&stage->M, place));
    } else {
        fill(w->path.t, size, 0);
        w->path.t[place] = 1;
        add_response(w, stage, w->path.t, row);
    }
    for (int k = 0; k < made; k++) {
        const double *earlier = w->pivots.rows + (size_t)k * (size_t)size;
        add_term(&sum, -earlier[place] * w->pivots.reciprocals[k], earlier);
    }
    finish_sum(&sum);

    int own_sign = w->path.pinned[place] ? 1 : -1, sign = own_sign * direction;
    double least = w->pivots.regularisation * (direction > 0 ? 1 : 1e-3);
    double diagonal = row[place] + own_sign * w->pivots.regularisation + (direction - 1);
    diagonal = sign * greater(sign * diagonal, least);
    row[place] = diagonal - direction;
    w->pivots.reciprocals[made] = 1 / diagonal;
    w->pivots.places[made] = place;
    return row;
}

/* Drops the pivots, and makes one for each member. Returns whether they fit. */
static int pivot_afresh(Work *w, const Stage *stage)
{
    w->pivots.made = 0;
    for (int k = 0; k < stage->size; k++) {
        if (!is_member(w, k))
            continue;
        if (w->pivots.made == stage->capacity)
            return 0;
        pivot(w, stage, k, 1);
    }
    return 1;
}

/* Sets `end` to the solution of the current face, and returns the residual of the start. */
static double aim(Work *w, const Stage *stage, double margin)
{
    const int size = stage->size;
    double *output = w->path.output, *end = w->path.end, *error = w->path.error;

    for (int k = 0; k < size; k++) {
        /* Margins that all differ keep two constraints from reaching their limits together. */
        double jitter = 1 + (double)((unsigned)k * 40503u % 65536u) / 65536;
        double own = lesser(margin, (w->path.high[k] - w->path.low[k]) / 8) * jitter;
        output[k] = clip(output[k], w->path.low[k] + own, w->path.high[k] - own);
        end[k] = w->path.q[k];
    }
    read_t(w, stage);
    add_response(w, stage, w->path.t, end);
    for (int k = 0; k < size; k++) {
        error[k] = is_member(w, k) ? end[k] - held_on_path(w, k) : 0;
        end[k] = is_member(w, k) ? output[k] : end[k];
    }
    double residual = peak(error, size);
    for (int k = 0; k < w->pivots.made; k++) {
        double weight = -error[w->pivots.places[k]] * w->pivots.reciprocals[k];
        add_one(error, size, weight, w->pivots.rows + (size_t)k * (size_t)size);
    }
    add_one(end, size, 1, error);
    return residual;
}

/* Its place, or -1 if there is none, and the share of the way to it. */
static int first_in_the_way(const Work *w, const Stage *stage, double slack, double *share)
{
    int place = -1;
    *share = 2;
    for (int k = 0; k < stage->size; k++) {
        double end = w->path.end[k], low = w->path.low[k], high = w->path.high[k];
        if (end < low - slack || end > high + slack) {
            double output = w->path.output[k];
            double reach = ((end < low ? low : high) - output) / (end - output);
            if (reach < *share) {
                *share = reach;
                place = k;
            }
        }
    }
    return place;
}

/* Moves up to the constraint in the way, changes its state, and updates the end. */
static void flip(Work *w, const Stage *stage, int place, double share)
{
    double *output = w->path.output, *end = w->path.end;
    const int direction = is_member(w, place) ? -1 : 1;
    const double *row = pivot(w, stage, place, direction);
    double low = w->path.low[place], was_held = held_on_path(w, place);
    double change = clip(end[place], low, w->path.high[place]) - end[place];
    int side = w->path.side[place] ? 0 : (end[place] < low) == w->path.pinned[place] ? 1 : -1;

    change *= w->pivots.reciprocals[w->pivots.made - 1];
    share = greater(share, 0);
    for (int k = 0; k < stage->size; k++)
        output[k] += share * (end[k] - output[k]);
    add_one(end, stage->size, change, row);
    set_side(w, place, side);
    output[place] = -direction * was_held;
    end[place] = -direction * (was_held + change);
}

/* Moves to the end, and leaves in `error` how t changed on the way. */
static void arrive(Work *w, const Stage *stage)
{
    for (int k = 0; k < stage->size; k++) {
        w->path.error[k] = is_member(w, k) ? w->path.output[k] - w->path.end[k] : 0;
        w->path.output[k] = clip(w->path.end[k], w->path.low[k], w->path.high[k]);
    }
}

static Ending follow_path(Work *w, const Stage *stage, int *iterations)
{
    int pivots_left = MOST_PIVOTS_PER_CANDIDATE * stage->size + stage->capacity;
    int afresh = 1, idle_rounds = 0;
    double size = DBL_MIN;

    for (int k = 0; k < stage->size; k++)
        size = greater(size, fabs(w->path.output[k]) + fabs(w->path.q[k]));
    for (double last = size; idle_rounds < MOST_IDLE_ROUNDS;) {
        if (pivots_left == 0 || (afresh && !pivot_afresh(w, stage)))
            return EXHAUSTED;
        double residual = aim(w, stage, MARGIN * last), share;
        double slack = ACCURACY * size + OVERLOOKED * residual;
        int place, idle = 1;
        while ((place = first_in_the_way(w, stage, slack, &share)) >= 0 &&
               w->pivots.made < stage->capacity && pivots_left > 0) {
            flip(w, stage, place, share);
            pivots_left--;
            ++*iterations;
            idle = 0;
        }
        if (place >= 0 && idle && afresh)
            return EXHAUSTED;
        if (place < 0)
            arrive(w, stage);
        /* The next residual is expected to be smaller by as much as this one was. */
        double shrinkage = afresh ? 1 : lesser(1, residual / last);
        if (idle && place < 0 && !(residual * shrinkage > ACCURACY * size))
            return ARRIVED;
        afresh = place >= 0 || (idle && !afresh && shrinkage > 0.1 && idle_rounds == 2);
        idle_rounds += idle;
        last = residual;
    }
    return DRIFTING;
}

/* ---- Verification, which trusts nothing about where an answer is from ----
 *
 * With g = Qx + c + R' multipliers, and d the way from x to the optimum, weak duality gives
 *
 *     f(x) - f* <= sum |multiplier slack| + max over the bounds of (-g'd - d'Qd / 2).
 *
 * An answer is optimal if it is feasible and this gap is small. Where nothing within reach stops a
 * variable, its slope must be rounding error and the rest of the gap small. Each row and each slope
 * is judged by its own terms, so neither a big M nor one huge variable excuses another.
 */

/* A residual may be this share of the terms that it sums, plus this much noise in their inputs. */
static const double RELATIVE = 1e-9, NOISE = 2e-12;
static const double ROUNDING = 1e-13; /* What rounding alone can do to a short computation. */
static const double RUNAWAY = 1e3;    /* Times an ordinary size. */
static const double NEGLIGIBLE = 2.2e-16;

typedef enum { BROKEN, FEASIBLE, OPTIMAL } Verdict;

/* The sizes that rounding errors are a share of, in `family.units`. */
typedef struct {
    double x, multiplier, value;
} Scales;

static double ratio(double size, double unit) { return unit > 0 ? fabs(size) / unit : 0; }

/* The geometric mean of the sizes that are not negligible, or zero if there is none. */
static double ordinary(const double *sizes, int size, double largest)
{
    double least = NEGLIGIBLE * lesser(largest, peak(sizes, size)), logs = 0;
    int count = 0;
    for (int k = 0; k < size; k++) {
        if (sizes[k] > least) {
            logs += log(sizes[k]);
            count++;
        }
    }
    return count ? exp(logs / count) : 0;
}

static double capped(double largest, double usual)
{
    return usual > 0 ? lesser(largest, RUNAWAY * usual) : largest;
}

static Scales scales_of(Work *w, const double *c)
{
    const int n = family.n, count = family.count;
    const double *units = family.units;
    double *sizes = w->whole.sizes, largest = ratio(family.typical_x, peak(units, n));

    for (int j = 0; j < n; j++)
        largest = greater(largest, ratio(w->whole.value[j], units[j]));
    for (int i = 0; i < count; i++) {
        sizes[i] = isinf(w->whole.lower[i]) ? 0 : ratio(w->whole.lower[i], units[i]);
        sizes[count + i] = isinf(w->whole.upper[i]) ? 0 : ratio(w->whole.upper[i], units[i]);
    }
    double limit = ordinary(sizes, 2 * count, largest);
    if (limit == 0) { /* Then curvature is what stops x. */
        for (int j = 0; j < n; j++)
            sizes[j] = ratio(c[j], fabs(family.diagonal[j]) * units[j]);
        limit = ordinary(sizes, n, largest);
    }
    double extent = capped(largest, limit);

    for (int j = 0; j < n; j++)
        sizes[j] = (fabs(c[j]) + fabs(family.diagonal[j]) * units[j] * extent) * units[j];
    double steepest = peak(sizes, n);
    for (int i = n; i < count; i++)
        steepest = greater(steepest, fabs(w->whole.multiplier[i]) * units[i]);
    double slope = ordinary(sizes, n, steepest);
    return (Scales){extent, capped(steepest, slope), extent * slope};
}

/* A number may be all noise, but one that is exactly zero has none. */
static double noise_of(double number, double scale)
{
    return lesser(4 * fabs(number), NOISE * scale);
}

/* Whether x meets every row. Adds up |multiplier slack|, and the equalities' squared errors. */
static int rows_hold(Work *w, Scales scales, double *gap, double *drift)
{
    const int n = family.n;
    double *value = w->whole.value, *allowed = w->whole.allowed;

    fill(value + n, family.count - n, 0);
    add_product(value + n, &family.R, value);
    fill(allowed + n, family.count - n, 0);
    for (int j = 0; j < n; j++) {
        double error = RELATIVE * fabs(value[j]) + noise_of(value[j], scales.x * family.units[j]);
        if (error != 0)
            add_sizes(allowed + n, error, column_of(&family.R, j));
    }
    for (int i = n; i < family.count; i++) {
        double lower = w->whole.lower[i], upper = w->whole.upper[i];
        double above = value[i] - upper, below = lower - value[i];
        double size = family.row_sizes[i - n], multiplier = w->whole.multiplier[i];
        if (!(above <= allowed[i] + RELATIVE * fabs(upper) &&
              below <= allowed[i] + RELATIVE * fabs(lower)))
            return 0;
        if (multiplier != 0)
            *gap += fabs(multiplier * (multiplier > 0 ? above : below));
        if (i >= family.first_equality && size > 0)
            *drift += (above / size) * (above / size);
    }
    return 1;
}

/* How far a variable can move down its slope. */
static double room(const Work *w, int j)
{
    double x = w->whole.value[j];
    return w->whole.slope[j] > 0 ? x - w->whole.lower[j] : w->whole.upper[j] - x;
}

/* How far it goes before a bound or Q stops it. */
static double best_step(const Work *w, int j)
{
    double pull = fabs(w->whole.slope[j]), bend = family.curvature.diagonal[j];
    return pull == 0 ? 0 : bend > 0 ? lesser(room(w, j), pull / bend) : room(w, j);
}

static double gain_of(const Work *w, int j, double step)
{
    double pull = fabs(w->whole.slope[j]), bend = greater(family.curvature.diagonal[j], 0);
    return isinf(step) ? step : step * (pull - bend * step / 2);
}

/* The most that a move within the bounds can gain. */
static double descent(const Work *w, double drift)
{
    const Curvature *curvature = &family.curvature;
    double gain = 0, rest = 0, reach = drift;
    for (int j = 0; j < family.n; j++) {
        double pull = fabs(w->whole.slope[j]), bend = curvature->diagonal[j];
        double step = best_step(w, j), width = w->whole.upper[j] - w->whole.lower[j];
        if (isinf(step))
            rest += pull * pull;
        else
            gain += gain_of(w, j, step);
        if (bend < 0)
            gain -= bend * width * width / 2;
        if (curvature->boxed[j])
            reach += width * width;
    }
    if (rest == 0)
        return gain;
    if (!(curvature->coupling > 0))
        return HUGE_VAL;
    return gain + sqrt(rest * reach / curvature->coupling) +
           rest / (2 * curvature->coupling * curvature->scale);
}

/* What the slopes can gain, except those of rounding error that nothing within reach stops. */
static double gain_within_reach(Work *w, Scales scales)
{
    const int n = family.n;
    double *errors = w->whole.sizes, *allowed = w->whole.allowed, gain = 0;

    for (int j = 0; j < n; j++)
        errors[j] = noise_of(w->whole.value[j], scales.x * family.units[j]);
    for (int i = n; i < family.count; i++) {
        double z = w->whole.multiplier[i];
        errors[i] = RELATIVE * fabs(z) + noise_of(z, ratio(scales.multiplier, family.units[i]));
    }
    for (int j = 0; j < n; j++)
        allowed[j] = RELATIVE * w->whole.terms[j] + dot_sizes(column_of(&family.Q, j), errors) +
                     dot_sizes(column_of(&family.R, j), errors + n);
    for (int k = 0; k < family.factor.width; k++) {
        Column column = column_of(&family.factor, k);
        add_sizes(allowed, dot_sizes(column, errors), column);
    }
    for (int j = 0; j < n; j++) {
        double step = best_step(w, j), reach = RUNAWAY * scales.x * family.units[j];
        if (!(fabs(w->whole.slope[j]) <= allowed[j] && step > reach))
            gain += gain_of(w, j, step);
    }
    return gain;
}

/* `size` is that of the terms that the value sums. A value of zero has no relative error. */
static int is_small(double gap, double value, double size, Scales scales)
{
    return gap <= TOLERANCE * (value <= 0 ? -value : value - gap) || gap <= RELATIVE * size ||
           fabs(value) + gap <= NOISE * scales.value;
}

/* Judges the x in `value`, with the rows' multipliers. */
static Verdict verify(Work *w, const double *c, double offset, qpjax_details *found)
{
    const int n = family.n;
    const double *x = w->whole.value;
    const Scales scales = scales_of(w, c);
    double *g = w->whole.slope, *terms = w->whole.terms;
    double rows_gap = 0, drift = 0, value = 0, size = 0;

    if (!rows_hold(w, scales, &rows_gap, &drift))
        return BROKEN;
    fill(g, n, 0);
    add_hessian_product(g, x);
    for (int j = 0; j < n; j++) {
        if (!(w->whole.lower[j] <= x[j] && x[j] <= w->whole.upper[j]))
            return BROKEN;
        terms[j] = fabs(g[j]) + fabs(c[j]);
        value += x[j] * (g[j] / 2 + c[j]);
        size += fabs(x[j]) * terms[j];
        g[j] += c[j];
    }
    add_pull(g, w->whole.multiplier, n, family.count);
    for (int j = 0; j < n; j++)
        if (!isfinite(g[j]))
            return BROKEN;

    value += offset;
    double gap = rows_gap + descent(w, drift);
    gap += ROUNDING * (size + fabs(value) + gap);
    if (!isfinite(value) || !isfinite(size) || isnan(gap))
        return BROKEN;
    found->value = value;
    found->gap_bound = gap;
    if (is_small(gap, value, size, scales))
        return OPTIMAL;
    found->gap_bound = HUGE_VAL;
    gap = rows_gap + gain_within_reach(w, scales);
    return is_small(gap, value, size, scales) ? OPTIMAL : FEASIBLE;
}

/* ---- Instances with no optimum. There the path drifts along a ray, which is the proof. ---- */

static const double REACH = 1e6; /* No x is looked for beyond this many times the usual size. */

static int limits_cross(const Work *w)
{
    for (int i = 0; i < family.count; i++) {
        double lower = w->whole.lower[i], upper = w->whole.upper[i];
        if (lower == HUGE_VAL || upper == -HUGE_VAL)
            return 1;
        if (lower <= upper)
            continue;
        /* Two rows that stand for an equality may cross by rounding. */
        if (i < family.n || (lower - upper) / 2 > RELATIVE * fabs(upper) +
                                NOISE * family.typical_x * family.row_sizes[i - family.n])
            return 1;
    }
    return 0;
}

/* Farkas' lemma: whether the rows, weighted by `multiplier`, add up to one that no x can meet. */
static int is_infeasible(Work *w, double x_size)
{
    double *weight = w->whole.multiplier, *row = w->whole.slope;
    double excess = 0, terms = 0, far = REACH * x_size;

    for (int i = family.n; i < family.count; i++) {
        double limit = weight[i] > 0 ? w->whole.upper[i] : w->whole.lower[i];
        if (isinf(limit)) {
            weight[i] = 0;
            continue;
        }
        excess -= weight[i] * limit;
        terms += fabs(weight[i]) * (fabs(limit) + x_size * family.row_sizes[i - family.n]);
    }
    fill(row, family.n, 0);
    add_pull(row, weight, family.n, family.count);
    for (int j = 0; j < family.n; j++)
        excess += row[j] * clip(row[j] > 0 ? w->whole.lower[j] : w->whole.upper[j], -far, far);
    return excess > RELATIVE * terms;
}

/* Whether the objective falls along the direction in `value`, with nothing to stop it. */
static int is_unbounded(Work *w, const double *c)
{
    const int n = family.n;
    double *d = w->whole.value, *bent = w->whole.slope, noise = RELATIVE * peak(d, n);
    double fall = 0, terms = 0, bend = 0, own_bend = 0;

    for (int i = 0; i < family.count; i++)
        if (i >= n || fabs(d[i]) <= noise)
            d[i] = 0;
    add_product(d + n, &family.R, d);
    for (int i = 0; i < family.count; i++) {
        double limit = d[i] > 0 ? w->whole.upper[i] : w->whole.lower[i];
        if (isfinite(limit) && !(fabs(d[i]) <= (i < n ? 0 : noise * family.row_sizes[i - n])))
            return 0;
    }
    fill(bent, n, 0);
    add_hessian_product(bent, d);
    for (int j = 0; j < n; j++) {
        fall -= c[j] * d[j];
        terms += fabs(c[j] * d[j]);
        bend += d[j] * bent[j];
        own_bend += d[j] * d[j] * family.diagonal[j];
    }
    return fall > RELATIVE * terms && bend <= ROUNDING * own_bend;
}

/* ---- The whole method ---- */

/* Follows the path from the start, and returns what that proves. */
static int attempt(Work *w, const Stage *stage, const double *data, qpjax_details *found,
                   Ending *ending)
{
    const double *c = field(&family.c, data);

    begin_path(w, stage);
    *ending = stage->capacity > 0 ? follow_path(w, stage, &found->iterations) : ARRIVED;
    lift(w, stage, c, 0);
    Verdict verdict = verify(w, c, field(&family.offset, data)[0], found);
    if (verdict == OPTIMAL)
        return QPJAX_SOLVED;

    /* A ray may be the path's last drift, or the point itself if that has run away. */
    double x_size = greater(peak(w->whole.value, family.n), family.typical_x);
    if (verdict == BROKEN && is_infeasible(w, x_size))
        return QPJAX_INFEASIBLE;
    if (*ending == DRIFTING) {
        clear_inputs(w);
        set_candidates(w, stage, w->path.error);
        respond(w, 0);
        if (verdict == BROKEN && is_infeasible(w, x_size))
            return QPJAX_INFEASIBLE;
    }
    if (verdict == FEASIBLE && is_unbounded(w, c))
        return QPJAX_UNBOUNDED;
    return *ending == EXHAUSTED ? QPJAX_ITERATION_LIMIT : QPJAX_ILL_CONDITIONED;
}

static int is_open(int status) { return status >= QPJAX_ITERATION_LIMIT; }

static int solve(Work *w, const double *data, qpjax_details *found)
{
    const Stage *first = &family.first, *last = &family.last;
    const double goal = family.splitting.enough * TOLERANCE;
    Ending ending;

    if (!(is_valid(&family.c, data, 0) && is_valid(&family.b_eq, data, 0) &&
          is_valid(&family.offset, data, 0) && is_valid(&family.b, data, 1) &&
          is_valid(&family.lb, data, 1) && is_valid(&family.ub, data, 1)))
        return QPJAX_INVALID_DATA;
    read_limits(w, data);
    if (limits_cross(w))
        return QPJAX_INFEASIBLE;

    const double *c = field(&family.c, data);
    w->pivots.regularisation = REGULARISATIONS[0];
    reduce(w, first, c);
    if (family.neighbours.count > 0)
        start_at_neighbour(w);
    else
        start_on_reference_face(w, first);
    if (family.splitting.most_steps > 0)
        found->iterations += take_steps(w, goal);
    int status = attempt(w, first, data, found, &ending);

    if (is_open(status) && first->capacity == 0 && family.splitting.most_steps > 0) {
        found->iterations += take_steps(w, goal / 100);
        status = attempt(w, first, data, found, &ending);
    }
    if (is_open(status) && ending == ARRIVED) {
        lift(w, first, c, 1);
        start_where_left(w, last);
        reduce(w, last, c);
        status = attempt(w, last, data, found, &ending);
    }
    for (size_t k = 0; is_open(status) && k < sizeof REGULARISATIONS / sizeof(double); k++) {
        w->pivots.regularisation = REGULARISATIONS[k];
        reduce(w, last, c);
        start_on_reference_face(w, last);
        int again = attempt(w, last, data, found, &ending);
        /* Where every attempt fails, the stable one knows best why. */
        status = k == 0 || !is_open(again) ? again : status;
    }
    return status;
}

int qpjax_solve_with(qpjax_workspace *workspace, const double *data, double *x,
                     qpjax_details *details)
{
    qpjax_details found = {0, 0, 0};
    int status = workspace && data && x ? solve(workspace, data, &found) : QPJAX_INVALID_DATA;

    for (int j = 0; x && j < QPJAX_N; j++)
        x[j] = status == QPJAX_SOLVED ? workspace->whole.value[j] : (double)NAN;
    if (status != QPJAX_SOLVED) {
        found.value = status == QPJAX_INFEASIBLE  ? HUGE_VAL
                      : status == QPJAX_UNBOUNDED ? -HUGE_VAL
                                                  : (double)NAN;
        found.gap_bound = HUGE_VAL;
    }
    if (details)
        *details = found;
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
    case QPJAX_INVALID_DATA:
        return "invalid data: a NaN, an infinity outside b, lb and ub, or a null pointer";
    case QPJAX_ITERATION_LIMIT:
        return "stopped at the iteration limit: the instance is unlike those in training";
    case QPJAX_ILL_CONDITIONED:
        return "too ill-conditioned for its answer to be proven";
    default:
        return "not a status";
    }
}

/* ---- The family's numbers ---- */

const char *const qpjax_variable_names[QPJAX_N] = $names;

static const Family family = $family;
