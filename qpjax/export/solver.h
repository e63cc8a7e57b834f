/* A solver for one family of quadratic programs, exported by qpjax.
 *
 *     minimise    x'Qx / 2 + c'x + offset
 *     subject to  A x <= b,  A_eq x = b_eq,  lb <= x <= ub
 *
 * What did not vary in training is compiled into solver.c. It uses no heap, and needs at most
 *
 *     $ram bytes of RAM for a workspace, and $solution_bytes for a solution,
 *     $constants bytes of constants, beside the code and the variables' names,
 *     $stack bytes of stack.
 */
#ifndef QPJAX_SOLVER_H
#define QPJAX_SOLVER_H

#ifdef __cplusplus
extern "C" {
#endif

/* The lengths of `x`, of b, of b_eq and of `data`. Then each field of `data`: where it starts, and
 * its length. */
$layout

/* What a solve returns. These are the numbers of qpjax.Status. */
enum {
    QPJAX_SOLVED = 0,          /* x is proven optimal. */
    QPJAX_INFEASIBLE = 1,      /* Two limits cross, or a Farkas certificate rules out every x up
                                * to a million times the usual size. */
    QPJAX_UNBOUNDED = 2,       /* The objective falls without end on a ray from a feasible x. */
    QPJAX_NON_CONVEX = 3,      /* The Q in `data` is not convex. */
    QPJAX_INVALID_DATA = 4,    /* A NaN, an infinity outside b, lb and ub, or a null pointer. */
    QPJAX_ITERATION_LIMIT = 5, /* The iterations ran out. */
    QPJAX_ILL_CONDITIONED = 6  /* Every stage ended, but nothing could be proven. */
};

typedef struct {
    double value;     /* The objective at x. */
    double gap_bound; /* A proven bound on value less the optimum, or infinity if none is known. */
    int iterations;   /* Splitting steps, pivots and interior point iterations. */
} qpjax_details;

/* The multipliers of the inequalities and the bounds are not negative, and
 *
 *     Q x + c + A' dual_ineq + A_eq' dual_eq - dual_lb + dual_ub = 0.
 */
typedef struct {
    double x[QPJAX_N], dual_lb[QPJAX_N], dual_ub[QPJAX_N];
    double dual_ineq[QPJAX_INEQUALITIES + !QPJAX_INEQUALITIES]; /* C has no empty arrays. */
    double dual_eq[QPJAX_EQUALITIES + !QPJAX_EQUALITIES];
    qpjax_details details;
    int fell_back;      /* Whether it needed more than the model's own stages. */
    int is_start;       /* Whether the next solve may start from the numbers above. */
    double history[16]; /* Private: how well such starts have paid. */
} qpjax_solution;

/* Scratch memory, whose members are private. It needs no initialising, and nothing carries over
 * from call to call. It may be too large for a stack, so use static memory or the heap. */
typedef struct {
    qpjax_solution solution;
    unsigned char memory[$memory];
} qpjax_workspace;

/* Solves one instance. Unless it returns 0, x is filled with NaN. It uses a static workspace, so
 * only one call may run at a time. */
int qpjax_solve(const double *data, double *x);

/* The same, re-entrant: calls with different workspaces share nothing. `details` may be NULL. */
int qpjax_solve_with(qpjax_workspace *workspace, const double *data, double *x,
                     qpjax_details *details);

/* The same, with the multipliers, for one instance after another. Fill `solution` with zeros before
 * the first call. Each call replaces it, and starts from it for as long as that saves iterations.
 * To give a start of your own, write it there and set `is_start`. */
int qpjax_solve_next(qpjax_workspace *workspace, const double *data, qpjax_solution *solution);

/* A status in words. */
const char *qpjax_message(int status);

/* In UTF-8. They are x0, x1, ... if the model has none. */
extern const char *const qpjax_variable_names[QPJAX_N];
$patterns
#ifdef __cplusplus
}
#endif

#endif
