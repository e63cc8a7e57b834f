/* One lane's problem as dense matrices, and the inverse of its Hessian's Cholesky factor. It leaves
 * out the variables that its bounds fix, and the rows that they imply. What neighbouring instances
 * share is worked out once.
 */
#ifndef QPJAX_DENSE_PROBLEM_H
#define QPJAX_DENSE_PROBLEM_H

#include <float.h>

#include "dense.h"
#include "problem.h"

typedef struct {
    int n, width, m, height; /* The variables and the other constraints, and both padded. */
    int is_loaded, is_definite;
    int *variables, *rows; /* Each one's number in the problem. */
    int *places;           /* The way back, which is -1 for what is left out. */
    double curved_share;   /* The Hessian is at least this share of its diagonal. */
    double *hessian, *inverse_factor;
    double *normals;                /* C' without the variables. */
    double *scales, *lower, *upper; /* Of the variables, and from `width` on, the rows. */
    double *c, *row, *scratch;
    real *fixed, *slopes;  /* The fixed variables' part of the values, and c with their part. */
    real *middles, *radii; /* Of each constraint's values within the bounds. */
    Combination terms;
} DenseProblem;

static const double LEAST_PIVOT = 1e-10; /* As a share of the diagonal. */

static void reserve_dense_problem(Reader *reader, const Problem *problem, DenseProblem *dense)
{
    const int n = problem->n, m = problem->kept - n;
    dense->variables = reserve(reader, (size_t)n, sizeof(int));
    dense->rows = reserve(reader, (size_t)m, sizeof(int));
    dense->places = reserve(reader, (size_t)problem->kept, sizeof(int));
    dense->hessian = reserve_vectors(reader, n, n);
    dense->inverse_factor = reserve_vectors(reader, padded(n), n);
    dense->scratch = reserve_vectors(reader, padded(n), n);
    dense->normals = reserve_vectors(reader, n, m);
    dense->scales = reserve_vectors(reader, 1, padded(n) + padded(m));
    dense->lower = reserve_vectors(reader, 1, padded(n) + padded(m));
    dense->upper = reserve_vectors(reader, 1, padded(n) + padded(m));
    dense->c = reserve_vectors(reader, 1, n);
    dense->row = reserve_vectors(reader, 1, n);
    dense->fixed = reserve_reals(reader, problem->kept);
    dense->slopes = reserve_reals(reader, n);
    dense->middles = reserve_reals(reader, problem->kept);
    dense->radii = reserve_reals(reader, problem->kept);
    dense->terms = reserve_combination(reader, n + 1);
}

/* For all lanes at once, before any is loaded. */
static void substitute_fixed(DenseProblem *dense, const Problem *problem)
{
    mask shifts = NONE;
    fill(dense->fixed, problem->kept, 0);
    fill(dense->slopes, problem->n, 0);
    for (int j = 0; j < problem->n; j++) {
        dense->fixed[j] = only(problem->lower[j] >= problem->upper[j], problem->upper[j]);
        shifts |= dense->fixed[j] != 0;
    }
    if (any(shifts)) {
        evaluate_rows(problem, LEFT_OUT, SIGNED, dense->fixed);
        multiply_hessian(problem, SIGNED, dense->fixed, dense->slopes);
        add_transposed_product(&problem->matrices[FACTORS], SIGNED,
                               dense->fixed + problem->first[FACTORS], dense->slopes);
    }
    for (int j = 0; j < problem->n; j++)
        dense->slopes[j] += problem->c[j];
}

/* Likewise. Only an inequality can be idle. */
static void find_idle_rows(DenseProblem *dense, const Problem *problem)
{
    const int first = problem->first[KEPT];
    fill(dense->middles, problem->kept, NAN);
    fill(dense->radii, problem->kept, 0);
    for (int j = 0; j < problem->n; j++) {
        dense->middles[j] = (problem->upper[j] + problem->lower[j]) / 2;
        dense->radii[j] = (problem->upper[j] - problem->lower[j]) / 2;
    }
    fill(dense->middles + first, problem->kept - first, 0);
    add_product(&problem->matrices[KEPT], SIGNED, dense->middles, dense->middles + first);
    add_product(&problem->matrices[KEPT], ABSOLUTE, dense->radii, dense->radii + first);
}

