/* Dense algebra within one instance. Here a `wide` holds neighbouring entries of one vector, whose
 * length is padded with zeros to a multiple of MOST_LANES.
 */
#ifndef QPJAX_DENSE_H
#define QPJAX_DENSE_H

#include "core.h"
#include "plan.h"

INLINE int padded(int size) { return (size + MOST_LANES - 1) / MOST_LANES * MOST_LANES; }
INLINE wide *chunks(const double *vector) { return (wide *)vector; }

static inline double *reserve_vectors(Reader *reader, int count, int size)
{
    return reserve(reader, (size_t)count * (size_t)padded(size), sizeof(double));
}

INLINE void clear(double *vector, int size) { memset(vector, 0, sizeof(double) * (size_t)size); }

INLINE double sum_of(wide numbers)
{
    double sums[WIDTH];
    memcpy(sums, &numbers, sizeof sums);
    for (int half = WIDTH / 2; half; half /= 2)
        for (int entry = 0; entry < half; entry++)
            sums[entry] += sums[entry + half];
    return sums[0];
}

/* y = matrix x, for a square matrix. */
static void multiply_square(const double *matrix, const double *x, int size, double *y)
{
    for (int i = 0; i < size; i += WIDTH) {
        wide sums[WIDTH] = {0};
        for (int k = 0; k < size / WIDTH; k++)
            EACH_ENTRY(row)
        sums[row] = multiply_add(chunks(matrix + (i + row) * size)[k], chunks(x)[k], sums[row]);
        transpose(sums);
        for (int half = WIDTH / 2; half; half /= 2)
            for (int row = 0; row < half; row++)
                sums[row] += sums[row + half];
        *chunks(y + i) = sums[0];
    }
}

INLINE void add_scaled(double *y, double weight, const double *x, int size)
{
    for (int k = 0; k < size / WIDTH; k++)
        chunks(y)[k] = multiply_add(broadcast(weight), chunks(x)[k], chunks(y)[k]);
}

INLINE void add_outer_chunks(const int count, double *matrix, int rows, int size, const double *a,
                             const double *x, const double *b, const double *y)
{
    wide xs[4], ys[4];
    copy_wide(xs, chunks(x), count);
    copy_wide(ys, chunks(y), count);
    for (int i = 0; i < rows; i++, matrix += size) {
        const wide of_x = broadcast(a[i]), of_y = broadcast(b[i]);
        for (int k = 0; k < count; k++)
            chunks(matrix)[k] =
                multiply_add(of_x, xs[k], multiply_add(of_y, ys[k], chunks(matrix)[k]));
    }
}

/* matrix += a x' + b y'. */
static void add_outer_products(double *matrix, int rows, int size, const double *a, const double *x,
                               const double *b, const double *y)
{
    int k = 0;
    for (; k + 4 * WIDTH <= size; k += 4 * WIDTH)
        add_outer_chunks(4, matrix + k, rows, size, a, x + k, b, y + k);
    for (; k < size; k += WIDTH)
        add_outer_chunks(1, matrix + k, rows, size, a, x + k, b, y + k);
}

enum { TOGETHER = 4 };

INLINE void multiply_strip(const int width, double *y, const double *weights, const double *rows,
                           int count, int size)
{
    wide sums[TOGETHER][4];
    for (int i = 0; i < TOGETHER; i++)
        copy_wide(sums[i], chunks(y + i * size), width);
    for (int t = 0; t < count; t++, rows += size, weights += TOGETHER)
        for (int i = 0; i < TOGETHER; i++)
            for (int k = 0; k < width; k++)
                sums[i][k] = multiply_add(broadcast(weights[i]), chunks(rows)[k], sums[i][k]);
    for (int i = 0; i < TOGETHER; i++)
        copy_wide(chunks(y + i * size), sums[i], width);
}

/* y += weights' rows, from about entry `first`, where y has TOGETHER rows of length `size`, and the
 * others `count` rows. */
