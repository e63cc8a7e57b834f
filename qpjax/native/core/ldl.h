/* The sparse LDL' of a quasi-definite matrix, in an order that the plan has fixed.
 *
 * Up to WIDEST neighbouring columns with one pattern form a panel. It is stored by rows: its own
 * square first, with 1 / D on the diagonal, and then the rows below. Once a panel is factorised it
 * updates the later panels, so a dense block of the matrix gets dense kernels.
 *
 * Reference: R. J. Vanderbei, "Symmetric quasi-definite matrices", 1995.
 */
#ifndef QPJAX_LDL_H
#define QPJAX_LDL_H

#include "plan.h"

enum { WIDEST = 4 };

typedef struct {
    int32_t width, below, updates;
} Panel;

/* The next `columns` rows of a panel are columns of the one that begins at `start`. Those rows and
 * all after them are at `places` in it. */
typedef struct {
    int32_t columns, start, width, places;
} Update;

typedef struct {
    int panel_count, entries;
    const Panel *panels;
    const Update *updates;
    const int32_t *places;
    const int32_t *nodes; /* The matrix's own number for each row of each panel. */
    real *L;              /* The lower triangle of the matrix, and then its factors. */
} Ldl;

static void read_ldl(Reader *reader, Ldl *ldl)
{
    ldl->panel_count = read_int(reader);
    ldl->entries = read_int(reader);
    ldl->panels = read_array(reader);
    ldl->updates = read_array(reader);
    ldl->places = read_array(reader);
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

INLINE mask factor_panel(const int width, const Ldl *ldl, Panel panel, real *rows,
                         const int32_t *nodes, const Update *updates, const real *least)
{
    real pivots[WIDEST], inverses[WIDEST], scaled[WIDEST][WIDEST];
    mask as_expected = ALL;
    for (int i = 0; i < width; i++, rows += width) {
        real pivot = rows[i], floor = least[nodes[i]];
        for (int k = 0; k < i; k++) {
            real sum = rows[k];
            for (int j = 0; j < k; j++)
                sum = multiply_add(-rows[j], scaled[k][j], sum);
            scaled[i][k] = sum;
            rows[k] = sum * inverses[k];
            pivot = multiply_add(-rows[k], sum, pivot);
        }
        as_expected &= pivot * floor > 0;
        pivot = greater(absolute(pivot), absolute(floor));
        pivots[i] = choose(floor < 0, -pivot, pivot);
        rows[i] = inverses[i] = 1 / pivots[i];
    }
    for (real *row = rows; row < rows + panel.below * width; row += width) {
        real own[WIDEST];
        for (int k = 0; k < width; k++) {
            real sum = row[k];
            for (int j = 0; j < k; j++)
                sum = multiply_add(-own[j], scaled[k][j], sum);
            row[k] = own[k] = sum * inverses[k];
        }
    }
    for (int u = 0, count = panel.below; u < panel.updates; u++) {
        const Update update = updates[u];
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
    return as_expected;
}

/* Each pivot gets the sign of `least`, and no smaller a size, whatever rounding has done to it.
 * Returns the lanes in which every pivot had that sign already. */
static mask ldl_factor(const Ldl *ldl, const real *least)
{
    real *rows = ldl->L;
    const int32_t *nodes = ldl->nodes;
    const Update *updates = ldl->updates;
    mask as_expected = ALL;
    for (int p = 0; p < ldl->panel_count; p++) {
        const Panel panel = ldl->panels[p];
        if (panel.width == 1)
            as_expected &= factor_panel(1, ldl, panel, rows, nodes, updates, least);
        else if (panel.width == 2)
            as_expected &= factor_panel(2, ldl, panel, rows, nodes, updates, least);
        else if (panel.width == 3)
            as_expected &= factor_panel(3, ldl, panel, rows, nodes, updates, least);
        else
            as_expected &= factor_panel(4, ldl, panel, rows, nodes, updates, least);
        rows += (panel.width + panel.below) * panel.width;
        nodes += panel.width + panel.below;
        if (panel.updates)
            updates += panel.updates;
    }
    return as_expected;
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

/* In place, and in the matrix's own numbering. */
static void ldl_solve(const Ldl *ldl, real *x)
{
    const real *rows = ldl->L;
    const int32_t *nodes = ldl->nodes;
    const Panel *panel = ldl->panels, *end = panel + ldl->panel_count;
    for (; panel < end; panel++) {
        const int width = panel->width, below = panel->below;
        if (width == 1)
            substitute_forward(1, below, rows, nodes, x);
        else if (width == 2)
            substitute_forward(2, below, rows, nodes, x);
        else if (width == 3)
            substitute_forward(3, below, rows, nodes, x);
        else
            substitute_forward(4, below, rows, nodes, x);
        rows += (width + below) * width;
        nodes += width + below;
    }
    while (panel > ldl->panels) {
        const int width = (--panel)->width, below = panel->below;
        rows -= (width + below) * width;
        nodes -= width + below;
        if (width == 1)
            substitute_back(1, below, rows, nodes, x);
        else if (width == 2)
            substitute_back(2, below, rows, nodes, x);
        else if (width == 3)
            substitute_back(3, below, rows, nodes, x);
        else
            substitute_back(4, below, rows, nodes, x);
    }
}

#endif
