/* The update of later panels by a group of full panels that end in the same rows.
 *
 * It is a matrix product, which keeps a block of sums in registers. Each entry of the target is
 * read and written once for the group, and not once for each panel.
 */
#ifndef QPJAX_GROUP_UPDATE_H
#define QPJAX_GROUP_UPDATE_H

#include "plan.h"

enum { WIDEST = 4, MOST_GROUPED = 8 };
/* So many rows fit in the registers, and in the second cache. */
enum { BLOCK_ROWS = LANES == 8 ? 4 : LANES == 1 && WIDTH > 2 ? 8 : 2, SLAB_ROWS = 128 };

/* The next `columns` rows of a panel are columns of the one that begins at `start`. Those rows and
 * all after them are at `places` in it. */
typedef struct {
    int32_t columns, start, width, places;
} Update;

typedef struct {
    int count;
    const real *rows[MOST_GROUPED]; /* Where each panel's common rows begin. */
    real pivots[MOST_GROUPED][WIDEST];
    real weights[MOST_GROUPED][WIDEST][WIDEST];
} Group;

/* For one instance, a vector holds a row's sums. */
#if LANES == 1 && WIDTH > 2
typedef double Sums __attribute__((vector_size(8 * WIDEST), aligned(8)));

INLINE void add_weights(Sums *sums, real factor, const real *weights)
{
    *sums = _mm256_fmadd_pd(_mm256_set1_pd(factor), *(const Sums *)weights, *sums);
}
#else
typedef real Sums[WIDEST];

INLINE void add_weights(Sums *sums, real factor, const real *weights)
{
    for (int j = 0; j < WIDEST; j++)
        (*sums)[j] = multiply_add(factor, weights[j], (*sums)[j]);
}
#endif

/* Spare columns repeat the first, which is stored last. */
INLINE void update_block(const int height, const Group *group, int first, real *target, int stride,
                         const int32_t *places, const int32_t *offsets)
{
    Sums sums[BLOCK_ROWS];
    for (int i = 0; i < height; i++) {
        const real *row = target + places[i] * stride;
        const Sums old = {row[offsets[0]], row[offsets[1]], row[offsets[2]], row[offsets[3]]};
        memcpy(&sums[i], &old, sizeof old);
    }
    for (int p = 0; p < group->count; p++) {
        const real *rows = group->rows[p] + first * WIDEST;
#pragma GCC unroll 1 /* Unrolled, its loads would push the sums out of the registers. */
        for (int k = 0; k < WIDEST; k++)
            for (int i = 0; i < height; i++)
                add_weights(&sums[i], rows[i * WIDEST + k], group->weights[p][k]);
    }
    for (int i = 0; i < height; i++)
        for (int j = WIDEST - 1; j >= 0; j--)
            target[places[i] * stride + offsets[j]] = sums[i][j];
}

/* Of the common rows, it takes those from `first` to `end`. The target's columns are at `top`. */
static void update_target(Group *group, Update update, int top, int first, int end, real *L,
                          const int32_t *places)
{
    int32_t offsets[WIDEST];
    for (int j = 0; j < WIDEST; j++) {
        const int column = j < update.columns ? j : 0;
        offsets[j] = places[column];
        for (int p = 0; p < group->count; p++)
            for (int k = 0; k < WIDEST; k++)
                group->weights[p][k][j] =
                    -group->rows[p][(top + column) * WIDEST + k] * group->pivots[p][k];
    }
    real *target = L + update.start;
    for (; first + BLOCK_ROWS <= end; first += BLOCK_ROWS)
        update_block(BLOCK_ROWS, group, first, target, update.width, places + first - top, offsets);
    for (; BLOCK_ROWS > 4 && first + 2 <= end; first += 2)
        update_block(2, group, first, target, update.width, places + first - top, offsets);
    for (; first < end; first++)
        update_block(1, group, first, target, update.width, places + first - top, offsets);
}

/* The updates are those of the last panel, which has `height` rows below. It empties the group. */
static void update_from_group(Group *group, int height, const Update *updates, real *L,
                              const int32_t *places)
{
    for (int first = 0; first < height; first += SLAB_ROWS) {
        const int end = first + SLAB_ROWS < height ? first + SLAB_ROWS : height;
        for (int top = 0, u = 0; top < end; top += updates[u++].columns)
            update_target(group, updates[u], top, top > first ? top : first, end, L,
                          places + updates[u].places);
    }
    group->count = 0;
}

#endif