/* Returns whether they differ from the last lane's. */
static int choose_rows(DenseProblem *dense, const Problem *problem, int lane)
{
    int count = 0, differ = 0;
    for (int i = problem->n; i < problem->kept; i++) {
        const double middle = LANE(dense->middles[i], lane), radius = LANE(dense->radii[i], lane);
        const int is_idle = (middle - radius >= LANE(problem->lower[i], lane)) &
                            (middle + radius <= LANE(problem->upper[i], lane));
        differ |= !dense->is_loaded || is_idle != (dense->places[i] < 0);
        dense->places[i] = is_idle ? -1 : count;
        dense->rows[count] = i;
        count += !is_idle;
    }
    dense->m = count;
    dense->height = padded(count);
    return differ;
}

/* Likewise. */
static int choose_variables(DenseProblem *dense, const Problem *problem, int lane)
{
    int count = 0, differ = 0;
    for (int j = 0; j < problem->n; j++) {
        const int is_free = LANE(problem->lower[j], lane) < LANE(problem->upper[j], lane);
        differ |= !dense->is_loaded || is_free != (dense->places[j] >= 0);
        dense->places[j] = is_free ? count : -1;
        dense->variables[count] = j;
        count += is_free;
    }
    dense->n = count;
    dense->width = padded(count);
    return differ;
}

/* Copies a lane's matrix, transposed, to the places of its rows and columns. */
static void transpose_lane(const Matrix *matrix, int lane, const int *rows, const int *columns,
                           double *dense, ptrdiff_t stride)
{
    const double *entries = matrix->own ? (const double *)matrix->own + lane : matrix->shared;
    const ptrdiff_t step = matrix->own ? LANES : 1;
    const int32_t *column = matrix->columns;
    for (int t = 0; t < matrix->tile_count; t++) {
        const Tile tile = matrix->tiles[t];
        ptrdiff_t from[TILE], to[TILE], count = 0;
        for (int i = 0; i < tile.height; i++) {
            from[count] = i * step;
            to[count] = rows[tile.row + i];
            count += to[count] >= 0;
        }
        for (int j = 0; j < tile.width; j++, entries += tile.height * step) {
            const int place = columns[*column++];
            for (int i = 0; i < count && place >= 0; i++)
                dense[place * stride + to[i]] += entries[from[i]];
        }
    }
}

static int factor_hessian(DenseProblem *dense)
{
    const int n = dense->n, width = dense->width;
    double *factor = dense->scratch, *weights = dense->row;
    memcpy(factor, dense->hessian, sizeof(double) * (size_t)(n * width));
    clear(dense->inverse_factor, width * width);
    for (int i = 0; i < n; i++) {
        double *upper = factor + i * width, *inverse = dense->inverse_factor + i * width;
        for (int k = 0; k < i; k++)
            weights[k] = -factor[k * width + i];
        add_all_rows(upper, factor, width, weights, i, i, width);
        if (!(upper[i] > LEAST_PIVOT * dense->hessian[i * width + i]))
            return 0;
        inverse[i] = 1;
        add_all_rows(inverse, dense->inverse_factor, width, weights, i, 0, padded(i));
        const double scale = 1 / sqrt(upper[i]);
        for (int k = 0; k < width / WIDTH; k++) {
            chunks(upper)[k] *= scale;
            chunks(inverse)[k] *= scale;
        }
    }
    return 1;
}

/* With a unit diagonal, the least eigenvalue is at least one over the inverse's trace. Half of that
 * is claimed, and only if it is well above the factor's rounding error. */
static double find_curved_share(DenseProblem *dense)
{
    const int n = dense->n, width = dense->width;
    wide trace = ZEROS;
    for (int j = 0; j < width; j++)
        dense->row[j] = j < n ? dense->hessian[j * width + j] : 0;
    for (int k = 0; k < width / WIDTH; k++) {
        wide squares = ZEROS;
        for (int i = k * WIDTH; i < n; i++) {
            const wide entry = chunks(dense->inverse_factor + i * width)[k];
            squares = multiply_add(entry, entry, squares);
        }
        trace = multiply_add(squares, chunks(dense->row)[k], trace);
    }
    const double share = 0.5 / sum_of(trace);
    return share > 2.0 * n * n * DBL_EPSILON ? share : 0;
}

