/* As driver.c, but each instance follows the last, and the multipliers are written too. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "solver.h"

int main(void)
{
    double *data = malloc(QPJAX_DATA_SIZE * sizeof *data);
    qpjax_solution *last = calloc(1, sizeof *last), *given = malloc(sizeof *given);
    qpjax_workspace *workspace = malloc(sizeof *workspace);

    while (fread(data, sizeof *data, QPJAX_DATA_SIZE, stdin) == QPJAX_DATA_SIZE) {
        memset(workspace, 0xff, sizeof *workspace);
        int status = qpjax_solve_next(workspace, data, last);
        /* The answer again, as a caller's own start. */
        *given = *last;
        memset(given->history, 0, sizeof given->history);
        if (qpjax_solve_next(workspace, data, given) != status)
            return 1;
        double head[] = {status,
                         last->details.value,
                         last->details.gap_bound,
                         last->details.iterations,
                         last->fell_back,
                         given->details.iterations};
        fwrite(head, sizeof head, 1, stdout);
        fwrite(last->x, sizeof(double), QPJAX_N, stdout);
        fwrite(last->dual_lb, sizeof(double), QPJAX_N, stdout);
        fwrite(last->dual_ub, sizeof(double), QPJAX_N, stdout);
        fwrite(last->dual_ineq, sizeof(double), QPJAX_INEQUALITIES, stdout);
        fwrite(last->dual_eq, sizeof(double), QPJAX_EQUALITIES, stdout);
    }
    return qpjax_solve_next(NULL, data, last) != QPJAX_INVALID_DATA ||
           qpjax_solve_next(workspace, NULL, last) != QPJAX_INVALID_DATA ||
           qpjax_solve_next(workspace, data, NULL) != QPJAX_INVALID_DATA;
}
