/* Reading a plan, and laying out the caller's memory.
 *
 * A plan is a row of arrays, each behind its length in bytes, and padded to eight bytes. One that
 * fills a cache line begins at one. Every `read_` function here has a counterpart in Python, which
 * lists the same arrays in the same order. A negative length stands for an array of an earlier
 * plan, which lies that far back.
 */
#ifndef QPJAX_PLAN_H
#define QPJAX_PLAN_H

#include "lanes.h"

typedef struct {
    const char *first, *next;
    char *memory; /* NULL to measure it. */
    size_t used;
} Reader;

/* NULL if it is empty. */
static inline const void *read_array(Reader *reader)
{
    int64_t bytes;
    memcpy(&bytes, reader->next, sizeof bytes);
    const char *array = reader->next + sizeof bytes;
    if (bytes < 0)
        return (reader->next = array) + bytes;
    if (bytes >= 64)
        array += (64 - (array - reader->first) % 64) % 64;
    reader->next = array + (bytes + 7) / 8 * 8;
    return bytes ? array : NULL;
}

static inline int read_int(Reader *reader) { return *(const int32_t *)read_array(reader); }
static inline double read_double(Reader *reader) { return *(const double *)read_array(reader); }

static inline void *reserve(Reader *reader, size_t count, size_t size)
{
    size_t start = reader->used;
    reader->used += (count * size + 63) / 64 * 64;
    return reader->memory ? reader->memory + start : NULL;
}

static inline real *reserve_reals(Reader *reader, int count)
{
    return reserve(reader, (size_t)count, sizeof(real));
}

#endif
