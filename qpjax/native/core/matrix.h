/* Sparse matrices with dense blocks, and their products with one vector in each lane.
 *
 * The rows are cut into tiles of one row or of TILE rows. A tile lists the columns that it uses,
 * and holds its entries column by column.
 */
#ifndef QPJAX_MATRIX_H
#define QPJAX_MATRIX_H

#include "plan.h"

enum { TILE = 8, CHAINS = 2 }; /* A row's sum is in two parts, which do not wait for each other. */

typedef struct {
    int32_t row, height, width;
} Tile;

typedef struct {
    int rows, tile_count, entries;
    const Tile *tiles;
    const int32_t *columns;
    const double *shared; /* The entries, if all instances have the same. */
    real *own;            /* Otherwise. */
} Matrix;

typedef enum { SIGNED, ABSOLUTE } Entries;

static Matrix read_matrix(Reader *reader)
{
    Matrix matrix = {0};
    matrix.rows = read_int(reader);
    matrix.tile_count = read_int(reader);
    matrix.entries = read_int(reader);
    matrix.tiles = read_array(reader);
    matrix.columns = read_array(reader);
    matrix.shared = read_array(reader);
    return matrix;
}

INLINE real entry_of(const double *shared, const real *own, ptrdiff_t k, Entries kind)
{
    real entry = own ? own[k] : splat(shared[k]);
    return kind == ABSOLUTE ? absolute(entry) : entry;
}

/* A walk over the rows that have entries, for work that is no product. */
typedef struct {
    const Matrix *matrix;
    const int32_t *columns;
    int number, length, height;
    int tile, within;
    ptrdiff_t tile_start;
} Row;

INLINE Row before_rows(const Matrix *matrix)
{
    return (Row){.matrix = matrix, .columns = matrix->columns};
}

INLINE int next_row(Row *row)
{
    row->number++;
    if (++row->within < row->height)
        return 1;
    if (row->tile == row->matrix->tile_count)
        return 0;
    const Tile tile = row->matrix->tiles[row->tile++];
    row->tile_start += row->length * row->height;
    row->columns += row->length;
    row->number = tile.row, row->length = tile.width, row->height = tile.height, row->within = 0;
    return 1;
}

INLINE real coefficient(const Row *row, int k)
{
    const ptrdiff_t place = row->tile_start + k * row->height + row->within;
    return entry_of(row->matrix->shared, row->matrix->own, place, SIGNED);
}

#ifdef ONE_LANE
/* With no instances side by side, a vector holds a tile's neighbouring rows. */
enum { PARTS = TILE / WIDTH };

INLINE wide entries_at(const double *entries, Entries kind)
{
    return kind == ABSOLUTE ? absolute(*(const wide *)entries) : *(const wide *)entries;
}

INLINE void multiply_tile(const double *shared, const real *own, ptrdiff_t k, Entries kind,
                          int width, const int32_t *columns, const real *x, real *y)
{
    const double *entries = (own ? own : shared) + k;
    wide sums[CHAINS][PARTS] = {0};
    int j = 0;
    for (; j + CHAINS <= width; j += CHAINS)
        for (int chain = 0; chain < CHAINS; chain++)
            for (int p = 0; p < PARTS; p++, entries += WIDTH)
                sums[chain][p] = multiply_add(entries_at(entries, kind),
                                              broadcast(x[columns[j + chain]]), sums[chain][p]);
    for (; j < width; j++)
        for (int p = 0; p < PARTS; p++, entries += WIDTH)
            sums[0][p] =
                multiply_add(entries_at(entries, kind), broadcast(x[columns[j]]), sums[0][p]);
    for (int p = 0; p < PARTS; p++)
        ((wide *)y)[p] += sums[0][p] + sums[1][p];
}

