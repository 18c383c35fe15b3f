#include "audit/separation.h"

#include <math.h>
#include <string.h>

#include "audit/eigen.h"
#include "audit/statistics.h"
#include "base/memory.h"

#define MOST_ITERATIONS 100
#define CONVERGED 1e-8
#define MOST_WORK ((size_t)1 << 22) /* differences times signals squared */
#define NEGLIGIBLE 1e-12            /* an eigenvalue, beside the largest */

/* Leaves the Gram matrix's eigenvalues on the diagonal of `gram`. */
static void principal_axes(const dk_signals *signals, double *gram, double *axes) {
    const size_t size = signals->count;
    for (size_t i = 0; i < size; i++)
        for (size_t j = 0; j <= i; j++)
            gram[i * size + j] = gram[j * size + i] =
                dk_dot(dk_signal(signals, i), dk_signal(signals, j), signals->length);
    dk_eigen(gram, size, axes);
}

/* signals = matrix * signals, for a matrix of `rows` rows. */
static dk_status combine(dk_signals *signals, const double *matrix, size_t rows) {
    DK_AUTO_FREE double *column = dk_alloc(signals->count, sizeof(double));
    if (!column)
        return dk_fail_memory();
    for (size_t at = 0; at < signals->length; at++) {
        for (size_t j = 0; j < signals->count; j++)
            column[j] = dk_signal(signals, j)[at];
        for (size_t i = 0; i < rows; i++)
            dk_signal(signals, i)[at] = dk_dot(matrix + i * signals->count, column, signals->count);
    }
    signals->count = rows;
    return DK_OK;
}

dk_status dk_drop_loudest(dk_signals *signals, size_t noises) {
    const size_t size = signals->count;
    DK_AUTO_FREE double *gram = dk_alloc(2 * size * size, sizeof(double));
    if (!gram)
        return dk_fail_memory();
    double *axes = gram + size * size;
    for (size_t i = 0; i < size; i++)
        dk_centre(dk_signal(signals, i), signals->length);
    principal_axes(signals, gram, axes);
    return combine(signals, axes + noises * size, size - noises);
}

/* Writes the rows that would give the signals unit variance and no correlation; returns how many.
 */
static size_t whitener(const dk_signals *signals, double *gram, double *rows) {
    const size_t size = signals->count;
    principal_axes(signals, gram, rows);
    size_t kept = 0;
    for (; kept < size && gram[kept * size + kept] > NEGLIGIBLE * gram[0]; kept++)
        for (size_t j = 0; j < size; j++)
            rows[kept * size + j] *= sqrt((double)signals->length / gram[kept * size + kept]);
    return kept;
}

/* to = (from from')^(-1/2) from: the nearest orthogonal matrix, if `from` is regular. */
static bool orthogonalise(const dk_signals *from, double *to, double *scratch) {
    const size_t size = from->count;
    double *axes = scratch + size * size;
    principal_axes(from, scratch, axes);
    if (!(scratch[size * size - 1] > NEGLIGIBLE * scratch[0]))
        return false;
    memset(to, 0, size * size * sizeof *to);
    for (size_t k = 0; k < size; k++)
        for (size_t j = 0; j < size; j++) {
            double along = 0;
            for (size_t i = 0; i < size; i++)
                along += axes[k * size + i] * dk_signal(from, i)[j];
            for (size_t i = 0; i < size; i++)
                to[i * size + j] += axes[k * size + i] * along / sqrt(scratch[k * size + k]);
        }
    return true;
}

/* Hyvarinen's fixed-point step, E[z g(w.z)] - E[g'(w.z)] w, for the contrast sqrt(1 + u^2). */
static void improve(const dk_signals *white, const double *row, double *next, double *response) {
    double slope = 0;
    for (size_t at = 0; at < white->length; at++) {
        double u = 0;
        for (size_t j = 0; j < white->count; j++)
            u += row[j] * dk_signal(white, j)[at];
        const double damping = 1 / sqrt(1 + u * u);
        response[at] = u * damping;
        slope += damping * damping * damping;
    }
    for (size_t j = 0; j < white->count; j++)
        next[j] = dk_dot(dk_signal(white, j), response, white->length) - slope * row[j];
}

static dk_status fast_ica(const dk_signals *white, double *rotation) {
    const size_t size = white->count;
    const size_t cells = size * size;
    DK_AUTO_FREE double *memory = dk_alloc(4 * cells + white->length, sizeof(double));
    if (!memory)
        return dk_fail_memory();
    const dk_signals step = {memory, size, size};
    double *next = memory + cells;
    double *scratch = next + cells;
    for (size_t i = 0; i < cells; i++)
        rotation[i] = i % (size + 1) == 0;
    double change = 1;
    for (int iteration = 0; iteration < MOST_ITERATIONS && change > CONVERGED; iteration++) {
        for (size_t i = 0; i < size; i++)
            improve(white, rotation + i * size, dk_signal(&step, i), scratch + 2 * cells);
        if (!orthogonalise(&step, next, scratch))
            break;
        change = 0;
        for (size_t i = 0; i < size; i++)
            change = fmax(change, 1 - fabs(dk_dot(next + i * size, rotation + i * size, size)));
        memcpy(rotation, next, cells * sizeof *next);
    }
    return DK_OK;
}

dk_status dk_unmix(dk_signals *signals, size_t stride) {
    const size_t size = signals->count;
    if (size < 2 || signals->length <= stride)
        return DK_OK;
    const size_t pairs = signals->length - stride;
    const size_t step = dk_divide_up(pairs * size * size, MOST_WORK);
    const size_t length = dk_divide_up(pairs, step);
    DK_AUTO_FREE double *memory = dk_alloc(size * (length + 2 * size), sizeof(double));
    if (!memory)
        return dk_fail_memory();
    dk_signals edges = {memory, size, length};
    double *matrix = memory + size * length;
    for (size_t i = 0; i < size; i++)
        for (size_t at = 0; at < length; at++)
            dk_signal(&edges, i)[at] =
                dk_signal(signals, i)[at * step + stride] - dk_signal(signals, i)[at * step];

    const size_t rank = whitener(&edges, matrix + size * size, matrix);
    if (rank == 0)
        return DK_OK;
    DK_TRY(combine(&edges, matrix, rank));
    DK_TRY(combine(signals, matrix, rank));
    DK_TRY(fast_ica(&edges, matrix));
    return combine(signals, matrix, rank);
}
