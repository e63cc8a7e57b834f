/* The sparse LDL' of a quasi-definite matrix, in an order that the plan has fixed.
 *
 * Up to WIDEST neighbouring columns with one pattern form a panel. It is stored by rows: its own
 * square first, with 1 / D on the diagonal, and then the rows below. Once a panel is factorised it
 * updates the later panels, or joins a group that does so together. So a dense block of the matrix
 * gets dense kernels. A short panel instead lists each entry that it updates, and the commonest
 * shapes are compiled with their loops unrolled.
 *
 * Reference: R. J. Vanderbei, "Symmetric quasi-definite matrices", 1995.
 */
#ifndef QPJAX_LDL_H
#define QPJAX_LDL_H

#include "group_update.h"

enum { MOST_IF_SHORT = 18 }; /* Entries below the square. */

/* Calls `function` with a panel's width and the number of rows below, as constants if it can. */
#define SHAPE(width, below) ((below) * (WIDEST + 1) + (width))
#define FOR_SHAPE(width, below, function, ...)                                                     \
    case SHAPE(width, below):                                                                      \
        function(width, below, __VA_ARGS__);                                                       \
        break;
#define FOR_WIDTH(width, ...)                                                                      \
    FOR_SHAPE(width, 1, __VA_ARGS__)                                                               \
    FOR_SHAPE(width, 2, __VA_ARGS__)                                                               \
    FOR_SHAPE(width, 3, __VA_ARGS__)                                                               \
    FOR_SHAPE(width, 4, __VA_ARGS__)                                                               \
    FOR_SHAPE(width, 5, __VA_ARGS__) FOR_SHAPE(width, 6, __VA_ARGS__)
#define BY_SHAPE(panel, function, ...)                                                             \
    switch (SHAPE((panel).width, (panel).below)) {                                                 \
        FOR_WIDTH(1, function, __VA_ARGS__)                                                        \
        FOR_WIDTH(2, function, __VA_ARGS__)                                                        \
    default:                                                                                       \
        if ((panel).width == 1)                                                                    \
            function(1, (panel).below, __VA_ARGS__);                                               \
        else if ((panel).width == 2)                                                               \
            function(2, (panel).below, __VA_ARGS__);                                               \
        else if ((panel).width == 3)                                                               \
            function(3, (panel).below, __VA_ARGS__);                                               \
        else                                                                                       \
            function(4, (panel).below, __VA_ARGS__);                                               \
    }

/* The last `grouped` rows are left to the group, whose last panel lists their updates. */
typedef struct {
    int32_t width, below, updates, grouped;
} Panel;

typedef struct {
    int panel_count, entries, node_count;
    const Panel *panels;
    const Update *updates;
    const int32_t *places, *targets;
    const int32_t *nodes; /* The matrix's own number for each row of each panel. */
    real *L;              /* The lower triangle of the matrix, and then its factors. */
} Ldl;

/* The first nodes have positive pivots, and the rest negative ones. Each is moved further from
 * zero, by a share of its entry in one of these. */
typedef struct {
    int positive;
    double share;
    Numbers of_positive, of_negative;
} Shifts;

static void read_ldl(Reader *reader, Ldl *ldl)
{
    ldl->panel_count = read_int(reader);
    ldl->entries = read_int(reader);
    ldl->node_count = read_int(reader);
    ldl->panels = read_array(reader);
    ldl->updates = read_array(reader);
    ldl->places = read_array(reader);
    ldl->targets = read_array(reader);
    ldl->nodes = read_array(reader);
    ldl->L = reserve_reals(reader, ldl->entries + 1); /* The last takes a matrix's padding. */
}

INLINE void update_panel(const int width, const int columns, const real *rows, int count,
                         const real *pivots, real *target, int stride, const int32_t *places)
{
    real weights[WIDEST][WIDEST];
    int32_t offsets[WIDEST];
    for (int j = 0; j < columns; j++) {
        offsets[j] = places[j];
        for (int k = 0; k < width; k++)
            weights[j][k] = -rows[j * width + k] * pivots[k];
    }
    for (int i = 0; i < count; i++, rows += width) {
        real own[WIDEST], *row = target + places[i] * stride;
        copy(own, rows, width);
        for (int j = 0; j < columns; j++) {
            real sum = row[offsets[j]];
            for (int k = 0; k < width; k++)
                sum = multiply_add(own[k], weights[j][k], sum);
            row[offsets[j]] = sum;
        }
    }
}

INLINE void substitute_forward(const int width, int below, const real *rows, const int32_t *nodes,
                               real *x)
{
    real known[WIDEST];
    for (int i = 0; i < width; i++, rows += width) {
        real sum = x[nodes[i]];
        for (int k = 0; k < i; k++)
            sum = multiply_add(rows[k], known[k], sum);
        known[i] = -sum;
        x[nodes[i]] = sum * rows[i];
    }
    for (int i = width; i < width + below; i++, rows += width) {
        real sum = x[nodes[i]];
        for (int k = 0; k < width; k++)
            sum = multiply_add(rows[k], known[k], sum);
        x[nodes[i]] = sum;
    }
}

/* Each entry of the triangle below the panel, column by column. */
INLINE void update_entries(const int width, const int below, const real *restrict rows,
                           const real *pivots, const int32_t *targets, real *restrict L)
{
    for (int j = 0; j < below; j++) {
        real weights[WIDEST];
        for (int k = 0; k < width; k++)
            weights[k] = -rows[j * width + k] * pivots[k];
        for (int i = j; i < below; i++) {
            real *entry = L + *targets++, sum = *entry;
            for (int k = 0; k < width; k++)
                sum = multiply_add(rows[i * width + k], weights[k], sum);
            *entry = sum;
        }
    }
}

