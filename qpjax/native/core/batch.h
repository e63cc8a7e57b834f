/* Running a stage over a batch, on the instruction set and the cores that the machine has. */
#ifndef QPJAX_BATCH_H
#define QPJAX_BATCH_H

#include "core.h"

#define EXPORTED __attribute__((visibility("default")))

/* Marks every instance as open. */
EXPORTED void qpjax_begin(const Batch *batch);

/* Runs stage number `stage` on the open instances from `first` on. It takes up no more of them
 * after about `seconds`. Returns the next to take up, or -1 if there is not enough memory. */
EXPORTED int64_t qpjax_run(const void *plan, const Batch *batch, const Options *options, int stage,
                           int64_t first, double seconds);

/* The number of instances that are solved side by side. */
EXPORTED int qpjax_lanes(void);

int64_t instance_count(const Batch *batch);

#endif
