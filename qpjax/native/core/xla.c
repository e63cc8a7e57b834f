/* The core as a custom call of XLA, for `jax.ffi`.
 *
 * The arguments are the options, the inputs, the word at which each stage's plan begins, and the
 * plans. The results are the outputs of `Batch`, in order. Each array has every batch axis, with
 * length one where it is shared. An absent array is empty.
 */
#include "batch.h"

#include <math.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

enum { VALUE = POINT_PARTS, GAP_BOUND, STATUS, ITERATIONS, STAGE };

static XLA_FFI_Error *fail(const XLA_FFI_CallFrame *frame, XLA_FFI_Error_Code code, const char *why)
{
    XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, NULL, why, code};
    return frame->api->XLA_FFI_Error_Create(&error);
}

static int64_t size_from(const XLA_FFI_Buffer *buffer, int64_t first_axis)
{
    int64_t size = 1;
    for (int64_t axis = first_axis; axis < buffer->rank; axis++)
        size *= buffer->dims[axis];
    return size;
}

static void *data_of(const XLA_FFI_Buffer *buffer)
{
    return size_from(buffer, 0) ? buffer->data : NULL;
}

static Batch describe(XLA_FFI_Buffer *const *inputs, XLA_FFI_Buffer *const *results)
{
    Batch batch = {.single = results[X]->dtype == XLA_FFI_DataType_F32,
                   .axes = results[STATUS]->rank,
                   .value = results[VALUE]->data,
                   .gap_bound = results[GAP_BOUND]->data,
                   .status = results[STATUS]->data,
                   .iterations = results[ITERATIONS]->data,
                   .stage = results[STAGE]->data};
    for (int part = 0; part < POINT_PARTS; part++)
        batch.point[part] = data_of(results[part]);
    for (int64_t axis = 0; axis < batch.axes; axis++)
        batch.shape[axis] = results[STATUS]->dims[axis];
    for (int k = 0; k < INPUTS; k++) {
        batch.inputs[k].data = data_of(inputs[k]);
        for (int64_t axis = 0; axis < batch.axes; axis++)
            batch.inputs[k].strides[axis] =
                inputs[k]->dims[axis] > 1 ? size_from(inputs[k], axis + 1) : 0;
    }
    return batch;
}

/* An instance that skips the first stage keeps its start for the next one. */
static void copy_start(const Batch *batch, XLA_FFI_Buffer *const *results)
{
    const int64_t number = batch->single ? sizeof(float) : sizeof(double);
    for (int part = 0; part < POINT_PARTS; part++) {
        const char *start = batch->inputs[START + part].data;
        const int is_apart = start && start != batch->point[part];
        const int64_t bytes = number * size_from(results[part], batch->axes);
        for (int64_t k = 0, count = is_apart ? instance_count(batch) : 0; k < count; k++)
            memcpy((char *)batch->point[part] + k * bytes,
                   start + number * input_offset(batch, START + part, k), (size_t)bytes);
    }
}

/* Each stage may start from what the one before has left. */
static void start_from_results(Batch *batch, XLA_FFI_Buffer *const *results)
{
    for (int part = 0; part < POINT_PARTS; part++) {
        batch->inputs[START + part].data = batch->point[part];
        for (int64_t axis = 0; axis < batch->axes; axis++)
            batch->inputs[START + part].strides[axis] = size_from(results[part], axis + 1);
    }
}

EXPORTED XLA_FFI_Error *qpjax_xla_handler(XLA_FFI_CallFrame *frame);

XLA_FFI_Error *qpjax_xla_handler(XLA_FFI_CallFrame *frame)
{
    if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
        XLA_FFI_Metadata *metadata =
            ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata;
        metadata->api_version = (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL,
                                                      XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
        metadata->traits = 0;
        return NULL;
    }
    XLA_FFI_Buffer *const *arguments = (XLA_FFI_Buffer **)frame->args.args;
    XLA_FFI_Buffer *const *results = (XLA_FFI_Buffer **)frame->rets.rets;
    if (results[STATUS]->rank > MOST_AXES)
        return fail(frame, XLA_FFI_Error_Code_INVALID_ARGUMENT,
                    "qpjax takes at most 8 nested vmaps");

    Options options;
    memcpy(&options, arguments[0]->data, sizeof options);
    Batch batch = describe(arguments + 1, results);
    qpjax_begin(&batch);
    copy_start(&batch, results);
    const uint32_t *starts = arguments[1 + INPUTS]->data, *plans = arguments[2 + INPUTS]->data;
    for (int stage = 0; stage < size_from(arguments[1 + INPUTS], 0); stage++) {
        if (qpjax_run(plans + starts[stage], &batch, &options, stage, 0, HUGE_VAL) < 0)
            return fail(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "qpjax ran out of memory");
        start_from_results(&batch, results);
    }
    return NULL;
}