/* Where a factorisation has come to. */
typedef struct {
    real *rows;
    const int32_t *nodes, *targets;
    const Update *updates;
    mask has_no_negative;
} Cursor;

INLINE void factor_panel(const int width, const int below, Panel panel, const Ldl *ldl,
                         Cursor *cursor, const Shifts *shifts, Group *group, real *rhs)
{
    real pivots[WIDEST], inverses[WIDEST], scaled[WIDEST][WIDEST];
    real *const first_row = cursor->rows, *rows = first_row;
    const int32_t *nodes = cursor->nodes;
    const Update *updates = cursor->updates;
    cursor->rows += (width + below) * width;
    cursor->nodes += width + below;
    for (int i = 0; i < width; i++, rows += width) {
        real pivot = rows[i];
        for (int k = 0; k < i; k++) {
            real sum = rows[k];
            for (int j = 0; j < k; j++)
                sum = multiply_add(-rows[j], scaled[k][j], sum);
            scaled[i][k] = sum;
            rows[k] = sum * inverses[k];
            pivot = multiply_add(-rows[k], sum, pivot);
        }
        const int node = nodes[i], is_positive = node < shifts->positive;
        const real shift = at(is_positive ? shifts->of_positive : shifts->of_negative, node);
        cursor->has_no_negative &= pivot >= 0;
        pivot = multiply_add(splat(shifts->share), shift, absolute(pivot));
        pivots[i] = is_positive ? pivot : -pivot;
        rows[i] = inverses[i] = 1 / pivots[i];
    }
    for (int i = 0; i < below; i++) {
        real own[WIDEST], *row = rows + i * width;
        for (int k = 0; k < width; k++) {
            real sum = row[k];
            for (int j = 0; j < k; j++)
                sum = multiply_add(-own[j], scaled[k][j], sum);
            row[k] = own[k] = sum * inverses[k];
        }
    }
    substitute_forward(width, below, first_row, nodes, rhs);
    if (width * below <= MOST_IF_SHORT) {
        update_entries(width, below, rows, pivots, cursor->targets, ldl->L);
        cursor->targets += below * (below + 1) / 2;
        return;
    }
    cursor->updates += panel.updates;
    const int grouped = width == WIDEST ? panel.grouped : 0;
    if (grouped) {
        group->rows[group->count] = rows + (panel.below - grouped) * width;
        copy(group->pivots[group->count++], pivots, width);
        if (grouped == panel.below && panel.updates)
            update_from_group(group, grouped, updates, ldl->L, ldl->places);
    }
    for (int count = panel.below; count > grouped;) {
        const Update update = *updates++;
        real *target = ldl->L + update.start;
        const int32_t *places = ldl->places + update.places;
        if (update.columns == 1)
            update_panel(width, 1, rows, count, pivots, target, update.width, places);
        else if (update.columns == 2)
            update_panel(width, 2, rows, count, pivots, target, update.width, places);
        else if (update.columns == 3)
            update_panel(width, 3, rows, count, pivots, target, update.width, places);
        else
            update_panel(width, 4, rows, count, pivots, target, update.width, places);
        rows += update.columns * width;
        count -= update.columns;
    }
}

/* Each pivot gets its sign, whatever rounding has done to it. While each panel is in the cache, it
 * also does its part of a forward substitution. Returns the lanes that met no negative pivot. */
static mask ldl_factor(const Ldl *ldl, const Shifts *shifts, real *rhs)
{
    Cursor cursor = {ldl->L, ldl->nodes, ldl->targets, ldl->updates, ALL};
    const Shifts own = *shifts; /* So that no store can change it. */
    Group group;
    group.count = 0;
    for (const Panel *panel = ldl->panels, *end = panel + ldl->panel_count; panel < end; panel++)
        BY_SHAPE(*panel, factor_panel, *panel, ldl, &cursor, &own, &group, rhs)
    return cursor.has_no_negative;
}

INLINE void substitute_back(const int width, int below, const real *rows, const int32_t *nodes,
                            real *x)
{
    real sums[WIDEST];
    for (int k = 0; k < width; k++)
        sums[k] = x[nodes[k]];
    for (int i = width + below - 1; i >= width; i--) {
        real known = x[nodes[i]];
        for (int k = 0; k < width; k++)
            sums[k] = multiply_add(-rows[i * width + k], known, sums[k]);
    }
    for (int i = width - 1; i >= 0; i--) {
        x[nodes[i]] = sums[i];
        for (int k = 0; k < i; k++)
            sums[k] = multiply_add(-rows[i * width + k], sums[i], sums[k]);
    }
}

static void ldl_solve_back(const Ldl *ldl, real *x)
{
    const real *rows = ldl->L + ldl->entries;
    const int32_t *nodes = ldl->nodes + ldl->node_count;
    const Panel *panel = ldl->panels + ldl->panel_count;
    while (panel > ldl->panels) {
        const int width = (--panel)->width, below = panel->below;
        rows -= (width + below) * width;
        nodes -= width + below;
        BY_SHAPE(*panel, substitute_back, rows, nodes, x)
    }
}

/* In place, and in the matrix's own numbering. */
static void ldl_solve(const Ldl *ldl, real *x)
{
    const real *rows = ldl->L;
    const int32_t *nodes = ldl->nodes;
    for (const Panel *panel = ldl->panels, *end = panel + ldl->panel_count; panel < end; panel++) {
        const int width = panel->width, below = panel->below;
        BY_SHAPE(*panel, substitute_forward, rows, nodes, x)
        rows += (width + below) * width;
        nodes += width + below;
    }
    ldl_solve_back(ldl, x);
}

#endif
