/* The kernels around the matrix products: the one source for OpenCL and CUDA. The includer first
 * includes gpu/arguments.h and defines:
 *   DK_KERNEL, DK_DEVICE   what precedes a kernel, and a function that kernels call
 *   DK_GLOBAL              the qualifier of a pointer to device memory
 *   DK_X, DK_Y, DK_Z       this thread's place in the whole grid
 *   dk_wide, dk_long       an unsigned and a signed type of 64 bits
 * Floats are only moved here, so they travel as their bits. */

#define DK_GPU_MODULUS (251U * 241U * 239U * 233U)

/* The remainder nearest to zero, as the bits of a signed byte. */
DK_DEVICE unsigned residue(unsigned value, unsigned prime) {
    const unsigned rest = value % prime;
    return (rest > prime / 2 ? rest - prime : rest) & 0xff;
}

DK_DEVICE unsigned four_residues(const unsigned *values, unsigned prime) {
    return residue(values[0], prime) | residue(values[1], prime) << 8 |
           residue(values[2], prime) << 16 | residue(values[3], prime) << 24;
}

DK_DEVICE void store_residues(const unsigned *values, DK_GLOBAL unsigned *target, int plane) {
    target[0] = four_residues(values, 251);
    target[plane] = four_residues(values, 241);
    target[2 * plane] = four_residues(values, 239);
    target[3 * plane] = four_residues(values, 233);
}

DK_DEVICE unsigned patch_element(const dk_gather_arguments *a, DK_GLOBAL const unsigned *source,
                                 int group, int pixel_in_tile, int term_in_tile) {
    if (pixel_in_tile >= a->pixels || term_in_tile >= a->terms)
        return 0;
    const unsigned pixel = a->first_pixel + group * a->group_pixels + pixel_in_tile;
    const unsigned term = a->first_term + term_in_tile;
    const unsigned line = pixel / a->out_w;
    const unsigned tap = term / a->tap_channels;
    const int y =
        (int)(line % a->out_h * a->stride_h + tap / a->kernel_w * a->dilation_h) - a->pad_top;
    const int x =
        (int)(pixel % a->out_w * a->stride_w + tap % a->kernel_w * a->dilation_w) - a->pad_left;
    if (y < 0 || y >= a->in_h || x < 0 || x >= a->in_w)
        return 0;
    /* Unsigned arithmetic may wrap on the way; the index itself is within the source. */
    const unsigned place = (line / a->out_h * a->in_h + y) * a->in_w + x;
    const unsigned channel = a->first_channel + group * a->group_channels + term % a->tap_channels;
    return source[place * a->in_c + channel - a->origin];
}

/* A thread packs four neighbours along the depth. */
DK_KERNEL void dk_gather(dk_gather_arguments a, DK_GLOBAL const unsigned *source,
                         DK_GLOBAL unsigned *target) {
    const int quad = DK_X, line = DK_Y, group = DK_Z;
    const int quads = a.depth / 4;
    if (quad >= quads || line >= a.lines)
        return;
    unsigned values[4];
    for (int i = 0; i < 4; i++) {
        const int along = 4 * quad + i;
        values[i] = patch_element(&a, source, group, a.transposed ? along : line,
                                  a.transposed ? line : along);
    }
    const int at = (group * a.lines + line) * quads + quad;
    if (!a.modular) {
        for (int i = 0; i < 4; i++)
            target[4 * at + i] = values[i];
        return;
    }
    store_residues(values, target + at, a.groups * a.lines * quads);
}

