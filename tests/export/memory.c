/* Solves the instances on standard input, and prints the bytes of a workspace, of a solution, and
 * of the stack that was written to. */
#define _POSIX_C_SOURCE 200112L
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "solver.h"

enum { PAINT = 0xa5 };
static unsigned char stack[1 << 20] __attribute__((aligned(16384))), *top;

static void *solve_all(void *unused)
{
    static double data[QPJAX_DATA_SIZE], x[QPJAX_N];
    top = __builtin_frame_address(0);
    while (fread(data, sizeof data, 1, stdin))
        qpjax_solve(data, x);
    return unused;
}

int main(void)
{
    pthread_t thread;
    pthread_attr_t attributes;
    unsigned char *deepest = memset(stack, PAINT, sizeof stack);
    if (pthread_attr_init(&attributes) || pthread_attr_setstack(&attributes, stack, sizeof stack) ||
        pthread_create(&thread, &attributes, solve_all, NULL) || pthread_join(thread, NULL))
        return 1;
    while (*deepest == PAINT)
        deepest++;
    printf("%zu %zu %td\n", sizeof(qpjax_workspace), sizeof(qpjax_solution), top - deepest);
    return 0;
}