__attribute__((noinline)) static void add_matrix_product(double *y, const double *weights,
                                                         const double *rows, int count, int first,
                                                         int size)
{
    enum { STRIP_CHUNKS = WIDTH == 8 ? 4 : 2 };
    int k = first / WIDTH * WIDTH;
    for (; k + STRIP_CHUNKS * WIDTH <= size; k += STRIP_CHUNKS * WIDTH)
        multiply_strip(STRIP_CHUNKS, y + k, weights, rows + k, count, size);
    for (; k < size; k += WIDTH)
        multiply_strip(1, y + k, weights, rows + k, count, size);
}

/* Some rows of a matrix, each with a weight. */
typedef struct {
    int count;
    const double **rows;
    double *weights;
} Combination;

static Combination reserve_combination(Reader *reader, int most)
{
    Combination terms = {0};
    terms.rows = reserve(reader, (size_t)most, sizeof(double *));
    terms.weights = reserve_vectors(reader, 1, most);
    return terms;
}

INLINE void add_term(Combination *terms, double weight, const double *row)
{
    terms->rows[terms->count] = row;
    terms->weights[terms->count] = weight;
    terms->count += weight != 0;
}

/* The terms' rows are listed, or else they begin at `matrix`, `stride` apart. */
INLINE void combine_chunks(const int width, Combination terms, const double *matrix,
                           ptrdiff_t stride, int first, wide *y)
{
    wide sums[8];
    copy_wide(sums, y + first, width);
    for (int t = 0; t < terms.count; t++) {
        const wide *row = chunks(stride ? matrix + t * stride : terms.rows[t]) + first;
        for (int k = 0; k < width; k++)
            sums[k] = multiply_add(broadcast(terms.weights[t]), row[k], sums[k]);
    }
    copy_wide(y + first, sums, width);
}

INLINE void combine(Combination terms, const double *matrix, ptrdiff_t stride, int first, int end,
                    wide *y)
{
    for (; first + 8 <= end; first += 8)
        combine_chunks(8, terms, matrix, stride, first, y);
    if (first + 4 <= end)
        combine_chunks(4, terms, matrix, stride, first, y), first += 4;
    if (first + 2 <= end)
        combine_chunks(2, terms, matrix, stride, first, y), first += 2;
    if (first < end)
        combine_chunks(1, terms, matrix, stride, first, y);
}

/* y += the terms. The combination is left empty. */
static void add_combination(double *y, Combination *terms, int size)
{
    combine(*terms, NULL, 0, 0, size / WIDTH, chunks(y));
    terms->count = 0;
}

/* y += matrix' x, from about entry `first` to `end`, for a matrix with `count` rows. */
static void add_all_rows(double *y, const double *matrix, ptrdiff_t stride, double *x, int count,
                         int first, int end)
{
    if (stride)
        combine((Combination){count, NULL, x}, matrix, stride, first / WIDTH, end / WIDTH,
                chunks(y));
}

/* The same for whole rows, where a zero in x costs nothing. */
static void add_rows(double *y, const double *matrix, const double *x, int count, int size,
                     const Combination *room)
{
    Combination terms = *room;
    for (int i = 0; i < count; i++)
        add_term(&terms, x[i], matrix + (ptrdiff_t)i * size);
    add_combination(y, &terms, size);
}

/* The largest of the numbers that it is shown, and the first place that has it. */
typedef struct {
    wide value, place, next;
} Largest;

INLINE Largest largest_above(double floor)
{
    Largest largest = {broadcast(floor), broadcast(-1), ZEROS};
    EACH_ENTRY(entry) largest.next[entry] = entry;
    return largest;
}

INLINE void consider(Largest *largest, wide numbers)
{
    largest->place = choose(numbers > largest->value, largest->next, largest->place);
    largest->value = greater(largest->value, numbers);
    largest->next += WIDTH;
}

/* -1 if none was above the floor. */
INLINE int place_of(Largest largest, double *value)
{
    double most = largest.value[0], first = HUGE_VAL;
    EACH_ENTRY(entry) most = largest.value[entry] > most ? largest.value[entry] : most;
    const wide places = choose(largest.value == most, largest.place, broadcast(HUGE_VAL));
    EACH_ENTRY(entry) first = places[entry] < first ? places[entry] : first;
    *value = most;
    return first < HUGE_VAL ? (int)first : -1;
}

#endif
