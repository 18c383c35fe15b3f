#include "scheme/lattice/stock.h"

#include <pthread.h>
#include <string.h>

#include "base/process.h"

struct dk_stock {
    dk_process owner;
    pthread_mutex_t lock; /* guards the rest */
    size_t left;          /* rows, which are the block's last */
    dk_scratch pads[2];   /* by side: [degree][row_stride] */
};

dk_status dk_stock_new(dk_stock **stock) {
    *stock = calloc(1, sizeof **stock);
    if (!*stock)
        return dk_fail_memory();
    (*stock)->owner = dk_this_process();
    pthread_mutex_init(&(*stock)->lock, NULL);
    return DK_OK;
}

void dk_stock_free(dk_stock *stock) {
    if (!stock)
        return;
    dk_scratch_release(&stock->pads[DK_INPUTS]);
    dk_scratch_release(&stock->pads[DK_OUTPUTS]);
    pthread_mutex_destroy(&stock->lock);
    free(stock);
}

static dk_lanes lanes_of(const dk_tiling *tiling, dk_side side) {
    return side == DK_INPUTS ? dk_input_lanes(tiling) : dk_output_lanes(tiling);
}

static size_t row_words(const dk_tiling *tiling, dk_side side) {
    return dk_bundles(lanes_of(tiling, side)) * DK_BUNDLE;
}

/* The extra line keeps a bundle's pads out of one set of the cache. */
static size_t row_stride(const dk_tiling *tiling, dk_side side) {
    return row_words(tiling, side) + DK_BUNDLE;
}

static size_t side_bytes(const dk_tiling *tiling, dk_side side) {
    return tiling->ring->degree * row_stride(tiling, side) * sizeof(int32_t);
}

size_t dk_stock_bytes(const dk_tiling *tiling) {
    return side_bytes(tiling, DK_INPUTS) + side_bytes(tiling, DK_OUTPUTS);
}

size_t dk_taken_bytes(const dk_tiling *tiling, size_t rows) {
    return sizeof(dk_taken_pads) +
           rows * (row_words(tiling, DK_INPUTS) + row_words(tiling, DK_OUTPUTS)) * sizeof(int32_t);
}

static int32_t *taken_side(const dk_tiling *tiling, dk_side side, size_t rows,
                           dk_taken_pads *taken) {
    return taken->pads + (side == DK_OUTPUTS ? rows * row_words(tiling, DK_INPUTS) : 0);
}

static dk_status fill_side(dk_blinder *blinder, const dk_table *table, dk_side side,
                           const dk_complex *secret) {
    const dk_tiling *tiling = &table->tiling;
    int32_t *pads = dk_scratch_get(&table->stock->pads[side], side_bytes(tiling, side));
    return pads ? dk_make_block(blinder, table, side, secret, pads, row_stride(tiling, side))
                : dk_fail_memory();
}

/* Both sides are made at once, so the secret need not be kept. */
static dk_status refill(dk_blinder *blinder, const dk_table *table) {
    dk_complex secret[DK_MOST_DEGREE / 2];
    dk_status status = dk_draw_secrets(blinder, table, 1, secret);
    if (status == DK_OK)
        status = fill_side(blinder, table, DK_INPUTS, secret);
    if (status == DK_OK)
        status = fill_side(blinder, table, DK_OUTPUTS, secret);
    explicit_bzero(secret, sizeof secret);
    atomic_fetch_add(&table->lattice->stock_blocks, 1);
    table->stock->left = status == DK_OK ? table->tiling.ring->degree : 0;
    return status;
}

static void copy_rows(const dk_table *table, dk_side side, size_t rows, int32_t *to) {
    const dk_stock *stock = table->stock;
    const size_t width = row_words(&table->tiling, side), stride = row_stride(&table->tiling, side);
    const int32_t *from = (const int32_t *)stock->pads[side].memory +
                          (table->tiling.ring->degree - stock->left) * stride;
    for (size_t row = 0; row < rows; row++)
        memcpy(to + row * width, from + row * stride, width * sizeof *to);
}

static dk_status take(dk_blinder *blinder, const dk_table *table, size_t rows,
                      dk_taken_pads *taken) {
    const dk_tiling *tiling = &table->tiling;
    dk_stock *stock = table->stock;
    taken->first = stock->left ? tiling->ring->degree - stock->left : 0;
    for (size_t done = 0; done < rows;) {
        if (stock->left == 0)
            DK_TRY(refill(blinder, table));
        const size_t count = DK_MIN(rows - done, stock->left);
        for (dk_side side = DK_INPUTS; side <= DK_OUTPUTS; side++)
            copy_rows(table, side, count,
                      taken_side(tiling, side, rows, taken) + done * row_words(tiling, side));
        stock->left -= count;
        done += count;
    }
    return DK_OK;
}

dk_status dk_stock_take(dk_blinder *blinder, const dk_table *table, size_t rows,
                        dk_taken_pads *taken) {
    DK_TRY(dk_refuse_forked_copy(table->stock->owner));
    pthread_mutex_lock(&table->stock->lock);
    const dk_status status = take(blinder, table, rows, taken);
    pthread_mutex_unlock(&table->stock->lock);
    return status;
}

dk_pad_window dk_taken_window(const dk_table *table, dk_side side, size_t rows,
                              dk_taken_pads *taken) {
    const dk_tiling *tiling = &table->tiling;
    return (dk_pad_window){.table = table,
                           .side = side,
                           .lanes = lanes_of(tiling, side),
                           .blocks = 1,
                           .made = 1,
                           .capacity = 1,
                           .pads = taken_side(tiling, side, rows, taken),
                           .strides = {.cell = row_words(tiling, side), .bundle = DK_BUNDLE}};
}