/* Returns the columns that it has done. */
INLINE int multiply_squares(const double *shared, const real *own, ptrdiff_t k, Entries kind,
                            int width, const int32_t *columns, const real *factors, real *x)
{
    const double *entries = (own ? own : shared) + k;
    int j = 0;
    for (; j + WIDTH <= width && columns[j + WIDTH - 1] - columns[j] < WIDTH;
         j += WIDTH, entries += WIDTH * TILE) {
        wide *sum = (wide *)(x + columns[j]), square[WIDTH];
        for (int p = 0; p < PARTS; p++) {
            EACH_ENTRY(column)
            square[column] = entries_at(entries + column * TILE + p * WIDTH, kind);
            transpose(square);
            EACH_ENTRY(row) *sum =
                multiply_add(square[row], broadcast(factors[p * WIDTH + row]), *sum);
        }
    }
    return j;
}
#else
INLINE void multiply_tile(const double *shared, const real *own, ptrdiff_t k, Entries kind,
                          int width, const int32_t *columns, const real *x, real *y)
{
    real sums[CHAINS][TILE] = {0};
    int j = 0;
    for (; j + CHAINS <= width; j += CHAINS)
        for (int chain = 0; chain < CHAINS; chain++)
            for (int i = 0; i < TILE; i++)
                sums[chain][i] = multiply_add(entry_of(shared, own, k++, kind),
                                              x[columns[j + chain]], sums[chain][i]);
    for (; j < width; j++)
        for (int i = 0; i < TILE; i++)
            sums[0][i] = multiply_add(entry_of(shared, own, k++, kind), x[columns[j]], sums[0][i]);
    for (int i = 0; i < TILE; i++)
        y[i] += sums[0][i] + sums[1][i];
}
#endif

INLINE void multiply_tiles(const Matrix *matrix, const real *own, Entries kind, const real *x,
                           real *y)
{
    const double *shared = matrix->shared;
    const int32_t *columns = matrix->columns;
    ptrdiff_t k = 0;
    for (int t = 0, tiles = matrix->tile_count; t < tiles; t++) {
        const Tile tile = matrix->tiles[t];
        real sums[CHAINS] = {0};
        if (tile.height == 1) {
            int j = 0;
            for (; j + 1 < tile.width; j += 2)
                for (int i = 0; i < 2; i++)
                    sums[i] =
                        multiply_add(entry_of(shared, own, k++, kind), x[*columns++], sums[i]);
            if (j < tile.width)
                sums[0] = multiply_add(entry_of(shared, own, k++, kind), x[*columns++], sums[0]);
            y[tile.row] += sums[0] + sums[1];
            continue;
        }
        multiply_tile(shared, own, k, kind, tile.width, columns, x, y + tile.row);
        k += TILE * tile.width;
        columns += tile.width;
    }
}

INLINE void multiply_tiles_transposed(const Matrix *matrix, const real *own, Entries kind,
                                      const real *y, real *x)
{
    const double *shared = matrix->shared;
    const int32_t *columns = matrix->columns;
    ptrdiff_t k = 0;
    for (int t = 0, tiles = matrix->tile_count; t < tiles; t++) {
        const Tile tile = matrix->tiles[t];
        real factors[TILE];
        if (tile.height == 1) {
            factors[0] = y[tile.row];
            for (int j = 0; j < tile.width; j++, columns++)
                x[*columns] =
                    multiply_add(entry_of(shared, own, k++, kind), factors[0], x[*columns]);
            continue;
        }
        copy(factors, y + tile.row, TILE);
        for (int j = 0; j < tile.width; j++, columns++) {
#ifdef ONE_LANE
            const int done =
                multiply_squares(shared, own, k, kind, tile.width - j, columns, factors, x);
            k += TILE * done, columns += done;
            if ((j += done) == tile.width)
                break;
#endif
            real sum = x[*columns];
            for (int i = 0; i < TILE; i++)
                sum = multiply_add(entry_of(shared, own, k++, kind), factors[i], sum);
            x[*columns] = sum;
        }
    }
}

/* y += matrix x. The tiles are done in order, so a row may read what earlier tiles have written. */
static void add_product(const Matrix *matrix, Entries kind, const real *x, real *y)
{
    if (matrix->own && kind == SIGNED)
        multiply_tiles(matrix, matrix->own, SIGNED, x, y);
    else if (kind == SIGNED)
        multiply_tiles(matrix, NULL, SIGNED, x, y);
    else if (matrix->own)
        multiply_tiles(matrix, matrix->own, ABSOLUTE, x, y);
    else
        multiply_tiles(matrix, NULL, ABSOLUTE, x, y);
}

/* x += matrix' y. */
static void add_transposed_product(const Matrix *matrix, Entries kind, const real *y, real *x)
{
    if (matrix->own && kind == SIGNED)
        multiply_tiles_transposed(matrix, matrix->own, SIGNED, y, x);
    else if (kind == SIGNED)
        multiply_tiles_transposed(matrix, NULL, SIGNED, y, x);
    else if (matrix->own)
        multiply_tiles_transposed(matrix, matrix->own, ABSOLUTE, y, x);
    else
        multiply_tiles_transposed(matrix, NULL, ABSOLUTE, y, x);
}

#endif
