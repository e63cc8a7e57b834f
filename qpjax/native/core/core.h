/* The interface of qpjax's core. `_library.py` mirrors these structs.
 *
 * A stage is one attempt at the instances that are still open. Its plan is made in Python.
 */
#ifndef QPJAX_CORE_H
#define QPJAX_CORE_H

#include <stddef.h>
#include <stdint.h>

/* The numbers of qpjax.Status. From ITERATION_LIMIT on, an instance is open. */
enum { SOLVED, INFEASIBLE, UNBOUNDED, NON_CONVEX, INVALID_DATA };
enum { ITERATION_LIMIT = INVALID_DATA + 1, ILL_CONDITIONED, TIME_LIMIT };

/* A primal-dual point, as a Solution holds it. */
enum { X, DUAL_INEQ, DUAL_EQ, DUAL_LB, DUAL_UB, POINT_PARTS };

/* The inputs. The Hessian is the symmetric part of Q, plus FACTOR times its transpose. */
enum { Q, FACTOR, C, A, B, A_EQ, B_EQ, LB, UB, OFFSET, START, FIRST_STAGE = START + POINT_PARTS };
enum { INPUTS = FIRST_STAGE + 1, MOST_AXES = 8, MOST_LANES = 8 };

typedef struct {
    const void *data;           /* NULL if it is absent. */
    int64_t strides[MOST_AXES]; /* In numbers, along each batch axis. Zero where it is shared. */
} Input;

/* Of one instance, over its stages. */
typedef struct {
    double shortfall; /* Of the stored point. An unsolved one replaces only a worse one. */
    double work;      /* In interior point iterations, or in a dense method's own steps. */
} Record;

/* The outputs are contiguous. Every number is a float if `single` is set, or else a double. */
typedef struct {
    int64_t single, axes, shape[MOST_AXES];
    Input inputs[INPUTS];
    void *point[POINT_PARTS], *value, *gap_bound;
    int32_t *status, *iterations, *stage;
    Record *record; /* NULL in a batch. */
} Batch;

typedef struct {
    double gap;      /* A proven relative gap that counts as optimal. */
    double residual; /* What a row or a slope may be off by, as a share of its own terms. */
    double floor;    /* A gap that counts as none, as a share of the terms of the value. */
    double most_iterations;
    double deadline;
    double (*clock)(void); /* NULL if there is no deadline. */
} Options;

static inline double iterations_allowed(const Options *options)
{
    return options->clock && options->clock() >= options->deadline ? 0 : options->most_iterations;
}

/* The core, compiled for one instruction set. It works in memory that is aligned to 64 bytes. */
typedef struct {
    int lanes;
    size_t (*memory_needed)(const void *plan, const Batch *batch);
    void (*prepare)(const void *plan, const Batch *batch, void *memory);
    void (*solve)(void *memory, const Options *options, const int64_t *instances, int count);
} Kernel;

/* Where an instance's part of an input begins. */
static inline int64_t input_offset(const Batch *batch, int input, int64_t instance)
{
    int64_t offset = 0;
    for (int64_t axis = batch->axes - 1; axis > 0; instance /= batch->shape[axis--])
        offset += instance % batch->shape[axis] * batch->inputs[input].strides[axis];
    return offset + instance * batch->inputs[input].strides[0];
}

#endif
