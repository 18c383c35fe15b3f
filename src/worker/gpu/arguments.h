/* What the host passes to the kernels. Valid as C, OpenCL C and CUDA, with one layout in all. */
#ifndef DK_WORKER_GPU_ARGUMENTS_H
#define DK_WORKER_GPU_ARGUMENTS_H

/* A block is this many threads square, and every side of a packed matrix is a multiple of it. */
#define DK_GPU_BLOCK 16
/* A share is four signed bytes, one for each prime factor of the modulus. */
#define DK_GPU_RESIDUES 4
/* The int16 weights that a thread reads at once, and the most rows that it multiplies them by. */
#define DK_GPU_OCTET 8
#define DK_GPU_FEW_ROWS 8

/* Packs part of the patch matrix of some images, whose rows are output pixels and whose columns
 * are terms. The target is [groups][lines][depth] floats, or four such planes of bytes. */
typedef struct dk_gather_arguments {
    int in_h, in_w, in_c;
    int out_h, out_w;
    int kernel_w, stride_h, stride_w, dilation_h, dilation_w, pad_top, pad_left;
    int tap_channels;   /* consecutive terms that are consecutive channels */
    int group_channels; /* the step from one group to the next, in channels */
    int group_pixels;   /* and in pixels */
    unsigned first_pixel, first_term, first_channel;
    unsigned origin;   /* where the source starts, in elements from the first pixel's image */
    int pixels, terms; /* beyond these, the target is zero */
    int groups, lines, depth;
    int transposed; /* lines are terms, not pixels */
    int modular;
} dk_gather_arguments;

/* Turns padded sums, in four planes when modular, into [groups][rows][columns] results. */
typedef struct dk_combine_arguments {
    int groups, rows, columns;
    int padded_rows, padded_columns;
    int modular;
} dk_combine_arguments;

/* Packs a tile of a matrix of gpu/matrix.h into four planes of [lines][depth] bytes. */
typedef struct dk_widen_arguments {
    int all_columns;
    int first_column, first_term;
    int columns, terms; /* beyond these, the target is zero */
    int lines, depth;
} dk_widen_arguments;

/* A few rows by such a matrix. Each slice of the octets has its own [rows][columns] sums. */
typedef struct dk_rows_arguments {
    int rows, columns, octets, slices;
} dk_rows_arguments;

#endif