static void load_hessian(DenseProblem *dense, const Problem *problem, int lane)
{
    const int n = dense->n, width = dense->width;
    double *hessian = dense->hessian;
    clear(hessian, n * width);
    transpose_lane(&problem->matrices[TRIANGLE], lane, dense->places, dense->places, hessian,
                   width);
    for (int i = 0; i < n; i++) {
        hessian[i * width + i] = LANE(problem->diagonal[dense->variables[i]], lane);
        for (int j = 0; j < i; j++)
            hessian[j * width + i] = hessian[i * width + j];
    }
    for (int i = problem->first[FACTORS]; i < problem->first[KEPT]; i++) {
        clear(dense->row, width);
        for (int j = 0; j < n; j++)
            dense->row[j] = dense->normals[j * dense->height + i - problem->n];
        for (int j = 0; j < n; j++)
            add_scaled(hessian + j * width, dense->row[j], dense->row, width);
    }
    dense->is_definite = factor_hessian(dense);
    dense->curved_share = dense->is_definite && n ? find_curved_share(dense) : 0;
}

/* One over each constraint's length, in the variables that give Q a unit diagonal. */
static void measure_rows(DenseProblem *dense)
{
    const int n = dense->n, width = dense->width;
    for (int j = 0; j < width; j++)
        dense->row[j] = j < n ? dense->hessian[j * width + j] : 1;
    for (int k = 0; k < width / WIDTH; k++) {
        chunks(dense->scales)[k] = root(chunks(dense->row)[k]);
        chunks(dense->row)[k] = 1 / chunks(dense->row)[k];
    }
    wide *squares = chunks(dense->scales + width);
    clear(dense->scales + width, dense->height);
    for (int j = 0; j < n; j++) {
        const wide *column = chunks(dense->normals + j * dense->height);
        const wide weight = broadcast(dense->row[j]);
        for (int k = 0, count = dense->height / WIDTH; k < count; k++)
            squares[k] = multiply_add(weight * column[k], column[k], squares[k]);
    }
    for (int k = 0; k < dense->height / WIDTH; k++)
        squares[k] =
            1 / root(choose((squares[k] > 0) & (squares[k] < HUGE_VAL), squares[k], broadcast(1)));
}

static void load_vectors(DenseProblem *dense, const Problem *problem, int lane)
{
    const int width = dense->width;
    for (int k = 0; k < (width + dense->height) / WIDTH; k++)
        chunks(dense->lower)[k] = -(chunks(dense->upper)[k] = broadcast(HUGE_VAL));
    clear(dense->c, width);
    for (int k = 0; k < dense->n; k++) {
        const int j = dense->variables[k];
        dense->lower[k] = LANE(problem->lower[j], lane);
        dense->upper[k] = LANE(problem->upper[j], lane);
        dense->c[k] = LANE(dense->slopes[j], lane);
    }
    for (int k = width; k < width + dense->m; k++) {
        const int i = dense->rows[k - width];
        if (is_factor(problem, i))
            continue;
        dense->lower[k] = LANE(problem->lower[i], lane) - LANE(dense->fixed[i], lane);
        dense->upper[k] = LANE(problem->upper[i], lane) - LANE(dense->fixed[i], lane);
    }
}

static void load_lane(DenseProblem *dense, const Problem *problem, int lane)
{
    const Matrix *matrices = problem->matrices;
    const int differ = choose_variables(dense, problem, lane);
    const int new_normals = choose_rows(dense, problem, lane) || differ ||
                            matrices[EQUALITIES].own || matrices[FACTORS].own || matrices[KEPT].own;
    const int new_hessian =
        differ || matrices[TRIANGLE].own || matrices[DIAGONAL].own || matrices[FACTORS].own;
    if (new_normals) {
        clear(dense->normals, dense->n * dense->height);
        for (int block = 0; block < LEFT_OUT; block++)
            transpose_lane(&matrices[block], lane, dense->places + problem->first[block],
                           dense->places, dense->normals, dense->height);
    }
    if (new_hessian)
        load_hessian(dense, problem, lane);
    if ((new_normals || new_hessian) && dense->is_definite)
        measure_rows(dense);
    dense->is_loaded = 1;
    load_vectors(dense, problem, lane);
}

#endif
