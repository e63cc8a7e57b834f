/* A solver for one family of quadratic programs, exported by qpjax.
 *
 *     minimise    x'Qx / 2 + c'x + offset
 *     subject to  A x <= b,  A_eq x = b_eq,  lb <= x <= ub
 *
 * The matrices, and the vectors that did not vary in training, are compiled into solver.c.
 */
#ifndef QPJAX_SOLVER_H
#define QPJAX_SOLVER_H

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of `x` and of `data`. Then each field of `data`: where it starts, and its length. */
$layout

/* What a solve returns. These are the numbers of qpjax.Status. */
enum {
    QPJAX_SOLVED = 0,          /* x is proven optimal. */
    QPJAX_INFEASIBLE = 1,      /* Two limits cross, or a Farkas certificate rules out every x up
                                * to a million times the usual size. */
    QPJAX_UNBOUNDED = 2,       /* The objective falls without end on a ray from a feasible x. */
    QPJAX_INVALID_DATA = 4,    /* A NaN, an infinity outside b, lb and ub, or a null pointer. */
    QPJAX_ITERATION_LIMIT = 5, /* The pivots, or the room for them, ran out. */
    QPJAX_ILL_CONDITIONED = 6  /* The pivots ended, but nothing could be proven. */
};

typedef struct {
    double value;     /* The objective at x. */
    double gap_bound; /* A proven bound on value less the optimum, or infinity if none is known. */
    int iterations;   /* Splitting steps and pivots. */
} qpjax_details;

/* Scratch memory, whose members are private. It needs no initialising, and nothing carries over
 * from call to call. It may be too large for a stack, so use static memory or the heap. */
typedef struct {
    struct {
        double lower[$constraints], upper[$constraints], input[$constraints];
        double value[$constraints], multiplier[$constraints], move[$constraints];
        double allowed[$constraints], sizes[2 * $constraints];
        double slope[$n], terms[$n], unknowns[$unknowns];
        signed char side[$constraints];
    } whole;
    struct {
        double q[$candidates], lower[$candidates], upper[$candidates], start[$candidates];
        double output[$candidates], low[$candidates], high[$candidates], end[$candidates];
        double t[$candidates], error[$candidates];
        signed char side[$candidates], pinned[$candidates];
    } path;
    struct {
        double rows[$entries], reciprocals[$capacity], regularisation;
        int places[$capacity], made;
    } pivots;
    struct {
        float z[$stepped], change[$stepped], lower[$stepped], upper[$stepped];
        float q[$stepped], reflected[$stepped], residual[$stepped];
    } steps;
} qpjax_workspace;

/* Solves one instance. Unless it returns 0, x is filled with NaN. It uses a static workspace, so
 * only one call may run at a time. */
int qpjax_solve(const double *data, double *x);

/* The same, re-entrant: calls with different workspaces share nothing. `details` may be NULL. */
int qpjax_solve_with(qpjax_workspace *workspace, const double *data, double *x,
                     qpjax_details *details);

/* A status in words. */
const char *qpjax_message(int status);

/* In UTF-8. They are x0, x1, ... if the model has none. */
extern const char *const qpjax_variable_names[QPJAX_N];

#ifdef __cplusplus
}
#endif

#endif
