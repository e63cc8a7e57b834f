/* The sparse LDL' of a quasi-definite matrix, in an order that the plan has fixed.
 *
 * Up to WIDEST neighbouring columns with one pattern form a panel. It is stored by rows: its own
 * square first, with 1 / D on the diagonal, and then the rows below. Once a panel is factorised it
 * updates the later panels, or joins a group that does so together. So a dense block of the matrix
 * gets dense kernels.
 *
 * Reference: R. J. Vanderbei, "Symmetric quasi-definite matrices", 1995.
 */
#ifndef QPJAX_LDL_H
#define QPJAX_LDL_H

#include "group_update.h"

/* The last `grouped` rows are left to the group, whose last panel lists their updates. */
typedef struct {
    int32_t width, below, updates, grouped;
} Panel;

typedef struct {
    int panel_count, entries, node_count;
    const Panel *panels;
    const Update *updates;
    const int32_t *places;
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

INLINE mask factor_panel(const int width, const Ldl *ldl, Panel panel, real *rows,
                         const int32_t *nodes, const Update *updates, const Shifts *shifts,
                         Group *group, real *rhs)
{
    real pivots[WIDEST], inverses[WIDEST], scaled[WIDEST][WIDEST];
    const real *first_row = rows;
    mask has_no_negative = ALL;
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
        has_no_negative &= pivot >= 0;
        pivot = multiply_add(splat(shifts->share), shift, absolute(pivot));
        pivots[i] = is_positive ? pivot : -pivot;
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
    substitute_forward(width, panel.below, first_row, nodes, rhs);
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
    return has_no_negative;
}

/* Each pivot gets its sign, whatever rounding has done to it. While each panel is in the cache, it
 * also does its part of a forward substitution. Returns the lanes that met no negative pivot. */
static mask ldl_factor(const Ldl *ldl, const Shifts *shifts, real *rhs)
{
    real *rows = ldl->L;
    const int32_t *nodes = ldl->nodes;
    const Update *updates = ldl->updates;
    mask has_no_negative = ALL;
    Group group;
    group.count = 0;
    for (int p = 0; p < ldl->panel_count; p++) {
        const Panel panel = ldl->panels[p];
        if (panel.width == 1)
            has_no_negative &=
                factor_panel(1, ldl, panel, rows, nodes, updates, shifts, &group, rhs);
        else if (panel.width == 2)
            has_no_negative &=
                factor_panel(2, ldl, panel, rows, nodes, updates, shifts, &group, rhs);
        else if (panel.width == 3)
            has_no_negative &=
                factor_panel(3, ldl, panel, rows, nodes, updates, shifts, &group, rhs);
        else
            has_no_negative &=
                factor_panel(4, ldl, panel, rows, nodes, updates, shifts, &group, rhs);
        rows += (panel.width + panel.below) * panel.width;
        nodes += panel.width + panel.below;
        if (panel.updates)
            updates += panel.updates;
    }
    return has_no_negative;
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

/* In place, and in the matrix's own numbering. */
static void ldl_solve(const Ldl *ldl, real *x)
{
    const real *rows = ldl->L;
    const int32_t *nodes = ldl->nodes;
    for (const Panel *panel = ldl->panels, *end = panel + ldl->panel_count; panel < end; panel++) {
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
    ldl_solve_back(ldl, x);
}

#endif