DK_KERNEL void dk_widen(dk_widen_arguments a, DK_GLOBAL const short *weights,
                        DK_GLOBAL unsigned *target) {
    const int quad = DK_X, line = DK_Y;
    const int quads = a.depth / 4;
    if (quad >= quads || line >= a.lines)
        return;
    unsigned values[4];
    for (int i = 0; i < 4; i++) {
        const int term = a.first_term + 4 * quad + i;
        int weight = 0;
        if (line < a.columns && 4 * quad + i < a.terms)
            weight = weights[(term / DK_GPU_OCTET * a.all_columns + a.first_column + line) *
                                 DK_GPU_OCTET +
                             term % DK_GPU_OCTET];
        values[i] = (unsigned)weight + (weight < 0 ? DK_GPU_MODULUS : 0);
    }
    store_residues(values, target + line * quads + quad, a.lines * quads);
}

/* `unit` is 1 modulo `prime` and 0 modulo the other three: the Chinese remainder theorem. */
DK_DEVICE dk_wide lift(int sum, int prime, unsigned unit) {
    return (dk_wide)(sum % prime + prime) * unit;
}

DK_KERNEL void dk_combine(dk_combine_arguments a, DK_GLOBAL const int *sums,
                          DK_GLOBAL unsigned *results) {
    const int column = DK_X, row = DK_Y, group = DK_Z;
    if (column >= a.columns || row >= a.rows)
        return;
    const int at = (group * a.padded_rows + row) * a.padded_columns + column;
    unsigned result = (unsigned)sums[at];
    if (a.modular) {
        const int plane = a.groups * a.padded_rows * a.padded_columns;
        const dk_wide total = lift(sums[at], 251, 952860257U) +
                              lift(sums[at + plane], 241, 1663315003U) +
                              lift(sums[at + 2 * plane], 239, 1099363434U) +
                              lift(sums[at + 3 * plane], 233, 3021585941U);
        result = (unsigned)(total % DK_GPU_MODULUS);
    }
    results[(group * a.rows + row) * a.columns + column] = result;
}

/* Aligned, so that each is read in loads of 16 bytes. */
typedef struct __attribute__((aligned(16))) dk_weight_octet {
    short values[DK_GPU_OCTET];
} dk_weight_octet;

typedef struct __attribute__((aligned(16))) dk_input_octet {
    int values[DK_GPU_OCTET];
} dk_input_octet;

/* A thread has one column and one slice. Neighbours read neighbouring weights, each once, and the
 * same inputs. The grid is one block wide. */
DK_KERNEL void dk_multiply_rows(dk_rows_arguments a, DK_GLOBAL const dk_input_octet *inputs,
                                DK_GLOBAL const dk_weight_octet *weights, DK_GLOBAL dk_long *sums) {
    const int column = DK_Y * DK_GPU_BLOCK + DK_X, slice = DK_Z;
    if (column >= a.columns)
        return;
    /* Loops of a constant length keep these in registers. */
    dk_long totals[DK_GPU_FEW_ROWS] = {0};
    for (int octet = slice; octet < a.octets; octet += a.slices) {
        const dk_weight_octet w = weights[octet * a.columns + column];
        for (int row = 0; row < DK_GPU_FEW_ROWS; row++)
            if (row < a.rows) {
                const dk_input_octet x = inputs[row * a.octets + octet];
                for (int i = 0; i < DK_GPU_OCTET; i++)
                    totals[row] += (dk_long)x.values[i] * w.values[i];
            }
    }
    for (int row = 0; row < DK_GPU_FEW_ROWS; row++)
        if (row < a.rows)
            sums[(slice * a.rows + row) * a.columns + column] = totals[row];
}

DK_KERNEL void dk_add_slices(dk_rows_arguments a, DK_GLOBAL const dk_long *sums,
                             DK_GLOBAL unsigned *results) {
    const int column = DK_Y * DK_GPU_BLOCK + DK_X, row = DK_Z;
    if (column >= a.columns)
        return;
    dk_long total = 0;
    for (int slice = 0; slice < a.slices; slice++)
        total += sums[(slice * a.rows + row) * a.columns + column];
    total %= DK_GPU_MODULUS;
    results[row * a.columns + column] = (unsigned)(total < 0 ? total + DK_GPU_MODULUS : total);
}
