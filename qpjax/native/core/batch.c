#define _GNU_SOURCE
#include "batch.h"
#include "loop.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { MOST_THREADS = 256, ALIGNMENT = 64 };
static const double SECONDS_ALONE = 1e-4;          /* Starting a thread takes about half as long. */
static const size_t MOST_MEMORY = (size_t)1 << 28; /* Past this, a thread takes one lane. */

extern const Kernel baseline, baseline_single, avx2, avx2_single, avx512, avx512_single;

/* A positive number from the environment, or else `otherwise`. */
static long setting(const char *name, long otherwise)
{
    const char *text = getenv(name);
    long number = text ? strtol(text, NULL, 10) : 0;
    return number > 0 ? number : otherwise;
}

/* The widest that the machine can run, or one that rounds alike and has a single lane. */
static const Kernel *choose_kernel(int single)
{
    const long most = setting("QPJAX_LANES", MOST_LANES);
#ifdef __x86_64__
    const int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (most >= 8 && has_avx2 && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512dq"))
        return single ? &avx512_single : &avx512;
    if (most >= 4 && has_avx2)
        return single ? &avx2_single : &avx2;
#endif
    return single || most == 1 ? &baseline_single : &baseline;
}

int qpjax_lanes(void) { return choose_kernel(0)->lanes; }

static long thread_count(void)
{
    long cores = sysconf(_SC_NPROCESSORS_ONLN);
#ifdef __linux__
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) == 0)
        cores = CPU_COUNT(&allowed);
#endif
    cores = setting("QPJAX_THREADS", cores);
    return cores < MOST_THREADS ? cores : MOST_THREADS;
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

int64_t instance_count(const Batch *batch)
{
    int64_t count = 1;
    for (int axis = 0; axis < batch->axes; axis++)
        count *= batch->shape[axis];
    return count;
}

void qpjax_begin(const Batch *batch)
{
    for (int64_t instance = 0, count = instance_count(batch); instance < count; instance++) {
        batch->status[instance] = ILL_CONDITIONED;
        batch->iterations[instance] = batch->stage[instance] = 0;
    }
}

typedef struct {
    const Kernel *kernel;
    const void *plan;
    const Batch *batch;
    const Options *options;
    size_t bytes;
    int stage;
    int64_t count, next;
    pthread_mutex_t lock;
    double deadline;
} Job;

static int is_due(const Job *job, int64_t instance)
{
    const int32_t *first = job->batch->inputs[FIRST_STAGE].data;
    return job->batch->status[instance] >= ITERATION_LIMIT &&
           (!first || first[input_offset(job->batch, FIRST_STAGE, instance)] <= job->stage);
}

/* Solves the next lanes' worth of open instances. Returns whether to go on. */
static int work_once(Job *job, void *memory)
{
    int64_t instances[MOST_LANES];
    int count = 0;
    pthread_mutex_lock(&job->lock);
    for (; job->next < job->count && count < job->kernel->lanes; job->next++)
        if (is_due(job, job->next))
            instances[count++] = job->next;
    const int has_more = job->next < job->count;
    pthread_mutex_unlock(&job->lock);
    for (int k = 0; k < count; k++)
        job->batch->stage[instances[k]] = job->stage;
    if (count)
        job->kernel->solve(memory, job->options, instances, count);
    return has_more && now() < job->deadline;
}

/* Returns what to free, or NULL. */
static void *prepare_memory(const Job *job, void **aligned)
{
    char *memory = malloc(job->bytes + ALIGNMENT);
    if (memory) {
        *aligned = memory + (ALIGNMENT - (uintptr_t)memory % ALIGNMENT);
        job->kernel->prepare(job->plan, job->batch, *aligned);
    }
    return memory;
}

/* A helper that finds no memory leaves its share to the others. */
static void *help(void *job)
{
    void *aligned, *memory = prepare_memory(job, &aligned);
    while (memory && work_once(job, aligned))
        ;
    free(memory);
    return NULL;
}

static int64_t count_due(const Job *job)
{
    int64_t due = 0;
    for (int64_t instance = job->next; instance < job->count && due < MOST_THREADS * MOST_LANES;)
        due += is_due(job, instance++);
    return due;
}

int64_t qpjax_run(const void *plan, const Batch *batch, const Options *options, int stage,
                  int64_t first, double seconds)
{
    const double began = now();
    Job job = {choose_kernel(0),
               plan,
               batch,
               options,
               0,
               stage,
               instance_count(batch),
               first,
               PTHREAD_MUTEX_INITIALIZER,
               began + seconds};
    const int64_t due = count_due(&job);
    if (due == 0)
        return job.count;
    if (due == 1 || job.kernel->memory_needed(plan, batch) > MOST_MEMORY)
        job.kernel = choose_kernel(1);
    job.bytes = job.kernel->memory_needed(plan, batch);

    void *aligned, *memory = prepare_memory(&job, &aligned);
    if (!memory)
        return -1;
    int goes_on = 1;
    while (goes_on && now() < began + SECONDS_ALONE && job.bytes < 1 << 21)
        goes_on = work_once(&job, aligned);
    pthread_t helpers[MOST_THREADS];
    int64_t started = 0, wanted = goes_on ? (count_due(&job) - 1) / job.kernel->lanes : 0;
    for (long most = wanted > 0 ? thread_count() - 1 : 0; started < wanted && started < most;
         started++)
        if (pthread_create(&helpers[started], NULL, help, &job))
            break;
    while (goes_on)
        goes_on = work_once(&job, aligned);
    while (started)
        pthread_join(helpers[--started], NULL);
    free(memory);
    return job.next;
}

/* Whichever of the matrices change. */
EXPORTED size_t qpjax_loop_memory(const void *plan)
{
    const Batch batch = {0};
    return choose_kernel(1)->memory_needed(plan, &batch);
}

EXPORTED int qpjax_loop(Loop *loop, int changed, int first, double seconds)
{
    loop->options.clock = seconds < HUGE_VAL ? now : NULL;
    loop->options.deadline = seconds < HUGE_VAL ? now() + seconds : 0;
    loop->kernel = loop->kernel ? loop->kernel : choose_kernel(1);
    return solve_next(loop, changed, first);
}
